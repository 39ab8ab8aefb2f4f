"""The samples and gradients, against plain solves and difference quotients."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.measures.weights import Weights
from lmimor.refinement.descent import descend
from lmimor.refinement.loop_error import ErrorMap, Limits
from lmimor.refinement.objective import Objective, gram
from lmimor.refinement.parameters import Freedom, Parameters
from lmimor.refinement.samples import Evaluation, Response
from tests.support import matrices, random_system, seeds, transfer


def problem(seed, dt, defective=False):
    """A weighted loop of three subsystems with algebraic loops, two of which are tuned."""
    rng = np.random.default_rng(seed)
    sizes = [(3, 2, 1), (2, 1, 2), (4, 2, 2)]
    parts = [random_system(seed + i, *size, dt, True) for i, size in enumerate(sizes)]
    if defective:
        parts[1] = parts[1].replace(A=[[-0.5, 1], [0, -0.5]])
    K, H, F = (rng.standard_normal(shape) for shape in ((5, 5), (5, 3), (2, 5)))
    while not lmimor.is_stable(loop := lmimor.Interconnection(parts, K, H, F)):
        K /= 2
    target = random_system(seed + 3, 4, 3, 2, dt)
    weights = Weights.of(
        loop, random_system(seed + 4, 1, 2, 3, dt), random_system(seed, 1, 2, 3, dt)
    )
    poles = continuous_poles(lmimor.poles(loop), bool(dt))
    # Limits that the loop violates, so that the penalties count.
    limits = Limits(2 * -poles.real.max(), 0.9, np.abs(poles).max() / 2)
    loop_error = ErrorMap(Response(target, bool(dt), 1e-10), loop, (1, 2), limits, weights, 1e-10)
    point = Parameters({1: parts[1], 2: parts[2]}, {1: Freedom(), 2: Freedom()})
    return loop, target, weights, loop_error, point


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1]), st.booleans())
def test_errors_and_poles_are_those_of_the_closed_loop(seed, dt, defective):
    loop, target, weights, loop_error, point = problem(seed, dt, defective)
    frequencies = np.array([0.1, 1.0, 7.0])
    found = Evaluation(loop_error.samples(frequencies), point.matrix, point.order).errors
    for error, s in zip(found, boundary_points(frequencies, bool(dt)), strict=True):
        gap = transfer(loop, s) - transfer(target, s)
        assert error == pytest.approx(
            transfer(weights.output, s) @ gap @ transfer(weights.input, s)
        )
    closed = loop_error.dynamics(point.matrix, point.order)[0]
    assert closed == pytest.approx(matrices(loop)[0])


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1]), st.sampled_from([8, 128]), st.booleans())
def test_the_gradient_is_the_difference_quotient(seed, dt, power, with_dc):
    *_, loop_error, point = problem(seed, dt)
    dc = (loop_error.samples(loop_error.zero, weighted=False), 10.0) if with_dc else None
    objective = Objective(
        loop_error, loop_error.samples(np.geomspace(0.01, 100, 30)), point, power, dc
    )
    step = 1e-6 * np.random.default_rng(seed).standard_normal(objective.basis.shape[1])
    step[: len(step) // 2] = 0  # the flattest directions are far from linear
    quotient = (objective(step)[0] - objective(-step)[0]) / 2
    gradient = objective(0 * step)[1]
    scale = np.linalg.norm(gradient) * np.linalg.norm(step)
    assert gradient @ step == pytest.approx(quotient, abs=1e-4 * scale)


def test_whitening_leaves_out_the_changes_of_state():
    *_, loop_error, point = problem(1, 0)
    objective = Objective(loop_error, loop_error.samples(np.geomspace(0.01, 100, 30)), point, 8)
    # A model has n (m + p) + m p invariants.
    assert objective.basis.shape[1] <= (2 * 3 + 2) + (4 * 4 + 4) < objective.basis.shape[0]


@pytest.mark.parametrize("signals", [2, 8])
def test_both_ways_to_the_gauss_newton_matrix(signals):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((3, *s, 2)) @ [1, 1j] for s in ((signals, 3), (2, signals)))
    J = np.vstack([np.kron(L, R.T) for L, R in zip(left, right, strict=True)])
    assert gram(left, right, np.nonzero(np.ones((3, 2)))) == pytest.approx((J.conj().T @ J).real)


def test_descent_follows_a_kinked_valley_and_avoids_infinite_values():
    def function(x):
        bend = x[1] - x[0] ** 2
        gradient = np.sign(bend) * np.array([-2 * x[0], 1]) + [2 * (x[0] - 1), 0]
        return (abs(bend) + (x[0] - 1) ** 2 if x[0] < 1.2 else np.inf), gradient

    assert descend(function, 2, 200, 1e-12, lambda _: False)[-1] == pytest.approx([1, 1], abs=0.02)
