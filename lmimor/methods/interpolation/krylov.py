"""Padé approximation and rational interpolation by Krylov spaces."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.sparse.moments import DensePencil, Expansion, KrylovBasis
from lmimor.equations.sparse.pencil import SingularPencilError
from lmimor.errors import InputError
from lmimor.methods.interpolation.base import BreakdownError, ProjectionAnalysis
from lmimor.methods.method import Method
from lmimor.options import CommonOptions
from lmimor.progress import stage
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.operators import OperatorModel
from lmimor.systems.system import System

# A moment counts as matched within this share of itself, or of the terms that cancel in it.
_MATCH, _CANCELLATION = 1e-6, 1e-11


def krylov(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    points: complex | Sequence[complex] | Array | None = None,
    two_sided: bool = True,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Match moments of G, its Taylor coefficients, by projection on block Krylov spaces.

    With K = sE - A at each point s, V spans (K⁻¹E)ᵏ K⁻¹B and W spans (K⁻ᵀEᵀ)ᵏ K⁻ᵀCᵀ. Then
    (WᵀEV, WᵀAV, WᵀB, CV, D) matches one moment at s for each whole block in V and each in W. At
    infinity they are the Markov parameters. A note gives the numbers, checked on the result.

    Assumes: a regular pencil with no pole at a point. E may be singular and G unstable.
    Bound: none, and Gr can be unstable.
    Reference: moment matching by projection on the Krylov spaces of (A - sE)⁻¹E.

    Args:
        points: Values of s, or of z in discrete time, which take one block each in turn; list one
            twice for twice the share. A complex point brings its conjugate, and `inf` is allowed.
            The default is s = 0 or z = 1, which keeps the DC gain.
        two_sided: If False, W = V. That matches half as many moments, and keeps a continuous model
            stable if E is symmetric positive definite and A + Aᵀ negative definite.
    """
    return KRYLOV.reduce(model, order, tol, {"points": points, "two_sided": two_sided, **common})


class KrylovAnalysis(ProjectionAnalysis):
    """The factorizations and the bases are kept, so a further order costs only its new vectors."""

    method = "krylov"
    _highest_order = 300

    def __init__(self, source: FactoredModel, *, points: Any = None, two_sided: Any = True) -> None:
        if not isinstance(two_sided, bool | np.bool_):
            raise InputError(f"two_sided is {two_sided!r}. Give True or False.")
        self._points = None if points is None else _checked_points(points)
        self._two_sided = bool(two_sided)
        super().__init__(source, keep_states=not two_sided)

    @cached_property
    def _turns(self) -> list[Expansion]:
        if self._points is None:
            return [expansion_near_dc(self._operators)]
        expansions = {point: self._expansion(point) for point in dict.fromkeys(self._points)}
        return [expansions[point] for point in self._points]

    @cached_property
    def _bases(self) -> list[KrylovBasis]:
        sides = [(self._operators.B, False), (self._operators.C.T, True)]
        return [KrylovBasis(self._turns, *side) for side in sides[: 1 + self._two_sided]]

    def _expansion(self, point: complex) -> Expansion:
        try:
            return Expansion(self._operators.pencil, point)
        except SingularPencilError:
            cause = "which is a pole of the model to rounding, unless its pencil is singular"
            if np.isinf(point):
                cause = "but E is singular, and the part of G at infinity cannot be split off"
            raise InputError(
                f"points holds {_written(point)}, {cause}. Move that point, or leave it out."
            ) from None

    def _interpolant(self, order: int) -> tuple[System, list[str]]:
        with stage("matching moments"):
            spaces = [basis.leading(order) for basis in self._bases]
        V, W = spaces[0], spaces[-1]
        invariant = min(V.shape[1], W.shape[1]) < order
        if invariant and self._two_sided:
            # An invariant space is exact with its own image on the other side.
            if V.shape[1] <= W.shape[1]:
                W = _real_range(self._turns[0].shifted(V))
            else:
                V = _real_range(self._turns[0].shifted(W, True))
        reduced = self._project(W, V)
        counts, short = [], []
        for expansion in dict.fromkeys(self._turns):
            due = sum(basis.blocks_within(expansion, order) for basis in self._bases)
            found = self._matched(reduced, expansion, due)
            where = self._place(expansion.point)
            if found < due and (not found or _is_singular(W, expansion.shifted(V))):
                raise BreakdownError(
                    f"The projection of order {order} breaks down: the reduced pencil is singular "
                    f"at {where}, or nearly so, and does not interpolate there. Change the order "
                    f"or the points, or pass two_sided={not self._two_sided}."
                )
            counts.append(f"{found} at {where}")
            if found < due:
                short.append(f"{due} at {where}")
        notes = [f"Moments matched: {', '.join(counts)}."]
        if invariant:
            notes.append("The Krylov space is invariant, so G is reproduced to rounding.")
        elif short:
            notes.append(f"Exact arithmetic, barring a breakdown, would match {', '.join(short)}.")
        if self._points is None and self._turns[0].point != self._system.is_discrete:
            dc = self._place(self._system.is_discrete)
            notes.append(f"The default point is moved, because the model has a pole at {dc}.")
        return reduced, notes

    def _matched(self, reduced: System, expansion: Expansion, most: int) -> int:
        """The number of leading moments on which the two models are found to agree."""
        _, B, C, D, _ = self._operators
        own = iter([(0 * D, 0.0)] * most)
        if reduced.order:
            try:
                small = Expansion(DensePencil(reduced.A, reduced.E), expansion.point)
            except SingularPencilError:
                return 0
            own = small.moments(reduced.B, reduced.C)
        pairs = zip(range(most), expansion.moments(B, C), own, strict=False)
        for index, (moment, size), (other, other_size) in pairs:
            with np.errstate(all="ignore"):
                gap = moment - other * np.exp(other_size - size)
                if index == 0:
                    gap = gap + (D - reduced.D) / np.exp(size)
            allowed = _MATCH * largest_entry(moment) + _CANCELLATION * largest_entry(C)
            if not largest_entry(gap) <= allowed:
                return index
        return most

    def _place(self, point: complex) -> str:
        variable = "z" if self._system.is_discrete else "s"
        if point.imag:
            return f"each of {variable} = {point.real:.6g} ± {point.imag:.6g}j"
        return f"{variable} = {_written(point)}"


