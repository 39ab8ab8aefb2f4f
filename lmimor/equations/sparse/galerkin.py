"""Low-rank Gramian factors by Galerkin projection.

All four subspaces are rational Krylov spaces, spanned by products of (A - σE)⁻¹E with B, so they
differ only in their poles σ:

- "krylov": ∞ alone, which needs no factorization but that of E.
- "extended-krylov": 0 and ∞ in turn.
- "rational-krylov": where the rational function of the Ritz values and earlier poles is least.
- "adi-galerkin": the ADI shifts, each placed where those before it damp the spectrum least.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.sparse.factors import LowRankFactors, StalledError
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve
from lmimor.equations.sparse.projection import ProjectedEquation, ProjectedSolution
from lmimor.errors import InputError, UnstableError
from lmimor.progress import report
from lmimor.resources import blas_threads
from lmimor.validation import choice

SUBSPACES = ("krylov", "extended-krylov", "rational-krylov", "adi-galerkin")
# Beyond this many vectors, each projected equation takes seconds.
_MOST_COLUMNS = 1000
# The subspace grows by at least this part between two projected equations.
_GROWTH = 0.2
# A factorization costs many solves, so each adaptive pole is used this often.
_USES = 2
# A residual at the level of rounding is accepted, unless it is above this.
_USABLE = 1e-6
# That level is only estimated: a residual that has stopped falling may be this much above it.
_PLATEAU = 1000


def galerkin_factors(
    pencil: PencilOperators,
    B: Array,
    C: Array,
    *,
    discrete: bool,
    subspace: str,
    tolerance: float = 1e-12,
    most_columns: int = _MOST_COLUMNS,
) -> LowRankFactors:
    """Gramian factors whose relative residuals are within `tolerance`, or at rounding level.

    Each factorization serves both Gramians. The projected pencil is stable if A + A' < 0 and
    E = E' > 0; otherwise it may not be, and the subspace grows until its solution is good.

    Raises:
        UnstableError: if the subspace holds an eigenvector of an unstable pole.
        StalledError: if `most_columns` vectors are not enough.
    """
    subspace = choice("subspace", subspace, SUBSPACES)
    # The Cayley transform commutes with the projection, and takes z = ∞ to s = 1.
    pencil, gain = (pencil.cayley(), np.sqrt(2)) if discrete else (pencil, 1.0)
    sides = [_Side(pencil, gain * B, False, tolerance)]
    if not (pencil.is_symmetric and np.array_equal(B, C.T)):
        sides.append(_Side(pencil, gain * C.T, True, tolerance))

    def factor(pole: complex) -> Solve:
        try:
            return pencil.factor(0, 1) if np.isinf(pole) else pencil.factor(1, -pole)
        except SingularPencilError:
            if pole == (1 if discrete else np.inf):
                raise InputError("E is singular. Remove the algebraic states first.") from None
            raise _unstable(pole, discrete) from None

    fixed = [1.0 if discrete else np.inf] if subspace == "krylov" else [0.0, np.inf]
    kept, steps = cache(factor), 0
    with blas_threads():
        while active := [side for side in sides if not side.is_done]:
            worst = max(active, key=lambda side: side.solution.residual)
            before = worst.size
            if subspace in ("krylov", "extended-krylov") or not worst.solution.ritz_values.size:
                steps += _grow_by_fixed_poles(active, worst, fixed, kept)
            else:
                kept.cache_clear()
                steps += _grow_by_adaptive_poles(active, worst, subspace, factor)
            for side in active:
                side.solve()
                if side.solution.unstable_pole is not None:
                    raise _unstable(side.solution.unstable_pole, discrete)
            residual = max(side.solution.residual for side in sides)
            report(f"{subspace}, {worst.size} vectors, residual {residual:.1e}")
            if not worst.is_done and not before < worst.size < most_columns:
                raise StalledError(
                    f"The {subspace} solver stalled at a relative residual of {residual:.1e} with "
                    f"{worst.size} vectors, where {tolerance:.1e} is needed. The model may be "
                    "lightly damped, unstable or too stiff for this subspace. Try another solver."
                )
    factors = [side.factor() for side in sides]
    residual = max(side.solution.residual for side in sides)
    return LowRankFactors(factors[0], factors[-1], float(residual), steps)


class _Side:
    """The rational Arnoldi process for one Gramian."""

    def __init__(
        self, pencil: PencilOperators, B: Array, transpose: bool, tolerance: float
    ) -> None:
        self._scale = float(np.abs(B).max(initial=0.0))
        self._projection = ProjectedEquation(pencil, B / (self._scale or 1.0), transpose)
        self._tolerance = tolerance
        self._latest: Array | None = None
        self._latest_of: dict[complex, Array] = {}
        # Each pole, once for every vector that it gave.
        self.poles: list[complex] = []
        self.solution = ProjectedSolution(np.zeros((0, 0)), np.zeros(0), float(self._scale > 0))
        self.is_done = self._scale == 0

    @property
    def size(self) -> int:
        return self._projection.basis.size

    def step(self, pole: complex, solve: Solve, *, alternating: bool = False) -> None:
        """Continue from the latest block, or if poles alternate, from this pole's latest."""
        space, before = self._projection, self.size
        latest = self._latest_of.get(pole, self._latest) if alternating else self._latest
        if latest is None:
            source = space.B
        elif latest.size:
            a = float(np.isinf(pole))
            source = space.pencil.apply(a, 1 - a, latest, space.transpose)
        else:
            # Everything was deflated, perhaps by chance: the residual knows what is missing.
            L = self.solution.L
            source = space.residual_directions(np.pad(L, ((0, before - len(L)), (0, 0))))
        block = solve(source, space.transpose)
        if not np.isfinite(block).all():
            raise StalledError(f"A solve with the pole {pole:.6g} overflowed. Rescale the model.")
        self._latest = space.extend(block.real)
        if np.imag(pole):
            self._latest = space.extend(block.imag)
        if alternating:
            self._latest_of[pole] = self._latest
        self.poles += [(pole, np.conj(pole))[k % 2] for k in range(self.size - before)]

    def solve(self) -> None:
        previous, self.solution = self.solution, self._projection.solve()
        residual, floor = self.solution.residual, self.solution.rounding
        if residual > previous.residual / 2:
            floor *= _PLATEAU
        self.is_done = residual <= max(self._tolerance, min(floor, _USABLE))

    def factor(self) -> Array:
        """The factor, without the columns that are lost in rounding."""
        L = self.solution.L
        if L.size:
            U, values, _ = la.svd(L, full_matrices=False, lapack_driver="gesvd")
            L = (U * values)[:, values > EPS * values[0]]
        return np.asarray(self._projection.basis.columns @ (self._scale * L))


