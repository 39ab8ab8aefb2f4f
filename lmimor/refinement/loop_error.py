"""What stays the same while a loop is tuned: the original, the untouched parts and the limits."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array, dense, slices
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends, boundary_points, continuous_poles
from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Interconnection, wiring_matrices
from lmimor.refinement.parameters import Parameters, blocks
from lmimor.refinement.samples import Evaluation, Response, Samples, times
from lmimor.systems.system import System

# Closed-loop poles keep this share of the original's least decay rate and damping.
_MARGIN = 0.2
# They stay within this multiple of the modulus of the original's fastest pole.
_REACH = 4.0
_POINTS_PER_DECADE = 8
_MOST_PEAKS = 48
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


class ErrorMap:
    """The error of `loop` against `target`, as a function of its `tuned` subsystems.

    `accuracy` is the share of the target's gain that evaluating it may lose.
    """

    def __init__(
        self,
        target: Response,
        loop: Interconnection,
        tuned: Collection[int],
        limits: Limits,
        weights: Weights | None,
        accuracy: float,
        band: Ends = EVERYWHERE,
    ) -> None:
        self.limits, self.discrete, self._target = limits, loop.is_discrete, target
        self._rest, self._ports = _rest_of(loop, tuned), (loop.n_outputs, loop.n_inputs)
        self._response = Response(self._rest, self.discrete, min(accuracy, 1e-9))
        sides = () if weights is None else (weights.input, weights.output)
        self._weights = [Response(side, self.discrete, 1e-9) for side in sides]
        poles = np.concatenate([each.poles for each in (target, *self._weights)])
        lowest = min(np.abs(poles).min(initial=np.inf), limits.decay / _MARGIN * 100)
        highest = max(np.abs(poles).max(initial=0.0), limits.modulus)
        # These stand for 0 and ∞, where open-loop poles may lie.
        self.zero = np.array([min(lowest, limits.decay, band[1]) / 1e3])
        self.ends = band[0] or self.zero[0], min(band[1], max(highest, band[0]) * 1e3)
        spread = np.clip([min(lowest, band[1]) / 30, max(highest, band[0]) * 10], *self.ends)
        self._range = tuple(np.log10(spread))
        self._resonances = _around(poles)

    @property
    def fixed_order(self) -> int:
        return self._rest.order

    @property
    def signals(self) -> int:
        return sum(self._ports)

    def samples(self, frequencies: Array, *, weighted: bool = True) -> Samples:
        (q, r), P = self._ports, self._response(frequencies)
        offset = P[:, :q, :r] - self._target(frequencies)
        P12, P21, P22 = P[:, :q, r:], P[:, q:, :r], P[:, q:, r:]
        if weighted and self._weights:
            before, after = (weight(frequencies) for weight in self._weights)
            offset, P12, P21 = (
                times(times(after, offset), before),
                times(after, P12),
                times(P21, before),
            )
        points, open_loop = boundary_points(frequencies, self.discrete), not P22.any()
        sides = (None if open_loop and _is_identity(side) else side for side in (P12, P21))
        return Samples(points, offset, next(sides), next(sides), None if open_loop else P22)

    def dynamics(self, matrix: Array, order: int) -> tuple[Array, Array, Array]:
        """The closed loop's A, and the L and R with dA = L d[A B; C D] R."""
        (q, r), rest, n = self._ports, self._rest, self._rest.order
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

    def poles(self, matrix: Array, order: int) -> Array:
        found = np.linalg.eigvals(self.dynamics(matrix, order)[0]).astype(complex)
        return continuous_poles(found, self.discrete)

    def grid(self, poles: Array, density: int = _POINTS_PER_DECADE) -> Array:
        """Frequencies across the whole range, and around these closed-loop poles."""
        low, high = self._range
        spread = np.logspace(low, high, int(density * max(high - low, 4)) + 2)
        return self._distinct(np.concatenate([self.ends, spread, _around(poles)]))

    def peaks(self, point: Parameters, poles: Array) -> tuple[float, Array]:
        """The error's peak, and the frequencies of its higher local maxima."""

        def gains(frequencies: Array) -> Array:
            return Evaluation(self.samples(frequencies), point.matrix, point.order).gains

        grid = self._distinct(np.append(self.grid(poles, 3 * _POINTS_PER_DECADE), self._resonances))
        values = gains(grid)
        if not np.isfinite(values).all():
            return np.inf, grid[:0]
        tops = grid_maxima(values, _MOST_PEAKS, 0.05)
        places, heights = zoom(gains, grid, values, tops, _PEAK_TOLERANCE, every=True)
        return float(heights.max(initial=values.max())), places

    def _distinct(self, frequencies: Array) -> Array:
        return distinct(np.clip(frequencies, *self.ends))


def _around(poles: Array) -> Array:
    """Frequencies across the resonance of each lightly damped pole."""
    poles = poles[poles.imag > 2 * np.abs(poles.real)]
    return np.asarray(poles.imag + np.outer([-1.5, -0.6, 0, 0.6, 1.5], poles.real)).ravel()


def _is_identity(stack: Array) -> bool:
    return stack.shape[1] == stack.shape[2] and bool((stack == np.eye(stack.shape[1])).all())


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
