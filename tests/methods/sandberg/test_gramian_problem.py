"""Gramian problems with objectives of one's own."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor import GramianProblem
from tests.methods.cases import check, weak_loop
from tests.support import diagonal, random_system

methods = pytest.mark.parametrize("method", ["extended", "generalized"])


@pytest.mark.slow
@methods
@pytest.mark.parametrize("model", [random_system(0, 4), weak_loop(orders=(3, 2), dt=1)])
def test_least_trace_by_hand_is_the_trace_objective(method, model):
    problem = GramianProblem(model, method)
    cost = cp.trace(problem.R) + cp.trace(problem.S)
    cp.Problem(cp.Minimize(cost), problem.constraints).solve(solver="CLARABEL")
    result = problem.analyze().reduce(2)
    check(model, result)
    expected = lmimor.reduce(model, 2, method=method, objective="trace")
    assert result.bound == pytest.approx(expected.bound, rel=0.01)


@methods
def test_given_gramians(method):
    G = random_system(0, 4, dt=1)
    R = la.solve_discrete_lyapunov(G.A, G.B @ G.B.T)
    S = la.solve_discrete_lyapunov(G.A.T, G.C.T @ G.C)
    problem = GramianProblem(G, method)
    result = problem.analyze(R=R, S=S).reduce(2)
    check(G, result)
    assert result.bound == pytest.approx(lmimor.reduce(G, 2, method="balanced").bound, rel=1e-3)
    for wrong in (R / 2, -R, 0 * R):
        with pytest.raises(lmimor.CertificateError):
            problem.analyze(R=wrong, S=S)


@methods
def test_misuse(method):
    problem = GramianProblem(weak_loop(orders=(2, 2)), method)
    for matrices, message in [
        ({}, "no values"),
        ({"R": np.eye(4)}, "both R and S"),
        ({"R": np.eye(3), "S": np.eye(4)}, "R"),
        ({"R": np.eye(4), "S": np.ones((4, 4))}, "block diagonal"),
    ]:
        with pytest.raises(lmimor.InputError, match=message):
            problem.analyze(**matrices)
    with pytest.raises(lmimor.UnstableError):
        GramianProblem(diagonal(1, -2), method)
    with pytest.raises(lmimor.ProblemTooLargeError):
        GramianProblem(diagonal(*-np.arange(1, 1000)), method)
