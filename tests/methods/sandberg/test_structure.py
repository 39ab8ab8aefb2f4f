"""Interconnections and partitioned models."""

import numpy as np
import pytest

import lmimor
from lmimor import Interconnection, System, limits, reduce
from lmimor.examples import feedback_loop
from tests.methods.cases import LMI, STRUCTURED, chain, check, each, weak_loop
from tests.support import diagonal, random_system, slycot_error, transfer


@pytest.mark.slow
@each(STRUCTURED)
@pytest.mark.parametrize("dt", [0, 0.1])
def test_algebraic_loop_keeps_its_wiring(how, dt):
    loop = weak_loop(dt=dt, feedthrough=True)
    result = reduce(loop, (2, 1), **how)
    assert result.order == result.model.orders == (2, 1)
    assert [part.name for part in result.model.subsystems] == ["G0", "G1"]
    assert np.array_equal(result.model.coupling, loop.coupling)
    assert [len(values) for values in result.values] == [4, 3]
    check(loop, result)


@each(STRUCTURED)
@pytest.mark.parametrize("orders", [(0, 0), (0, 2), (3, None)])
@pytest.mark.slow
def test_extreme_orders(how, orders):
    loop = weak_loop(dt=1)
    check(loop, reduce(loop, orders, **how))


@each(STRUCTURED)
def test_static_subsystem(how):
    gain = System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 0.5)
    loop = lmimor.feedback(diagonal(-1, -2, -5), gain)
    result = reduce(loop, (1, 0), **how)
    assert result.model.subsystems[1] is loop.subsystems[1]
    check(loop, result)


@pytest.mark.slow
@each(STRUCTURED)
def test_blocks_of_size_zero(how):
    G = weak_loop(dt=1).closed_loop()
    result = reduce(G, (0, 2, 0, 1), blocks=(0, 4, 0, 3), **how)
    assert result.order == (0, 2, 0, 1)
    check(G, result)


@each(STRUCTURED)
def test_subsystem_that_nothing_drives(how):
    loop = Interconnection([diagonal(-1, -2, -4), diagonal(-1, -3)], inputs=[[1], [0]])
    result = reduce(loop, (2, 1), **how)
    assert result.order == (2, 0)
    check(loop, result)


@each(STRUCTURED)
def test_unstable_subsystem_in_a_stable_loop(how):
    plant = System(np.diag([0.5, -5, -9]), [1, 0.3, 0.2], [1, 0.3, 0.2])
    controller = System(np.diag([-10.0, -20]), [0.3, 0.2], [0.3, 0.2], 2)
    loop = lmimor.feedback(plant, controller)
    result = reduce(loop, (2, 1), **how)
    assert not lmimor.is_stable(result.model.subsystems[0])
    check(loop, result)


@each(STRUCTURED)
def test_unstable_loop_is_refused(how):
    with pytest.raises(lmimor.UnstableError, match="closed loop"):
        reduce(feedback_loop(0.3), (4, 2), **how)


@pytest.mark.slow
@each(STRUCTURED)
def test_total_order_and_tol(how):
    loop = weak_loop(dt=1)
    analysis = lmimor.analyze(loop, **how)
    result = analysis.reduce(4)
    assert sum(result.order) == 4
    check(loop, result)
    tol = 1.2 * (result.bound or result.error())
    met = analysis.reduce(tol=tol)
    assert (met.bound or met.error()) <= tol
    assert sum(met.order) <= 4
    check(loop, met)


@pytest.mark.slow
@each(STRUCTURED)
@pytest.mark.parametrize(
    "request_",
    [{"order": (None, 1)}, {"order": 5, "untouched": "G0"}, {"tol": 100, "untouched": [0]}],
)
def test_untouched_subsystem_is_the_same_object(how, request_):
    loop = weak_loop(dt=1)
    result = reduce(loop, **request_, **how)
    assert result.model.subsystems[0] is loop.subsystems[0]
    assert result.order[1] <= 1
    check(loop, result)


@pytest.mark.slow
@each(STRUCTURED)
@pytest.mark.parametrize("dt", [0, 1])
def test_untouched_block_keeps_its_states(how, dt):
    G = weak_loop(dt=dt).closed_loop()
    result = reduce(G, (None, 1), blocks=(4, 3), **how)
    if result.frequency is None:
        assert np.array_equal(result.model.A[:4, :4], G.A[:4, :4])
    assert result.order == (4, 1)
    check(G, result)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "generalized"])
def test_large_untouched_plant_stays_out_of_the_lmi(method):
    poles = -(np.arange(1.0, 151) ** 2)
    plant = diagonal(*poles)
    loop = lmimor.feedback(plant, System(np.diag([-1, -3, -9]), [1, 1, 1], [0.1, 0.1, 0.1]))
    result = reduce(loop, (None, 1), method=method, effort=0.5)
    assert result.model.subsystems[0] is loop.subsystems[0]
    assert result.certificate.working.order < 30
    check(loop, result)


