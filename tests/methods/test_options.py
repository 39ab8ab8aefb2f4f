"""The options of `reduce` and `analyze`, and what they return."""

import dataclasses
import json
import pickle
import time

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import lmimor
from lmimor import analyze, limits, reduce
from lmimor.api import METHODS
from lmimor.reduction.factorizations import FactoredModel
from tests.methods.cases import ALL, LMI, chain, check, each, weak_loop
from tests.support import diagonal, random_system, transfer, transformed

G = random_system(7, 6, 2, 2)
DISCRETE = random_system(7, 5, dt=1)


@pytest.mark.slow
@each(LMI)
@pytest.mark.parametrize("solver", ["CLARABEL", "Scs", "native"])
@pytest.mark.parametrize("model", [DISCRETE, weak_loop(orders=(3, 2), dt=1)], ids=["plain", "loop"])
def test_named_solvers_agree(how, solver, model):
    result = reduce(model, 2, solver=solver, **how)
    check(model, result)
    assert {record.solver for record in result.statistics} == {solver.lower()}
    assert result.bound == pytest.approx(reduce(model, 2, **how).bound, rel=0.03)


@pytest.mark.slow
@each(LMI)
@pytest.mark.parametrize("prereduce", [4, (4,), False])
def test_prereduction_is_part_of_the_bound(how, prereduce):
    steps = {"basis": "balanced"} if how["objective"] == "tight" else {}
    result = reduce(G, 2, prereduce=prereduce, **steps, **how)
    check(G, result)
    assert result.certificate.working.order == (4 if prereduce else 6)
    if prereduce:
        error = reduce(G, 4, method="balanced").error()
        assert dict(result.parts)["pre-reduction"] == pytest.approx(error, rel=1e-4)


@each(LMI)
@pytest.mark.parametrize("prereduce", [0, 1, (1,)])
def test_prereduction_below_the_order_is_refused(how, prereduce):
    with pytest.raises(lmimor.InputError, match="prereduce"):
        reduce(G, 3, prereduce=prereduce, **how)


@each(LMI)
def test_tol_is_never_missed_after_a_coarse_prereduction(how):
    result = reduce(G, tol=1e-4, prereduce=2, **how)
    assert result.bound <= 1e-4


@pytest.mark.slow
def test_effort_sets_the_size_of_the_lmi():
    model = random_system(1, 16, 4, 4, dt=1)
    low, high = (reduce(model, 2, method="extended", effort=effort) for effort in (0.2, 1))
    check(model, low)
    assert low.certificate.working.order < high.certificate.working.order
    assert high.bound < low.bound
    check(DISCRETE, reduce(DISCRETE, 2, effort=1e60, rounds=0))


@pytest.mark.parametrize("objective", ["trace", "tight"])
def test_frequency_is_where_the_models_match(objective):
    result = reduce(G, 2, frequency=1.5, objective=objective)
    assert result.frequency == 1.5
    assert transfer(result.model, 1.5) == pytest.approx(transfer(G, 1.5))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "generalized"])
@pytest.mark.parametrize("basis", ["auto", "Balanced", "subsystem", "trace", "model", "matrix"])
@pytest.mark.parametrize("model", [DISCRETE, weak_loop()], ids=["plain", "loop"])
def test_every_basis(method, basis, model):
    if basis == "matrix":
        blocks = getattr(model, "orders", [model.order])
        basis = la.block_diag(*(np.eye(n) + 0.3 * np.eye(n, k=1) for n in blocks))
    check(model, reduce(model, 3, method=method, basis=basis))


def test_a_basis_matrix_is_a_change_of_states():
    T = np.eye(5) + 0.3 * np.eye(5, k=1)
    given = reduce(DISCRETE, 2, method="extended", basis=T)
    moved = reduce(transformed(DISCRETE, T), 2, method="extended", basis="model")
    assert given.bound == pytest.approx(moved.bound, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"rounds": 0}, ["repeated value"]),
        ({"rounds": 1, "tie": False}, ["reweighted trace"]),
        ({"rounds": 1}, ["repeated value", "reweighted trace", "repeated value"]),
    ],
)
def test_separate_steps(options, steps):
    result = reduce(DISCRETE, 2, basis="balanced", **options)
    assert [step.step for step in result.rounds] == steps
    assert dict(result.parts)["truncation"] == min(step.bound for step in result.rounds)
    check(DISCRETE, result)


def test_values_of_a_tight_result_are_those_of_its_gramians():
    result = reduce(G, 2, method="extended")
    expected = np.sqrt(np.linalg.eigvals(result.gramians.R @ result.gramians.S).real)
    assert result.values == pytest.approx(np.sort(expected)[::-1])
    assert np.isclose(2 * result.values, dict(result.parts)["truncation"]).sum() == 4


@pytest.mark.parametrize("options", [{"objective": "trace"}, {"basis": "trace"}])
def test_rescaled_trace_is_noted(options):
    model = transformed(DISCRETE, np.diag(1e3 ** np.arange(5)))
    assert any("units" in note for note in reduce(model, 2, **options).notes)


def test_time_limit_counts_for_each_reduction(monkeypatch):
    analysis = analyze(DISCRETE, method="extended", time_limit=1000)
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 2000)
    assert analysis.reduce(2).bound == pytest.approx(reduce(DISCRETE, 2, method="extended").bound)


def test_time_limit_gives_the_best_bound_so_far():
    result = reduce(G, 2, method="extended", time_limit=1e-9)
    check(G, result)
    assert any("time limit" in note for note in result.notes)
    assert len(result.rounds) == 2


def test_time_limit_without_any_bound_is_an_error():
    with pytest.raises(lmimor.SolverError, match="time_limit"):
        reduce(weak_loop(), (2, 1), method="extended", time_limit=1e-9)


