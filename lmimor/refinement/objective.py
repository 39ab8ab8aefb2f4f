"""A smooth stand-in for the peak of the error, in unknowns that are free of units.

It is the logarithm of the p-norm of all singular values of the error on a grid, which tends to
that of their peak as p grows. Penalties hold the poles within their limits, and the DC gain.
"""

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import continuous_poles
from lmimor.refinement.loop_error import ErrorMap
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.samples import Evaluation, Samples, adjoint, times

# Singular values whose p-th powers are below exp(-this) of the largest are left out.
_NEGLIGIBLE = 14.0
_POLE_PENALTY, _DC_PENALTY = 0.5, 200.0
# The weight of a relative move of a pole, in judging a step's length.
_POLE_INERTIA = 0.01
# The weight of all frequencies together, beside that of the peaks, in judging a step's length.
_BACKGROUND = 0.3
# Directions that change the error less than this share of the most do not change the model.
_NULL = 1e-11
# Above this order the closed loop's poles cost more than all else, and are checked afterwards.
WATCHED_ORDER = 80


class Objective:
    """The function of a stage. Its argument is a step from `start`, in whitened unknowns.

    `dc` holds the samples at frequency 0 and the size of an error there, if that is to vanish.
    """

    def __init__(
        self,
        loop_error: ErrorMap,
        samples: Samples,
        start: Parameters,
        power: float,
        dc: tuple[Samples, float] | None = None,
    ) -> None:
        self._loop_error, self._samples, self._power, self._dc = loop_error, samples, power, dc
        self.start = start = in_balance(samples, start, modal=True)
        self._watches_poles = loop_error.fixed_order + start.order <= WATCHED_ORDER
        self.basis = whitening(self._curvature())

    def matrix(self, step: Array) -> Array:
        return self.start.moved(self.basis @ step)

    def __call__(self, step: Array) -> tuple[float, Array]:
        """The value and its gradient. The value is infinite if the loop is unstable."""
        matrix = self.matrix(step)
        try:
            value, gradient = self._pole_penalty(matrix) if self._watches_poles else (0.0, 0.0)
            if np.isfinite(value):
                for term in (self._norm, self._dc_penalty)[: 1 if self._dc is None else 2]:
                    part, slope = term(matrix)
                    value, gradient = value + part, gradient + slope
        except (np.linalg.LinAlgError, ValueError):
            value = np.inf
        if not np.isfinite(value):
            return np.inf, step
        return value, self.basis.T @ np.asarray(gradient)[self.start.entries]

    def _norm(self, matrix: Array) -> tuple[float, Array]:
        found = Evaluation(self._samples, matrix, self.start.order)
        value, chosen, _, slopes = _soft_peak(found.errors, self._power)
        return value, _pulled_back(*found.sides(chosen), slopes)

    def _dc_penalty(self, matrix: Array) -> tuple[float, Array]:
        assert self._dc is not None
        found, size = Evaluation(self._dc[0], matrix, self.start.order), self._dc[1]
        gap = found.errors.real / size
        slope = _pulled_back(*found.sides(np.arange(1)), 2 * _DC_PENALTY * gap / size)
        return _DC_PENALTY * float(np.sum(gap**2)), slope

    def _pole_penalty(self, matrix: Array) -> tuple[float, Array | float]:
        loop_error, order = self._loop_error, self.start.order
        poles, limits = loop_error.poles(matrix, order), loop_error.limits
        if not np.all(poles.real < 0):
            return np.inf, 0.0
        if not any(excess.any() for excess in limits.excess(poles)):
            return 0.0, 0.0
        motion = PoleMotion(loop_error, matrix, order)
        poles = motion.poles
        slow, fast = limits.excess(poles)
        by_damping = limits.damping * np.abs(poles) > limits.decay
        slopes = slow * (by_damping / poles - 1 / poles.real) + fast / poles
        value = _POLE_PENALTY * float(slow @ slow + fast @ fast)
        return value, motion.gradient(2 * _POLE_PENALTY * slopes)

    def _curvature(self) -> Array:
        """The Gauss-Newton matrix of the objective at the start."""
        start, power = self.start, self._power
        found = Evaluation(self._samples, start.matrix, start.order)
        count, peak = len(found.errors), float(found.gains.max())
        _, chosen, shares, slopes = _soft_peak(found.errors, power)
        left, right = found.sides(np.arange(count))
        weights = np.full(count, _BACKGROUND / count)
        weights[chosen] += shares
        curvature = gram(left * (np.sqrt(weights) / peak)[:, None, None], right, start.entries)
        # A large power bends the objective sharply wherever one peak can overtake another.
        rows, columns = start.entries
        seen = times(left[chosen].transpose(0, 2, 1), slopes.conj())
        own = np.einsum("fnq,fnq->fn", seen[:, rows], right[chosen][:, columns]).real
        spread = (own - shares[:, None] * own.sum(axis=0)) / np.sqrt(shares)[:, None]
        curvature += power * spread.T @ spread
        if self._watches_poles:
            curvature += self._pole_curvature()
        if self._dc is not None:
            sides = Evaluation(self._dc[0], start.matrix, start.order).sides(np.arange(1))
            curvature += (
                2 * _DC_PENALTY * gram(sides[0].real / self._dc[1], sides[1].real, start.entries)
            )
        return curvature

    def _pole_curvature(self) -> Array:
        """Poles that hardly show in the error must still not be thrown about."""
        motion = PoleMotion(self._loop_error, self.start.matrix, self.start.order)
        poles, J = motion.poles, motion.jacobian(self.start.entries)
        slow, fast = self._loop_error.limits.excess(poles)
        rows = np.vstack([J.real / poles.real[:, None], (J / poles[:, None]).real])
        weights = np.where(np.append(slow, fast) > 0, 2 * _POLE_PENALTY, _POLE_INERTIA)
        return np.asarray(rows.T * weights @ rows)


