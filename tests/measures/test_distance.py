import numpy as np
import pytest
from hypothesis import given, strategies as st

import lmimor
from lmimor.measures.peak import distance
from lmimor.measures.peak.distance import distance_bound, rounding_allowance
from tests.support import diagonal, random_system, seeds, slycot_error

# A sum of positive lags peaks at frequency 0, where a truncation loses its whole bound.
POLES = -np.geomspace(1, 1e4, 12)
LAGS, PEAK = diagonal(*POLES), -(1 / POLES).sum()
NOTHING = lmimor.System([], [], [], 0.0)


@pytest.fixture
def compressing(monkeypatch):
    monkeypatch.setattr(distance, "_COMPRESSED_ORDER", 0)


@given(seeds, st.sampled_from([0, 1]))
def test_the_bound_is_just_above_the_distance(seed, dt):
    first, second = (random_system(seed + k, 4, 2, 2, dt, feedthrough=True) for k in range(2))
    error = slycot_error(first, second)
    assert error <= distance_bound(first, second) <= error * (1 + 1e-8)
    assert distance_bound(first, second, 2 * error) == 2 * error


def test_an_unstable_model_is_infinitely_far_even_from_itself():
    assert distance_bound(diagonal(1.0), diagonal(1.0)) == np.inf


@pytest.mark.parametrize("floor", [0, 0.5, 1 - 1e-5, 1 - 1e-8])
@pytest.mark.parametrize("decisive", [False, True])
def test_compression_never_gives_less_than_the_distance(compressing, floor, decisive):
    assert PEAK <= distance_bound(LAGS, NOTHING, floor * PEAK, decisive=decisive) <= 1.002 * PEAK


def test_compression_does_not_fail_a_level_that_is_nearly_attained(compressing):
    first = random_system(0, 30)
    level = slycot_error(first, NOTHING) * (1 + 1e-8)
    assert distance_bound(first, NOTHING, level) > level
    assert distance_bound(first, NOTHING, level, decisive=True) == level


@pytest.mark.parametrize("damping", [1e-1, 1e-6])
def test_the_allowance_covers_an_ulp_in_the_pole(damping):
    effect = np.spacing(1 - damping) / damping**2
    assert effect < rounding_allowance(diagonal(1 - damping, dt=1)) < 200 * effect
