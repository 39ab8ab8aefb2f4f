"""The tuning problem: a list of maps, each a part of the goal or a guard, and limits on poles."""

from collections.abc import Collection, Sequence
from copy import copy
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lmimor.arrays import Array, dense, largest_gains, slices
from lmimor.measures.error_norms import PERFORMANCE, Norm
from lmimor.measures.peak.level_sets import Ends, boundary_points, continuous_poles
from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom
from lmimor.models.interconnection import Interconnection, wiring_matrices
from lmimor.refinement.maps import AT_REST, Map, loop_error, whole_loop
from lmimor.refinement.parameters import Parameters, blocks
from lmimor.refinement.responses import Response, Target
from lmimor.refinement.rest import DenseRest, Rest
from lmimor.refinement.samples import Evaluation, Sampled, Samples
from lmimor.refinement.work import Work
from lmimor.systems.system import System

# Closed-loop poles keep this share of the original's least decay rate and damping.
_MARGIN = 0.2
# They stay within this multiple of the modulus of the original's fastest pole.
_REACH = 4.0
_POINTS_PER_DECADE = 8
_MOST_PEAKS, _MOST_GUARDED_PEAKS = 48, 6
# A guard's maxima are followed from this share of its limit.
_NEAR = 0.8
_REST = 1e-3
_PEAK_TOLERANCE = 1e-3


class Limits(NamedTuple):
    """Where the closed-loop poles may lie, on the frequency scale of both time domains."""

    decay: float
    damping: float
    modulus: float

    @classmethod
    def around(cls, poles: Array) -> "Limits":
        decay, sizes = -poles.real, np.abs(poles)
        return cls(_MARGIN * decay.min(), _MARGIN * (decay / sizes).min(), _REACH * sizes.max())

    def excess(self, poles: Array) -> tuple[Array, Array]:
        """The logarithm of the factor by which each pole is too slow to decay, and is too fast."""
        sizes = np.abs(poles)
        wanted = np.maximum(self.decay, self.damping * sizes)
        slow, fast = np.log(wanted / -poles.real), np.log(sizes / self.modulus)
        return np.maximum(slow, 0), np.maximum(fast, 0)


class Peaks(NamedTuple):
    """The goal's peak, each guard's over its limit, and the frequencies of the higher maxima.

    `missed` has the subsystems at whose ports a guard is beyond its limit.
    """

    error: float
    shares: Array
    frequencies: Array
    missed: frozenset[int | None] = frozenset()


