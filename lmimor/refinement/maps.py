"""The closed-loop maps that tuning lowers or holds.

At each frequency every map is offset + L N R, for a block of one matrix N, which alone depends on
the tuned subsystems.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends
from lmimor.measures.ports import Side
from lmimor.refinement.responses import Form, Response, times
from lmimor.refinement.rest import Rest

AT_REST: Ends = (0.0, 0.0)


class Map(NamedTuple):
    """A closed loop from some inputs to some outputs, less the original's or less a constant.

    Attributes:
        limit: What a guard holds the peak below. A map without one is part of the goal.
        ends: The frequencies that count.
        shapes: Whether all entries of its subsystem show in it, so that it measures their steps.
    """

    form: Callable[[Rest], Form]
    limit: float | None = None
    ends: Ends = EVERYWHERE
    shapes: bool = False


def loop_error(weights: tuple[Response, Response] | None = None, ends: Ends = EVERYWHERE) -> Map:
    """The loop less the original, between any input and output weights."""
    return Map(partial(_loop_error, weights), None, ends)


def whole_loop(limit: float | None = None) -> Map:
    """The loop itself."""
    return Map(lambda rest: Form(rest.P11, rest.P12, rest.P21), limit)


def response(index: int, limit: float) -> Map:
    """A subsystem's block of N."""
    return Map(lambda rest: rest.response(index), limit)


def port_error(index: int, left: Array, right: Array) -> Map:
    """That block less the original's, with its outputs and inputs scaled."""

    def form(rest: Rest) -> Form:
        count = len(rest.frequencies)
        L, R = (np.broadcast_to(np.diag(x), (count, len(x), len(x))) for x in (left, right))
        return rest.response(index)._replace(
            offset=-left[:, None] * rest.original(index) * right, left=L, right=R
        )

    return Map(form, np.inf, shapes=True)


def sensitivity(index: int, side: Side, limit: float, channels: Array | None = None) -> Map:
    """S - I/2 at a subsystem's inputs or outputs. With `channels`, S on those at frequency 0."""

    def form(rest: Rest) -> Form:
        S, count = rest.sensitivity(index, side), len(rest.frequencies)
        assert S.offset is not None
        if channels is None:
            return S._replace(offset=S.offset - np.eye(S.offset.shape[1]) / 2)
        rows = np.repeat(np.eye(S.offset.shape[1])[None, channels], count, axis=0)
        left, right = times(rows, S.left), times(S.right, rows.mT)
        return S._replace(offset=rows @ S.offset @ rows.mT, left=left, right=right)

    return Map(form, limit, EVERYWHERE if channels is None else AT_REST)


def _loop_error(weights: tuple[Response, Response] | None, rest: Rest) -> Form:
    offset = rest.P11 - rest.target
    if weights is None:
        return Form(offset, rest.P12, rest.P21)
    before, after = (weight(rest.frequencies) for weight in weights)
    return Form(
        times(times(after, offset), before), times(after, rest.P12), times(rest.P21, before)
    )
