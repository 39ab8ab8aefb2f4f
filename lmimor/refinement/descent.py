"""BFGS with a weak Wolfe search, which also copes with kinks and with infinite values.

SciPy's searches need the strong conditions, and give up on both. Reference: Lewis and Overton,
"Nonsmooth optimization via quasi-Newton methods" (2013).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lmimor.arrays import Array

Function: TypeAlias = Callable[[Array], tuple[float, Array]]

_MOST_TRIALS = 14
# The descent ends once this many steps in a row have together gained less than the tolerance.
_PATIENCE = 5
_LEAST_SCALE = 0.02


class _InverseHessian:
    """That of BFGS from a multiple of I, as s·(I + U'V + V'U) + W'V + V'W with a row for each step.

    If it `adapts`, the scale s follows the curvature that the steps meet.
    """

    def __init__(self, size: int, adapts: bool) -> None:
        self._scale, self._adapts = 1.0, adapts
        self._U = self._V = self._W = np.zeros((0, size))

    def _parts(self, x: Array) -> tuple[Array, Array]:
        along = self._V @ x
        return x + along @ self._U + self._U @ x @ self._V, along @ self._W + self._W @ x @ self._V

    def times(self, x: Array) -> Array:
        initial, learned = self._parts(x)
        return self._scale * initial + learned

    def learn(self, step: Array, change: Array) -> None:
        if not (bend := float(step @ change)) > 0:
            return
        initial, learned = self._parts(change)
        self._U = np.vstack([self._U, change @ initial / bend / 2 * step - initial])
        self._W = np.vstack([self._W, (1 + change @ learned / bend) / 2 * step - learned])
        self._V = np.vstack([self._V, step / bend])
        if self._adapts:
            self._scale = float(
                np.sqrt(self._scale * np.clip(bend / (change @ change), _LEAST_SCALE, 1))
            )


def descend(
    function: Function,
    size: int,
    steps: int,
    tolerance: float,
    stop: Callable[[float], bool],
    is_rough: bool = False,
) -> list[Array]:
    """The iterates from 0, in unknowns of about unit curvature. `stop` is asked with each value.

    If that curvature `is_rough`, and the unknowns are too many to explore, its scale is learned.
    """
    path = [np.zeros(size)]
    value, gradient = function(path[0])
    values, inverse, reach = [value], _InverseHessian(size, is_rough), 1.0
    while len(path) <= steps and np.isfinite(value) and not stop(value):
        direction = -inverse.times(gradient)
        length = float(np.linalg.norm(direction))
        if not -gradient @ direction > 1e-3 * tolerance:
            break
        found = _line_search(
            function, path[-1], value, gradient, direction * min(1, reach / length)
        )
        if found is None:
            break
        step, value, change = found[0], found[1], found[2] - gradient
        gradient, reach = found[2], max(reach / 2, 4 * float(np.linalg.norm(step)))
        inverse.learn(step, change)
        path.append(path[-1] + step)
        values.append(value)
        if len(values) > _PATIENCE and values[-1 - _PATIENCE] - value < tolerance:
            break
    return path


def _line_search(
    function: Function, point: Array, value: float, gradient: Array, direction: Array
) -> tuple[Array, float, Array] | None:
    """A step that lowers the value enough, and if possible flattens the slope too."""
    slope, low, high, length, best = float(gradient @ direction), 0.0, np.inf, 1.0, None
    for _ in range(_MOST_TRIALS):
        trial, slopes = function(point + length * direction)
        if trial <= value + 1e-4 * length * slope:
            retry, best = best is None or high == np.inf, (length * direction, trial, slopes)
            if slopes @ direction >= 0.9 * slope or not retry:
                break
            low, length = length, 3 * length if high == np.inf else (length + high) / 2
        elif low:
            break
        else:
            # The minimum of a parabola through what is known, but not too near either end.
            share = -slope * length / (2 * (trial - value - slope * length))
            high, length = length, length * float(np.clip(share, 0.15, 0.5))
    return best
