"""Bisection on partial fractions, against SLICOT and the level sets that it spares."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag, expm

import lmimor
from lmimor.measures.peak import level_sets as peak
from lmimor.measures.peak.level_sets import EVERYWHERE, PEAK_TOLERANCE, peak_gain
from lmimor.systems.triangular import TriangularModel
from tests.measures.test_peak import assert_peak_is_found
from tests.support import independent_peak, seeds, skewed
from tests.systems.hard_models import FAMILIES


def structure(seed, modes=45, ports=(1, 1), dt=0):
    """Resonances of like height, with dampings from 1e-4 to 0.1, in dense coordinates."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-1, 1, modes)
    decays = rates * 10 ** rng.uniform(-4, -1, modes)
    A = block_diag(*([[-d, w], [-w, -d]] for w, d in zip(rates, decays, strict=True)))
    B = rng.standard_normal((2 * modes, ports[0])) * np.repeat(decays, 2)[:, None]
    C, D = rng.standard_normal((ports[1], 2 * modes)), 0.1 * rng.standard_normal(ports[::-1])
    if dt:
        A, B = expm(A * dt), B * dt
    return skewed(lmimor.System(A, B, C, D, dt=dt), 3)


@pytest.mark.slow
@given(seeds, st.sampled_from([(1, 1), (3, 1), (2, 4)]), st.sampled_from([0, 0.3]))
def test_the_peak_is_slicots(seed, ports, dt):
    G = structure(seed, ports=ports, dt=dt)
    found = peak._bisected(TriangularModel(G), EVERYWHERE)
    assert found.gain == pytest.approx(independent_peak(G.to_control()), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("band", [EVERYWHERE, (0.0, 0.5), (0.7, 0.9), (3.0, np.inf), (30.0, 1e3)])
@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_level_sets_in_a_band(seed, band, monkeypatch):
    model = TriangularModel(structure(seed, ports=(2, 2)).replace(D=None))
    found = peak._bisected(model, band).gain
    monkeypatch.setattr(peak, "_BISECTED_ORDER", np.inf)
    assert found == pytest.approx(peak_gain(model, band=band), rel=2 * PEAK_TOLERANCE)


def test_it_needs_no_good_start(monkeypatch):
    model = TriangularModel(structure(1, modes=100))
    expected = peak_gain(model)
    monkeypatch.setattr(peak, "starting_frequencies", lambda model: np.array([0.37]))
    assert peak._bisected(model, EVERYWHERE).gain == pytest.approx(expected, rel=2 * PEAK_TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_hard_peaks_are_found_or_left_to_level_sets(family, count, monkeypatch):
    monkeypatch.setattr(peak, "_BISECTED_ORDER", 0)
    monkeypatch.setattr("lmimor.measures.peak.bisection._POINTS_PER_STATE", 1000)
    for seed in range(count):
        assert_peak_is_found(family, seed)


def test_a_repeated_pole_is_left_to_level_sets():
    lags = lmimor.System(np.eye(90, k=-1) - np.eye(90), np.eye(90)[0], np.eye(90)[-1])
    assert peak._bisected(TriangularModel(lags), EVERYWHERE) is None
    assert lmimor.hinf_norm(lags) == pytest.approx(1)
