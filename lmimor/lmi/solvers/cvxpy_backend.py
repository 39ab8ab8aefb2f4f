"""The reference back end: any semidefinite solver that cvxpy knows."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lmimor.errors import InputError
from lmimor.lmi.program import Program, Solution, SolverSettings, SolverStatistics
from lmimor.lmi.solvers.cones import Cone, join_duals, split_into_cones
from lmimor.lmi.solvers.native import solve_native
from lmimor.progress import report

# A general solver's dual is accurate to about eight digits, and so rules out only solutions up to
# this size. That is accepted because the solver has also failed to find any.
_LARGEST_SOLUTION = 1e4
_SCS_INTERRUPTED = -5
# What each solver calls its limit in seconds. CVXOPT and SDPA have none.
TIME_OPTIONS = {
    "clarabel": "time_limit",
    "scs": "time_limit_secs",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
    "copt": "TimeLimit",
}


def require_installed(name: str) -> None:
    import cvxpy as cp
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

    able = [
        solver.lower()
        for solver in cp.installed_solvers()
        if any(
            "PSD" in cone.__name__
            for cone in getattr(SOLVER_MAP_CONIC.get(solver), "SUPPORTED_CONSTRAINTS", ())
        )
    ]
    if name not in able:
        raise InputError(
            f"solver is {name!r}, which is not an installed solver of semidefinite programs. "
            f"Install it, or choose one of: auto, native, {', '.join(able)}."
        )


def solve_with_cvxpy(program: Program, settings: SolverSettings) -> Solution:
    import cvxpy as cp

    start = time.monotonic()
    report(f"{settings.name} on {program.count:,} unknowns")
    cones = split_into_cones(program)
    x = cp.Variable(cones[0].matrix.shape[1])
    cost = program.cost / np.abs(program.cost).max()
    constraints = [_semidefinite(cone, x, cone.constant) for cone in cones]
    problem = cp.Problem(cp.Minimize(cost @ x[: program.count]), constraints)
    solved = run_problem(problem, settings, split=program.is_sparse) and np.isfinite(x.value).all()
    if time.monotonic() > settings.deadline and problem.status != cp.OPTIMAL:
        status = "time limit"
    elif problem.status == cp.OPTIMAL:
        status = "optimal"
    elif solved and program.is_sparse:
        status = "inaccurate"  # the check and its repair cost far less than a refutation
    elif _is_refuted(program, cones, settings):
        status, solved = "infeasible", False
    else:
        status = "inaccurate" if solved else "failed"
    parameters = x.value[: program.count] if solved else None
    statistics = SolverStatistics(
        settings.name,
        status,
        time.monotonic() - start,
        program.count,
        None if parameters is None else float(program.cost @ parameters),
        getattr(problem.solver_stats, "num_iters", None),
    )
    values = None if parameters is None else program.values(parameters, sparse=program.is_sparse)
    return Solution(values, statistics)


def _is_refuted(program: Program, cones: list[Cone], settings: SolverSettings) -> bool:
    """Whether a checked dual matrix proves that the program has no solution.

    Few solvers return their dual for an infeasible problem, and none accurately, so for dense
    cones the native solver finds one. For many cliques it is the dual of the least t with
    M + t I ≥ 0, which always exists.
    """
    import cvxpy as cp

    if len(cones) == 1 or not program.is_sparse:
        verdict = solve_native(program, replace(settings, tolerance=np.inf))
        return verdict.statistics.status == "infeasible"

    x, t = cp.Variable(cones[0].matrix.shape[1]), cp.Variable(nonneg=True)
    constraints = [_semidefinite(cone, x, cone.constant + t * cone.identity) for cone in cones]
    problem = cp.Problem(cp.Minimize(t), constraints)
    if not run_problem(problem, replace(settings, tolerance=1e-9), split=program.is_sparse):
        return False
    duals = [np.atleast_2d(constraint.dual_value) for constraint in constraints]
    Z = join_duals(cones, duals, program.inequality.size)
    return program.is_refuted_by(Z, _LARGEST_SOLUTION, [cone.rows for cone in cones])


def _semidefinite(cone: Cone, x: Any, offset: Any) -> Any:
    import cvxpy as cp

    return cp.reshape(cone.matrix @ x + offset, (len(cone.rows),) * 2, order="C") >> 0


def _options(settings: SolverSettings, *, split: bool) -> dict[str, Any]:
    """The keyword arguments for the solver. The user's own come last, and so prevail."""
    options: dict[str, Any] = {}
    if settings.name == "clarabel":
        options = {"tol_gap_rel": settings.tolerance}
        if split:
            # On many small cones, refinement triples the time and changes no digit that matters.
            options |= {"chordal_decomposition_enable": False, "iterative_refinement_enable": False}
            options |= {"direct_solve_method": "faer", "max_threads": 1, "tol_feas": 1e-7}
    elif settings.name == "scs":
        accuracy = min(settings.tolerance, 1e-6)
        options = {"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": 20_000}
    seconds = max(settings.deadline - time.monotonic(), 1e-3)
    if settings.name not in TIME_OPTIONS or not np.isfinite(seconds):
        return options | dict(settings.options)
    limit = {TIME_OPTIONS[settings.name]: seconds}
    if settings.name == "mosek":
        parameters = limit | dict(settings.options.get("mosek_params", {}))
        return {**settings.options, "mosek_params": parameters}
    return options | limit | dict(settings.options)


def run_problem(problem: Any, settings: SolverSettings, *, split: bool) -> bool:
    """Solve, and say whether the solver left a point."""
    import cvxpy as cp

    if settings.name not in TIME_OPTIONS and time.monotonic() > settings.deadline:
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # inaccuracy is measured and repaired afterwards
            options = _options(settings, split=split)
            data, chain, inverse = problem.get_problem_data(
                settings.name.upper(), solver_opts=options
            )
            verbose = options.pop("verbose", False)
            raw = chain.solve_via_data(problem, data, verbose=verbose, solver_opts=options)
            if settings.name == "scs" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt  # SCS catches Ctrl-C, and cvxpy would call it a failure
            problem.unpack_results(raw, chain, inverse)
    except cp.SolverError:
        return False
    except Exception as error:  # Clarabel refuses a setting with a bare Exception
        if not settings.options or isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{settings.name} refused solver_options={dict(settings.options)}: "
            f"{str(error).rstrip('.')}. Correct them by the solver's manual, or leave them out."
        ) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how Clarabel reports a failed factorization
            raise
        return False
    return all(variable.value is not None for variable in problem.variables())
