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


def descend(
    function: Function, size: int, steps: int, tolerance: float, stop: Callable[[float], bool]
) -> list[Array]:
    """The iterates from 0, in unknowns of about unit curvature. `stop` is asked with each value."""
    path = [np.zeros(size)]
    value, gradient = function(path[0])
    values, inverse, reach = [value], np.eye(size), 1.0
    while len(path) <= steps and np.isfinite(value) and not stop(value):
        direction = -inverse @ gradient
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
        if (bend := step @ change) > 0:
            image = inverse @ change
            half = np.outer((1 + change @ image / bend) / 2 * step - image, step / bend)
            inverse += half + half.T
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
