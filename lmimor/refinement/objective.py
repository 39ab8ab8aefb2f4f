"""A smooth stand-in for the tuning problem.

The goal is the logarithm of the p-norm of all singular values of its maps on a grid, which tends to
that of their peak as p grows. A guard adds c · log(σ / aim)² for each singular value above its aim.
Further penalties hold the poles within their limits, and the DC gain.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.refinement.curvature import Curvature, gram, in_balance, jacobian
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.poles import in_place_of_loop, loop_curvature, loop_penalty, own_excess
from lmimor.refinement.problem import Problem
from lmimor.refinement.responses import adjoint, times
from lmimor.refinement.samples import Evaluation, Sampled, Samples
from lmimor.refinement.work import WATCHED_ORDER

# Singular values whose p-th powers are below exp(-this) of the largest are left out.
_NEGLIGIBLE = 14.0
_DC_PENALTY = 200.0
# The weight of all frequencies together, beside that of the peaks, in judging a step's length.
_BACKGROUND = 0.3
# The weight of a move at a subsystem's ports, in the same judgement.
_SHAPING = 1.0
# A guard bends the objective from this share of its aim on, as far as a step's length goes.
_NEAR = 0.97
# A guard counts as missed, and not merely as active, from this multiple of its aim.
_MISSED = 1.1


class Penalty(NamedTuple):
    """The weight c, and the aim of each guard."""

    weight: float
    aims: Array


class Objective:
    """The function of a stage. Its argument is a step from `start`, in whitened unknowns.

    `dc` holds the samples at frequency 0 and the size of an error there, if that is to vanish.
    """

    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        start: Parameters,
        power: float,
        penalty: Penalty,
        dc: tuple[Samples, float] | None = None,
    ) -> None:
        self._problem, self._samples, self._power, self._dc = problem, samples, power, dc
        count, self._weight = len(problem.goals), penalty.weight
        self._goals = samples.maps[:count]
        found, self._guards = samples.at(start), []
        for each, aim in zip(samples.maps[count:], penalty.aims, strict=True):
            # A guard that is missed on a wide range must not outvote one that is missed by more.
            over = _overshoot(found.values(each), _MISSED * aim)
            self._guards.append((each, aim, self._weight / (len(over.chosen) if over else 1)))
        self.start = start = in_balance(found, self._goals[0], start, modal=True)
        self._watches_poles = problem.closed_order(start) <= WATCHED_ORDER
        is_unwatched = not (self._watches_poles or found.is_dense)
        own = in_place_of_loop(problem, start) if is_unwatched else problem.own_poles
        self._own_excess = partial(own_excess, own, start, discrete=problem.discrete)
        self.basis = self._curvature().basis()

    def matrix(self, step: Array) -> Array:
        return self.start.moved(self.basis @ step)

    def __call__(self, step: Array) -> tuple[float, Array]:
        """The value and its gradient. The value is infinite if the loop is unstable."""
        matrix, start = self.matrix(step), self.start
        try:
            watched = self._watches_poles
            value, gradient = loop_penalty(self._problem, start, matrix) if watched else (0, 0)
            if np.isfinite(value):
                for term in (self._maps, self._own_poles, self._dc_penalty):
                    part, slope = term(matrix)
                    value, gradient = value + part, gradient + slope
        except (np.linalg.LinAlgError, ValueError):
            value = np.inf
        if not np.isfinite(value):
            return np.inf, step
        return value, self.basis.T @ start.folded(np.asarray(gradient)[start.entries])

    def _maps(self, matrix: Array) -> tuple[float, Array | float]:
        found = self._samples.at(self.start, matrix)
        value, peaks = self._goal(found)
        terms = [(each, chosen, slopes) for each, chosen, _, slopes in peaks]
        for each, aim, weight in self._guards:
            if (over := _overshoot(found.values(each), aim)) is not None:
                value += weight * over.value
                terms.append((each, over.chosen, weight * over.slopes))
        return value, found.gradient(terms)

    def _goal(self, found: Evaluation) -> tuple[float, list[tuple[Sampled, Array, Array, Array]]]:
        """The soft peak of all its maps, and for each the points that matter, shares and slopes."""
        peaks = [soft_peak(found.values(each), self._power) for each in self._goals]
        values = np.array([peak[0] for peak in peaks])
        parts = np.exp(self._power * (values - values.max()))
        triples = zip(self._goals, peaks, parts / parts.sum(), strict=True)
        return float(values.max() + np.log(parts.sum()) / self._power), [
            (each, chosen, part * shares, part * slopes)
            for each, (_, chosen, shares, slopes), part in triples
            if part > np.exp(-_NEGLIGIBLE)
        ]

    def _own_poles(self, matrix: Array) -> tuple[float, Array | float]:
        value, gradient = 0.0, np.zeros(matrix.shape)
        for index, excess, motion, slopes in self._own_excess(matrix):
            value += self._weight * float(excess @ excess)
            own = motion.gradient(2 * self._weight * excess * slopes)
            gradient[self.start.places[index].entries] = own
        return value, gradient

    def _dc_penalty(self, matrix: Array) -> tuple[float, Array | float]:
        if self._dc is None:
            return 0.0, 0.0
        (samples, size), found = self._dc, self._dc[0].at(self.start, matrix)
        gap = found.values(samples.maps[0]).real / size
        slope = found.gradient([(samples.maps[0], np.arange(1), 2 * _DC_PENALTY * gap / size)])
        return _DC_PENALTY * float(np.sum(gap**2)), slope

    def _curvature(self) -> Curvature:
        """The Gauss-Newton matrix of the objective at the start."""
        start, found, curvature = self.start, self._samples.at(self.start), Curvature.of(self.start)
        peak = max(float(found.gains(each).max()) for each in self._goals)
        self._add_goal(curvature, found, peak)
        for guard in self._guards:
            self._add_guard(curvature, found, guard, peak / self._problem.gain)
        for index, _, motion, slopes in self._own_excess(start.matrix):
            rows = (slopes[:, None] * motion.jacobian(start.own_entries[index])).real
            curvature.add_own(index, 2 * self._weight * rows.T @ rows)
        if self._watches_poles:
            curvature.add_rows(loop_curvature(self._problem, start), 1.0)
        if self._dc is not None:
            left, right = self._dc[0].at(start).sides(self._dc[0].maps[0])
            curvature.add(left.real / self._dc[1], right.real, 2 * _DC_PENALTY)
        return curvature

    def _add_goal(self, curvature: Curvature, found: Evaluation, peak: float) -> None:
        start, peaks = self.start, self._goal(found)[1]
        (rows, columns), slants = start.entries, []
        for each, chosen, shares, slopes in peaks:
            left, right = found.sides(each)
            weights = np.full(len(left), _BACKGROUND / len(left) * shares.sum())
            weights[chosen] += shares
            curvature.add(left * (np.sqrt(weights) / peak)[:, None, None], right)
            seen = times(left[chosen].transpose(0, 2, 1), slopes.conj())
            slants.append(np.einsum("fnq,fnq->fn", seen[:, rows], right[chosen][:, columns]).real)
        # A large power bends the objective sharply wherever one peak can overtake another.
        own, shares = start.folded(np.vstack(slants)), np.concatenate([each[2] for each in peaks])
        spread = (own - shares[:, None] * own.sum(axis=0)) / np.sqrt(shares)[:, None]
        curvature.add_rows(spread, self._power)

    def _add_guard(
        self,
        curvature: Curvature,
        found: Evaluation,
        guard: tuple[Sampled, float, float],
        error: float,
    ) -> None:
        start, (each, aim, stiffness) = self.start, guard
        values, owner = found.values(each), each.form.owner
        leader = -1 if owner is None else start.leaders[owner]
        if each.shapes:
            left, right = found.own_sides(each, np.arange(len(values)))
            size = max(float(found.gains(each).max()), aim)
            # A move of δ at the ports changes the loop by δ² to second order, which the linear
            # model misses. So δ is trusted up to the square root of the relative `error`.
            weight = (_BACKGROUND / size**2 + _SHAPING / error) / len(start.members[leader])
            own = gram(left * np.sqrt(weight / len(left)), right, start.own_entries[leader])
            curvature.add_own(leader, own)
        if (over := _overshoot(values, _NEAR * aim)) is None:
            return
        U, gains, Vh = np.linalg.svd(values[over.chosen], full_matrices=False)
        seen, driven = adjoint(U)[:, :1] / gains[:, :1, None], adjoint(Vh)[:, :, :1]
        if found.is_dense or owner is None:
            X, Y = found.factors(each, over.chosen)
            sides = found.between(times(seen, X), times(Y, driven), each.where[over.chosen])
            curvature.add_rows(start.folded(jacobian(*sides, start.entries).real), 2 * stiffness)
        else:
            left, right = found.own_sides(each, over.chosen)
            rows = jacobian(times(seen, left), times(right, driven), start.own_entries[leader]).real
            curvature.add_own(leader, 2 * stiffness * rows.T @ rows)


class _Overshoot(NamedTuple):
    """Σ log(σ / aim)² over the singular values above the aim, their points, and its slopes."""

    value: float
    chosen: Array
    slopes: Array


def _overshoot(values: Array, aim: float) -> _Overshoot | None:
    if not np.isfinite(aim):
        return None
    flipped = values.shape[1] > values.shape[2]
    E = (adjoint(values) if flipped else values) / aim
    chosen = np.flatnonzero(~((E.real**2 + E.imag**2).sum(axis=(1, 2)) <= 1))
    if not len(chosen):
        return None
    squares = times(E[chosen], adjoint(E[chosen]))
    # Row sums bound the eigenvalues, and spare most points the decomposition.
    suspect = ~(np.abs(squares).sum(axis=2).max(axis=1) <= 1)
    chosen, (squares, vectors) = chosen[suspect], np.linalg.eigh(squares[suspect])
    over = ~(squares[:, -1] <= 1)
    if not over.any():
        return None
    chosen, squares, vectors = chosen[over], np.maximum(squares[over], 1), vectors[over]
    excess = np.log(squares) / 2
    slopes = times(
        times(vectors * (2 * excess / squares / aim)[:, None], adjoint(vectors)), E[chosen]
    )
    return _Overshoot(float(np.sum(excess**2)), chosen, adjoint(slopes) if flipped else slopes)


def soft_peak(errors: Array, power: float) -> tuple[float, Array, Array, Array]:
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
