"""The choice of solver for a program."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmimor.errors import InputError, warn
from lmimor.lmi.program import Program, Solution, SolverSettings, SolverStatistics
from lmimor.lmi.solvers.cvxpy_backend import TIME_OPTIONS, require_installed, solve_with_cvxpy
from lmimor.lmi.solvers.native import native_memory, solve_native
from lmimor.resources import fits_in_memory, require_memory
from lmimor.validation import positive_number

OWN_NAMES = ("auto", "native")
# A feasible point with a wider gap than this counts as a stall.
_ACCEPTABLE_GAP = 1e-2
# A second opinion is worth as much as Clarabel takes on a dense extended LMI of 45 states.
_SECOND_OPINION_WORK = 5e10
# About what one core does in a second, and the iterations of a usual solve.
WORK_PER_SECOND, _SOLVE_ITERATIONS = 3e10, 20


@dataclass(frozen=True)
class ProgramSize:
    """What the cost of a program depends on, known before the program is built."""

    order: int
    unknowns: int
    cones: tuple[int, ...]
    # Whether the cones are the layers of a stack, and no cliques.
    is_stack: bool = False

    @property
    def _dimensions(self) -> list[float]:
        return [rows * (rows + 1) / 2 for rows in self.cones]

    @property
    def splits(self) -> bool:
        """Whether the native solver is faster on the cliques than on the whole inequality."""
        return len(self.cones) > 1 and not self.is_stack and self._split_work < self._whole_work

    @property
    def _whole_work(self) -> float:
        return self.unknowns**3 / 3 + 40.0 * self._layers * self.unknowns * self.order**2

    @property
    def _layers(self) -> int:
        return len(self.cones) if self.is_stack else 1

    @property
    def _split_work(self) -> float:
        return sum(0.3 * side**3 + 280.0 * side**2 + 8e6 for side in self._dimensions)

    def memory(self, solver: str) -> float:
        if solver == "native" and self.splits:
            # The factors of all fronts, the coefficients, and the workspace of the largest front.
            return sum(14.0 * side**2 + 1e5 for side in self._dimensions) + (
                5e6 + 50.0 * max(self._dimensions) ** 2
            )
        if solver == "native":
            return native_memory(self.order, self.unknowns, self._layers)
        if solver == "scs":
            # A first-order solver holds little more than the coefficients.
            return 1e7 + sum(60.0 * rows**3 for rows in self.cones)
        # An interior-point solver factors a dense block whose side is the cone's dimension.
        return 5e6 + sum(57.0 * side**2 for side in self._dimensions)

    def work(self, name: str) -> float:
        """Operations per native iteration, or as many as take the same share of a solve's time."""
        if name in ("auto", "native"):
            return self._split_work if self.splits else self._whole_work
        return sum(0.4 * side**3 + 1200.0 * side**2 for side in self._dimensions)

    def solvers(self, name: str) -> list[str]:
        """The solvers to try in turn. For `auto`, Clarabel is a second opinion where affordable."""
        if name != "auto":
            return [name]
        affordable = self.work("clarabel") <= max(_SECOND_OPINION_WORK, 10 * self.work("native"))
        return ["native", "clarabel"] if affordable else ["native"]

    def require_memory(self, name: str, remedy: str) -> None:
        solver = self.solvers(name)[0]
        what = f"The LMI on {self.order:,} states, with {self.unknowns:,} unknowns and {solver=},"
        require_memory(self.memory(solver), what, remedy)


def solver_name(argument: str, solver: Any) -> str:
    if not isinstance(solver, str):
        raise InputError(f"{argument} is {solver!r}. Give auto, native, or a cvxpy solver's name.")
    if solver.lower() not in OWN_NAMES:
        require_installed(solver.lower())
    return solver.lower()


def solver_settings(
    solver: Any, time_limit: float | None, options: Mapping[str, Any] | None
) -> SolverSettings:
    """Checked settings from a user's arguments. The time limit starts now."""
    name = solver_name("solver", solver)
    if not (options is None or isinstance(options, Mapping)):
        raise InputError(f"solver_options is {options!r}. Give a dictionary of keyword arguments.")
    if options and name in OWN_NAMES:
        raise InputError("solver_options are passed to a cvxpy solver. Name one with solver=.")
    seconds = np.inf if time_limit is None else positive_number("time_limit", time_limit)
    if time_limit is not None and name not in (*OWN_NAMES, *TIME_OPTIONS):
        warn(
            f"time_limit={seconds:g} cannot stop {name} within a solve, and only keeps further "
            f"solves from starting. These solvers stop on time: native, {', '.join(TIME_OPTIONS)}."
        )
    return SolverSettings(name, deadline=time.monotonic() + seconds, options=dict(options or {}))


def solve(program: Program, size: ProgramSize, settings: SolverSettings) -> list[Solution]:
    """Every attempt made, in order. Another solver is tried only after a stall."""
    attempts: list[Solution] = []
    for name in size.solvers(settings.name):
        if attempts and not (_has_stalled(attempts[-1]) and fits_in_memory(size.memory(name))):
            break
        if not _has_time(size.work(name), settings, is_second=bool(attempts)):
            late = SolverStatistics(name, "time limit", 0.0, size.unknowns)
            return [*attempts, Solution(None, late)]
        back_end = solve_native if name == "native" else solve_with_cvxpy
        attempts.append(back_end(program, replace(settings, name=name, split=size.splits)))
    return attempts


def _has_time(work: float, settings: SolverSettings, *, is_second: bool) -> bool:
    """No solver stops within an iteration, so two must fit; of a second opinion, a whole solve."""
    seconds = (_SOLVE_ITERATIONS if is_second else 2) * work / WORK_PER_SECOND
    is_exempt = not is_second and (settings.is_patient or settings.name not in OWN_NAMES)
    return is_exempt or seconds <= max(settings.deadline - time.monotonic(), 0) + 1


def _has_stalled(solution: Solution) -> bool:
    status, gap = solution.statistics.status, solution.statistics.gap
    return status == "failed" or (status == "inaccurate" and (gap or 0) > _ACCEPTABLE_GAP)