class Problem:
    """What is to be lowered and held, as a function of the `tuned` subsystems of `loop`.

    Args:
        target, original: The original loop's response, and its subsystems.
        limits: Those of the closed loop's poles.
        accuracy: The share of the target's gain that evaluating it may lose.

    Attributes:
        maps: The goal's, and then the guards'.
        own_poles: The limits of the subsystems that must be stable on their own.
    """

    # What setting up a stage and scoring its result cost, in steps.
    setup_steps = 5

    def __init__(
        self,
        target: Target,
        original: Interconnection,
        loop: Interconnection,
        tuned: Sequence[int],
        limits: Limits,
        norm: Norm,
        accuracy: float,
    ) -> None:
        self.limits, self.discrete, self.tuned = limits, loop.is_discrete, tuple(tuned)
        self._loop, self._signals, self._accuracy = loop, (loop.n_outputs, loop.n_inputs), accuracy
        shapes = zip(*(loop.subsystems[index].D.shape for index in tuned), strict=True)
        self._ports = dict(zip(tuned, zip(*map(slices, shapes), strict=True), strict=True))
        self._target, self._known = target, dict[str, Any]()
        self._originals = cache(lambda index: self._response_of(original.subsystems[index]))
        weights, poles = None, target.poles
        if norm.weights is not None:
            weights = self._response_of(norm.weights.input), self._response_of(norm.weights.output)
            poles = np.concatenate([poles, *(weight.poles for weight in weights)])
        self._error = loop_error(weights, norm.ends)
        self.maps = [whole_loop() if norm == PERFORMANCE else self._error]
        self.own_poles: dict[int, Limits] = {}
        self._lowest = min(np.abs(poles).min(initial=np.inf), limits.decay / _MARGIN * 100)
        self._highest = max(np.abs(poles).max(initial=0.0), limits.modulus)
        # This stands for 0, where open-loop poles may lie.
        self.zero = np.array([min(self._lowest, limits.decay, norm.ends[1]) / 1e3])
        self._fixed_poles = poles

    def guarded(self, maps: Sequence[Map], own_poles: dict[int, Limits], poles: Array) -> "Problem":
        """With these guards, whose original maps have these `poles`."""
        other = copy(self)
        other.maps, other.own_poles = [*self.goals, *maps], own_poles
        other._fixed_poles = np.append(self._fixed_poles, poles)
        return other

    @property
    def goals(self) -> list[Map]:
        return [each for each in self.maps if each.limit is None]

    @property
    def guards(self) -> list[Map]:
        return [each for each in self.maps if each.limit is not None]

    @cached_property
    def gain(self) -> float:
        """Roughly the size of the original, as the goal measures it."""
        grid = self.grid(self._target.poles[:0])
        rest, goal = self._rest_at(grid), self.goals[0]
        rest.P11 = 0 * rest.P11
        size = self._error.form(rest).offset
        offset = np.asarray(size)[self._counts(goal, grid)]
        return float(largest_gains(offset).max()) or 1.0

    @property
    def loops(self) -> Sequence["Problem"]:
        """The problem of each loop that the tuned subsystems serve."""
        return [self]

    def closed_order(self, point: Parameters) -> int:
        return self._loop.order - sum(self._loop.orders[i] for i in self.tuned) + point.order

    def step_work(self, point: Parameters, points: int) -> float:
        """Roughly the seconds of one step of a descent, on so many frequencies."""
        sizes = {index: (part.order, *part.D.shape) for index, part in point.parts.items()}
        tuned, kinds = list(sizes.values()), [sizes[leader] for leader in point.members]
        work = Work(tuned, kinds, self.closed_order(point), self.signals, len(self.guards), points)
        return self._seconds(work)

    def _seconds(self, work: Work) -> float:
        return work.dense()

    @property
    def signals(self) -> int:
        return sum(self._signals)

    def samples(self, frequencies: Array, maps: Sequence[Map] | None = None) -> Samples:
        """Of these maps, or else of all, at rising frequencies that include some of each."""
        rest, sampled = self._rest_at(frequencies), []
        for each in self.maps if maps is None else maps:
            where, form = np.flatnonzero(self._counts(each, frequencies)), each.form(rest)
            offset, left, right = (
                None if M is None else M[where[0] : where[-1] + 1] for M in form[:3]
            )
            form = form._replace(offset=offset, left=left, right=right)
            sampled.append(Sampled(each.shapes, where, form))
        return rest.samples(boundary_points(frequencies, self.discrete), sampled)

    def plain(self, point: Parameters, frequencies: Array) -> tuple[Evaluation, Sampled]:
        """The loop's error without weights, at any frequencies."""
        frequencies = frequencies[self._counts(each := loop_error(), frequencies)]
        samples = self.samples(frequencies, [each])
        return samples.at(point), samples.maps[0]

    def dynamics(self, matrix: Array, order: int) -> tuple[Array, Array, Array]:
        """The closed loop's A, and the L and R with dA = L d[A B; C D] R."""
        (q, r), rest, n = self._signals, self._rest, self._rest.order
        A, B, C, D = blocks(matrix, order)
        D22, C2 = rest.D[q:, r:], np.concatenate([rest.C[q:], np.zeros((D.shape[1], order))], 1)
        closing = np.linalg.inv(np.eye(len(D)) - D @ D22)
        states = np.eye(order, n + order, n)
        y = closing @ (C @ states + D @ C2)
        drive = np.concatenate([rest.B[:, r:], B @ D22])
        closed = drive @ y
        closed[:n, :n] += rest.A
        closed[n:] += A @ states + B @ C2
        left = np.concatenate([states.T, drive @ closing], 1)
        return closed, left, np.concatenate([states, C2 + D22 @ y])

    def poles(self, point: Parameters, matrix: Array | None = None) -> Array:
        """The closed loop's, with the entries of `point` or of `matrix`."""
        A = self.dynamics(point.matrix if matrix is None else matrix, point.order)[0]
        return continuous_poles(np.linalg.eigvals(A).astype(complex), self.discrete)

    def grid(self, poles: Array, density: int = _POINTS_PER_DECADE) -> Array:
        """Frequencies across the range of every map, and around these closed-loop poles."""
        parts, resonances = [], self._around(poles)
        for band in {each.ends for each in self.maps}:
            ends = self._ends(band)
            spread = min(self._lowest, band[1]) / 30, max(self._highest, band[0]) * 10
            low, high = np.log10(np.clip(spread, *ends))
            points = np.logspace(low, high, int(density * max(high - low, 4)) + 2)
            parts.append(np.clip(np.concatenate([ends, points, resonances]), *ends))
        return self.within(np.concatenate(parts))

    def within(self, frequencies: Array) -> Array:
        """Those that some map counts, in rising order. The ends of each range stay exact."""
        windows = [self._ends(band) for band in {each.ends for each in self.maps}]
        counted = np.any([(a < frequencies) & (frequencies < b) for a, b in windows], axis=0)
        ends, inner = np.ravel(windows), distinct(frequencies[counted])
        return np.union1d(ends, inner[np.abs(inner[:, None] / ends - 1).min(axis=1) > 1e-12])

    def peaks(self, point: Parameters, poles: Array, near: float = _NEAR) -> Peaks:
        """Of a model with these closed-loop poles. Guards are zoomed in on from `near` a limit."""
        grid = self._fine_grid(poles)
        samples = self.samples(grid)
        found, peaks, places = samples.at(point), [], [grid[:0]]
        for each, sampled in zip(self.maps, samples.maps, strict=True):
            gains = found.gains(sampled)
            if not np.isfinite(gains).all():
                return Peaks(np.inf, np.zeros(len(self.guards)), grid[:0])
            peak, where = self._peak(point, each, grid[sampled.where], gains, near)
            peaks.append(peak)
            places.append(where)
        count, limits = len(self.goals), [each.limit for each in self.guards]
        shares = np.array(peaks[count:]) / np.array(limits, float)
        missed = frozenset(samples.maps[count + i].form.owner for i in np.flatnonzero(shares > 1))
        return Peaks(max(peaks[:count]), shares, np.concatenate(places), missed)

    def _fine_grid(self, poles: Array) -> Array:
        own = self.grid(poles, 3 * _POINTS_PER_DECADE)
        return self.within(np.append(own, self._around(self._fixed_poles)))

    def _around(self, poles: Array) -> Array:
        """Frequencies across the resonance of each lightly damped pole."""
        poles = poles[poles.imag > 2 * np.abs(poles.real)]
        return np.asarray(poles.imag + np.outer([-1.5, -0.6, 0, 0.6, 1.5], poles.real)).ravel()

    def _peak(
        self, point: Parameters, each: Map, grid: Array, gains: Array, near: float
    ) -> tuple[float, Array]:
        if each.limit is None:
            tops = grid_maxima(gains, _MOST_PEAKS, 0.05)
        else:
            tops = grid_maxima(gains, _MOST_GUARDED_PEAKS)
            tops = tops[gains[tops] > near * each.limit] if len(grid) > 1 else tops[:0]
        gain = partial(self._gains, point, each)
        where, heights = zoom(gain, grid, gains, tops, _PEAK_TOLERANCE, every=True)
        return float(heights.max(initial=gains.max())), where

    @property
    def _rest(self) -> System:
        """It is formed once, for this problem and its guarded copies."""
        if "rest" not in self._known:
            self._known["rest"] = _rest_of(self._loop, self.tuned)
        rest: System = self._known["rest"]
        return rest

    def _rest_at(self, frequencies: Array) -> Rest:
        if "response" not in self._known:
            self._known["response"] = self._response_of(self._rest, min(self._accuracy, 1e-9))
        P = self._known["response"](frequencies)
        return DenseRest(frequencies, P, self._signals, self._ports, self._target, self._originals)

    def _gains(self, point: Parameters, each: Map, frequencies: Array) -> Array:
        samples = self.samples(np.clip(frequencies, *self._ends(each.ends)), [each])
        return samples.at(point).gains(samples.maps[0])

    def _ends(self, band: Ends) -> Ends:
        """Finite frequencies that stand for these."""
        if band == AT_REST:  # a sensitivity's zeros lie far below the loop's poles
            return self.zero[0] * _REST, self.zero[0] * _REST
        return band[0] or self.zero[0], min(band[1], max(self._highest, band[0]) * 1e3)

    def _counts(self, each: Map, frequencies: Array) -> Array:
        low, high = self._ends(each.ends)
        return np.asarray((low <= frequencies) & (frequencies <= high))

    def _response_of(self, system: System, accuracy: float = 1e-9) -> Response:
        return Response(system, self.discrete, accuracy)


def _rest_of(loop: Interconnection, tuned: Collection[int]) -> System:
    """P, from w and the tuned subsystems' outputs, to z and their inputs."""
    parts = loop.subsystems
    u, y = np.zeros(loop.coupling.shape[0], bool), np.zeros(loop.coupling.shape[1], bool)
    for marks, name in ((u, "n_inputs"), (y, "n_outputs")):
        spans = slices([getattr(part, name) for part in parts])
        for index in tuned:
            marks[spans[index]] = True
    K, H, F, J = map(dense, wiring_matrices(loop).values())
    direct = np.block([[J, F[:, y]], [H[u], K[u][:, y]]])
    fixed = [part for index, part in enumerate(parts) if index not in tuned]
    if not fixed:
        return System([], [], [], direct)
    inputs, outputs = np.hstack([H[~u], K[~u][:, y]]), np.vstack([F[:, ~y], K[u][:, ~y]])
    rest = Interconnection(fixed, K[~u][:, ~y], inputs, outputs).closed_loop()
    return rest.replace(A=dense(rest.A), D=rest.D + direct)
