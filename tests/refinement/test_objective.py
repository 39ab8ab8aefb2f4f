"""The samples and gradients, against plain solves and difference quotients."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.measures.error_norms import Weighted
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.measures.weights import Weights
from lmimor.refinement import maps
from lmimor.refinement.curvature import gram
from lmimor.refinement.descent import descend
from lmimor.refinement.objective import Objective, Penalty
from lmimor.refinement.parameters import Freedom, Parameters
from lmimor.refinement.problem import Limits, Problem
from lmimor.refinement.responses import Response
from lmimor.refinement.samples import Evaluation
from tests.support import matrices, random_system, seeds, transfer

NO_PENALTY = Penalty(1.0, np.zeros(0))


def problem(seed, dt, defective=False, twins=False):
    """A weighted loop of three subsystems with algebraic loops, two of which are tuned."""
    rng = np.random.default_rng(seed)
    sizes = [(3, 2, 1), (2, 1, 2), (4, 2, 2)]
    parts = [random_system(seed + i, *size, dt, True) for i, size in enumerate(sizes)]
    if defective:
        parts[1] = parts[1].replace(A=[[-0.5, 1], [0, -0.5]])
    if twins:
        parts[2] = parts[1]
    inputs = sum(part.n_inputs for part in parts)
    K, H, F = (rng.standard_normal(shape) for shape in ((inputs, 5), (inputs, 3), (2, 5)))
    others = [parts[0], *(0.7 * part for part in parts[1:])]
    while not all(lmimor.is_stable(lmimor.Interconnection(G, K, H, F)) for G in (parts, others)):
        K /= 2
    loop, original = (lmimor.Interconnection(G, K, H, F) for G in (parts, others))
    weights = Weights.of(
        loop, random_system(seed + 4, 1, 2, 3, dt), random_system(seed, 1, 2, 3, dt)
    )
    poles = continuous_poles(lmimor.poles(loop), bool(dt))
    # Limits that the loop violates, so that the penalties count.
    limits = Limits(2 * -poles.real.max(), 0.9, np.abs(poles).max() / 2)
    target = Response(original.closed_loop(), bool(dt), 1e-10)
    tuning = Problem(target, original, loop, (1, 2), limits, Weighted(weights), 1e-10)
    freedoms = {1: Freedom(), 2: Freedom(twin=1 if twins else None)}
    return loop, original, weights, tuning, Parameters({1: parts[1], 2: parts[2]}, freedoms)


def guards():
    return [
        maps.whole_loop(1.0),
        maps.response(2, 1.0),
        maps.port_error(1, np.array([2.0, 3.0]), np.array([5.0])),
        *(maps.sensitivity(1, side, 1.0) for side in ("inputs", "outputs")),
        maps.sensitivity(1, "outputs", 1.0, np.array([1])),
    ]


def at_ports(loop, s):
    """N and the two sensitivities, by plain solves."""
    G, K = la.block_diag(*(transfer(part, s) for part in loop.subsystems)), loop.coupling
    inputs = np.linalg.inv(np.eye(len(K)) - K @ G)
    return G @ inputs, inputs, np.linalg.inv(np.eye(len(G)) - G @ K)


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1]), st.booleans())
def test_maps_and_poles_are_those_of_the_closed_loop(seed, dt, defective):
    loop, original, weights, tuning, point = problem(seed, dt, defective)
    tuning = tuning.guarded(guards(), {}, np.zeros(0))
    frequencies = tuning.within(np.array([0.1, 1.0, 7.0]))
    samples, points = tuning.samples(frequencies), boundary_points(frequencies, bool(dt))
    found, middle = Evaluation(samples, point), np.flatnonzero(frequencies == 1)[0]
    s, (N, inputs, outputs) = points[middle], at_ports(loop, points[middle])
    gap = transfer(loop, s) - transfer(original, s)
    expected = [
        transfer(weights.output, s) @ gap @ transfer(weights.input, s),
        transfer(loop, s),
        N[3:, 3:],
        [[10], [15]] * (N - at_ports(original, s)[0])[1:3, 2:3],
        inputs[2:3, 2:3] - 0.5,
        outputs[1:3, 1:3] - np.eye(2) / 2,
    ]
    for sampled, value in zip(samples.maps, expected, strict=False):
        assert found.values(sampled)[sampled.where == middle][0] == pytest.approx(value)
    still = at_ports(loop, float(dt))[2][2, 2]
    assert found.values(samples.maps[-1]).item() == pytest.approx(still, rel=1e-4)
    assert tuning.dynamics(point.matrix, point.order)[0] == pytest.approx(matrices(loop)[0])


@settings(max_examples=12)
@given(seeds, st.sampled_from([0, 1]), st.sampled_from([8, 128]), st.booleans(), st.booleans())
def test_the_gradient_is_the_difference_quotient(seed, dt, power, with_dc, twins):
    *_, tuning, point = problem(seed, dt, twins=twins)
    dc = (tuning.samples(tuning.zero, [maps.loop_error()]), 10.0) if with_dc else None
    own = continuous_poles(lmimor.poles(point.parts[1]), bool(dt))
    tuning = tuning.guarded(guards(), {1: Limits(-1.5 * own.real.max(), 0.99, np.inf)}, own)
    tuning.maps.insert(0, maps.loop_error())  # a second goal
    samples = tuning.samples(tuning.within(np.geomspace(0.01, 100, 30)))
    peaks = [Evaluation(samples, point).gains(each).max() for each in samples.maps[2:]]
    objective = Objective(tuning, samples, point, power, Penalty(0.1, 0.6 * np.array(peaks)), dc)
    step = 1e-6 * np.random.default_rng(seed).standard_normal(objective.basis.shape[1])
    step[: len(step) // 2] = 0  # the flattest directions are far from linear
    quotient = (objective(step)[0] - objective(-step)[0]) / 2
    gradient = objective(0 * step)[1]
    scale = np.linalg.norm(gradient) * np.linalg.norm(step)
    assert gradient @ step == pytest.approx(quotient, abs=1e-4 * scale)


def test_whitening_leaves_out_the_changes_of_state():
    *_, tuning, point = problem(1, 0)
    samples = tuning.samples(np.geomspace(0.01, 100, 30))
    objective = Objective(tuning, samples, point, 8, NO_PENALTY)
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
