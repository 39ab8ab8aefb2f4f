"""The closed-loop maps that tuning lowers or holds.

With the tuned subsystems G in feedback around the rest P, let N = G (I - P22 G)⁻¹. The loop is
P11 + P12 N P21, and the sensitivities are I + P22 N and I + N P22. So at each frequency every map
is offset + L N R, for a block of N.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends
from lmimor.measures.ports import Side
from lmimor.refinement.responses import Response, Rest, times

ALL = slice(None)
AT_REST: Ends = (0.0, 0.0)


class Form(NamedTuple):
    """offset + left · N[rows, columns] · right at each frequency. None stands for I, or for 0."""

    offset: Array | None
    left: Array | None
    right: Array | None
    rows: slice = ALL
    columns: slice = ALL


class Map(NamedTuple):
    """A closed loop from some inputs to some outputs, less the original's or less a constant.

    Attributes:
        limit: What a guard holds the peak below. A map without one is part of the goal.
        ends: The frequencies that count.
        shapes: A subsystem whose every entry shows in this map, so that it measures a step in them.
    """

    form: Callable[[Rest], Form]
    limit: float | None = None
    ends: Ends = EVERYWHERE
    shapes: int | None = None


def loop_error(weights: tuple[Response, Response] | None = None, ends: Ends = EVERYWHERE) -> Map:
    """The loop less the original, between any input and output weights."""
    return Map(partial(_loop_error, weights), None, ends)


def whole_loop(limit: float | None = None) -> Map:
    """The loop itself."""
    return Map(lambda rest: Form(rest.P11, rest.P12, rest.P21), limit)


def response(index: int, limit: float) -> Map:
    """A subsystem's block of N."""
    return Map(lambda rest: Form(None, None, None, *rest.ports[index]), limit)


def port_error(index: int, left: Array, right: Array) -> Map:
    """That block less the original's, with its outputs and inputs scaled."""

    def form(rest: Rest) -> Form:
        rows, columns = rest.ports[index]
        count = len(rest.frequencies)
        L, R = (np.broadcast_to(np.diag(x), (count, len(x), len(x))) for x in (left, right))
        return Form(-left[:, None] * rest.original[:, rows, columns] * right, L, R, rows, columns)

    return Map(form, np.inf, shapes=index)


def sensitivity(index: int, side: Side, limit: float, channels: Array | None = None) -> Map:
    """S - I/2 at a subsystem's inputs or outputs. With `channels`, S on those at frequency 0."""

    def form(rest: Rest) -> Form:
        rows, columns = rest.ports[index]
        P22 = rest.feedback
        path = P22[:, columns] if side == "inputs" else P22[:, :, rows].transpose(0, 2, 1)
        chosen = np.eye(path.shape[1])[ALL if channels is None else channels]
        path, picked = chosen @ path, np.broadcast_to(chosen, (len(path), *chosen.shape))
        offset = np.eye(len(chosen)) * (0.5 if channels is None else 1.0)
        offset = np.broadcast_to(offset, (len(path), *offset.shape))
        if side == "inputs":
            picked = picked.transpose(0, 2, 1)
            return Form(offset, path, None if channels is None else picked, ALL, columns)
        return Form(offset, None if channels is None else picked, path.transpose(0, 2, 1), rows)

    return Map(form, limit, EVERYWHERE if channels is None else AT_REST)


def _loop_error(weights: tuple[Response, Response] | None, rest: Rest) -> Form:
    offset = rest.P11 - rest.target
    if weights is None:
        return Form(offset, rest.P12, rest.P21)
    before, after = (weight(rest.frequencies) for weight in weights)
    return Form(
        times(times(after, offset), before), times(after, rest.P12), times(rest.P21, before)
    )