@pytest.mark.parametrize("method", ["extended", "generalized"])
@pytest.mark.parametrize("blocks", [None, (2000, 2000)])
@pytest.mark.parametrize(
    "options",
    [
        {"order": 10, "objective": "trace"},
        {"order": 10, "objective": "trace", "prereduce": 3000},
        {"order": 3000},
        {"order": 10, "prereduce": 3000},
        {"order": 10, "prereduce": False},
        {"order": 10, "basis": "model"},
        {"tol": 0.1, "prereduce": 3000},
    ],
)
def test_too_large_is_refused_before_any_factorization(method, blocks, options, monkeypatch):
    monkeypatch.setattr(FactoredModel, "scaled", property(lambda _: pytest.fail("factorized")))
    model = lmimor.System(-sp.diags_array(np.arange(1.0, 4001)), np.ones(4000), np.ones(4000))
    with pytest.raises(lmimor.ProblemTooLargeError, match=r"GB.*balanced"):
        reduce(model, method=method, blocks=blocks, gramians="dense", **options)


@pytest.mark.parametrize("objective", ["trace", "tight"])
@pytest.mark.parametrize(("model", "fallback"), [(G, "balanced"), (weak_loop(), "subsystem")])
@pytest.mark.slow
def test_only_auto_falls_back_where_too_large(objective, model, fallback, monkeypatch):
    monkeypatch.setattr(limits, "LMI_WORK", 1)
    with pytest.warns(lmimor.LmimorWarning, match="Used the default method"):
        assert reduce(model, 3, objective=objective).bound == reduce(model, 3).bound
    monkeypatch.setattr(limits, "QUICK_PROOF", 2)
    with pytest.warns(lmimor.LmimorWarning, match=fallback):
        result = reduce(model, 3, objective=objective)
    assert result.method == fallback
    assert result.error() <= (result.bound or np.inf)
    assert reduce(model, 3, method="extended", objective=objective).method == "extended"


@each(ALL)
def test_results_are_immutable_and_can_be_pickled(how):
    result = reduce(DISCRETE, 2, **how)
    copy = pickle.loads(pickle.dumps(result))
    assert (repr(copy), copy.error()) == (repr(result), result.error())
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["bound"] == result.bound
    for one in (result, copy):
        with pytest.raises(dataclasses.FrozenInstanceError):
            one.bound = 0
        for array in (one.values, one.model.A, *(one.gramians or ())):
            assert not array.flags.writeable


@each(ALL)
@pytest.mark.slow
def test_analysis_gives_what_reduce_gives(how):
    analysis = pickle.loads(pickle.dumps(analyze(DISCRETE, **how)))
    assert np.all(np.diff(analysis.values) <= 0)
    assert analysis.method in repr(analysis)
    for order in (3, 1):
        assert analysis.reduce(order).error() == pytest.approx(
            reduce(DISCRETE, order, **how).error()
        )


@pytest.mark.parametrize("name", lmimor.methods.__all__)
def test_each_method_is_a_function(name):
    # Passive, contractive and with real poles, so that it meets every method's hypotheses.
    ports = np.full(5, 0.4)
    result = getattr(lmimor.methods, name)((-np.diag([1, 2, 4, 8, 16]), ports, ports, 0.1), 2)
    assert (result.method, result.order) == (name.replace("_", "-"), 2)


def test_every_method_has_a_function():
    assert {name.replace("_", "-") for name in lmimor.methods.__all__} == set(METHODS) - {"auto"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": None}, "Neither"),
        ({"tol": 1}, "Both"),
        *[({"order": bad}, "order is") for bad in (-1, 7, 2.0, True, "2")],
        ({"order": (1, 1)}, "blocks="),
        *[({"order": None, "tol": bad}, "tol") for bad in (0, -1, np.nan, "1")],
        ({"method": "balance"}, "balanced"),
        ({"objective": "tite"}, "tight"),
        ({"solver": "nobody"}, "nobody"),
        ({"solver_options": {"max_iter": 1}}, "solver_options"),
        ({"method": "balanced", "solver": "scs"}, "no option"),
        ({"method": "balanced", "blocks": (3, 3)}, "mix"),
        *[({"blocks": bad}, "blocks is") for bad in (6, (3, 2), (7, -1), ())],
        ({"blocks": (3, 3), "order": (4, 1)}, "block 0"),
        ({"blocks": (3, 3), "order": (1, 1), "untouched": 0}, "block 0"),
        ({"untouched": "plant"}, "untouched"),
        ({"effort": 0}, "effort"),
        ({"frequency": -1}, "frequency"),
        ({"time_limit": 0}, "time_limit"),
        ({"pattern": "band"}, "pattern"),
        *[({"prereduce": bad}, "prereduce") for bad in (True, -1, (3, 3), 2.5)],
        ({"rounds": -1}, "rounds"),
        ({"tie": 1}, "tie"),
        ({"rounds": 0, "tie": False, "basis": "balanced"}, "no step"),
        ({"objective": "trace", "rounds": 1}, "tight"),
        *[({"basis": bad}, "basis") for bad in ("modal", np.eye(2), np.zeros((6, 6)), None)],
        ({"basis": np.eye(2), "order": None, "tol": 1}, "basis"),
        ({"basis": np.tri(6), "blocks": (3, 3)}, "block diagonal"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(lmimor.InputError, match=message):
        reduce(G, **{"order": 2, **options})


def test_misplaced_arguments():
    with pytest.raises(lmimor.InputError, match="discrete"):
        reduce(diagonal(0.5, 0.1, dt=1), 1, frequency=1)
    with pytest.raises(lmimor.InputError, match=r"\.reduce"):
        analyze(chain(2), untouched=0)
