"""Matrix ball arithmetic: each result encloses the exact result for all members of its operands.

It assumes IEEE double precision with rounding to nearest, and a BLAS that forms each entry of a
product as a sum of products, in any order. One operation then errs by at most EPS / 2 of its
result, plus `_TINY` if it underflows. An overflow leaves an infinity or NaN, which proves nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.precision.splitting import leading, two_sum

_TINY = 2.0**-1018
# Exceeds all that can underflow in a product or Cholesky factorization of entries below 2.
_UNDERFLOW = 2.0**-700
_EXPONENT_OF_ZERO = -10_000


@dataclass(frozen=True)
class Ball:
    """All matrices M with |M - (high + low)| ≤ radius in each entry."""

    high: Array
    low: Array
    radius: Array

    @classmethod
    def of(cls, matrix: Array) -> "Ball":
        """Exactly this matrix of floats."""
        return cls(np.asarray(matrix, float), np.zeros(matrix.shape), np.zeros(matrix.shape))

    @classmethod
    def zeros(cls, rows: int, columns: int) -> "Ball":
        return cls.of(np.zeros((rows, columns)))

    @classmethod
    def block(cls, rows: Sequence[Sequence["Ball"]]) -> "Ball":
        def joined(part: str) -> Array:
            lines = [np.concatenate([getattr(ball, part) for ball in row], 1) for row in rows]
            return np.concatenate(lines) if len(lines) > 1 else lines[0]

        return cls(joined("high"), joined("low"), joined("radius"))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def T(self) -> "Ball":
        return Ball(self.high.T, self.low.T, self.radius.T)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.high[index], self.low[index], self.radius[index])

    def equals(self, matrix: Array) -> bool:
        """Whether that matrix is the only member."""
        return np.array_equal(self.high, matrix) and not (self.low.any() or self.radius.any())

    @np.errstate(all="ignore")
    def magnitude(self) -> Array:
        """At least the modulus of each entry of each member."""
        return _above(np.abs(self.high) + np.abs(self.low) + self.radius, 2)

    @np.errstate(all="ignore")
    def scaled(self, exponents: Array | int) -> "Ball":
        """Each entry times 2 to the power of its exponent, which is exact unless it underflows."""
        high, low, radius = (np.ldexp(M, exponents) for M in (self.high, self.low, self.radius))
        return Ball(high, low, _above(radius, 1))

    def __neg__(self) -> "Ball":
        return Ball(-self.high, -self.low, self.radius)

    @np.errstate(all="ignore")
    def __add__(self, other: "Ball") -> "Ball":
        high, carry = two_sum(self.high, other.high)
        lows = self.low + other.low
        low = carry + lows
        radius = self.radius + other.radius + EPS * (np.abs(lows) + np.abs(low))
        return Ball(*two_sum(high, low), _above(radius, 4))

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    @np.errstate(all="ignore")
    def __matmul__(self, other: "Ball") -> "Ball":
        """By Ozaki's scheme: the leading slices are so short that BLAS multiplies them exactly."""
        inner = self.shape[1]
        if not (self.high.size and other.high.size):
            return Ball.zeros(self.shape[0], other.shape[1])
        # Powers of two even out the inner dimension, and bring all entries below 1.
        left, right = _exponents(self), _exponents(other)
        shift = (right.max(axis=1) - left.max(axis=0)) // 2
        rows = (left + shift).max(axis=1, keepdims=True)
        columns = (right - shift[:, None]).max(axis=0, keepdims=True)
        bits = (52 - inner.bit_length()) // 2
        (L1, L2, L3), (L, _, _, L4), left_radius = _slices(self, shift - rows, bits)
        (R1, R2, R3), rests, right_radius = _slices(other, -shift[:, None] - columns, bits)

        # In units of its last bit, each of these sums is an integer below 2 inner 4^bits ≤ 2^53.
        high, carry = two_sum(L1 @ R1, L1 @ R2 + L2 @ R1)
        high, more = two_sum(high, L1 @ R3 + L2 @ R2 + L3 @ R1)
        rest = L1 @ rests[3] + L2 @ rests[2] + L3 @ rests[1] + L4 @ rests[0]
        carry += more
        low = carry + rest

        # Each term of `rest` has been rounded at most inner + 5 times.
        rounding = (inner + 5) * EPS
        L, L2, L3, L4, *rests = map(np.abs, (L, L2, L3, L4, *rests))
        radius = np.maximum(L, np.abs(L1)) @ (rounding * rests[3] + right_radius)
        radius += (rounding * L4 + left_radius) @ (rests[0] + right_radius)
        radius += rounding * (L2 @ rests[2] + L3 @ rests[1]) + EPS * (np.abs(carry) + np.abs(low))
        radius = _above(radius + _UNDERFLOW, inner + 10)
        return Ball(*two_sum(high, low), radius).scaled(rows + columns)

    @np.errstate(all="ignore")
    def solve(self, right: "Ball") -> "Ball | None":
        """Encloses M⁻¹ right, and proves each member M invertible. None if it cannot."""
        if not self.high.size:
            return right
        rows, columns = equilibrating_exponents(self.high)
        matrix, right = self.scaled(rows[:, None] + columns), right.scaled(rows[:, None])
        identity = Ball.of(np.eye(self.shape[0]))
        for _ in range(2):  # a second inverse serves condition numbers beyond 1 / EPS
            try:
                inverse = Ball.of(np.linalg.inv(matrix.high))
            except np.linalg.LinAlgError:
                return None
            matrix, right = inverse @ matrix, inverse @ right
            gap = identity - matrix
            if gap.magnitude().sum(axis=1).max() < 1e-12:
                break
        # X = right + gap X. So the error Y of this guess solves Y = residual + gap Y.
        guess = right + gap @ right
        guess = Ball(guess.high, guess.low, np.zeros(guess.shape))
        residual, contraction = (right - matrix @ guess).magnitude(), gap.magnitude()
        # A column of ones makes the test below prove invertibility even if `right` has no columns.
        radius = residual = np.hstack([residual, np.ones((len(residual), 1))])
        for _ in range(8):
            trial = 2 * radius
            radius = _above(residual + contraction @ trial, len(trial) + 1)
            if (radius < trial).all():  # the spectral radius of |gap| is below 1, and |Y| ≤ radius
                return Ball(guess.high, guess.low, radius[:, :-1]).scaled(columns[:, None])
        return None

    @np.errstate(all="ignore")
    def is_positive_definite(self) -> bool:
        """True only if every symmetric member is positive definite.

        If Cholesky's method runs through on H in floating point, then no eigenvalue of H is below
        -(n + 2) EPS trace(H), underflow apart. So it is run with the diagonal lowered by that and
        by the radius. Reference: Rump, "Verification of positive definiteness" (2006).
        """
        size = self.shape[0]
        if not size:
            return True
        halves = np.frexp(np.diagonal(self.high))[1] // 2
        ball = self.scaled(-halves[:, None] - halves)  # the diagonal now lies between 1/2 and 2
        spread = np.tril(np.abs(ball.low) + ball.radius)
        norm = (spread.sum(axis=0) + spread.sum(axis=1)).max()
        # Two more EPS pay for rounding the subtraction.
        rounding = (size + 4) * EPS * np.abs(np.diagonal(ball.high)).sum()
        lowered = ball.high - _above(norm + rounding + _UNDERFLOW, size + 6) * np.eye(size)
        if not np.isfinite(lowered).all():
            return False
        factor, failed = la.lapack.dpotrf(lowered, lower=1)
        return not failed and bool(np.isfinite(factor).all())


