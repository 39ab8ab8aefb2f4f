"""Whether the sample time beside a model may belong to a discretized copy of it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from lmimor.arrays import dense
from lmimor.errors import LmimorError
from lmimor.systems.system import System

_MARK = r"(d|z|k|dt|zoh|dis[ck]?|discr\w*|diskret)"
_DISCRETE_NAME = re.compile(rf"(\w+_)?(a_?{_MARK}(_\w+|\d)?|{_MARK}_a|phi)", re.IGNORECASE)
_POSSIBLE_NAME = re.compile(r"A(\w{,3}|_\w+|[a-z]*mat\w*)|\w*A|a\w?|[FG](_?\w)?")
_LARGEST_COMPARED = 200


def discretized_copy(
    variables: Mapping[str, Any], first: str, system: System, dt: float
) -> str | None:
    """A variable that is named like a discretization of the matrix `first`, or equals one."""
    scope, _, own = first.rpartition(".")
    if _DISCRETE_NAME.fullmatch(own):
        return None
    for path in variables:
        place, _, name = path.rpartition(".")
        if place == scope and _DISCRETE_NAME.fullmatch(name):
            return path
        compared = place == scope or name == "A"
        if compared and path != first and _POSSIBLE_NAME.fullmatch(name):
            with suppress(LmimorError, ValueError, TypeError), np.errstate(all="ignore"):
                if 0 < system.order <= _LARGEST_COMPARED and _is_step(variables[path], system, dt):
                    return path
    return None


def _is_step(matrix: Any, system: System, dt: float) -> bool:
    """Whether `matrix` advances the state by `dt`: exactly, or by Euler's or Tustin's rule."""
    if np.shape(matrix) != system.A.shape:
        return False
    X, one = dt * dense(system.A), np.eye(system.order)
    X = X if system.E is None else np.linalg.solve(dense(system.E), X).astype(float)
    steps = (scipy.linalg.expm(X), one + X, (one + X / 2) @ np.linalg.pinv(one - X / 2))
    return any(abs(dense(matrix) - step).max() < 0.05 * abs(step - one).max() for step in steps)
