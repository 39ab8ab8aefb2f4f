import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import System
from lmimor.methods.balancing import hankel as glover
from lmimor.methods.balancing.hankel import hankel
from tests.support import assert_certified, diagonal, random_system, seeds, slycot_error

TEXTBOOK = System(
    [[-1, 2, -1, 3], [0, -2, 2, 0], [0, 0, -3, -2], [0, 0, 0, -4]],
    [[1, -2], [2, 0], [-1, 5], [2, 3]],
    [[-1, 0, 2, -3], [1, 1, -2, 1]],
)


def hankel_error(original, reduced):
    """By SciPy's Lyapunov solvers."""
    error = original - reduced
    A, B, C = error.A, error.B, error.C
    solve = la.solve_discrete_lyapunov if original.dt else la.solve_continuous_lyapunov
    return np.sqrt(np.abs(la.eigvals(solve(A, B @ B.T) @ solve(A.T, C.T @ C))).max())


def test_textbook_one_state_less():
    """Example 14.5.1, whose printed poles are those of truncation. The error is an all-pass."""
    G = System([[-1, 2, 3], [0, -2, 1], [0, 0, -3]], np.ones(3), np.ones(3))
    result = hankel(G, 2)
    assert hankel_error(G, result.model) == pytest.approx(result.values[2], rel=1e-5)
    assert result.bound == pytest.approx(0.0006, abs=5e-5)
    assert slycot_error(G, result.model) == pytest.approx(result.values[2], rel=1e-8)


def test_textbook_constant_term():
    """Example 14.5.2."""
    result = hankel(TEXTBOOK, 2)
    assert result.values == pytest.approx([4.7619, 1.3650, 0.3614, 0.0575], abs=5e-5)
    assert lmimor.poles(result.model) == pytest.approx([-2.3661, -1.1847], abs=5e-5)
    printed = np.array([[-0.0723, -0.1829], [-0.1108, -0.2803]])
    assert pytest.approx(printed, abs=5e-5) == result.model.D
    assert result.bound == pytest.approx(0.3633, abs=5e-5)
    assert slycot_error(TEXTBOOK, result.model) == pytest.approx(0.3627, abs=5e-5)
    assert hankel_error(TEXTBOOK, result.model) == pytest.approx(0.3614, abs=5e-5)


def test_tol_uses_glovers_bound():
    assert hankel(TEXTBOOK, tol=0.364).order == 2
    assert hankel(TEXTBOOK, tol=0.363).order == 3


@settings(max_examples=30)
@given(seeds, st.sampled_from([0, 1]), st.integers(1, 3), st.integers(1, 3), st.integers(0, 4))
def test_hankel_error_is_least_and_the_check_adds_nothing(seed, dt, inputs, outputs, order):
    G = random_system(seed, 7, inputs, outputs, dt, feedthrough=True)
    result = hankel(G, order)
    assert_certified(G, result)
    assert hankel_error(G, result.model) == pytest.approx(result.values[order], rel=1e-4)
    assert dict(result.parts)["rounding"] < 1e-6 * result.bound
    assert result.bound <= result.values[order:].sum() * (1 + 1e-6)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9, 3e-8, 1e-6, 1e-3])
def test_repeated_and_nearly_repeated_values(dt, gap):
    one = random_system(1, 3, dt=dt)
    A, B = (np.kron(np.eye(2), X) for X in (one.A, one.B))
    G = System(A, B, np.kron(np.diag([1, 1 + gap]), one.C), dt=dt)
    result = hankel(G, 2)
    assert_certified(G, result)
    assert hankel_error(G, result.model) == pytest.approx(result.values[2], rel=1e-6)
    assert dict(result.parts)["rounding"] < 1e-6 * result.bound
    if gap == 0:
        assert result.bound == pytest.approx(hankel(one, 1).bound)
        with pytest.raises(lmimor.InputError, match="nearest good orders are 2 and 4"):
            hankel(G, 3)


@pytest.mark.parametrize("damping", [1e-3, 1e-5, 1e-7, 1e-9])
def test_lightly_damped_pair_is_discarded(damping):
    G = System([[0, 1], [-1, -damping]], [0, damping], [1, 0]) + diagonal(-0.1, -3)
    assert_certified(G, hankel(G, 1))


def test_the_bound_covers_an_inaccurate_model(monkeypatch):
    exact = glover._approximation

    def inaccurate(*arguments):
        reduced, distance = exact(*arguments)
        return reduced.replace(B=1.01 * reduced.B), distance

    monkeypatch.setattr(glover, "_approximation", inaccurate)
    result = hankel(TEXTBOOK, 2)
    assert slycot_error(TEXTBOOK, result.model) > 0.37
    assert "less than optimal" in result.notes[0]
    assert_certified(TEXTBOOK, result)


@pytest.mark.parametrize(
    ("name", "order", "bound"),
    [
        ("build", 10, 1.90e-3),
        ("CDplayer", 10, 20.4),
        ("pde", 2, 3.79e-3),
        pytest.param("iss", 10, 9.14e-3, marks=pytest.mark.slow),
        pytest.param("beam", 10, 9.43, marks=pytest.mark.slow),
        pytest.param("heat-cont", 4, 1.57e-5, marks=pytest.mark.slow),
    ],
)
def test_benchmarks(data, name, order, bound):
    G = lmimor.load(data / "slicot" / f"{name}.mat")
    result = hankel(G, order)
    last_digit = 10 ** (np.floor(np.log10(bound)) - 2)
    assert result.bound == pytest.approx(bound, abs=last_digit)
    assert_certified(G, result)
