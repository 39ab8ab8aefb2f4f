"""One projection for several models, tuned to lower the largest of their errors.

With M = W'(sI - A)V, the projected model is Gr = C V M⁻¹ W'B + D. It changes by

    dGr = (C - C V M⁻¹ W'(sI - A)) dV M⁻¹ W'B + C V M⁻¹ dW' (B - (sI - A) V M⁻¹ W'B),

and a pole by the same with its eigenvectors, for B = C = 0. In balanced states V and W begin as
columns of I, and the unknowns are their rows for the discarded states.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array, largest_gains
from lmimor.deadline import seconds_left
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.progress import report
from lmimor.refinement.curvature import gram, whitening
from lmimor.refinement.descent import descend
from lmimor.refinement.objective import soft_peak
from lmimor.refinement.responses import Response, adjoint
from lmimor.resources import require_memory
from lmimor.systems.realization import Basis, project
from lmimor.systems.system import System

# The exponents of the smoothed peak in the rounds, and the steps of each at effort 1.
_POWERS, _STEPS = (4, 12, 30, 80, 200, 200), 40
_POINTS_PER_DECADE, _CURVATURE_POINTS = 30, 1500
# A reduced pole may decay this many times more slowly than the slowest of its original.
_SLOWER = 2.0
# A midpoint with this many times its neighbours' gain is no model between them.
_STRANGE = 2.0


class _Points(NamedTuple):
    """Samples: the model that each belongs to, its s or z, and the original's response less D."""

    owner: Array
    s: Array
    G: Array

    def chosen(self, mask: Array) -> "_Points":
        return _Points(*(X[mask] for X in self))


class _Projected:
    """All models on one pair of bases, with their modes."""

    def __init__(self, models: tuple[Array, Array, Array], W: Array, V: Array) -> None:
        A, self._B, self._C = models
        self._inverse = np.linalg.inv(W.T @ V)
        self.basis = Basis(W @ self._inverse.T, V)
        self._WA, self._AV = self.basis.left.T @ A, A @ V
        poles, self._X = np.linalg.eig(self._WA @ V)
        self.poles, self._Y = poles.astype(complex), np.linalg.inv(self._X)
        self._driven, self._seen = self._Y @ self.basis.left.T @ self._B, self._C @ V @ self._X

    def errors(self, points: _Points) -> Array:
        k, s, G = points
        return np.asarray(
            self._seen[k] / (s[:, None] - self.poles[k])[:, None] @ self._driven[k] - G
        )

    def sides(self, points: _Points) -> tuple[Array, Array]:
        """L and R with dGr = L diag(dV, dW') R."""
        k, s, _ = points
        gaps = s[:, None] - self.poles[k]
        x = self._X[k] @ (self._driven[k] / gaps[:, :, None])
        y = self._seen[k] / gaps[:, None] @ self._Y[k]
        return self._sides(k, s, x, y, self._B[k], self._C[k])

    def pole_sides(self, k: Array, index: Array) -> tuple[Array, Array]:
        x, y = self._X[k, :, index][:, :, None], self._Y[k, index][:, None]
        return self._sides(k, self.poles[k, index], x, y, 0.0, 0.0)

    def _sides(
        self, k: Array, s: Array, x: Array, y: Array, B: Array | float, C: Array | float
    ) -> tuple[Array, Array]:
        (W, V), s = self.basis, s[:, None, None]
        unseen, undriven = C - s * (y @ W.T) + y @ self._WA[k], B - s * (V @ x) + self._AV[k] @ x
        return np.concatenate([unseen, y @ self._inverse], 2), np.concatenate([x, undriven], 1)


