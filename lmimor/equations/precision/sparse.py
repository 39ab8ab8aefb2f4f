"""Norms, products and definiteness of large matrices, with every rounding error bounded.

The assumptions are those of `balls`, and that SuperLU is Gaussian elimination, with its
sums in any order. Errors are kept column by column, since balls of this size would fill the memory.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import EPS, Array, Matrix
from lmimor.equations.precision.balls import Ball
from lmimor.equations.precision.splitting import leading
from lmimor.equations.sparse import structure
from lmimor.errors import SolverError
from lmimor.resources import require_memory

# Exceeds the relative rounding of any sum of up to 2³¹ nonnegative terms, and of a formula in them.
ROOM = 1 + 2.0**-20
# Exceeds all that underflow can take from a norm. Its square is still a normal number.
_UNDERFLOW = 2.0**-490
_ROWS = 2**13
# The copies of the factors that the test of definiteness works on.
_FACTOR_COPIES = 2


class Columns(NamedTuple):
    """A matrix whose columns lie within `errors` of those of `value`, in the 2-norm."""

    value: Array
    errors: Array


def column_norms(X: Array) -> Array:
    """At least the 2-norm of each column."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", X, X)) * ROOM + _UNDERFLOW)


def length(x: Array) -> float:
    """At least the 2-norm of a vector, or the Frobenius norm of a matrix."""
    return float(column_norms(x.reshape(-1, 1))[0])


def norm_above(M: Matrix) -> float:
    """At least the 2-norm of |M|."""
    rows, columns = (np.max(abs(M).sum(axis=axis), initial=0.0) for axis in (1, 0))
    return float(np.sqrt(rows) * np.sqrt(columns) * ROOM + _UNDERFLOW)


def sparse_product(M: Matrix, X: Array) -> Columns:
    """M X for compressed rows. The leading bits multiply exactly, so cancellation costs little."""
    counts = np.diff(M.indptr)
    terms = int(counts.max(initial=1))
    bits = (52 - terms.bit_length()) // 2
    head, tail = M.copy(), M.copy()
    head.data = _leading(M.data, np.repeat(abs(M).max(axis=1).toarray().ravel(), counts), bits)
    tail.data = M.data - head.data
    part = _leading(X, _largest(X), bits)
    value = head @ part
    rest = np.subtract(X, part, out=part)
    small = head @ rest
    small += tail @ X
    value += small
    inexact = norm_above(head) * column_norms(rest) + norm_above(tail) * column_norms(X)
    return Columns(value, (EPS * column_norms(value) + (terms + 2) * EPS * inexact) + _UNDERFLOW)


def inner_products(V: Array, W: Columns) -> Ball:
    """V'W, in the same way."""
    total = Ball.zeros(V.shape[1], W.value.shape[1])
    bits = (52 - _ROWS.bit_length()) // 2
    for start in range(0, len(V), _ROWS):
        L, R = V[start : start + _ROWS], W.value[start : start + _ROWS]
        L1, R1 = _leading(L, _largest(L), bits), _leading(R, _largest(R), bits)
        L2, R2 = L - L1, R - R1
        inexact = np.outer(column_norms(L1), column_norms(R2))
        inexact += np.outer(column_norms(L2), column_norms(R))
        total += Ball(L1.T @ R1, L1.T @ R2 + L2.T @ R, (_ROWS + 2) * EPS * inexact + _UNDERFLOW)
    radius = (total.radius + np.outer(column_norms(V), W.errors)) * ROOM
    return Ball(total.high, total.low, radius)


def minus_product(X: Columns, Y: Columns, H: Ball) -> Columns:
    """X - Y H, for a small H."""
    value = Y.value @ H.high
    np.subtract(X.value, value, out=value)
    doubt = np.abs(H.low) + H.radius + (len(H.high) + 2) * EPS * np.abs(H.high)
    errors = X.errors + Y.errors @ H.magnitude() + column_norms(Y.value) @ doubt
    return Columns(value, (errors + EPS * column_norms(value)) * ROOM + _UNDERFLOW)


def exact(X: Array) -> Columns:
    return Columns(X, np.zeros(X.shape[1]))


