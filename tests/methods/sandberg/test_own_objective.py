"""`GramianProblem.solve` against cvxpy's own solvers, and Gramians that are not symmetric."""

import cvxpy as cp
import numpy as np
import pytest

import lmimor
from experiments.benchmarks import own_objective
from experiments.benchmarks.polytope import chain, sampled_error, worst_between

G = chain(1.0, 3)
WEIGHT = np.diag([1.0, 5, 2, 0.3, 1, 4]) + 0.1


def traces(problem):
    return cp.trace(problem.R) + cp.trace(problem.S)


def weighted(p):
    return cp.trace(WEIGHT @ p.R) + 2 * cp.sum(cp.multiply(WEIGHT, p.S)) + p.P[0, 0], []


def bounded(p):
    return traces(p) - 0.5 * p.R[0, 0], [p.R[0, 1] >= 0.8, cp.diag(p.S) >= 0.6]


def joined(p):
    return traces(p), [p.R[0, 0] == 2 * p.S[1, 1], p.R[2, 3] == 0]


def epigraph(p):
    top = cp.Variable(nonneg=True)
    return cp.Maximize(-top), [cp.diag(p.R) <= top, cp.diag(p.S) <= top]


def idle(p):
    t = cp.Variable(2)
    loose = [p.R[0, 0] <= 1e3, p.R == p.R.T, p.R[0, 1] - p.R[1, 0] <= 1]
    return traces(p) + 1e-6 * t[0], [1e-6 * t[0] >= p.R[0, 0], *loose]


@pytest.mark.parametrize("method", ["extended", "generalized"])
@pytest.mark.parametrize("pose", [weighted, bounded, joined, epigraph, idle])
def test_linear_problems_are_native_and_agree_with_clarabel(method, pose):
    values = []
    for solver in ("auto", "clarabel"):
        problem = lmimor.GramianProblem(G, method)
        objective, constraints = pose(problem)
        result = problem.solve(objective, constraints, solver=solver).reduce(4)
        assert {record.solver for record in result.statistics} == {solver.replace("auto", "native")}
        assert all(np.max(each.violation()) < 1e-5 for each in constraints)
        assert result.certified and sampled_error(G, result.model) <= result.bound
        values.append(objective.value)
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.parametrize("states", [8, pytest.param(22, marks=pytest.mark.slow)])
def test_equalities_hold_so_exactly_that_tied_values_count_once(states):
    balanced = lmimor.balanced_realization(own_objective.random_model(1, states))
    problem, r, s = lmimor.GramianProblem(balanced), cp.Variable(), cp.Variable()
    rows = np.eye(states)[3:]
    result = problem.solve(r + s, [problem.R[3:] == r * rows, problem.S[3:] == s * rows]).reduce(3)
    assert result.bound == pytest.approx(2 * np.sqrt(r.value * s.value), rel=1e-4)
    options = {"method": "extended", "basis": "model", "rounds": 0}
    assert result.bound == pytest.approx(lmimor.reduce(balanced, 3, **options).bound, rel=1e-2)
    with pytest.raises(lmimor.InputError, match="contradict"):
        problem.solve(r + s, [r == 1, r == 2])


@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_units_do_not_matter_to_a_variable_of_one_s_own(gain):
    values = []
    for k in (1.0, gain):
        problem = lmimor.GramianProblem(G.replace(B=k * G.B, C=k * G.C))
        objective, constraints = epigraph(problem)
        problem.solve(objective, [*constraints, problem.R[0, 0] <= np.inf], solver="native")
        values.append(objective.value / k**2)
    assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_a_constraint_without_room_gets_a_second_opinion():
    problem = lmimor.GramianProblem(G)
    problem.solve(traces(problem), [problem.R[0, 1] <= 0, problem.R[0, 1] >= 0])
    assert abs(problem.R.value[0, 1]) < 1e-6
    problem.solve(traces(problem), [cp.upper_tri(problem.R[:2, :2]) == 0.1])
    assert problem.R.value[0, 1] == pytest.approx(0.1, abs=1e-6)


def test_other_objectives_go_to_cvxpy():
    problem = lmimor.GramianProblem(G)
    objective = cp.lambda_max(problem.R) + cp.lambda_max(problem.S)
    assert problem.solve(objective).reduce(4).statistics[0].solver == "clarabel"
    with pytest.raises(lmimor.InputError, match="linear objective"):
        problem.solve(objective, solver="native")


