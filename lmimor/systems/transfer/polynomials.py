"""Values and roots of polynomials, right to rounding however much their terms cancel."""

from decimal import Context, Decimal, localcontext

import numpy as np

from lmimor.arrays import EPS, Array

_DIGITS = 250
_MOST_STEPS = 200


def ratio(top: Array | list[Decimal], bottom: Array | list[Decimal], points: Array) -> Array:
    """top(s) / bottom(s) at complex points, for coefficients in falling powers. NaN for 0/0."""
    values = []
    with localcontext(Context(_DIGITS, traps=[])):
        for point in points:
            (a, b), (c, d) = _horner(top, point), _horner(bottom, point)
            size = c * c + d * d
            values.append(complex((a * c + b * d) / size, (b * c - a * d) / size))
    return np.array(values)


def roots(coefficients: Array) -> Array:
    """Those of `numpy.roots`, polished by Aberth's iteration (Mathematics of Computation, 1973)."""
    trimmed = np.trim_zeros(coefficients, "b")
    degree = len(trimmed) - 1
    with localcontext(Context(_DIGITS)):
        slope = [Decimal(term) * (degree - k) for k, term in enumerate(trimmed[:-1])]
    # Off the real axis, since a real root could never become a complex one.
    found = np.roots(trimmed) * (1 + 1e-7 * np.exp(1j * np.arange(1, degree + 1)))
    moving = np.ones(len(found), bool)
    for _ in range(_MOST_STEPS):
        if not moving.any():
            break
        with np.errstate(all="ignore"):
            newton = ratio(trimmed, slope, found[moving])
            gaps = found[moving, None] - found
            steps = newton / (1 - newton * np.where(gaps == 0, 0, 1 / gaps).sum(axis=1))
        steps[~np.isfinite(steps)] = 0
        found[moving] -= steps
        moving[moving] = np.abs(steps) > EPS * np.abs(found[moving])
    return np.append(found, np.zeros(len(coefficients) - len(trimmed)))


def _horner(coefficients: Array | list[Decimal], point: complex) -> tuple[Decimal, Decimal]:
    x, y = Decimal(point.real), Decimal(point.imag)
    real = imaginary = Decimal(0)
    for term in coefficients:
        real, imaginary = real * x - imaginary * y + Decimal(term), real * y + imaginary * x
    return real, imaginary
