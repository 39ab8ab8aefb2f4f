"""Penalties that hold the poles of the loop, and of stable subsystems, within their limits."""

from collections.abc import Iterator, Mapping

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import continuous_poles
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.problem import Limits, Problem

_PENALTY = 0.5
# The weight of a relative move of a pole, in judging a step's length.
_INERTIA = 0.01
# A subsystem's own poles aim for this multiple of the margins that the loop's poles need.
_ROOM = 1.5


class PoleMotion:
    """The `poles` of A, where dA = left · d[A B; C D] · right, and gradients of their functions."""

    def __init__(self, A: Array, left: Array, right: Array, discrete: bool) -> None:
        found, V = np.linalg.eig(A)
        self.poles = continuous_poles(found.astype(complex), discrete)
        stretch = 2 / (found + 1) ** 2 if discrete else 1.0
        self._driven, self._seen = np.linalg.solve(V, left), right @ V * stretch

    @classmethod
    def of(cls, problem: Problem, matrix: Array, order: int) -> "PoleMotion":
        """Of the closed loop, or of all those of a family."""
        first, *others = (
            cls(*each.dynamics(matrix, order), problem.discrete) for each in problem.loops
        )
        for other in others:
            first.poles = np.append(first.poles, other.poles)
            first._driven = np.vstack([first._driven, other._driven])
            first._seen = np.hstack([first._seen, other._seen])
        return first

    def jacobian(self, entries: tuple[Array, Array]) -> Array:
        """How each pole moves with each of these entries."""
        return np.asarray(self._driven[:, entries[0]] * self._seen[entries[1]].T)

    def gradient(self, slopes: Array) -> Array:
        """That of a function which changes by Re Σ slope · d(pole)."""
        return np.asarray((self._driven.T * slopes @ self._seen.T).real)


def loop_penalty(problem: Problem, point: Parameters, matrix: Array) -> tuple[float, Array | float]:
    """The value and its gradient. The value is infinite if the loop is unstable."""
    poles, limits = problem.poles(point, matrix), problem.limits
    if not np.all(poles.real < 0):
        return np.inf, 0.0
    if not any(excess.any() for excess in limits.excess(poles)):
        return 0.0, 0.0
    motion = PoleMotion.of(problem, matrix, point.order)
    poles = motion.poles
    slow, fast = limits.excess(poles)
    by_damping = limits.damping * np.abs(poles) > limits.decay
    slopes = slow * (by_damping / poles - 1 / poles.real) + fast / poles
    return _PENALTY * float(slow @ slow + fast @ fast), motion.gradient(2 * _PENALTY * slopes)


def loop_curvature(problem: Problem, point: Parameters) -> Array:
    """Its rows. Poles that hardly show in the error must still not be thrown about."""
    motion = PoleMotion.of(problem, point.matrix, point.order)
    poles, J = motion.poles, point.folded(motion.jacobian(point.entries))
    slow, fast = problem.limits.excess(poles)
    rows = np.vstack([J.real / poles.real[:, None], (J / poles[:, None]).real])
    weights = np.where(np.append(slow, fast) > 0, 2 * _PENALTY, _INERTIA)
    return np.asarray(np.sqrt(weights)[:, None] * rows)


def own_excess(
    own: Mapping[int, Limits], point: Parameters, matrix: Array, discrete: bool
) -> Iterator[tuple[int, Array, PoleMotion, Array]]:
    """For each subsystem beyond its `own` limits: how far each pole is, its motion and slope.

    The subsystem's position comes first, and the motion is that with its own [A B; C D].
    The excess is 0 at the limit and 0.88 on the boundary, and then grows like a logarithm.
    """
    for index, limits in own.items():
        if point.leaders[index] != index:
            continue
        A, poles = _free_dynamics(point, matrix, index, discrete)
        if np.all(poles.real <= -_wanted(limits, poles)):
            continue
        n, (outputs, inputs) = point.parts[index].order, point.parts[index].D.shape
        left, right = (np.eye(len(A), n + size, n - len(A)) for size in (outputs, inputs))
        motion = PoleMotion(A, left, right.T, discrete)
        poles, wanted = motion.poles, _wanted(limits, motion.poles)
        x = np.maximum(1 + poles.real / wanted, 0)
        by_damping = np.where(wanted > limits.decay, poles.real / np.where(poles, poles, 1), 0)
        yield index, np.arcsinh(x), motion, (x > 0) * (1 - by_damping) / wanted / np.hypot(1, x)


def in_place_of_loop(problem: Problem, point: Parameters) -> dict[int, Limits]:
    """Limits on each subsystem's own poles, for a network whose poles are too costly to watch.

    The pole that strays is one that the ports hardly show, so the loop has it too.
    """
    own, loop = dict(problem.own_poles), problem.limits
    for index in point.members:
        poles = _free_dynamics(point, point.matrix, index, problem.discrete)[1]
        if len(poles) and np.all(poles.real < 0):
            guarded = own.get(index, Limits(0.0, 0.0, np.inf))
            decay = max(guarded.decay, min(_ROOM * loop.decay, -poles.real.max()))
            damping = max(
                guarded.damping, min(_ROOM * loop.damping, (-poles.real / abs(poles)).min())
            )
            own[index] = Limits(decay, damping, np.inf)
    return own


def instability(problem: Problem, point: Parameters) -> float:
    """0 if every subsystem that must be stable clearly is, and otherwise a measure of the miss."""
    beyond = own_excess(problem.own_poles, point, point.matrix, problem.discrete)
    worst = max((float(excess.max()) for _, excess, *_ in beyond), default=0.0)
    return worst if worst > np.arcsinh(0.9) else 0.0


def _free_dynamics(
    point: Parameters, matrix: Array, index: int, discrete: bool
) -> tuple[Array, Array]:
    """A subsystem's A without its preserved integrators, and the poles of that."""
    states, pinned = point.places[index].states, point.freedoms[index].integrators
    A = matrix[states, states][pinned:, pinned:]
    return A, continuous_poles(np.linalg.eigvals(A).astype(complex), discrete)


def _wanted(limits: Limits, poles: Array) -> Array:
    return np.asarray(np.maximum(limits.decay, limits.damping * np.abs(poles)))
