"""Tuning by sparse solves, against the dense route and against plain solves."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from experiments.benchmarks.large_networks import GRID
from experiments.reference import Sweep, slycot_error, swept_error
from lmimor.examples import building, platoon, power_grid
from lmimor.measures.error_norms import HINF, Weighted
from lmimor.measures.network import Network, network_poles
from lmimor.measures.ports import SIDES, NetworkPorts, Ports
from lmimor.refinement import curvature
from lmimor.refinement.network import NetworkProblem
from lmimor.refinement.objective import Objective, Penalty
from tests.refinement.test_objective import guards, problem
from tests.support import seeds


@settings(max_examples=6)
@given(seeds, st.sampled_from([0, 1]), st.booleans())
def test_values_and_gradients_are_those_of_the_dense_problem(seed, dt, twins):
    loop, original, weights, dense, point = problem(seed, dt, twins=twins)
    network = Network(original, (1, 2))
    sparse = NetworkProblem(network, original, loop, (1, 2), dense.limits, Weighted(weights), 1e-10)
    assert np.poly(sparse.poles(point)) == pytest.approx(np.poly(dense.poles(point)))
    found = []
    for each in (dense, sparse):
        each = each.guarded(guards(), {}, np.zeros(0))
        samples, rng = each.samples(each.within(np.geomspace(0.1, 10, 5))), np.random.default_rng(0)
        at = samples.at(point)
        values = [at.values(sampled) for sampled in samples.maps]
        slopes = [rng.standard_normal((*X.shape, 2)) @ [1, 1j] for X in values]
        terms = [(m, np.arange(len(W)), W) for m, W in zip(samples.maps, slopes, strict=True)]
        found.append([*values, at.gradient(terms), *at.own_sides(samples.maps[3], np.arange(2))])
    for first, second in zip(*found, strict=True):
        assert second == pytest.approx(first, abs=1e-6 * np.abs(first).max())


def test_blocks_and_joint_directions_whiten_the_curvature(monkeypatch):
    monkeypatch.setattr(curvature, "_DAMPING", 0.0)
    monkeypatch.setattr(curvature, "_OWN_SHARE", 0.0)
    *_, point = problem(0, 0)
    rng, both = (
        np.random.default_rng(0),
        (curvature.Curvature(point), curvature.BlockCurvature(point)),
    )
    rows = 30 * rng.standard_normal((5, point.count))
    for each in both:
        each.add_rows(rows, 2.0)
        for leader, span in point.unknowns.items():
            each.add_own(leader, np.diag(np.arange(span.start, span.stop) + 1.0))
    W = both[1].basis() @ np.eye(point.count)
    assert W.T @ both[0]._matrix @ W == pytest.approx(np.eye(point.count), abs=1e-8)


def test_the_gradient_of_a_guarded_network_is_the_difference_quotient():
    loop, original, _, dense, point = problem(3, 0)
    tuning = NetworkProblem(
        Network(original, (1, 2)), original, loop, (1, 2), dense.limits, HINF, 0
    )
    tuning = tuning.guarded(guards(), {}, np.zeros(0))
    samples = tuning.samples(tuning.within(np.geomspace(0.01, 100, 30)))
    peaks = np.array([samples.at(point).gains(each).max() for each in samples.maps[1:]])
    objective = Objective(tuning, samples, point, 8, Penalty(0.1, 0.6 * peaks))
    step = np.eye(objective.basis.shape[1])[-1] * 1e-6
    quotient = (objective(step)[0] - objective(-step)[0]) / 2
    assert objective(0 * step)[1] @ step == pytest.approx(quotient, rel=1e-4)


@pytest.mark.parametrize("loop", [power_grid(4, infinite_bus=True), building(2, 2)], ids=repr)
def test_a_sweep_finds_the_peaks_of_the_level_sets(loop):
    other = loop.replace(subsystems=[1.01 * part for part in loop.subsystems])
    sparse, dense = (
        [
            (ports := kind(loop)).noise_gain(1),
            *(ports.fragility(1, side) for side in SIDES),
            ports.port_error(1, kind(other)) / ports.scales(1)[0].max(),
            *ports.steady_state(1, "inputs").ravel(),
        ]
        for kind in (NetworkPorts, Ports)
    )
    assert sparse[:3] == pytest.approx(dense[:3], rel=2e-4)
    assert sparse[3] == pytest.approx(dense[3], rel=0.05)  # the scales are only rough peaks
    assert sparse[4:] == pytest.approx(dense[4:], abs=1e-7)
    assert HINF.swept_error(loop, other) == pytest.approx(slycot_error(loop, other), rel=1e-5)


def test_the_equal_poles_of_a_long_cascade_do_not_scatter():
    loop = platoon(120)
    own = np.concatenate([np.linalg.eigvals(part.A) for part in loop.subsystems[:2]])
    assert np.abs(network_poles(loop)[:, None] - own).min(axis=1).max() < 1e-9


def keeps_guards(loop, reduced, drifts=False):
    """At an output that drifts, the sensitivity of both loops is unbounded, and has no margin."""
    noise, *margins = (Sweep(reduced).peaks(GRID) / Sweep(loop).peaks(GRID)).max(axis=0)
    return noise <= 2 and max(margins[:1] if drifts else margins) <= 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "order", "most"),
    [
        (power_grid(40, infinite_bus=True), 5, 0.001),
        (power_grid(16, seed=3), 5, 0.002),
        (platoon(40), 4, 0.004),
        (building(5, 8), 3, 0.0125),
    ],
    ids=repr,
)
def test_a_network_is_tuned_guarded_and_proven(loop, order, most):
    result = lmimor.reduce(loop, [order if n > order else None for n in loop.orders])
    error = swept_error(loop, result.model, GRID)
    assert result.evidence == "proof" and error <= result.bound <= min(1.01 * error, most)
    assert keeps_guards(loop, result.model, drifts=bool(result.hidden_poles))


def under_weather(rooms):
    """The outdoor temperature comes from a subsystem of its own, which drives every room."""
    weather, m = lmimor.System(-0.3, 0.3, 1.0, name="weather"), len(rooms.coupling)
    K = np.block([[rooms.coupling, rooms.inputs[:, :1]], [np.zeros((1, m // 2 + 1))]])
    H = np.block([[np.zeros((m, 1)), rooms.inputs[:, 1:]], [np.eye(1, 2)]])
    F = np.pad(rooms.outputs, ((0, 0), (0, 1)))
    return lmimor.Interconnection([*rooms.subsystems, weather], K, H, F)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"preserve": "dc"}, {"input_weight": lmimor.System(-1.0, 1.0, 1.0, 0.1)}, {"band": (0.1, 3)}],
    ids=lambda options: next(iter(options)),
)
def test_a_hub_and_other_norms(options):
    loop = under_weather(building(2, 7))
    result = lmimor.reduce(loop, (3,) * 14 + (None,), effort=0.3, **options)
    assert result.error() <= result.bound <= 1.01 * result.error()
    assert result.to_dict()["refined"] and keeps_guards(loop, result.model)
    if "preserve" in options:
        assert result.model.dc_gain() == pytest.approx(loop.dc_gain(), rel=1e-9)


@pytest.mark.slow
def test_a_network_beyond_the_proof_is_tuned_for_an_estimate(monkeypatch):
    monkeypatch.setattr("lmimor.limits.QUICK_PROOF", 100)
    loop = building(2, 7)
    result = lmimor.reduce(loop, (3,) * 14, certify=False, effort=0.3)
    assert (result.evidence, result.sampled, result.stable) == ("estimate", True, True)
    assert result.error() == pytest.approx(slycot_error(loop, result.model), rel=1e-4)
    assert result.error() <= result.bound <= 0.0125
    with pytest.raises(lmimor.UnstableError):
        lmimor.reduce(loop.replace(coupling=-9 * loop.coupling), (3,) * 14, certify=False)