class CommonProjection:
    """Stable models in standard form with the same states, and the midpoints between neighbours.

    The midpoints count because an optimizer would otherwise spend what interpolation needs.
    """

    def __init__(self, members: Sequence[System]) -> None:
        self._discrete = members[0].is_discrete
        middle = [_midpoint(*pair) for pair in pairwise(members)]
        self._models = [*members, *filter(is_stable, middle)]
        self._responses = [Response(G, self._discrete, 1e-9) for G in self._models]
        poles = np.array([_finite(response.poles) for response in self._responses])
        low, high = np.log10([np.abs(poles).min() / 30, np.abs(poles).max() * 30])
        self._grid = np.logspace(low, high, int(_POINTS_PER_DECADE * min(high - low, 12)))
        size = 200.0 * (poles.size + len(poles) * len(self._grid)) * members[0].D.size
        require_memory(size, "Tuning one projection", "Pass refine=False, or fewer members.")
        self._own_poles, self._decay = poles, -poles.real.max(axis=1) / _SLOWER
        points = self._points(poles)
        gains = np.zeros(len(poles))
        np.maximum.at(gains, points.owner, largest_gains(points.G))
        usual = gains <= _STRANGE * gains[: len(members)].max()
        self._models = [G for G, keep in zip(self._models, usual, strict=True) if keep]
        self._responses = [R for R, keep in zip(self._responses, usual, strict=True) if keep]
        self._own_poles, self._decay = poles[usual], self._decay[usual]

    def tuned(self, space: Basis, kept: Array, free: Array, effort: float) -> tuple[Basis, float]:
        """The best bases within `space`, and the sampled error of the start: its `kept` states.

        `free` masks the entries of V and W that may change.
        """
        inner = [project(G, *space) for G in self._models]
        A, B, C = (np.array([getattr(G, name) for G in inner]) for name in "ABC")
        self._matrices, self._free = (A, B, C), free
        (size, order), (rows, columns) = free.shape, np.nonzero(free)
        self._entries = np.append(rows, size + columns), np.append(columns, order + rows)
        self._identity = np.eye(size)[:, kept]
        x = best = np.zeros(2 * len(rows))
        least, earlier, errors = np.inf, self._own_poles, []
        for power in (*_POWERS, 0):
            at = self._at(x)
            poles = _finite(continuous_poles(at.poles, self._discrete))
            points = self._points(np.hstack([earlier, poles]))
            gains = largest_gains(at.errors(points))
            errors.append(error := float(gains.max()) if poles.real.max() < 0 else np.inf)
            if error < least:
                best, least = x, error
                report(f"worst error {error:.4g}")
            elif error > 1.5 * least:  # a peak has grown between the samples, which now see it
                x, earlier = best, np.hstack([earlier, poles])
            if not power or not least > 0 or (seconds_left() <= 0 and least < np.inf):
                break
            is_top = (gains >= np.roll(gains, 1)) & (gains >= np.roll(gains, -1))
            near = is_top | np.roll(is_top, 1) | np.roll(is_top, -1)
            sparse = points.chosen((np.arange(len(gains)) % 4 == 0) | near)
            x = self._round(x, sparse, power, least < np.inf, int(_STEPS * effort) + 1)
        return space.then(self._at(best).basis), errors[0]

    def _round(self, x: Array, points: _Points, power: float, is_stable: bool, steps: int) -> Array:
        """A descent on the smoothed peak, or while a model is unstable on its poles alone."""
        at = self._at(x)
        gains = largest_gains(at.errors(points))
        shares = (gains / gains.max()) ** min(power, 4)
        # A systematic sample in proportion to the shares.
        marks = np.linspace(0, shares.sum(), _CURVATURE_POINTS + 2)[1:-1]
        chosen, counts = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
        left, right = at.sides(points.chosen(chosen))
        left = left * np.sqrt(counts * power / _CURVATURE_POINTS)[:, None, None] / gains.max()
        directions = whitening(gram(left, right, self._entries), 1e-4)
        cost = partial(self._cost, points if is_stable else None, power)

        def function(step: Array) -> tuple[float, Array]:
            value, gradient = cost(x + directions @ step)
            return value, gradient @ directions

        def stop(value: float) -> bool:
            return seconds_left() <= 0 if is_stable else value < 0.1

        steps *= 1 if is_stable else 4
        return np.asarray(
            x + directions @ descend(function, directions.shape[1], steps, 1e-3, stop)[-1]
        )

    def _cost(self, points: _Points | None, power: float, x: Array) -> tuple[float, Array]:
        try:
            at = self._at(x)
        except np.linalg.LinAlgError:
            return np.inf, 0 * x
        rates = np.log(np.abs(at.poles) + 1e-300) / 2 if self._discrete else at.poles.real
        if points is not None and not rates.max() < 0:
            return np.inf, 0 * x
        excess = 1 + rates / np.minimum(self._decay, 0.1 if self._discrete else np.inf)[:, None]
        k, index = np.nonzero(excess > 0)
        total = float((excess[k, index] ** 2).sum())
        slopes = 2 * excess[k, index] * (excess[k, index] - 1) / rates[k, index] / (1 + total)
        if self._discrete:
            slopes = slopes / (2 * at.poles[k, index].conj())
        gradient = self._gradient(*at.pole_sides(k, index), slopes[:, None, None])
        if points is None:
            return float(np.log1p(total)), gradient
        value, chosen, _, slopes = soft_peak(at.errors(points), power)
        gradient += self._gradient(*at.sides(points.chosen(chosen)), slopes)
        return value + float(np.log1p(total)), gradient

    def _gradient(self, left: Array, right: Array, slopes: Array) -> Array:
        total = np.tensordot(left.conj(), slopes @ adjoint(right), ((0, 1), (0, 1)))
        return np.asarray(total.real[self._entries])

    def _at(self, x: Array) -> _Projected:
        V, W = self._identity.copy(), self._identity.copy()
        V[self._free], W[self._free] = np.split(x, 2)
        return _Projected(self._matrices, W, V)

    def _points(self, poles: Array) -> _Points:
        """For each model the common grid, and frequencies across the resonances of its `poles`."""
        parts = []
        for index, (G, response, own) in enumerate(
            zip(self._models, self._responses, poles, strict=True)
        ):
            light = own[own.imag > 5 * np.abs(own.real)]
            around = light.imag + np.outer([-1.2, -0.5, 0, 0.5, 1.2], light.real)
            omega = np.union1d(self._grid, around)
            s = boundary_points(omega, self._discrete)
            parts.append((np.full(len(s), index), s, response(omega) - G.D))
        return _Points(*map(np.concatenate, zip(*parts, strict=True)))


def _midpoint(first: System, second: System) -> System:
    return first.replace(**{X: (getattr(first, X) + getattr(second, X)) / 2 for X in "ABCD"})


def _finite(poles: Array) -> Array:
    """The image of a discrete pole at -1 is infinite, and that pole is on the boundary."""
    return np.asarray(np.where(np.isfinite(poles), poles, 1.0))
