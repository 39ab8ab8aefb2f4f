import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.systems.coprime import from_right_coprime_factors, right_coprime_factors
from tests.support import diagonal, random_system, seeds, stable, transfer


@settings(max_examples=25)
@given(seeds, st.sampled_from([0, 0.1]), st.booleans())
def test_factors_are_stable_normalized_and_give_the_model_back(seed, dt, feedthrough):
    G = random_system(seed, 5, 2, 3, dt, feedthrough)
    G = G.replace(A=1.5 * G.A if dt else G.A + np.eye(5))
    factors = right_coprime_factors(G)
    point = np.exp(0.7j) if dt else 0.7j
    value = transfer(factors, point)
    assert stable(factors)
    assert np.allclose(value.conj().T @ value, np.eye(2), atol=1e-9)
    assert np.allclose(value[:3], transfer(G, point) @ value[3:], atol=1e-9)
    back = from_right_coprime_factors(factors, 3)
    assert back.dt == dt
    assert np.allclose(transfer(back, point), transfer(G, point))


def test_integrator():
    assert np.allclose(transfer(right_coprime_factors(diagonal(0)), 2), [[1 / 3], [2 / 3]])


@pytest.mark.parametrize("dt", [0, 1])
def test_static_gain(dt):
    factors = right_coprime_factors(lmimor.System([], [], [], 0.75, dt=dt))
    assert np.allclose(factors.D, [[0.6], [0.8]])


def test_unreachable_unstable_mode_is_refused():
    with pytest.raises(lmimor.InputError, match="do not reach"):
        right_coprime_factors(lmimor.System(np.diag([1, -1]), [0, 1], [1, 1]))


def test_unusable_factors_are_refused():
    factors = lmimor.System(-1, 1, [[1], [1]])
    with pytest.raises(lmimor.InputError, match="not proper"):
        from_right_coprime_factors(factors, 1)
    with pytest.raises(lmimor.InputError, match="N needs 2"):
        from_right_coprime_factors(factors, 2)
