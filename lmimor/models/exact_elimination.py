"""The algebraic equations of a stored model, of any index, eliminated in rational arithmetic.

Each step solves the algebraic equations for as many states and substitutes them, which changes
det(sE - A) only by a constant. Derivatives of the input appear on the way, so B and D are
polynomials in s. In a proper model they cancel in the end.
"""

import math
from fractions import Fraction

import numpy as np

from lmimor.arrays import Array, dense
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.systems.system import System

MOST_EXACT_STATES = 300
# Fractions grow with each step, so the work is counted too: in products of short fractions, of
# which this many take a second or two. A count, unlike a clock, refuses alike on every machine.
_MOST_WORK = 300_000
_SHORT_BITS = 500
_REMEDY = "Write it with E = [E₁₁ 0; 0 0] and A₂₂ invertible, or eliminate its algebraic equations."


def eliminated(system: System) -> tuple[Ball, Ball, Ball, Ball, Ball]:
    """Encloses E, A, B, C, D of a model with the same poles and gain, and an invertible E.

    Raises:
        CertificateError: The stored model is improper, its pencil is singular, or it is too large.
    """
    if system.order > MOST_EXACT_STATES:
        raise CertificateError(
            f"E is singular, and the model's {system.order:,} states are too many for an exact "
            f"elimination: the limit is {MOST_EXACT_STATES}. {_REMEDY}"
        )
    assert system.E is not None
    exact, inputs = _Arithmetic(), system.n_inputs
    E = _fractions(dense(system.E))
    # [A B₀ B₁ …; C D₀ D₁ …], where Bₖ and Dₖ multiply sᵏ u.
    model = _fractions(np.block([[dense(system.A), system.B], [system.C, system.D]]))
    while True:
        n = len(E)
        echelon = np.hstack([E, _fractions(np.eye(n))])
        algebraic = exact.reduce_rows(echelon, n, upwards=False) < 0
        if not algebraic.any():
            break
        constraints = exact.product(echelon[algebraic, n:], model[:n])
        fixed = exact.reduce_rows(constraints, n)
        if (fixed < 0).any():
            raise CertificateError(
                "The pencil is singular: det(sE - A) is 0 for every s, so the model has no "
                "transfer function. Remove the equations that repeat others."
            )
        E, model = E[~algebraic], np.delete(model, np.flatnonzero(algebraic), axis=0)
        model = model - exact.product(model[:, fixed], constraints)
        derivatives = exact.product(E[:, fixed], constraints)
        model = np.hstack([model, np.zeros((len(model), inputs), object)])
        model[: len(E), n + inputs :] += derivatives[:, n:]
        E, model = (np.delete(M, fixed, axis=1) for M in (E - derivatives[:, :n], model))
    # (sE - A)⁻¹ s B = E⁻¹ B + (sE - A)⁻¹ A E⁻¹ B lowers the degree by one.
    while model.shape[1] > n + inputs:
        model, highest = model[:, :-inputs], model[:, -inputs:]
        if highest[n:].any():
            raise CertificateError(
                "E is singular, and the model is improper as it is stored, if only by rounding: "
                f"its gain grows without bound. {_REMEDY}"
            )
        if highest.any():
            model[:, -inputs:] += exact.product(model[:, :n], exact.solve(E, highest[:n]))
    ball = _enclosed(model)
    return _enclosed(E), ball[:n, :n], ball[:n, n:], ball[n:, :n], ball[n:, n:]


class _Arithmetic:
    """Matrix operations on fractions, which skip zeros and stop when the work is too much."""

    def __init__(self) -> None:
        self._work = 0.0

    def product(self, left: Array, right: Array) -> Array:
        total = np.zeros((len(left), right.shape[1]), object)
        for column, row in zip(left.T, right, strict=True):
            self._add_outer(total, column, row)
        return total

    def solve(self, matrix: Array, right: Array) -> Array:
        both = np.hstack([matrix, right])
        pivots = self.reduce_rows(both, len(matrix))
        return both[np.argsort(pivots), len(matrix) :]

    def reduce_rows(self, matrix: Array, width: int, upwards: bool = True) -> Array:
        """Gauss-Jordan elimination in place, with pivots in the first `width` columns.

        Returns the pivot column of each row, or -1 if the row depends on those before it.
        """
        pivots = np.full(len(matrix), -1)
        for index, row in enumerate(matrix):
            used = np.flatnonzero(row[:width])
            if used.size:
                pivots[index] = pivot = used[np.abs(row[used]).argmax()]
                row[np.flatnonzero(row)] /= row[pivot]
                factors = -matrix[:, pivot]
                factors[index if upwards else 0 : index + 1] = 0
                self._add_outer(matrix, factors, row)
        return pivots

    def _add_outer(self, target: Array, column: Array, row: Array) -> None:
        rows, columns = np.flatnonzero(column), np.flatnonzero(row)
        if not (rows.size and columns.size):
            return
        bits = max(map(_bits, column[rows])) + max(map(_bits, row[columns]))
        self._work += rows.size * columns.size * (1 + (bits / _SHORT_BITS) ** 1.5 / 2)
        if self._work > _MOST_WORK:
            raise CertificateError(
                "E is singular, and the model has too many nonzero entries for an exact "
                f"elimination. {_REMEDY}"
            )
        target[np.ix_(rows, columns)] += np.outer(column[rows], row[columns])


def _bits(number: Fraction) -> int:
    return max(number.numerator.bit_length(), number.denominator.bit_length())


def _fractions(matrix: Array) -> Array:
    exact = np.zeros(matrix.shape, object)
    exact[matrix != 0] = [Fraction(entry) for entry in matrix[matrix != 0]]
    return exact


def _enclosed(matrix: Array) -> Ball:
    high, low, radius = np.zeros((3, *matrix.shape))
    for index in zip(*np.nonzero(matrix), strict=True):
        try:
            high[index] = float(matrix[index])
        except OverflowError:
            raise CertificateError(
                "Without its algebraic equations, the model has entries beyond the range of "
                "floats. Give it in better units."
            ) from None
        rest = matrix[index] - Fraction(high[index])
        low[index] = float(rest)
        if rest := rest - Fraction(low[index]):
            radius[index] = math.nextafter(float(abs(rest)), math.inf)
    return Ball(high, low, radius)
