"""Phase curves that lie on each other wherever their responses do."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lmimor.arrays import Array

Curve = tuple[Array, Array]
# Responses match where their gains are within this factor, and their phases within this angle.
_LIKE_GAIN, _LIKE_PHASE = 2.0, 60.0


def phase_curves(responses: Sequence[Curve]) -> list[Curve]:
    """Frequencies and unwrapped phases in degrees, for responses that are finite and not zero.

    A lightly damped pole or zero that falls on the other side of the boundary costs a whole turn,
    which means nothing to the response beyond it. There a later curve is broken, and goes on beside
    the first.
    """
    curves = [(omega, np.degrees(np.unwrap(np.angle(values)))) for omega, values in responses]
    first = next((index for index, (omega, _) in enumerate(curves) if len(omega)), len(curves))
    for index in range(first + 1, len(curves)):
        omega, phase = curves[index]
        if len(omega):
            gain = np.interp(omega, curves[first][0], np.log(np.abs(responses[first][1])))
            is_like = np.abs(gain - np.log(np.abs(responses[index][1]))) < np.log(_LIKE_GAIN)
            turns = _turns(np.interp(omega, *curves[first]) - phase, is_like, int(gain.argmax()))
            breaks = np.flatnonzero(np.diff(turns)) + 1
            phase = np.insert(phase + 360 * turns, breaks, np.nan)
            curves[index] = np.insert(omega, breaks, omega[breaks]), phase
    return curves


def _turns(lag: Array, is_like: Array, peak: int) -> Array:
    """The whole turns to add at each point. With no match, the curves meet at the `peak`."""
    nearest = np.round(lag / 360)
    matches = np.flatnonzero(is_like & (np.abs(lag - 360 * nearest) < _LIKE_PHASE))
    turns = np.full(len(lag), nearest[matches[0] if len(matches) else peak])
    for start, end in pairwise(matches):
        if nearest[start] != nearest[end]:
            halfway = np.abs(lag[start : end + 1] - 180 * (nearest[start] + nearest[end])).argmin()
            turns[max(start + halfway, start + 1) :] = nearest[end]
    return turns
