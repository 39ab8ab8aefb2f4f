"""Floats split into parts without any error, which all arithmetic in this package builds on."""

import numpy as np

from lmimor.arrays import Array

# Every float is a whole multiple of 2 to this power.
_LEAST_EXPONENT = -1074


def two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)


def leading(X: Array, top: Array | int, bits: int) -> Array:
    """X in whole multiples of 2^(top - bits). The rest is a float too.

    If |X| ≤ 2^top, there are at most 2^bits of them, so that short slices multiply exactly.
    """
    unit = np.ldexp(1.0, np.maximum(top - bits, _LEAST_EXPONENT))
    head: Array = X / unit
    np.rint(head, out=head)
    head *= unit
    return head
