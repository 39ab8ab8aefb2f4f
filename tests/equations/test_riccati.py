import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.equations.riccati import NoStabilizingSolutionError, newton_riccati, solve_riccati
from tests.support import random_system, seeds

solvers = pytest.mark.parametrize("solve", [solve_riccati, newton_riccati])
domains = pytest.mark.parametrize("discrete", [False, True])


def regulator(seed, discrete):
    G = random_system(seed, 6, 2, 3, discrete, feedthrough=True)
    return G.A, G.B, G.C.T @ G.C, np.eye(2) + G.D.T @ G.D, G.C.T @ G.D


@settings(max_examples=20)
@given(seeds, st.booleans())
def test_unstable_plant_with_cross_term_agrees_with_slicot(seed, discrete):
    A, *rest = regulator(seed, discrete)
    A = 1.4 * A if discrete else A + np.eye(6)
    X, _, K = (control.dare if discrete else control.care)(A, *rest, np.eye(6), method="slycot")
    solution = solve_riccati(A, *rest, discrete=discrete)
    assert np.allclose(solution.X, X, atol=1e-8 * np.abs(X).max())
    assert np.allclose(solution.gain, K, atol=1e-8 * np.abs(K).max())
    assert solution.residual < 1e-14


@solvers
def test_closed_forms(solve):
    assert pytest.approx(1) == solve(-1, 1, 3).X
    assert pytest.approx(0.5) == solve(-1, 1, 0.75, -1).X
    assert pytest.approx(1) == solve(0.5, 1, 0.875, discrete=True).X


def test_singular_weight_in_discrete_time():
    solution = solve_riccati(2, 1, 1, 0, discrete=True)
    assert (solution.X, solution.gain) == (pytest.approx(1), pytest.approx(2))


@solvers
@domains
def test_indefinite_quadratic_term(solve, discrete):
    G = random_system(1, 5, 2, 2, discrete)
    A, B, Q, R = G.A, G.B, G.C.T @ G.C, np.diag([1, -4 * lmimor.hinf_norm(G) ** 2])
    X, K, *_ = solve(A, B, Q, R, discrete=discrete)
    poles = np.linalg.eigvals(A - B @ K)
    if discrete:
        residual = A.T @ X @ A - X + Q - A.T @ X @ B @ np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
    else:
        residual = A.T @ X + X @ A + Q - X @ B @ np.linalg.solve(R, B.T @ X)
    assert np.abs(residual).max() < 1e-12 * np.abs(X).max()
    assert np.all(np.abs(poles) < 1 if discrete else poles.real < 0)


@domains
@pytest.mark.parametrize("cost", [1e-20, 1e20])
def test_units_do_not_matter(discrete, cost):
    A, B, Q, R, S = regulator(2, discrete)
    d, u = np.logspace(-6, 6, 6)[:, None], np.array([[1e-8], [1e5]])
    weights = cost * d * Q * d.T, cost * u * R * u.T, cost * d * S * u.T
    X = solve_riccati(A / d * d.T, B / d * u.T, *weights, discrete=discrete).X
    assert np.allclose(X / d / d.T / cost, solve_riccati(A, B, Q, R, S, discrete=discrete).X)


def test_line_search_avoids_a_disastrous_first_step():
    problem = -1e-6 * np.eye(2), np.eye(2), np.diag([1, 1e-2])
    searched, plain = (newton_riccati(*problem, line_search=flag) for flag in (True, False))
    assert np.allclose(searched.X, np.diag(np.sqrt([1, 1e-2]) - 1e-6), rtol=1e-9)
    assert np.allclose(plain.X, searched.X)
    assert 3 * searched.steps < plain.steps


@domains
def test_newton_refines(discrete):
    problem = regulator(3, discrete)
    X = solve_riccati(*problem, discrete=discrete).X
    refined = newton_riccati(*problem, discrete=discrete, initial=X.round(3))
    assert 1 <= refined.steps <= 3
    assert np.allclose(refined.X, X, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "discrete"),
    [
        ((np.diag([1, -1]), [0, 1], np.eye(2)), False),
        ((np.diag([2, 0.5]), [0, 1], np.eye(2)), True),
        ((0, 1, 0), False),
        ((1, 1, 0), True),
        ((-1, 1, 2, -1), False),
        ((0.5, 1, 1, -1), True),
    ],
)
def test_no_stabilizing_solution(problem, discrete):
    with pytest.raises(NoStabilizingSolutionError, match="no stabilizing solution"):
        solve_riccati(*problem, discrete=discrete)


def test_newton_says_why_it_fails():
    with pytest.raises(lmimor.InputError, match="needs a start"):
        newton_riccati(1, 1, 1)
    with pytest.raises(lmimor.SolverError, match="did not converge"):
        newton_riccati(-1e-6, 1, 1, line_search=False, max_steps=3)
    with pytest.raises(lmimor.SolverError, match="did not converge"):
        newton_riccati(-1, 1, 2, -1)


@solvers
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ((np.ones((2, 3)), [1, 1], np.eye(2)), "A has shape"),
        ((-1, np.nan, 1), "B has 1 entries that are NaN"),
        ((-np.eye(2), [1, 1], [[1, 1], [0, 1]]), "Q is not symmetric"),
        ((-1, 1, 1, 0), "R is singular"),
    ],
)
def test_bad_input(solve, problem, message):
    with pytest.raises(lmimor.InputError, match=message):
        solve(*problem)