def test_problems_without_an_answer():
    problem = lmimor.GramianProblem(G)
    with pytest.raises(lmimor.InputError, match="not convex"):
        problem.solve(cp.sqrt(problem.R[0, 0]))
    with pytest.raises(lmimor.InputError, match="scalar"):
        problem.solve(problem.R)
    for objective, constraints in (
        (traces(problem), [problem.R[0, 0] <= 1e-9]),
        (-traces(problem), []),
    ):
        with pytest.raises(lmimor.SolverError, match="no optimum"):
            problem.solve(objective, constraints, solver="native")
    for constraints in (None, problem.R[0, 0] >= 1):
        with pytest.raises(lmimor.InputError, match="list of constraints"):
            problem.solve(traces(problem), constraints)
    for limit in (np.nan, cp.Parameter()):
        with pytest.raises(lmimor.InputError, match="no value, or a constant is NaN"):
            problem.solve(traces(problem), [problem.R[0, 0] <= limit])
    with pytest.raises(lmimor.InputError, match="kept is 9"):
        lmimor.GramianProblem(G, kept=9)


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_a_family(solver):
    family = lmimor.Family([chain(1.0), chain(2.0)])
    problem = lmimor.GramianProblem(family)
    assert len(problem.P) == 2 and len(problem.constraints) == 4
    result = problem.solve(traces(problem), problem.constraints, solver=solver).reduce(4)
    assert (result.objective, result.covers) == ("custom", "constant mixtures")
    assert result.bound == pytest.approx(0.2138, rel=2e-3)
    assert worst_between(family, result.model, 3) <= result.bound


def test_weights():
    weight = lmimor.System([[0.8]], [[0.2]], [[1.0]], dt=G.dt)
    problem = lmimor.GramianProblem(G, input_weight=weight)
    result = problem.solve(traces(problem)).reduce(4)
    usual = lmimor.reduce(G, 4, method="extended", objective="trace", input_weight=weight)
    assert (problem.R.shape, result.norm, result.model.order) == ((7, 7), "weighted", 4)
    assert result.error() <= result.bound == pytest.approx(usual.bound, rel=1e-2)


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_a_pattern(solver):
    A = np.kron(np.eye(4), [[0.5, 0.2], [-0.1, 0.3]]) + 0.1 * (np.eye(8, k=2) + np.eye(8, k=-2))
    line = lmimor.System(A, np.eye(8, 1), np.eye(1, 8, 2), dt=1)
    problem = lmimor.GramianProblem(line, blocks=[2] * 4, pattern="graph")
    result = problem.solve(traces(problem), solver=solver).reduce([1] * 4)
    assert problem.P.value[:2, 2:4].any() and not problem.P.value[:2, 4:].any()
    assert result.certified and sampled_error(line, result.model) <= result.bound


def test_kept_blocks_need_not_be_symmetric(tmp_path):
    problem = lmimor.GramianProblem(G, kept=4)
    r, s = problem.discarded
    analysis = problem.solve(r[0] + s[0] + 1e-6 * traces(problem), [r[0] == r[1], s[0] == s[1]])
    result = analysis.reduce(4)
    R = result.gramians.R
    assert np.abs(R - R.T).max() > 1e-3 * np.abs(R).max() and not (R - R.T)[4:].any()
    assert result.evidence == "proof" and sampled_error(G, result.model) <= result.bound
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    assert lmimor.load_certificate(tmp_path / "proof.npz").check() <= result.bound
    with pytest.raises(lmimor.InputError, match="Keep at least 4 states"):
        analysis.reduce(3)
    given = {name: getattr(problem, name).value for name in "PRQS"}
    assert lmimor.GramianProblem(G).analyze(**given).reduce(4).bound == pytest.approx(result.bound)


@pytest.mark.slow
def test_the_experiment(tmp_path):
    own_objective.main(["--quick", "--output", str(tmp_path)])
    assert "(native, optimal)" in next(tmp_path.glob("*.md")).read_text()
    assert own_objective.measure("Random, 8 states to 3", 0)["ratio"] < 1.0001
