import time

import pytest

import lmimor
from lmimor.lmi import solvers
from lmimor.lmi.program import SolverSettings
from lmimor.lmi.solvers.cvxpy_backend import _options, run_problem
from tests.support import diagonal


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("clarabel", {"max_iter": -1}),
        ("clarabel", {"max_iter": 2**70}),
        ("clarabel", {"direct_solve_method": "guess"}),
        ("clarabel", {"chordal_decomposition_merge_method": "guess"}),
        ("scs", {"max_iters": 2**70}),
    ],
)
def test_refused_options_are_an_input_error(solver, options):
    with pytest.raises(lmimor.InputError, match="refused solver_options"):
        lmimor.reduce(
            diagonal(-1, -2, -3), 1, method="extended", solver=solver, solver_options=options
        )


def test_the_time_left_joins_the_users_options():
    deadline, left = time.monotonic() + 100, pytest.approx(100, abs=5)
    mosek = SolverSettings(
        "mosek", deadline=deadline, options={"mosek_params": {"MSK_IPAR_LOG": 0}}
    )
    assert _options(mosek, split=False) == {
        "mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": left, "MSK_IPAR_LOG": 0}
    }
    assert _options(SolverSettings("copt", deadline=deadline), split=False) == {"TimeLimit": left}
    assert _options(SolverSettings("copt"), split=False) == {}


def test_a_solver_without_a_clock_is_announced_and_not_started_late(monkeypatch):
    monkeypatch.setattr(solvers, "require_installed", lambda name: None)
    with pytest.warns(lmimor.LmimorWarning, match="cannot stop cvxopt"):
        settings = solvers.solver_settings("cvxopt", 1e-9, None)
    assert run_problem(None, settings, split=False) is False
