"""A primal-dual interior-point method for an LMI: whole, a stack of them, or split into cliques.

It follows the central path from an infeasible start, with Nesterov-Todd scaling and Mehrotra's
corrector. The two sides take their own step lengths, so the LMI itself holds exactly from the first
full step on: a solve that stalls or runs out of time still yields a valid, only looser, bound.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.lmi.definite import has_cholesky
from lmimor.lmi.program import (
    Program,
    Solution,
    SolverSettings,
    SolverStatistics,
)
from lmimor.lmi.solvers.frontal import SplitSystem
from lmimor.lmi.solvers.schur_complement import WholeSystem
from lmimor.progress import digits_gained, expect, report
from lmimor.resources import blas_threads

_USUAL_ITERATIONS = 20
_QUICKER = "time_limit= ends the search sooner, with the best bound by then."
_MAX_ITERATIONS = 120
# A dual this large that still proves nothing would only grow until it overflows.
_DIVERGED = 1e40
# Iterations without a tenth of progress after which the method has stalled.
_PATIENCE = 8
# The first slack and dual matrices are these multiples of I, for a program scaled to unit size.
_FIRST_SLACK, _FIRST_DUAL = 30.0, 30.0
# With this many unknowns, further correctors cost less than the factorizations that they save.
_CORRECTED_UNKNOWNS, _EXTRA_CORRECTORS = 400, 2
# A direction from a single-precision factor must reach this accuracy within so many refinements.
_ROUGH_ACCURACY, _MOST_REFINEMENTS = 1e-4, 6


def native_memory(order: int, unknowns: int, layers: int = 1) -> float:
    """Bytes at the peak: the Schur complement, BLAS's panels of it, and many n×n matrices."""
    return 2e6 + 8.0 * unknowns**2 + 3500.0 * unknowns + 1200.0 * layers * order**2


def solve_native(program: Program, settings: SolverSettings) -> Solution:
    start = time.monotonic()
    with blas_threads():
        status, iterations, x, state = _iterate(program, settings, start)
    feasible, x = state.primal_residual == 0, x[: program.count]
    statistics = SolverStatistics(
        "native",
        status,
        time.monotonic() - start,
        program.count,
        float(program.cost @ x) if feasible else None,
        iterations,
        state.gap if feasible else None,
        state.primal_residual,
        state.dual_residual,
    )
    if not feasible:
        return Solution(None, statistics)
    return Solution(program.values(x, sparse=program.is_sparse), statistics, x)


@dataclass(frozen=True)
class _State:
    gap: float
    primal_residual: float
    dual_residual: float
    dual_objective: float


class _Step(NamedTuple):
    """A direction, and how far each side may follow it."""

    dx: Array
    dS: Array
    dZ: Array
    primal: float
    dual: float


class _TooRoughError(Exception):
    """A single-precision factor no longer leads to an accurate direction."""


def _iterate(
    program: Program, settings: SolverSettings, start: float
) -> tuple[str, int, Array, _State]:
    """The status, the number of iterations, and the best point with its state."""
    path = _Path(program, SplitSystem(program) if settings.split else WholeSystem(program))
    best_x, best = path.x, path.state
    record, waited, status, started = np.inf, 0, "failed", perf_counter()
    enough = start + settings.time_share * (settings.deadline - start)
    for iteration in range(_MAX_ITERATIONS):
        state = path.state
        if state.primal_residual or not state.gap < 0.9:  # the gap means nothing yet
            report(f"iteration {iteration}, seeking a solution", share=0.0)
        else:
            share = digits_gained(state.gap, settings.tolerance)
            report(f"iteration {iteration}, gap {state.gap:.1e}", share=share)
        if iteration == 1 and settings.deadline == np.inf:
            expect(_USUAL_ITERATIONS * (perf_counter() - started), "Solving this LMI", _QUICKER)
        if (state.primal_residual, state.gap) < (best.primal_residual, best.gap):
            best_x, best = path.x, state
        if best.primal_residual == 0:
            if best.gap <= settings.tolerance:
                return "optimal", iteration, best_x, best
            if status == "failed":
                record, status = np.inf, "inaccurate"
            merit = min(best.gap, best.gap * float(path.cost @ best_x))
        else:
            if state.dual_objective > settings.largest and path.is_refuted(settings.largest):
                return "infeasible", iteration, path.x, state
            merit = state.primal_residual / max(1.0, state.dual_objective)
        record, waited = (merit, 0) if merit < 0.9 * record else (record, waited + 1)
        latest = np.inf if settings.is_patient else settings.deadline
        if time.monotonic() > (enough if best.primal_residual == 0 else latest):
            return "time limit", iteration, best_x, best
        if waited > _PATIENCE or state.dual_objective > _DIVERGED or not path.advance():
            break
    return status, iteration, best_x, best


