from itertools import count

import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor.errors import OutOfTimeError
from lmimor.lmi import gramian, solvers
from lmimor.lmi.gramian import GramianLmi
from lmimor.lmi.inequality import Pencil
from lmimor.lmi.program import Solution, SolverSettings, SolverStatistics
from lmimor.lmi.structure import Structure
from lmimor.methods import extended
from tests.lmi.programs import KINDS, network
from tests.support import assert_certified, random_system

A, B = network(3, (2, 2), [(0, 1)])
SIZES = np.array([3.0, 0.5, 2, 1])


def lmi(kind, blocks, solver="auto"):
    log, pencil = [], Pencil.of(A, B, None, blocks)
    return GramianLmi(pencil, Structure(kind, blocks), SIZES, SolverSettings(solver), log), log


def least_eigenvalue(values):
    R, P = values["R"], values.get("P", values["R"])
    return la.eigvalsh(np.block([[P - B @ B.T, A @ R], [R @ A.T, 2 * R - P]]))[0]


def test_lyapunov_shortcut_gives_the_gramian_and_is_timed(monkeypatch):
    monkeypatch.setattr(gramian.time, "perf_counter", count().__next__)
    exact = la.solve_discrete_lyapunov(A, B @ B.T)
    for solver, ran in (("auto", "lyapunov"), ("native", "native")):
        problem, log = lmi("generalized", (4,), solver)
        np.testing.assert_allclose(problem.minimize(np.eye(4))["R"], exact, atol=1e-5)
        assert [record.solver for record in log] == [ran]
        assert log[0].objective == pytest.approx(np.trace(exact))
        assert log[0].seconds > 0


@pytest.mark.parametrize("blocks", [(4,), (2, 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_repair_costs_about_as_much_as_the_inaccuracy(kind, blocks):
    problem, _ = lmi(kind, blocks)
    solution = problem.minimize(np.eye(4))
    assert next(problem.repairs(solution)) is solution
    spoiled = {name: (1 - 1e-5) * X for name, X in solution.items()}
    repaired = next(problem.repairs(spoiled))
    assert least_eigenvalue(spoiled) < 0 < least_eigenvalue(repaired)
    assert 1 < np.trace(repaired["R"]) / np.trace(solution["R"]) < 1.001
    assert repaired["R"][:2, 2:].any() == (blocks == (4,))
    assert not list(problem.repairs({name: -X for name, X in solution.items()}))


def test_a_rough_solve_still_gives_a_true_bound():
    system, options = random_system(1, 4, dt=1), {"eps_abs": 1e-3, "eps_rel": 1e-3}
    result = extended(system, 2, objective="trace", solver="scs", solver_options=options)
    assert_certified(system, result)


@pytest.mark.parametrize(
    ("status", "error", "words"),
    [
        ("failed", lmimor.SolverError, "neither solved nor shown to be infeasible"),
        ("time limit", OutOfTimeError, "time limit passed"),
        ("infeasible", lmimor.InfeasibleError, "checked dual certificate"),
    ],
)
def test_only_a_refutation_is_called_infeasible(monkeypatch, status, error, words):
    nothing = Solution(None, SolverStatistics("native", status, 0, 0))
    monkeypatch.setattr(solvers, "solve", lambda *_: [nothing])
    with pytest.raises(lmimor.LmimorError, match=words) as caught:
        lmi("extended", (2, 2))[0].minimize(np.eye(4))
    assert caught.type is error
