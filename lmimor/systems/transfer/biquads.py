"""Zeros, poles and a gain as the coefficients of second-order sections."""

import math

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.schur import boundary_distance
from lmimor.systems.transfer.sections import Section, log_response, sections_of

# Two real poles share a section only if 1 + a1 + a2, in which they cancel, stays above this.
_LEAST_SUM = 1e-6


def biquads(zeros: Array, poles: Array, gain: float, discrete: bool, points: Array) -> Array:
    """Rows [b0, b1, b2, a0, a1, a2], with the poles nearest to the stability boundary last.

    The gain is shared out in powers of two, so that the signal between sections peaks near 1 at
    the `points`.
    """
    sections = _joined(sections_of(zeros, poles, discrete), discrete) or [Section([])]
    sections.sort(
        key=lambda part: -min(boundary_distance(np.array(part.poles), discrete), default=0)
    )
    rows = np.array([_coefficients(part, discrete) for part in sections])
    levels = np.cumsum([log_response(s.zeros, s.poles, points).real for s in sections], axis=0)
    exponents = np.round(levels.max(axis=1) / math.log(2)).astype(int)
    exponents[-1] = 0
    mantissa, power = math.frexp(gain)
    steps = -np.diff(exponents, prepend=0)
    steps[-1] += power
    rows[-1, :3] *= mantissa
    rows[:, :3] = np.ldexp(rows[:, :3], steps[:, None])
    return np.asarray(rows + 0.0)


def biquad_response(rows: Array, discrete: bool, points: Array) -> Array:
    """The response of the coefficients as they are rounded, without more rounding near z = 1."""
    logarithm, x = np.zeros(len(points), complex), points - discrete
    with np.errstate(all="ignore"):
        for index, (a, b, c) in enumerate(rows.reshape(-1, 3)):
            if discrete:
                b, c = math.fsum([a, a, b]), math.fsum([a, b, c])
            logarithm += (-1) ** index * np.log((a * x + b) * x + c)
        return np.asarray(np.exp(logarithm))


def _joined(sections: list[Section], discrete: bool) -> list[Section]:
    """With sections of first order in twos: the slowest with the fastest."""
    joined = [part for part in sections if len(part.poles) == 2]
    single = [part for part in sections if len(part.poles) == 1]
    single.sort(key=lambda part: abs(part.poles[0] - discrete))
    while len(single) > 1:
        slow = single.pop(0)
        if not discrete or abs((1 - slow.poles[0]) * (1 - single[-1].poles[0])) > _LEAST_SUM:
            fast = single.pop()
            slow = Section(slow.poles + fast.poles, slow.zeros + fast.zeros)
        joined.append(slow)
    return joined + single


def _coefficients(section: Section, discrete: bool) -> Array:
    """In powers of 1/z, where each missing zero is a delay, or in falling powers of s."""
    after = 2 - len(section.poles) if discrete else 0
    both = (np.atleast_1d(np.poly(roots)).real for roots in (section.zeros, section.poles))
    return np.concatenate([np.pad(each, (3 - after - len(each), after)) for each in both])