@each(LMI)
def test_infeasible_structure_is_an_error(how):
    with pytest.raises(lmimor.InfeasibleError, match="subsystem"):
        reduce(feedback_loop(0.15), (4, 2), **how)


@pytest.mark.slow
def test_auto_falls_back_where_infeasible():
    loop = feedback_loop(0.15)
    with pytest.warns(lmimor.LmimorWarning, match="infeasible") as caught:
        result = reduce(loop, (4, 2), objective="tight")
    assert [warning.filename for warning in caught] == [__file__]
    default = reduce(loop, (4, 2))
    assert (result.method, result.bound, result.evidence) == (
        default.method,
        default.bound,
        "proof",
    )


def test_subsystem_basis_certifies_where_block_diagonal_gramians_do_not_exist():
    loop = feedback_loop(0.11)
    with pytest.raises(lmimor.InfeasibleError):
        reduce(loop, (4, 2), method="extended")
    check(loop, reduce(loop, (4, 2), method="extended", basis="subsystem"))


def test_subsystem_reports_an_unstable_result():
    G = System([[1, -3], [3, -4]], [1, 1], [1, 1])
    with pytest.warns(lmimor.LmimorWarning, match="closed loop is unstable"):
        result = reduce(G, (1, 0), blocks=(1, 1), method="subsystem")
    assert not result.stable
    assert "unstable" in result.notes[0]
    assert result.error() == np.inf


def test_subsystem_of_uncoupled_parts_is_balanced_truncation_of_each():
    parts = [random_system(1), random_system(2)]
    result = reduce(Interconnection(parts), (2, 3), method="subsystem")
    for part, reduced in zip(parts, result.model.subsystems, strict=True):
        expected = reduce(part, reduced.order, method="balanced").model
        assert transfer(reduced, 1j) == pytest.approx(transfer(expected, 1j))


@each(LMI)
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.slow
def test_graph_pattern_costs_little(how, dt):
    network = chain(4, dt)
    full, graph = (reduce(network, (1,) * 4, pattern=p, **how) for p in ("full", "graph"))
    check(network, graph)
    assert graph.bound > 0.99 * full.bound
    traced = reduce(network, (1,) * 4, method=how["method"], objective="trace", pattern="full")
    assert graph.bound < 1.3 * traced.bound
    assert not graph.gramians.P.toarray()[:3, 9:].any()


@pytest.mark.slow
@each(LMI)
@pytest.mark.parametrize("dt", [0, 1])
def test_sketched_network(how, dt, monkeypatch):
    network, orders = chain(5, dt), (1, 1, None, 1, 1)
    exact = reduce(network, orders, pattern="graph", **how)
    monkeypatch.setattr(limits, "EXACT_GRAMIANS", 5)
    result = reduce(network, orders, pattern="graph", **how)
    assert result.lower_bound is None
    assert result.model.subsystems[2] is network.subsystems[2]
    assert result.bound == pytest.approx(exact.bound, rel=0.1)
    check(network, result)


@each(LMI)
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("request_", [{"order": 4}, {"tol": 1.0}])
@pytest.mark.slow
def test_unstable_sketched_network_is_refused(how, dt, request_, monkeypatch):
    monkeypatch.setattr(limits, "EXACT_GRAMIANS", 5)
    network = chain(4, dt)
    with pytest.raises(lmimor.UnstableError):
        reduce(network.replace(coupling=10 * network.coupling), pattern="graph", **request_, **how)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_network_of_510_states(dt):
    network = chain(170, dt)
    result = reduce(network, (1,) * 170)
    assert result.certificate.verify() == pytest.approx(result.bound)
    assert slycot_error(network, result.model) <= result.bound


@pytest.mark.slow
@each(STRUCTURED)
def test_units_of_a_loop(how):
    loop = weak_loop(orders=(3, 3))
    signals = np.array([1e10, 1e-6])
    parts = [
        part.replace(A=1e8 * part.A, B=1e8 * part.B, C=unit * part.C)
        for part, unit in zip(loop.subsystems, signals, strict=True)
    ]
    scaled = Interconnection(
        parts, loop.coupling / signals, 1e-10 * np.eye(2), np.diag(1 / signals)
    )
    plain, result = reduce(loop, (2, 1), **how), reduce(scaled, (2, 1), **how)
    assert 1e10 * result.error() == pytest.approx(plain.error(), rel=1e-2)
    assert 1e10 * (result.bound or 0) == pytest.approx(plain.bound or 0, rel=1e-3)
