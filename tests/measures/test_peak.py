import numpy as np
import pytest

import lmimor
from lmimor.measures.peak import level_sets as peak
from lmimor.measures.peak.level_sets import PEAK_TOLERANCE, peak_gain
from lmimor.systems.triangular import TriangularModel
from tests.support import diagonal
from tests.systems import hard_models
from tests.systems.hard_models import FAMILIES, attained_gain, in_other_units


def reference(system):
    """A gain that is attained, and the distance within which rounding hides a difference."""
    gain, rounding = attained_gain(system)
    return gain, 2 * PEAK_TOLERANCE * gain + 20 * rounding


def assert_peak_is_found(family, seed):
    rng = np.random.default_rng(seed)
    system = family(rng)
    gain, slack = reference(system)
    scaled, factor = in_other_units(rng, system)
    for found in (
        lmimor.hinf_norm(system),
        lmimor.hinf_norm(scaled) / factor,
        peak_gain(TriangularModel(system), floor=gain - 2 * slack),
    ):
        assert found >= gain - slack, seed
        # The largest of many rounded values lies above the true one.
        assert found <= gain + 10 * slack, seed


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_peaks(family):
    for seed in range(3):
        assert_peak_is_found(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_many_hard_peaks(family):
    for seed in range(200):
        assert_peak_is_found(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (hard_models.hidden_peaks, 15),
        (hard_models.hidden_peaks, 17),
        (hard_models.resonant_difference, 13),
        (hard_models.cancelling, 191),
    ],
)
def test_peaks_that_the_hamiltonian_alone_loses(family, seed):
    assert_peak_is_found(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_level_sets_find_the_peak_from_a_poor_start(family, monkeypatch):
    monkeypatch.setattr(peak, "starting_frequencies", lambda model: np.array([0.37]))
    for seed in range(1, 3):
        system = family(np.random.default_rng(seed))
        gain, slack = reference(system)
        assert lmimor.hinf_norm(system) >= gain - slack


@pytest.mark.parametrize("seed", [10, 15, 25, 40])
def test_companion_forms_in_series(seed):
    assert_peak_is_found(hard_models.companion, seed)


def test_cancellation_in_a_model_too_large_to_get_the_pencil_by_default():
    padding = diagonal(*-np.linspace(1, 2, 60)).replace(C=np.zeros(60))
    system = hard_models.hidden_peaks(np.random.default_rng(17))
    gain, slack = reference(system)
    assert lmimor.hinf_norm(system + padding) == pytest.approx(gain, abs=slack, rel=0)


@pytest.mark.parametrize("floor", [0, 1, 1.5 * (1 - 1e-7), 1.5 * (1 + 1e-7), 1e6])
def test_floor_decides_on_which_side_the_peak_lies(floor, monkeypatch):
    monkeypatch.setattr(peak, "starting_frequencies", lambda model: np.array([]))
    narrow = lmimor.System([[0, 1], [-1, -0.002]], [0, 1], [0, 0.001], 1)
    found = peak_gain(TriangularModel(narrow), floor)
    assert found == pytest.approx(1.5, rel=1e-9) if floor < 1.5 else 1 <= found <= 1.5 + 1e-12


def test_peak_gain_of_an_unstable_model_is_its_l_infinity_norm():
    assert peak_gain(TriangularModel(diagonal(0.5))) == pytest.approx(2)
    assert peak_gain(TriangularModel(diagonal(-1.25, dt=True))) == pytest.approx(4)


def test_levels_that_do_not_settle_are_an_error(monkeypatch):
    monkeypatch.setattr(peak, "_MAX_LEVELS", 0)
    with pytest.raises(lmimor.SolverError, match="at least 1"):
        lmimor.hinf_norm(diagonal(-1))
