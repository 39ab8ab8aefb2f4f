"""Penalties that hold the poles of the loop, and of stable subsystems, within their limits."""

from collections.abc import Iterator

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import continuous_poles
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.problem import Limits, Problem

_PENALTY = 0.5
# The weight of a relative move of a pole, in judging a step's length.
_INERTIA = 0.01


class PoleMotion:
    """The `poles` of A, where dA = left · d[A B; C D] · right, and gradients of their functions."""

    def __init__(self, A: Array, left: Array, right: Array, discrete: bool) -> None:
        found, V = np.linalg.eig(A)
        self.poles = continuous_poles(found.astype(complex), discrete)
        stretch = 2 / (found + 1) ** 2 if discrete else 1.0
        self._driven, self._seen = np.linalg.solve(V, left), right @ V * stretch

    @classmethod
    def of(cls, problem: Problem, matrix: Array, order: int) -> "PoleMotion":
        """Of the closed loop."""
        return cls(*problem.dynamics(matrix, order), problem.discrete)

    def jacobian(self, point: Parameters) -> Array:
        """How each pole moves with each unknown."""
        rows, columns = point.entries
        return point.folded(self._driven[:, rows] * self._seen[columns].T)

    def gradient(self, slopes: Array) -> Array:
        """That of a function which changes by Re Σ slope · d(pole)."""
        return np.asarray((self._driven.T * slopes @ self._seen.T).real)


def loop_penalty(problem: Problem, matrix: Array, order: int) -> tuple[float, Array | float]:
    """The value and its gradient. The value is infinite if the loop is unstable."""
    poles, limits = problem.poles(matrix, order), problem.limits
    if not np.all(poles.real < 0):
        return np.inf, 0.0
    if not any(excess.any() for excess in limits.excess(poles)):
        return 0.0, 0.0
    motion = PoleMotion.of(problem, matrix, order)
    poles = motion.poles
    slow, fast = limits.excess(poles)
    by_damping = limits.damping * np.abs(poles) > limits.decay
    slopes = slow * (by_damping / poles - 1 / poles.real) + fast / poles
    return _PENALTY * float(slow @ slow + fast @ fast), motion.gradient(2 * _PENALTY * slopes)


def loop_curvature(problem: Problem, point: Parameters) -> Array:
    """Poles that hardly show in the error must still not be thrown about."""
    motion = PoleMotion.of(problem, point.matrix, point.order)
    poles, J = motion.poles, motion.jacobian(point)
    slow, fast = problem.limits.excess(poles)
    rows = np.vstack([J.real / poles.real[:, None], (J / poles[:, None]).real])
    return np.asarray(rows.T * np.where(np.append(slow, fast) > 0, 2 * _PENALTY, _INERTIA) @ rows)


def own_excess(
    problem: Problem, point: Parameters, matrix: Array
) -> Iterator[tuple[Array, PoleMotion, Array]]:
    """For each subsystem that is too near instability: how far each pole is, its motion and slope.

    The excess is 0 at the limit and 0.88 on the boundary, and then grows like a logarithm.
    """
    for index, limits in problem.own_poles.items():
        if point.leaders[index] != index:
            continue
        states = point.places[index].states
        A = matrix[states, states]
        poles = continuous_poles(np.linalg.eigvals(A).astype(complex), problem.discrete)
        if np.all(poles.real <= -_wanted(limits, poles)):
            continue
        rows, columns = (np.eye(size)[states] for size in matrix.shape)
        motion = PoleMotion(A, rows, columns.T, problem.discrete)
        poles, wanted = motion.poles, _wanted(limits, motion.poles)
        x = np.maximum(1 + poles.real / wanted, 0)
        by_damping = np.where(wanted > limits.decay, poles.real / np.where(poles, poles, 1), 0)
        yield np.arcsinh(x), motion, (x > 0) * (1 - by_damping) / wanted / np.hypot(1, x)


def instability(problem: Problem, point: Parameters) -> float:
    """0 if every subsystem that must be stable clearly is, and otherwise a measure of the miss."""
    worst = [float(excess.max()) for excess, *_ in own_excess(problem, point, point.matrix)]
    return max(worst) if max(worst, default=0.0) > np.arcsinh(0.9) else 0.0


def _wanted(limits: Limits, poles: Array) -> Array:
    return np.asarray(np.maximum(limits.decay, limits.damping * np.abs(poles)))
