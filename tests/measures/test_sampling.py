import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.measures.peak.sampling import sampled_error, sampled_peak
from tests.support import diagonal, random_system, seeds, slycot_error


@pytest.mark.parametrize(
    ("system", "peak"),
    [
        (lmimor.System([[0, 1], [-1, -0.002]], [0, 1], [0, 0.001], 1), 1.5),
        (diagonal(-1e-9, -1), 1e9 + 1),
        (lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0])), 2),
        (lmimor.System(-np.eye(2), [1, 1], [-1, 1], E=np.diag([1, 0])), 1),
        (lmimor.System(0, 1, 1, 2, dt=True), 3),
        (diagonal(-0.5, dt=0.1), 2),
        (lmimor.System([], [], [], [[3, 4]]), 5),
        (lmimor.System(-1, 0, 1), 0),
    ],
)
def test_known_peaks(system, peak):
    assert sampled_peak(system) == pytest.approx(peak, rel=1e-3)


def test_an_integrator_shows_as_a_huge_gain():
    assert sampled_peak(diagonal(0, -1)) > 1e9


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seeds, st.sampled_from([0, True]), st.sampled_from([1e-8, 1, 1e8]))
def test_it_is_a_close_lower_estimate_in_any_time_unit(seed, dt, rate):
    pair = random_system(seed, 10, 3, 2, dt, True), random_system(seed + 1, 3, 3, 2, dt)
    exact = slycot_error(*pair)
    if not dt:
        pair = (G.replace(A=rate * G.A, B=rate * G.B) for G in pair)
    assert 0.99 * exact <= sampled_error(*pair) <= exact * (1 + 1e-8)


@pytest.mark.parametrize("name", ["build", "CDplayer", "iss"])
def test_lightly_damped_benchmarks(data, name):
    G = lmimor.load(data / "slicot" / f"{name}.mat")
    assert sampled_peak(G) == pytest.approx(lmimor.hinf_norm(G), rel=1e-2)


def test_an_error_of_pure_rounding_is_measured():
    model = lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]))
    assert sampled_error(model, lmimor.methods.krylov(model, 1).model) < 1e-12