def _grow_by_fixed_poles(
    sides: list[_Side], leader: _Side, poles: list[float], factor: Callable[[complex], Solve]
) -> int:
    goal, steps = (1 + _GROWTH) * leader.size, 0
    while True:
        before = leader.size
        for pole in poles:
            for side in sides:
                side.step(pole, factor(pole), alternating=True)
        steps += len(poles)
        if not before < leader.size < goal:
            return steps


def _grow_by_adaptive_poles(
    sides: list[_Side], leader: _Side, subspace: str, factor: Callable[[complex], Solve]
) -> int:
    goal, steps = (1 + _GROWTH) * leader.size, 0
    while True:
        before = leader.size
        pole = _next_pole(leader.solution.ritz_values, np.array(leader.poles), subspace)
        solve = factor(pole)
        for side in _USES * sides:
            side.step(pole, solve)
        del solve
        steps += _USES
        if not before < leader.size < goal:
            return steps


def _next_pole(ritz_values: Array, poles: Array, subspace: str) -> complex:
    """The point of the mirrored spectrum where Π |s - pole| / |s + zero| is largest.

    The zeros are the mirrored Ritz values for rational Krylov, and the poles themselves for ADI.
    """
    moduli = np.abs(ritz_values)
    least = max(EPS * moduli.max(), np.finfo(float).tiny)
    mirrored = np.maximum(np.abs(ritz_values.real), least) + 1j * ritz_values.imag
    line = np.geomspace(max(moduli.min(), least), max(moduli.max(), least), 200)
    points = np.concatenate([mirrored[mirrored.imag >= 0], line])
    zeros = poles
    if subspace == "rational-krylov":
        zeros = np.concatenate([mirrored, poles[len(mirrored) :]])

    def log_product(roots: Array) -> Array:
        distances = np.abs(points[:, None] - roots[np.isfinite(roots)])
        return np.asarray(np.log(np.maximum(distances, least)).sum(axis=1))

    best = complex(points[np.argmax(log_product(poles) - log_product(-zeros))])
    # The imaginary part of a solve with a nearly real pole is mostly rounding.
    return best if best.imag > 0.1 * best.real else abs(best)


def _unstable(pole: complex, discrete: bool) -> UnstableError:
    if discrete:
        pole = -1.0 if np.isinf(pole) else np.inf if pole == 1 else (1 + pole) / (1 - pole)
    return UnstableError(
        f"The model has a pole near {pole if np.imag(pole) else np.real(pole):.6g}, on or beyond "
        "the stability boundary, so it has no Gramians. Shift the model, or use an interpolation "
        "method."
    )