class PoleMotion:
    """The closed loop's `poles`, and the gradients of functions of them."""

    def __init__(self, loop_error: ErrorMap, matrix: Array, order: int) -> None:
        closed, self._left, self._right = loop_error.dynamics(matrix, order)
        found, self._vectors = np.linalg.eig(closed)
        self.poles = continuous_poles(found.astype(complex), loop_error.discrete)
        self._stretch = 2 / (found + 1) ** 2 if loop_error.discrete else 1.0

    def jacobian(self, entries: tuple[Array, Array]) -> Array:
        """How each pole moves with each of these entries."""
        V = self._vectors
        driven, seen = np.linalg.solve(V, self._left), self._right @ V
        return np.asarray((driven[:, entries[0]].T * seen[entries[1]] * self._stretch).T)

    def gradient(self, slopes: Array) -> Array:
        """That of a function which changes by Re Σ slope · d(pole)."""
        V = self._vectors
        driven, seen = np.linalg.solve(V, self._left), self._right @ V
        return np.asarray((driven.T * (slopes * self._stretch) @ seen.T).real)


def in_balance(samples: Samples, point: Parameters, *, modal: bool) -> Parameters:
    """The same subsystems in states that the loop drives and sees equally, on these samples."""
    n, count = point.order, len(samples.points)
    if not n:
        return point
    left, right = Evaluation(samples, point.matrix, n).sides(np.arange(count))
    # Frequencies count by their spacing, as in a Gramian, but the farthest would drown the rest.
    spacing = np.sqrt(np.abs(np.gradient(samples.points)))
    spacing[-2:] = 0
    seen = (left[:, :, :n] * spacing[:, None, None]).reshape(-1, n)
    driven = (right[:, :n] * spacing[:, None, None]).transpose(0, 2, 1).reshape(-1, n)
    return point.balanced((driven.conj().T @ driven).real, (seen.conj().T @ seen).real, modal=modal)


def gram(left: Array, right: Array, entries: tuple[Array, Array]) -> Array:
    """Re J*J, where J maps the free entries of dS to all of left · dS · right."""
    (rows, columns), size = entries, len(entries[0])
    result, signals = np.zeros((size, size)), left.shape[1] * right.shape[2]
    if signals > 50:  # J would have too many rows, but each point's J*J has a product form
        for L, R in zip(left, right, strict=True):
            seen, driven = L.conj().T @ L, R.conj() @ R.T
            result += (seen[rows][:, rows] * driven[columns][:, columns]).real
        return result
    step = max(1, 2**20 // max(1, signals * size))
    for first in range(0, len(left), step):
        L, R = left[first : first + step], right[first : first + step].transpose(0, 2, 1)
        J = (L[:, :, None, rows] * R[:, None, :, columns]).reshape(len(L) * signals, size)
        stacked = np.concatenate([J.real, J.imag])
        result += stacked.T @ stacked
    return result


def whitening(curvature: Array) -> Array:
    """Directions of unit curvature. Those of none, which only change the states, are left out."""
    diagonal = np.diagonal(curvature)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * curvature * scales)
    kept = values > _NULL * values.max(initial=0.0)
    return np.asarray(scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _soft_peak(errors: Array, power: float) -> tuple[float, Array, Array, Array]:
    """The log of the p-norm, the points that matter to it, their shares, and its slopes there."""
    size = float(np.abs(errors).max())
    flipped = errors.shape[1] > errors.shape[2]
    E = (adjoint(errors) if flipped else errors) / size
    sums = (E.real**2 + E.imag**2).sum(axis=(1, 2))
    chosen = np.flatnonzero(sums >= sums.max() / E.shape[1] * np.exp(-2 * _NEGLIGIBLE / power))
    E = E[chosen]
    if E.shape[1] == 1:
        squares, vectors = sums[chosen, None], None
    else:
        squares, vectors = np.linalg.eigh(times(E, adjoint(E)))
    top = float(squares.max())
    ratios = np.maximum(squares, 0) / top
    lower = ratios ** (power / 2 - 1)
    shares = (lower * ratios).sum(axis=1)
    total, kept = float(shares.sum()), shares > np.exp(-_NEGLIGIBLE)
    factors = lower[kept, None, :] / (total * top * size)
    if vectors is not None:
        factors = times(vectors[kept] * factors, adjoint(vectors[kept]))
    slopes = times(factors, E[kept])
    value = np.log(size) + np.log(top) / 2 + np.log(total) / power
    return float(value), chosen[kept], shares[kept] / total, adjoint(slopes) if flipped else slopes


def _pulled_back(left: Array, right: Array, slopes: Array) -> Array:
    """The gradient in S of a function that changes by Re Σ ⟨slope, left · dS · right⟩."""
    moved = times(slopes.conj(), right.transpose(0, 2, 1))
    return np.asarray((left.reshape(-1, left.shape[2]).T @ moved.reshape(-1, moved.shape[2])).real)