def symmetric_factors(M: Matrix) -> Any:
    """SuperLU's factors with pivots on the diagonal, or None if it meets a zero there."""

    def factor(matrix: Matrix) -> Any:
        options = {"SymmetricMode": True, "Equil": False}
        return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, 1, 4, options)

    def require_room(entries: float) -> None:
        what = f"A checked sparse factorization of order {M.shape[0]:,}"
        require_memory(structure.ENTRY_BYTES * entries, what, "Use a machine with more memory.")

    if not np.all(M.diagonal() > 0):
        return None
    require_room(structure.estimated_fill(M != 0, lambda piece: factor(piece).nnz))
    try:
        lu = factor(M)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise SolverError(f"The sparse factorization failed: {error}") from None
        return None
    require_room(_FACTOR_COPIES * lu.nnz)
    return lu if np.array_equal(lu.perm_r, lu.perm_c) else None


@dataclass(frozen=True)
class Definite:
    """A sparse symmetric S that is proven to have no eigenvalue below `least` > 0."""

    S: Matrix
    least: float
    _lu: Any

    @classmethod
    def proven(cls, S: Matrix, shift: float) -> "Definite | None":
        """By one factorization of S - shift I. None if that does not show it.

        Elimination gives L U = S - shift I + F with |F| ≤ c EPS |L| |U|, for c terms in a sum
        (Higham, "Accuracy and stability of numerical algorithms", Theorem 9.3). With D the diagonal
        of U, L U = L D L' + L (U - D L'). The first term is positive definite if D is.
        """
        shifted = S - shift * sp.eye_array(S.shape[0], format="csr")
        if (lu := symmetric_factors(shifted)) is None:
            return None
        L, U = sp.csc_array(lu.L), sp.csr_array(lu.U)
        pivots = U.diagonal()
        if not np.all(pivots > _UNDERFLOW):
            return None
        terms = int(np.bincount(L.indices).max())
        mirror = L.T.copy()
        mirror.data *= np.repeat(pivots, np.diff(L.indptr))
        gap = U - mirror
        del mirror
        L, U, gap, ones = _modulus(L), _modulus(U), _modulus(gap), np.ones(len(pivots))
        rounding, sums = (terms + 6) * EPS, L.T @ ones
        rows = L @ (2 * (gap @ ones) + rounding * (U @ ones) + _UNDERFLOW)
        columns = 2 * (gap.T @ sums) + rounding * (U.T @ sums) + _UNDERFLOW * sums.sum()
        error = np.sqrt(rows.max()) * np.sqrt(columns.max()) + EPS * norm_above(shifted)
        least = float(shift - error * ROOM**2) / ROOM
        return cls(S, least, lu) if least > _UNDERFLOW else None

    def solve(self, Q: Array) -> Array:
        """About (S - least I)⁻¹ Q."""
        return np.asarray(self._lu.solve(Q))

    def inverse_norm(self, Q: Array) -> float:
        """At least ‖S^-½ Q‖, and close to it if Q' S⁻¹ Q is nearly diagonal.

        With M = S - least I ≥ 0, any Z and N = Q - M Z, it is at most ‖M^½ Z‖ + ‖N‖ / √least,
        where Z' M Z = Z'Q - Z'N.
        """
        Z = np.ascontiguousarray(self.solve(Q))
        size, given = length(Z), length(Q)
        terms = int(np.diff(self.S.indptr).max())
        rounding = (terms + 4) * EPS * (given + (norm_above(self.S) + self.least) * size)
        miss = length(Q - self.S @ Z + self.least * Z) + rounding
        energy = norm_above(Z.T @ Q) + size * ((len(Q) + 2) * EPS * given + miss)
        return float(np.sqrt(energy) + miss / np.sqrt(self.least)) * ROOM


def dominance(S: Matrix) -> float:
    """At most the least eigenvalue of a symmetric S, by Gershgorin's discs."""
    return float(np.min(2 * S.diagonal() - abs(S).sum(axis=1) * ROOM**2))


def _largest(X: Array) -> Array:
    return np.asarray(np.maximum(X.max(axis=0), -X.min(axis=0)))


def _leading(X: Array, largest: Array, bits: int) -> Array:
    """The leading slice, in units so coarse that no product of two underflows."""
    return leading(X, np.maximum(np.frexp(largest)[1], -400), bits)


def _modulus(M: Matrix) -> Matrix:
    """`abs` would sort the indices first."""
    return type(M)((np.abs(M.data), M.indices, M.indptr), shape=M.shape)
