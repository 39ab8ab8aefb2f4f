"""Tiny designs, and families of them."""

from functools import cache

import lmimor
from tests.support import diagonal

QUICK = {"refine": False}
CONTROLLER = lmimor.System([[-4.0, 0], [0, -9]], [[1.0], [1]], [[-2.0, -1]])


def plant(pole):
    """z = y = (w + u) / (s + pole)."""
    return lmimor.System([[-pole]], [[1.0, 1]], [[1.0], [1]])


def loops(*poles):
    return lmimor.Family([lmimor.lft(plant(pole), CONTROLLER) for pole in poles or (2, 1, 3)])


def plain_models():
    return lmimor.Family([diagonal(-1, -2), diagonal(-1, -3, -4)])


@cache
def reduced(goal="error"):
    return lmimor.reduce(loops(), (None, 1), goal=goal, **QUICK)