class _Path:
    """The iterate (x, S, Z), held as a scaling W and a vector λ: W S W' = W⁻ᵀ Z W⁻¹ = diag(λ).

    Each of these is a stack with one layer for each cone. The system supplies, for the current W,
    the scaled linear part (`apply`), its `adjoint`, and solves with their product.
    """

    def __init__(self, program: Program, system: WholeSystem | SplitSystem) -> None:
        self._system = system
        self.cost = np.pad(program.cost, (0, system.count - program.count))
        self.cost /= np.abs(self.cost).max()
        self.x, self._fixed = np.zeros(system.count), np.zeros((0, system.count))
        if program.linear is not None:
            self.x, self._fixed = program.linear.start, program.linear.fixed
        self._scaling = _diagonal(np.full(system.shape, (_FIRST_DUAL / _FIRST_SLACK) ** 0.25))
        self._values = np.full(system.shape, np.sqrt(_FIRST_SLACK * _FIRST_DUAL))
        self._remaining = 1.0
        self._measure()

    def is_refuted(self, largest: float) -> bool:
        Z = (self._scaling.mT * self._values[:, None]) @ self._scaling
        return self._system.is_refuted_by(Z, largest)

    def advance(self) -> bool:
        """Take one predictor-corrector step. False if rounding leaves no way forward."""
        try:
            if not self._system.factor():
                return False
            dx, dS, dZ, primal, dual = self._step()
        except _TooRoughError:
            self._system.use_double_precision()
            return self.advance()
        point = _diagonal(self._values)
        if not (primal > 0 and dual > 0 and self._rescale(point + primal * dS, point + dual * dZ)):
            return False
        self.x = self.x + primal * dx
        self._remaining *= 1 - primal
        self._measure()
        return True

    def _step(self) -> _Step:
        """The predictor, corrected for as long as that lengthens the step."""
        values = self._values
        point = _diagonal(values)
        _, dS, dZ = self._direction(-point, refine=False)
        primal, dual = min(1.0, self._reach(dS)), min(1.0, self._reach(dZ))
        total = float(np.vdot(values, values))
        shrinkage = max(0.0, float(np.vdot(point + primal * dS, point + dual * dZ)) / total)
        centring = min(1.0, shrinkage ** max(1.0, 3 * min(primal, dual) ** 2))
        centre = _diagonal(centring * total / values.size / values - values)
        sums = values[:, :, None] + values[:, None]
        fraction = 0.9 + 0.09 * min(primal, dual)

        def corrected(dS: Array, dZ: Array) -> _Step:
            second_order = dS @ dZ
            target = centre - (second_order + second_order.mT) / sums
            dx, dS, dZ = self._direction(target, refine=True)
            primal, dual = (min(1.0, fraction * self._reach(change)) for change in (dS, dZ))
            return _Step(dx, dS, dZ, primal, dual)

        step = corrected(dS, dZ)
        for _ in range(_EXTRA_CORRECTORS if len(self.x) >= _CORRECTED_UNKNOWNS else 0):
            other = corrected(step.dS, step.dZ)
            if other.primal + other.dual < step.primal + step.dual:
                break
            step = other
        return step

    def _measure(self) -> None:
        system, values = self._system, self._values
        constant, point = system.scale(self._scaling), _diagonal(values)
        slack = system.apply(self.x) + constant
        self._primal_error = slack - point
        self._dual_error = self.cost - system.adjoint(point)
        self._dual_error -= self._fixed @ self._dual_error @ self._fixed
        if self._remaining > 0 and all(map(has_cholesky, slack)):
            self._remaining = 0.0
        gap = np.vdot(values, values) + abs(self._dual_error @ self.x)
        self.state = _State(
            float(gap / max(abs(self.cost @ self.x), 1e-300)),
            self._remaining,
            float(np.abs(self._dual_error).max()),
            -float(np.vdot(point, constant)),
        )

    def _direction(self, target: Array, *, refine: bool) -> tuple[Array, Array, Array]:
        """The Newton step with dS + dZ = target that removes both residuals."""
        dx, dS = np.zeros_like(self.x), self._primal_error
        if self._system.is_rough:
            right = self._system.adjoint(target - dS) - self._dual_error
            dx, image = self._conjugate_gradients(right, _ROUGH_ACCURACY if refine else 1e-2)
            return dx, dS + image, target - dS - image
        for _ in range(2 if refine and self.state.gap < 1e-3 else 1):
            change = self._system.solve(self._system.adjoint(target - dS) - self._dual_error)
            dx, dS = dx + change, dS + self._system.apply(change)
        return dx, dS, target - dS

    def _conjugate_gradients(self, residual: Array, accuracy: float) -> tuple[Array, Array]:
        """The x with H x = residual, and its image, with the rough factor as a preconditioner."""
        x, image = np.zeros_like(self.x), np.zeros_like(self._primal_error)
        search = self._system.solve(residual)
        energy = first = float(residual @ search)
        for _ in range(_MOST_REFINEMENTS):
            if not 0 < energy < np.inf:
                break
            change = self._system.apply(search)
            length = energy / np.vdot(change, change)
            x, image = x + length * search, image + length * change
            residual = residual - length * self._system.adjoint(change)
            correction = self._system.solve(residual)
            previous, energy = energy, float(residual @ correction)
            if energy < accuracy**2 * first:
                return x, image
            search = correction + energy / previous * search
        raise _TooRoughError

    def _reach(self, step: Array) -> float:
        """The longest multiple of `step` that keeps diag(λ) semidefinite."""
        root = 1 / np.sqrt(self._values)
        relative = root[:, :, None] * step * root[:, None]
        if not np.isfinite(relative).all():
            return 0.0
        syevr = _lapack("dsyevr")
        least = min(syevr(M, compute_v=0, range="I", il=1, iu=1)[0][0] for M in relative)
        return float(-1 / least) if least < 0 else np.inf

    def _rescale(self, S: Array, Z: Array) -> bool:
        """Update the scaling for new matrices given in the old one, where both are near diag(λ)."""
        try:
            L = np.linalg.cholesky(Z)
            squares, U = np.linalg.eigh(L.mT @ S @ L)
        except np.linalg.LinAlgError:
            return False
        if not squares.min() > 0:
            return False
        self._values = np.sqrt(squares)
        self._scaling = (L @ U / np.sqrt(self._values)[:, None]).mT @ self._scaling
        return True


def _diagonal(values: Array) -> Array:
    return np.asarray(values[:, :, None] * np.eye(values.shape[1]))


def _lapack(name: str) -> Callable[..., Any]:
    """A LAPACK routine itself: SciPy's checked wrappers cost as much as the work at small sizes."""
    routine: Callable[..., Any] = getattr(la.lapack, name)
    return routine
