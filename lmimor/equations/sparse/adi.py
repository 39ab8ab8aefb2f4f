"""Low-rank solutions of large Lyapunov and Stein equations by the ADI iteration."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, dense, largest_entry
from lmimor.equations.sparse.factors import LowRankFactors, StalledError
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve
from lmimor.equations.sparse.shifts import ProjectedResidual, best_shift, interval_plan
from lmimor.equations.sparse.spectrum import Spectrum
from lmimor.errors import InputError
from lmimor.progress import digits_gained, report
from lmimor.resources import blas_threads, require_memory

TOLERANCE = 1e-12
# A sparse factorization costs about as much as this many columns of a factor.
_FACTORIZATION_COLUMNS = 30
_PROJECTED_COLUMNS = 40
_PATIENCE, _MOST_STEPS = 120, 600
_DIVERGED = 1e30
_ROWS_AT_ONCE = 4096
# A factor is thin if it has this many rows for each column.
_THIN = 10
_WEIGHTED_SLACK = 100
_LEAST_TOLERANCE = 1e-60


def adi_factors(
    pencil: PencilOperators,
    B: Array,
    C: Array,
    *,
    discrete: bool,
    tolerance: float = TOLERANCE,
    compress: bool = True,
) -> LowRankFactors:
    """Factors of both Gramians, from one sequence of sparse factorizations.

    From W = B, each step with a shift p in the left half-plane is

        V = (A + p E)⁻¹ W,   W ← W - 2 Re(p) E V,   L ← [L, √(-2 Re p) V],

    after which the residual of L L' is exactly W W'. A complex shift and its conjugate take one
    complex solve and give real columns. Symmetric definite pencils get Wachspress's shifts, and
    others the Ritz value that most reduces the projected residual. Each factorization serves
    several steps of both equations, and only one is held at a time. A discrete model is solved
    through its Cayley transform.

    A badly scaled pencil is equilibrated first, and its residuals are measured in the new units.
    The iteration also goes on until each residual is small as the other Gramian weighs it, a test
    that no change of coordinates affects.

    E must be invertible. An unstable pole that neither B nor C excites may go unnoticed.

    Args:
        tolerance: For the 2-norms of the residuals, relative to those of BB' and C'C.
        compress: False leaves factors that are thin anyway as they come. That is quicker for a
            caller who only projects with them.

    Raises:
        UnstableError: A pole on or beyond the stability boundary was found.
        StalledError: The residual falls too slowly, as it does on lightly damped models.
    """
    B, Ct = dense(B), dense(C).T
    is_self_dual = pencil.is_symmetric and np.array_equal(B, Ct)
    sides = [(B, False)] if is_self_dual else [(B, False), (Ct, True)]
    factors, residual, steps = _solve(pencil, sides, discrete, tolerance, compress)
    return LowRankFactors(factors[0], factors[-1], residual, steps)


def adi_factor(
    pencil: PencilOperators,
    B: Array,
    *,
    transpose: bool = False,
    discrete: bool = False,
    tolerance: float = TOLERANCE,
) -> tuple[Array, float, int]:
    """L with A LL' E' + E LL' A' + BB' ≈ 0, its relative residual and the number of steps.

    With `transpose`, A' and E' stand for A and E. All else is as in `adi_factors`.
    """
    factors, residual, steps = _solve(pencil, [(dense(B), transpose)], discrete, tolerance)
    return factors[0], residual, steps


def _solve(
    pencil: PencilOperators,
    sides: list[tuple[Array, bool]],
    discrete: bool,
    tolerance: float,
    compress: bool = True,
) -> tuple[list[Array], float, int]:
    if not 0 < tolerance < 1:
        raise InputError(f"The ADI tolerance is {tolerance!r}. Give a number between 0 and 1.")
    pencil, left, right = pencil.equilibrated()
    if discrete:
        pencil = pencil.cayley()
    units = {False: left[:, None], True: right[:, None]}
    gain = math.sqrt(2) if discrete else 1.0
    with blas_threads():
        equations = [
            _Equation(pencil, gain * units[flip] * B, flip, tolerance) for B, flip in sides
        ]
        steps = 0
        if any(equation.is_open for equation in equations):
            steps = _Iteration(pencil, equations, Spectrum(pencil, discrete), tolerance).run()
        factors = [each.factor(units[not each.transpose], compress) for each in equations]
    return factors, max(equation.residual for equation in equations), steps


class _Equation:
    """One Lyapunov equation, scaled to ‖B‖ = 1, with its residual W W' and its columns so far."""

    def __init__(
        self, pencil: PencilOperators, B: Array, transpose: bool, tolerance: float
    ) -> None:
        self._pencil, self.transpose, self.tolerance = pencil, transpose, tolerance
        self._goal = _WEIGHTED_SLACK * tolerance
        self._gain = largest_entry(B) or 1.0
        self.W: Array = np.asarray(B, float) / self._gain
        norm = math.sqrt(la.eigvalsh(self.W.T @ self.W).max(initial=0.0)) or 1.0
        self.W, self._gain = self.W / norm, self._gain * norm
        self._blocks: list[Array] = []
        self._B, self._converged = self.W, self.W[:, :0]
        self._neglected = 0.0
        self._measure()

    @property
    def is_open(self) -> bool:
        # The other half of the tolerance is for the compression.
        return not self.residual <= self.tolerance / 2

    def _measure(self) -> None:
        """Update the residual, and stop solving for directions of W that have converged."""
        sizes, directions = np.linalg.eigh(self.W.T @ self.W)
        self.residual = float(sizes.max(initial=0.0)) + self._neglected
        self.trace = float(sizes.sum()) + self._neglected
        small = sizes < (self.tolerance / 4 - self._neglected) / 4
        if small.any():
            self._neglected += max(float(sizes[small].max()), 0.0)
            self._converged = np.hstack([self._converged, self.W @ directions[:, small]])
            self.W = self.W @ directions[:, ~small]

    def tighten(self, dual: "_Equation") -> None:
        """Lower the tolerance if the residual is large as the dual Gramian weighs it.

        ‖Lq' W‖ / ‖Lq' B‖ is the H2 norm of the model with W for B, relative to that of the model.
        """
        W = np.hstack([self.W, self._converged])
        both = np.hstack([W, self._B])
        squares = sum(((L.T @ both) ** 2).sum(axis=0) for L in dual._blocks) + np.zeros(
            both.shape[1]
        )
        left, whole = squares[: W.shape[1]].sum(), squares[W.shape[1] :].sum()
        if left > self._goal * whole > 0:
            self.tolerance = max(self.residual * self._goal * whole / left / 10, _LEAST_TOLERANCE)
            self.W, self._converged, self._neglected = W, W[:, :0], 0.0
            self._measure()

    def step(self, shift: complex, solve: Solve) -> None:
        V = solve(self.W, self.transpose)
        weight = math.sqrt(-2 * shift.real)
        if shift.imag:
            ratio, weight = shift.real / shift.imag, weight * math.sqrt(2)
            V, second = V.real + ratio * V.imag, math.hypot(ratio, 1) * V.imag
            self._blocks.append(weight * second)
        self.W = self.W + self._pencil.apply(0, weight**2, V, self.transpose)
        self._blocks.append(weight * V)
        self._measure()

    def projection(self) -> tuple[ProjectedResidual, Array]:
        """The residual projected on the latest columns, and those columns."""
        count = max(4, _PROJECTED_COLUMNS // self.W.shape[1])
        V = np.hstack(self._blocks[-count:])
        AV, EV = (self._pencil.apply(a, 1 - a, V, self.transpose) for a in (1, 0))
        return ProjectedResidual(AV, EV, self.W), V

    def factor(self, units: Array, compress: bool) -> Array:
        """The columns in the caller's units."""
        order, width = self._pencil.order, sum(block.shape[1] for block in self._blocks)
        if not width:
            return np.zeros((order, 0))
        require_memory(8 * order * width, f"A {order}×{width} Gramian factor", _REMEDY)
        L = np.empty((order, width), order="F")
        while self._blocks:
            block = self._blocks.pop()
            L[:, width - block.shape[1] : width] = block
            width -= block.shape[1]
        if compress or _THIN * L.shape[1] > order:
            L = self._compressed(L)
        L *= units * self._gain
        return L

    def _compressed(self, L: Array) -> Array:
        """As few columns as the tolerance allows. L is overwritten."""
        # With rows of length 1, the units of the states do not decide what is dropped.
        lengths = np.sqrt(np.einsum("ij,ij->i", L, L))[:, None]
        lengths[lengths == 0] = 1.0
        L /= lengths
        L = _principal_columns(L)
        width, lost = L.shape[1], np.zeros(len(L))
        while width > 1:
            lost += L[:, width - 1] ** 2
            column = L[:, width - 1 : width] * lengths
            # Dropping a column l changes the residual by at most 2 ‖A l‖ ‖E l‖.
            Al, El = (self._pencil.apply(a, 1 - a, column, self.transpose) for a in (1, 0))
            change = 2 * math.sqrt(np.vdot(Al, Al)) * math.sqrt(np.vdot(El, El))
            if self.residual + change > self.tolerance or lost.max() > self._goal:
                break
            self.residual, width = self.residual + change, width - 1
        return np.asarray(np.multiply(L[:, :width], lengths, order="C"))


def _principal_columns(L: Array) -> Array:
    """L times an orthogonal matrix, with columns of decreasing length. L is overwritten."""
    if L.shape[1] > len(L):
        U, sizes, _ = la.svd(L, full_matrices=False, lapack_driver="gesvd")
        return np.asarray(U * sizes)
    # Rounding in L'L spoils only the order of the shortest columns, and never L L'.
    directions = la.eigh(L.T @ L, driver="evd")[1][:, ::-1].copy()
    for start in range(0, len(L), _ROWS_AT_ONCE):
        rows = L[start : start + _ROWS_AT_ONCE]
        rows[:] = (directions.T @ rows.T).T
    return L


_REMEDY = "Use fewer inputs and outputs, a looser tolerance, or an interpolation method."


class _Iteration:
    """The choice of shifts for equations that share a pencil, and the watch on their progress."""

    def __init__(
        self,
        pencil: PencilOperators,
        equations: list[_Equation],
        spectrum: Spectrum,
        tolerance: float,
    ) -> None:
        self._pencil, self._equations = pencil, equations
        self._spectrum, self._tolerance = spectrum, tolerance
        columns = sum(equation.W.shape[1] for equation in equations)
        self._factorization_cost = _FACTORIZATION_COLUMNS / columns
        self._history = [1.0]
        self._factorizations = 0
        self._checked_at = 10.0

    @property
    def _open(self) -> list[_Equation]:
        return [equation for equation in self._equations if equation.is_open]

    @property
    def _steps(self) -> int:
        return len(self._history) - 1

    def run(self) -> int:
        for shift, repeats in self._shifts():
            self._use(shift, repeats)
            if not self._open:
                for equation, dual in zip(self._equations, self._equations[::-1], strict=True):
                    if dual is not equation:
                        equation.tighten(dual)
            if not self._open:
                break
            self._watch()
        return self._steps

    def _shifts(self) -> Iterator[tuple[complex, int | None]]:
        """Shifts, each with its number of steps, or None for as long as it pays."""
        slowest, fastest = self._spectrum.slowest, self._spectrum.fastest
        if self._spectrum.is_negative:
            shifts, repeats = interval_plan(
                0.95 * slowest, 1.05 * fastest, self._tolerance / 4, self._factorization_cost
            )
            yield from ((complex(shift), repeats) for shift in shifts[::-1])
        else:
            yield complex(-math.sqrt(slowest) * math.sqrt(fastest)), 4
        while True:
            yield best_shift([equation.projection()[0] for equation in self._open]), None

    def _use(self, shift: complex, repeats: int | None) -> None:
        try:
            solve = self._pencil.factor(1, shift if shift.imag else shift.real)
        except SingularPencilError:
            self._spectrum.refuse(-shift)
        self._factorizations += 1
        steps = 2 if shift.imag else 1
        for _ in range(repeats or 8):
            equations = self._open
            size = 8 * 6 * steps * sum(equation.W.size for equation in equations)
            require_memory(size, f"Step {self._steps + 1} of the ADI iteration", _REMEDY)
            before = sum(equation.trace for equation in equations)
            for equation in equations:
                equation.step(shift, solve)
            residual = max(equation.residual for equation in self._open or self._equations)
            self._history += [residual] * steps
            share = digits_gained(residual, TOLERANCE)
            report(f"ADI step {self._steps}, residual {residual:.1e}", share=share)
            if not self._open or residual > _DIVERGED:
                return
            # Move on once this shift does worse than the average, factorizations included.
            gain = math.log(before / sum(equation.trace for equation in equations)) / steps
            cost = self._steps + self._factorizations * self._factorization_cost
            if repeats is None and gain <= max(-math.log(residual) / cost, 0.02):
                return

    def _watch(self) -> None:
        """Look for an unstable pole if the residual grows or stalls, and give up on a stall."""
        steps, residual = self._steps, self._history[-1]
        tolerance = min(equation.tolerance for equation in self._open)
        has_stalled = residual > _DIVERGED
        if steps >= _PATIENCE:
            rate = math.log(self._history[steps // 2] / residual) / (steps / 2)
            has_stalled |= rate * (_MOST_STEPS - steps) < math.log(2 * residual / tolerance)
        if has_stalled or residual > self._checked_at:
            self._checked_at = 1e3 * residual
            worst = max(self._open, key=lambda equation: equation.residual)
            projection, V = worst.projection()
            guess, combination = projection.suspect()
            self._spectrum.check(guess, V @ combination, worst.transpose)
        if has_stalled:
            raise StalledError(
                f"The ADI iteration has stalled at a residual of {residual:.1e} after {steps} "
                f"steps, short of {tolerance:.1e}. The model is probably lightly damped, so "
                "that its Gramians are not of low rank. Use dense Gramians if they fit, or an "
                "interpolation or modal method."
            )