def expansion_near_dc(operators: OperatorModel) -> Expansion:
    """The expansion at s = 0 or z = 1, or a little to the right if that is a pole."""
    dc = float(bool(operators.dt))
    for share in (0, 1e-4, 1.3e-2, 1.7):
        with suppress(SingularPencilError):
            return Expansion(operators.pencil, dc + (share and share * typical_rate(operators)))
    raise InputError(
        "The pencil is singular: sE - A has no inverse at any point tried, so the model has no "
        "transfer function. Remove repeated equations, and states that no equation determines."
    )


def typical_rate(operators: OperatorModel) -> float:
    """‖Ax‖ / ‖Ex‖ for a generic x, which is near the fast poles; 1 in discrete time."""
    pencil = operators.pencil
    x = np.random.default_rng(0).standard_normal((pencil.order, 1))
    top, bottom = (float(np.linalg.norm(pencil.apply(a, 1 - a, x))) for a in (1, 0))
    return top / bottom if top and bottom and not operators.dt else 1.0


def _is_singular(W: Array, X: Array) -> bool:
    """Whether WᵀX is singular to rounding."""
    return bool(la.svdvals(W.T @ X)[-1] <= 16 * EPS * la.norm(np.abs(W).T @ np.abs(X), 2))


def _real_range(X: Array) -> Array:
    """An orthonormal basis for columns whose span is closed under conjugation."""
    return np.asarray(la.svd(np.hstack([X.real, X.imag]), full_matrices=False)[0][:, : X.shape[1]])


def _checked_points(points: Any) -> list[complex]:
    """One entry for each real point and for each conjugate pair, however that was given."""
    given = np.zeros(0)
    with suppress(TypeError, ValueError):
        given = np.atleast_1d(points)
    if given.dtype.kind not in "iufc" or given.ndim > 1 or not given.size or np.isnan(given).any():
        raise InputError(
            f"points is {points!r}. Give a number or a flat list of them, such as [0, 10j, inf]."
        )
    seen: Counter[complex] = Counter()
    turns = []
    for point in map(complex, np.where(np.isinf(given), np.inf, given)):
        seen[point] += 1
        if not point.imag or seen[point] > seen[point.conjugate()]:
            turns.append(complex(point.real + 0.0, abs(point.imag)))
    return turns


def _written(point: complex) -> str:
    return "∞" if np.isinf(point) else f"{point if point.imag else point.real:.6g}"


KRYLOV = Method("krylov", KrylovAnalysis, absolute=False, takes_singular_E=True)
