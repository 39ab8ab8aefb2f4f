"""The native solver, the cvxpy back end and a problem posed by hand give one answer."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings

import lmimor
from lmimor.examples import feedback_loop
from lmimor.lmi import gramian
from lmimor.lmi.program import SolverSettings
from lmimor.lmi.solvers import solve
from lmimor.lmi.structure import Structure
from tests.lmi.programs import KINDS, by_hand, chain, network, program_of
from tests.support import assert_certified, matrices, random_system, seeds, transformed

SOLVERS = ("native", "clarabel")
SHAPES = {
    "free": {"blocks": (5,)},
    "blocks": {"blocks": (2, 1, 2)},
    "tied": {"blocks": (2, 1, 2), "kept": (1, 0, 1)},
}


def assert_agreement(structure, *problem):
    expected = by_hand(structure, *problem)
    for solver in SOLVERS:
        [found] = solve(program_of(structure, *problem), structure.size(), SolverSettings(solver))
        if expected == np.inf:
            assert found.statistics.status == "infeasible"
        else:
            assert found.statistics.objective == pytest.approx(expected, rel=1e-5)


def weight_of(seed):
    L = np.random.default_rng(seed).standard_normal((5, 8))
    return L @ L.T


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [None, 1.5])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seeds)
def test_weighted_trace(kind, shape, frequency, seed):
    strength = 0.02 if shape == "free" else (0.05, 0.4)[seed % 2]
    A, B = network(seed, (2, 1, 2), chain(3), strength, dt=int(frequency is None))
    assert_agreement(Structure(kind, **SHAPES[shape]), A, B, frequency, weight_of(seed))


@pytest.mark.parametrize("kept", [None, (1, 0, 1)])
@settings(max_examples=5)
@given(seeds)
def test_patterned_p(kept, seed):
    structure = Structure("extended", (2, 1, 2), chain(3), kept)
    assert_agreement(structure, *network(seed, (2, 1, 2), chain(3), 0.1), None, weight_of(seed))


def lightly_damped(seed):
    rng = np.random.default_rng(seed)
    A = la.block_diag(*(w * np.array([[-1e-3, 1], [-1, -1e-3]]) for w in rng.uniform(0.3, 3, 3)))
    return lmimor.System(A, rng.standard_normal((6, 1)), rng.standard_normal((1, 6)))


def ill_conditioned(seed):
    U, _, V = np.linalg.svd(np.random.default_rng(seed).standard_normal((6, 6)))
    return transformed(random_system(seed, dt=seed % 2), U * np.geomspace(1, 1e4, 6) @ V)


@pytest.mark.slow
@pytest.mark.parametrize("model", [lightly_damped, ill_conditioned])
@pytest.mark.parametrize("method", KINDS)
@settings(max_examples=4)
@given(seeds)
def test_hard_models(method, model, seed):
    system, optima = model(seed), []
    for solver in SOLVERS:
        # Light damping magnifies the margin, so the optima compare only at equal margins.
        with patch.object(gramian, "_NATIVE_MARGIN", gramian._DENSE_MARGIN):
            result = lmimor.reduce(system, 2, method=method, objective="trace", solver=solver)
        assert_certified(system, result)
        optima.append([record.objective for record in result.statistics[:2]])
    assert optima[0] == pytest.approx(optima[1], rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "below", "above"), [("generalized", 0.0610, 0.0615), ("extended", 0.1055, 0.1065)]
)
@pytest.mark.slow
def test_either_side_of_the_loops_limits(kind, below, above, solver):
    def plain(gain):
        A, B, C, _ = matrices(feedback_loop(gain))
        return sum(by_hand(Structure(kind, (10, 6)), *pair) for pair in ((A, B), (A.T, C.T)))

    options = {"method": kind, "objective": "trace", "solver": solver}
    result = lmimor.reduce(feedback_loop(below), (4, 2), **options)
    assert_certified(feedback_loop(below), result)
    with pytest.raises(lmimor.InfeasibleError):
        lmimor.reduce(feedback_loop(above), (4, 2), **options)
    if solver == "native":
        optimum = sum(record.objective for record in result.statistics[:2])  # repairs follow
        assert optimum == pytest.approx(plain(below), rel=1e-5)
        assert plain(above) == np.inf