def equilibrating_exponents(matrix: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and columns that bring the largest entry of each near 1."""
    rows = -np.frexp(np.abs(matrix).max(axis=1, initial=0.0))[1]
    even = np.abs(np.ldexp(matrix, rows[:, None]))
    return rows, -np.frexp(even.max(axis=0, initial=0.0))[1]


def _above(computed: Array, roundings: int) -> Array:
    """At least the exact value of a sum of nonnegative terms, each rounded so many times."""
    return computed * (1 + (roundings + 2) * EPS) + (roundings + 2) * _TINY


def _exponents(ball: Ball) -> Array:
    """For each entry an e such that its high part, low part and radius are all below 2^e."""
    sizes = np.abs(ball.high) + np.abs(ball.low) + ball.radius
    exponents: Array = np.frexp(sizes)[1]
    exponents[sizes == 0] = _EXPONENT_OF_ZERO
    exponents[~np.isfinite(sizes)] = -_EXPONENT_OF_ZERO  # the result then overflows too
    return exponents


def _slices(ball: Ball, exponents: Array, bits: int) -> tuple[list[Array], list[Array], Array]:
    """Three slices of `bits` bits of the scaled ball, its rests, and its radius.

    Rest k is the midpoint without its first k slices, rounded once.
    """
    high, low, radius = (np.ldexp(M, exponents) for M in (ball.high, ball.low, ball.radius))
    slices, rests = [], [high + low]
    for count in (1, 2, 3):
        slices.append(leading(high, 0, count * bits))
        high = high - slices[-1]
        rests.append(high + low)
    return slices, rests, radius + _UNDERFLOW  # BLAS is slow on numbers near underflow
