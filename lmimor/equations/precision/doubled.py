"""Matrices in nearly twice the working precision, without error bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import EPS, Array, Matrix, largest_entry, scaled
from lmimor.equations.precision.splitting import leading, two_sum
from lmimor.resources import require_memory

_MOST_REFINEMENTS = 20


@dataclass(frozen=True)
class Doubled:
    """The unevaluated sum of `high` and a much smaller `low`. `high` is that sum, rounded."""

    high: Array
    low: Array

    @classmethod
    def of(cls, matrix: Array) -> "Doubled":
        return cls(matrix, np.zeros(matrix.shape))

    def __getitem__(self, index: Any) -> "Doubled":
        return Doubled(self.high[index], self.low[index])

    def __neg__(self) -> "Doubled":
        return Doubled(-self.high, -self.low)

    def __add__(self, other: "Doubled") -> "Doubled":
        total = _two_sum(self.high, other.high)
        return _two_sum(total.high, total.low + self.low + other.low)

    def __sub__(self, other: "Doubled") -> "Doubled":
        return self + -other

    def __matmul__(self, other: "Doubled") -> "Doubled":
        """The leading slices of the factors are so short that BLAS multiplies them exactly."""
        bits = (53 - len(other.high).bit_length()) // 2
        return _product(_slices(self, 1, bits), bits, other)


def sparse_product(matrix: Matrix) -> Callable[[Doubled], Doubled]:
    """Products with a sparse matrix, as `Doubled` forms them."""
    matrix = sp.csr_array(matrix)
    lengths = np.diff(matrix.indptr)
    bits = (53 - int(lengths.max(initial=0)).bit_length()) // 2
    largest = np.repeat(abs(matrix).max(axis=1).toarray().ravel(), lengths)
    slices = [
        sp.csr_array((part, matrix.indices, matrix.indptr), matrix.shape)
        for part in _cut(Doubled.of(matrix.data), largest, bits)
    ]
    return partial(_product, slices, bits)


def _product(slices: Sequence[Matrix], bits: int, right: Doubled) -> Doubled:
    (L1, L2, L3), (R1, R2, R3) = slices, _slices(right, 0, bits)
    rest = L1 @ R3 + L2 @ (R2 + R3) + L3 @ right.high
    return _two_sum(L1 @ R1, L1 @ R2) + _two_sum(L2 @ R1, rest)


def require_doubled_memory(order: int) -> None:
    """Refuse matrices whose slices and partial products, up to 40 copies, cannot fit."""
    require_memory(
        320.0 * order**2,
        f"Solving accurately with an ill-conditioned or singular matrix of order {order:,}",
        "Use a smaller model or a machine with more memory.",
    )


def refined_solver(matrix: Doubled) -> Callable[[Doubled], Doubled]:
    """Solves with an invertible matrix, refined until its condition number has no effect."""
    if not matrix.high.size:
        return lambda right: right
    rows, columns = la.lapack.dgeequb(matrix.high)[:2]
    even = Doubled(scaled(rows, matrix.high, columns), scaled(rows, matrix.low, columns))
    plain = partial(la.lu_solve, la.lu_factor(even.high), check_finite=False)
    return _refining(plain, even.__matmul__, rows, columns)


def refined_sparse_solver(matrix: Matrix) -> Callable[[Doubled], Doubled]:
    """The same for a sparse matrix."""
    rows = np.ldexp(1.0, -np.frexp(abs(matrix).max(axis=1).toarray().ravel())[1])
    even = scaled(rows, matrix, np.ones(len(rows)))
    columns = np.ldexp(1.0, -np.frexp(abs(even).max(axis=0).toarray().ravel())[1])
    even = scaled(rows, matrix, columns)
    return _refining(splu(sp.csc_array(even)).solve, sparse_product(even), rows, columns)


def _refining(
    plain: Callable[[Array], Array],
    times: Callable[[Doubled], Doubled],
    rows: Array,
    columns: Array,
) -> Callable[[Doubled], Doubled]:
    """From `plain` solves and accurate products with the matrix in these units."""

    def solve(right: Doubled) -> Doubled:
        right = _rows_times(rows, right)
        X, before = Doubled.of(plain(right.high)), 1.0
        for _ in range(_MOST_REFINEMENTS if np.isfinite(X.high).all() else 0):
            step = plain((right - times(X)).high)
            sizes = np.abs(X.high).max(axis=0)
            change = largest_entry(step / np.where(sizes > 0, sizes, 1))
            if not change < before:
                break
            X += Doubled.of(step)
            if change * (change / before) <= EPS**1.5:  # the size of the next step
                break
            before = change
        return _rows_times(columns, X)

    return solve


def _rows_times(powers_of_two: Array, matrix: Doubled) -> Doubled:
    return Doubled(powers_of_two[:, None] * matrix.high, powers_of_two[:, None] * matrix.low)


def _two_sum(first: Array, second: Array) -> Doubled:
    return Doubled(*two_sum(first, second))


def _slices(matrix: Doubled, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Two slices of `bits` bits, counted from the largest entry along `axis`, and the rest."""
    return _cut(matrix, np.abs(matrix.high).max(axis=axis, keepdims=True, initial=0.0), bits)


def _cut(matrix: Doubled, largest: Array, bits: int) -> tuple[Array, Array, Array]:
    top = np.frexp(largest)[1]
    first = leading(matrix.high, top, bits)
    rest = matrix.high - first
    second = leading(rest, top, 2 * bits)
    return first, second, rest - second + matrix.low
