from fractions import Fraction

import numpy as np
from hypothesis import given, strategies as st

from lmimor.equations.precision.splitting import leading, two_sum

FLOATS = st.floats(-1e300, 1e300) | st.floats(-1e-300, 1e-300)


@given(FLOATS, FLOATS)
def test_a_sum_and_its_carry_are_exact(a, b):
    (total,), (carry,) = two_sum(np.array([a]), np.array([b]))
    assert total == a + b and Fraction(total) + Fraction(carry) == Fraction(a) + Fraction(b)


@given(FLOATS, st.integers(0, 20), st.integers(1, 78))
def test_a_slice_is_the_nearest_multiple_and_leaves_an_exact_rest(x, headroom, bits):
    top = int(np.frexp(x)[1]) + headroom
    (head,), unit = leading(np.array([x]), top, bits), Fraction(2) ** (top - bits)
    assert Fraction(head) == round(Fraction(x) / unit) * unit
    assert Fraction(x - head) == Fraction(x) - Fraction(head)
