"""Modes on the stability boundary that a loop's outputs do not show, or its inputs do not reach.

An unseen mode has A V = V Λ and C V = 0, where V is I in the rows of one or two `pinned` states and
X in the others. In the states x₂ - X x₁ the rest of the loop is (A₂₂ - X A₁₂, B₂ - X B₁, C₂, D).
That formula defines *the loop without the mode*, for any X and with no rounding. It does not read
the pinned columns of A and C. So if a change of those columns within rounding makes the two
equations exact, it also gives the whole loop exactly that transfer function. An unreached mode is
an unseen one of the transposed loop.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, dense
from lmimor.equations.eigenvalues import eigenvalues
from lmimor.equations.precision.balls import Ball
from lmimor.equations.schur import boundary_distance
from lmimor.errors import CertificateError
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import Model, as_system, parts_of
from lmimor.systems.realization import state_scales
from lmimor.systems.system import System

# A change of an entry by this share of its row's absolute sum, in scaled states, is rounding.
ROUNDING = 1e-12
# X may not be larger in scaled states, or testing the equations would itself round too much.
_LARGEST_ENTRY = 16.0
# Poles this near the boundary, beside the size of A, may be a multiple pole that lies on it.
_NEAR = 1e-7
_MOST_FREQUENCIES = 8
# Two poles that differ by this share are the same.
_SAME = 1e-8
# The share by which taking the modes out may change a response in floating point.
_NO_EFFECT = 1e-6


class Mode(NamedTuple):
    """A real pole or a complex pair. The states are those that the modes before it have left."""

    pole: complex
    is_unseen: bool
    pinned: Array
    X: Array

    @property
    def rest(self) -> Array:
        return np.delete(np.arange(sum(self.X.shape)), self.pinned)

    @property
    def vectors(self) -> Array:
        """V."""
        V = np.zeros((sum(self.X.shape), len(self.pinned)))
        V[self.pinned], V[self.rest] = np.eye(len(self.pinned)), self.X
        return V


Modes = tuple[Mode, ...]
# Models never change, and the search is costly.
_FOUND: WeakKeyDictionary[Model, Modes] = WeakKeyDictionary()


class Remainder(NamedTuple):
    """[A B; C D] of a loop in the states x / `scales`, and the `sizes` that its entries had."""

    matrix: Array
    sizes: Array
    scales: Array
    dt: float

    @classmethod
    def of(cls, model: Model) -> "Remainder":
        parts = parts_of(model)
        if any(part.E is not None for part in parts):  # in the states that the proof has
            ball = _without_E(BallSystem.of(model))
            G = System(ball.A.high, ball.B.high, ball.C.high, ball.D.high, dt=model.dt)
        else:
            G = as_system(model)
            G = G.replace(A=dense(G.A), B=dense(G.B), C=dense(G.C))
        scales = state_scales(G)
        A, B, C = G.A / scales[:, None] * scales, G.B / scales[:, None], G.C * scales
        matrix = np.block([[A, B], [C, G.D]])
        return cls(matrix, np.abs(matrix), scales, model.dt)

    @property
    def system(self) -> System:
        M, n = self.matrix, len(self.scales)
        return System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], dt=self.dt)

    @property
    def transposed(self) -> "Remainder":
        return Remainder(self.matrix.T, self.sizes.T, 1 / self.scales, self.dt)

    def without(self, mode: Mode) -> "Remainder":
        """Raises a `CertificateError` unless the mode is hidden and on the boundary."""
        if not mode.is_unseen:
            return self.transposed.without(mode._replace(is_unseen=True)).transposed
        n, pinned, count = len(self.scales), mode.pinned, 1 + bool(mode.pole.imag)
        fits = pinned.shape == (count,) and mode.X.shape == (n - count, count)
        if not (fits and len(set(pinned.tolist()) & set(range(n))) == count):
            raise CertificateError("A mode that was taken out does not fit the model's states.")
        V = mode.vectors / self.scales[:, None] * self.scales[pinned]
        residual = self.matrix[:, :n] @ V
        residual[:n] -= V @ _on_boundary(residual[pinned], mode.pole, bool(self.dt))
        allowed = ROUNDING * self.sizes[:, :n].sum(axis=1, keepdims=True)
        if not (np.abs(V).max() <= _LARGEST_ENTRY and np.all(np.abs(residual) <= allowed)):
            raise CertificateError(
                f"What was taken out at {written(mode.pole)} is not a mode on the stability "
                "boundary that is hidden from the outputs or the inputs, to rounding."
            )
        rows, columns = (np.delete(np.arange(size), pinned) for size in self.matrix.shape)
        matrix = self.matrix[np.ix_(rows, columns)]
        matrix[: n - count] -= V[mode.rest] @ self.matrix[np.ix_(pinned, columns)]
        sizes = np.maximum(np.abs(matrix), self.sizes[np.ix_(rows, columns)])
        return Remainder(matrix, sizes, self.scales[mode.rest], self.dt)

    def unseen(self) -> tuple[Modes, "Remainder"]:
        """All unseen modes on the boundary, and what they leave."""
        found, left = [], self
        while (step := left._next_unseen()) is not None:
            found.append(step[0])
            left = step[1]
        return tuple(found), left

    def _next_unseen(self) -> "tuple[Mode, Remainder] | None":
        for point in self._points():
            mode = self._nearest_mode(point)
            try:
                return mode, self.without(mode)
            except CertificateError:
                continue
        return None

    def _points(self) -> Iterator[complex]:
        """Those of the boundary that may be poles."""
        if not (n := len(self.scales)):
            return
        poles, size = eigenvalues(self.matrix[:n, :n]), la.norm(self.sizes[:n, :n], 1)
        distances = boundary_distance(poles, bool(self.dt))
        if distances.min() > _NEAR * size:
            return
        for point in (1.0, -1.0) if self.dt else (0.0,):
            if np.abs(poles - point).min() <= np.sqrt(_NEAR) * size:
                yield point
        order = np.argsort(np.abs(distances))
        near = order[(np.abs(distances[order]) <= _NEAR * size) & (poles[order].imag > 0)]
        for pole in poles[near[:_MOST_FREQUENCIES]]:
            yield complex(pole / abs(pole) if self.dt else 1j * pole.imag)

    def _nearest_mode(self, point: complex) -> Mode:
        n = len(self.scales)
        rows = self.sizes[:, :n].sum(axis=1, keepdims=True)
        M = (self.matrix[:, :n] - point * np.eye(len(rows), n)) / np.where(rows > 0, rows, 1)
        U, values, Vh = la.svd(M, full_matrices=False)
        v, firm = Vh[-1].conj(), np.flatnonzero(values[:-1] > ROUNDING)
        # One step of refinement makes the entries that should be zero far smaller.
        v = v - Vh[firm].conj().T @ (U[:, firm].conj().T @ (M @ v) / values[firm])
        V = np.column_stack([v.real, v.imag]) if point.imag else v[:, None]
        pinned, rest, X = pinning(V)
        return Mode(complex(point), True, pinned, X * self.scales[rest, None] / self.scales[pinned])


def pinning(V: Array) -> tuple[Array, Array, Array]:
    """The most independent rows of V, the others, and the X that gives those from the first."""
    pinned = np.sort(la.qr(V.T, mode="r", pivoting=True)[1][: V.shape[1]]).astype(int)
    rest = np.delete(np.arange(len(V)), pinned)
    return pinned, rest, V[rest] @ np.linalg.pinv(V[pinned])


def hidden_modes(model: Model) -> Modes:
    """The unseen modes on the boundary, and then the unreached ones among the others."""
    if model not in _FOUND:
        unseen, left = Remainder.of(model).unseen()
        unreached = (mode._replace(is_unseen=False) for mode in left.transposed.unseen()[0])
        _FOUND[model] = (*unseen, *unreached)
    return _FOUND[model]


def visible(model: Model, modes: Modes | None = None) -> System:
    """The model without these modes, which are checked, or without all that are hidden."""
    modes, whole = hidden_modes(model) if modes is None else modes, Remainder.of(model)
    left = reduce(Remainder.without, modes, whole).system
    _require_no_effect(whole.system, left, poles_of(modes))
    return left


def has_hidden_modes(model: Model) -> bool:
    """Whether there are any, and they pass the checks of `visible`."""
    try:
        return visible(model).order < Remainder.of(model).system.order
    except CertificateError:
        return False


def enclosed_without(system: BallSystem, modes: Modes) -> BallSystem:
    """The same in ball arithmetic, for modes that `visible` has checked."""
    system = _without_E(system)
    A, B, C = system.A, system.B, system.C
    for mode in modes:
        if not mode.is_unseen:
            A, B, C = A.T, C.T, B.T
        X, rest, pinned = Ball.of(mode.X), mode.rest, mode.pinned
        A, B, C = A[rest][:, rest] - X @ A[pinned][:, rest], B[rest] - X @ B[pinned], C[:, rest]
        if not mode.is_unseen:
            A, B, C = A.T, C.T, B.T
    return replace(system, E=Ball.of(np.eye(A.shape[0])), A=A, B=B, C=C)


def poles_of(modes: Sequence[Mode]) -> tuple[complex, ...]:
    """By rising frequency, with both poles of each pair."""
    tops = sorted((mode.pole for mode in modes), key=lambda pole: (abs(pole.imag), -pole.real))
    return tuple(p for pole in tops for p in ((pole, pole.conjugate()) if pole.imag else (pole,)))


def have_same_poles(first: Modes, second: Modes) -> bool:
    one, other = poles_of(first), poles_of(second)
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=_SAME, atol=0))


def written(pole: complex) -> str:
    return f"{pole:.4g}" if pole.imag else f"{pole.real:g}"


def _require_no_effect(whole: System, left: System, poles: Sequence[complex]) -> None:
    """A huge entry widens what passes as rounding in its row. This test knows no coordinates.

    Beside each pole, as far away as the nearest other one, the two models must have one response,
    and characteristic polynomials that differ only by these poles.
    """
    others = eigenvalues(left.A)
    for pole in dict.fromkeys(pole for pole in poles if pole.imag >= 0):
        gap = np.abs(others - pole).min() if len(others) else la.norm(whole.A, 1) or 1.0
        point = pole + gap * (pole if whole.is_discrete else 1) * np.exp(0.7j)
        with np.errstate(all="ignore"):
            (first, size), (second, rest) = _at(whole, point), _at(left, point)
            factor = np.exp(size - rest - np.log(point - np.array(poles)).sum())
            same = la.norm(first - second, check_finite=False) <= _NO_EFFECT * np.abs(second).sum()
        if not (same and abs(factor - 1) <= _NO_EFFECT):
            raise CertificateError(
                f"What was taken out at {written(pole)} is not a hidden mode on the stability "
                "boundary: the loop's response or its other poles change without it."
            )


def _at(G: System, point: complex) -> tuple[Array, complex]:
    """The response, and the logarithm of the characteristic polynomial."""
    M = point * np.eye(G.order) - G.A
    sign, size = np.linalg.slogdet(M)
    if not sign:
        return np.full(G.D.shape, np.nan), np.nan
    return G.C @ np.linalg.solve(M, G.B) + G.D, size + np.log(sign)


def _on_boundary(dynamics: Array, pole: complex, discrete: bool) -> Array:
    """The Λ near `dynamics` whose poles are on the boundary. They must be the stated ones."""
    with np.errstate(all="ignore"):
        if len(dynamics) == 1:
            nearest = np.where(dynamics < 0, -1.0, 1.0) * discrete
        elif discrete:
            nearest = dynamics / np.sqrt(np.linalg.det(dynamics))
        else:
            nearest = dynamics - np.trace(dynamics) / 2 * np.eye(2)
    found = np.linalg.eigvals(nearest) if np.isfinite(nearest).all() else np.full(1, np.nan)
    is_alike = np.count_nonzero(found.imag) == 2 * bool(pole.imag)
    if not (is_alike and np.abs(found - pole).min() <= _SAME * np.abs(found).max()):
        raise CertificateError(
            f"What was taken out is not a mode on the stability boundary at {written(pole)}."
        )
    return np.asarray(nearest)


def _without_E(system: BallSystem) -> BallSystem:
    n = system.order
    if system.E.equals(np.eye(n)):
        return system
    if (solved := system.E.solve(Ball.block([[system.A, system.B]]))) is None:
        raise CertificateError("E is too nearly singular to take a hidden mode out.")
    return replace(system, E=Ball.of(np.eye(n)), A=solved[:, :n], B=solved[:, n:])
