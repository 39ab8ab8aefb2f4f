"""The matrix operations of the sign and Smith iterations, and their dense implementation."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.errors import SolverError


class Operand(Protocol):
    """A real square matrix in any storage. Thin blocks are NumPy arrays. Nothing is overwritten."""

    @property
    def order(self) -> int: ...

    def inverted(self) -> tuple[Self, float]:
        """The inverse and log |det| of this matrix; a `SolverError` if it is singular."""

    def combined(self, weight: float, other: Self, other_weight: float) -> Self:
        """weight · self + other_weight · other."""

    def squared(self) -> Self:
        """Only the Smith iteration needs this."""

    def norm(self) -> float:
        """The Frobenius norm."""

    def times(self, block: Array) -> Array: ...

    def transposed_times(self, block: Array) -> Array: ...


@dataclass(frozen=True)
class DenseOperand:
    matrix: Array

    @property
    def order(self) -> int:
        return len(self.matrix)

    def inverted(self) -> tuple["DenseOperand", float]:
        # The transpose is in LAPACK's layout already.
        factors, pivots, singular = la.lapack.dgetrf(self.matrix.T)
        if singular:
            raise SolverError(
                "The sign iteration met a singular matrix: an eigenvalue lies on the imaginary "
                "axis, where the sign is not defined. Shift the matrix."
            )
        log_determinant = float(np.log(np.abs(np.diagonal(factors))).sum())
        inverse, _ = la.lapack.dgetri(factors, pivots, lwork=128 * self.order, overwrite_lu=True)
        return DenseOperand(inverse.T), log_determinant

    def combined(self, weight: float, other: "DenseOperand", other_weight: float) -> "DenseOperand":
        total = la.blas.daxpy(other.matrix.ravel(), (weight * self.matrix).ravel(), a=other_weight)
        return DenseOperand(total.reshape(self.matrix.shape))

    def squared(self) -> "DenseOperand":
        # Transposed twice, so that the result is stored by rows like the matrix.
        return DenseOperand(multiplied(self.matrix.T, self.matrix.T).T)

    def norm(self) -> float:
        return frobenius_norm(self.matrix)

    def times(self, block: Array) -> Array:
        return multiplied(self.matrix, block)

    def transposed_times(self, block: Array) -> Array:
        return multiplied(self.matrix.T, block)


def multiplied(X: Array, Y: Array) -> Array:
    """X @ Y by SciPy's BLAS, whose threads do the factorizations too. NumPy's would contend."""
    if not (X.size and Y.size):
        return np.asarray(X @ Y)
    (X, flip_x), (Y, flip_y) = ((M, 0) if M.flags.f_contiguous else (M.T, 1) for M in (X, Y))
    return np.asarray(la.blas.dgemm(1.0, X, Y, trans_a=flip_x, trans_b=flip_y))


def frobenius_norm(matrix: Array) -> float:
    """By BLAS, which does not overflow on the squares."""
    return float(la.norm(matrix.ravel(order="K"), check_finite=False))


def spectral_norm(A: Operand) -> float:
    """An estimate from below, by a few steps of the power method."""
    block, size = np.random.default_rng(0).standard_normal((A.order, 1)), 1.0
    for product in 3 * (A.times, A.transposed_times):
        block = product(block / frobenius_norm(block))
        size = frobenius_norm(block)
    return size


def triangular_factor(matrix: Array) -> Array:
    """The R of a real, non-empty matrix = QR, by LAPACK's recursive form, which is the faster."""
    reflected, *_ = la.lapack.dgeqrt(min(*matrix.shape, 64), matrix)
    return np.asarray(np.triu(reflected[: matrix.shape[1]]))
