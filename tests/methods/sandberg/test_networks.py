"""The LMI methods on physical networks: a prompt result, or an error with a remedy."""

import time

import pytest

import lmimor
from experiments.networks import building, platoon, power_grid
from lmimor.lmi import solvers
from lmimor.lmi.program import Solution, SolverSettings, SolverStatistics
from lmimor.lmi.solvers.native import solve_native
from lmimor.lmi.structure import Structure
from lmimor.methods.sandberg import planner, search
from tests.lmi.programs import network, program_of
from tests.methods.cases import check


@pytest.fixture
def solves(monkeypatch):
    """The statistics of every native solve, which an error does not carry."""
    records = []

    def recorded(program, settings):
        solution = solve_native(program, settings)
        records.append(solution.statistics)
        return solution

    monkeypatch.setattr(solvers, "solve_native", recorded)
    return records


@pytest.mark.parametrize(
    "method", ["generalized", pytest.param("extended", marks=pytest.mark.slow)]
)
def test_a_grid_is_refuted_in_few_iterations(solves, method):
    grid = power_grid(10, infinite_bus=True)
    with pytest.raises(lmimor.InfeasibleError, match=r"dual certificate.*Use the default method"):
        lmimor.reduce(grid, [5] * 10, method=method, objective="trace")
    assert [record.status for record in solves] == ["infeasible"]
    assert solves[0].iterations < 25


@pytest.mark.slow
def test_a_platoon_is_refuted(solves):
    with pytest.raises(lmimor.InfeasibleError, match="follows the coupling graph"):
        lmimor.reduce(platoon(40), [2] + [4] * 40, method="extended", objective="trace")
    assert [record.status for record in solves] == ["infeasible"]


@pytest.mark.parametrize("options", [{}, {"time_limit": 20}, {"objective": "trace"}])
def test_slow_lmis_are_refused_before_any_solve(solves, options):
    grid = power_grid(40, infinite_bus=True)
    with pytest.raises(lmimor.ProblemTooLargeError, match="Use the default method"):
        lmimor.reduce(grid, [5] * 40, method="extended", **options)
    assert not solves


@pytest.mark.slow
def test_a_time_limit_lifts_the_refusal(monkeypatch):
    monkeypatch.setattr(planner, "_NETWORK_WORK", 1)
    rooms, options = building(2, 4), {"method": "generalized", "objective": "trace"}
    with pytest.raises(lmimor.ProblemTooLargeError, match="time_limit"):
        lmimor.reduce(rooms, [3] * 8, **options)
    check(rooms, lmimor.reduce(rooms, [3] * 8, time_limit=1000, **options))


def test_nothing_to_discard_is_never_too_slow(monkeypatch):
    monkeypatch.setattr(planner, "_NETWORK_WORK", 1)
    assert lmimor.reduce(building(2, 4), [10] * 8, method="extended").bound == 0


def test_a_costly_search_takes_one_round(monkeypatch):
    monkeypatch.setattr(search, "_BRIEF_WORK", 1)
    rooms = building(2, 4)
    result = lmimor.reduce(rooms, [3] * 8, method="generalized")
    steps = [each.step for each in result.rounds]
    assert steps == ["repeated value", "reweighted trace", "repeated value"]
    check(rooms, result)


def test_many_kept_states_stay_block_diagonal():
    structure = Structure("generalized", (7,) * 100, kept=(3,) * 100)
    assert structure.size().unknowns == 100 * 6 + 1


@pytest.mark.parametrize(
    ("order", "started"), [(4, ["native", "clarabel"]), (45, ["native"]), (150, [])]
)
def test_no_solve_starts_that_would_overrun(monkeypatch, order, started):
    names = []

    def back_end(_, settings):
        names.append(settings.name)
        return Solution(None, SolverStatistics(settings.name, "failed", 0, 0))

    monkeypatch.setattr(solvers, "solve_native", back_end)
    monkeypatch.setattr(solvers, "solve_with_cvxpy", back_end)
    settings = SolverSettings(deadline=time.monotonic() + 10)
    made = solvers.solve(None, Structure("extended", (order,)).size(), settings)
    assert names == started
    assert made[-1].statistics.status == ("failed" if order == 4 else "time limit")


def test_a_solve_whose_share_of_time_is_spent_still_finds_a_solution():
    program = program_of(Structure("extended", (3, 3)), *network(0, (3, 3), [(0, 1)]))
    settings = SolverSettings(deadline=time.monotonic() + 1000, time_share=1e-12)
    solution = solve_native(program, settings)
    assert solution.statistics.status == "time limit"
    assert solution.values is not None
