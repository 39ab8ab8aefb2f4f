"""A large pair (A, E), known only by products and by solves with combinations of the two."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from lmimor.arrays import Array, Matrix, scaled
from lmimor.equations.sparse import structure
from lmimor.errors import SolverError
from lmimor.resources import require_memory

# solve(X, transpose) for a block X, real or complex. The transpose is never conjugated.
Solve: TypeAlias = Callable[[Array, bool], Array]


class SingularPencilError(SolverError):
    """A combination of A and E is singular: the shift is a pole, or the pencil is not regular."""


class PencilOperators(ABC):
    """The operators of E x' = A x + B u. Each method takes and returns blocks of columns."""

    order: int
    is_symmetric: bool

    @abstractmethod
    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        """(a A + e E) X."""

    @abstractmethod
    def factor(self, a: complex, e: complex) -> Solve:
        """One factorization of a A + e E, for any number of solves with it or its transpose."""

    def equilibrated(self) -> tuple["PencilOperators", Array, Array]:
        """(L A R, L E R) in units that suit norms, and the diagonals of L and R."""
        return self, np.ones(self.order), np.ones(self.order)

    def cayley(self) -> "PencilOperators":
        """(A - E, A + E): with √2 B, its continuous Gramians are this pencil's discrete ones."""
        return _CayleyPencil(self)


class SparsePencil(PencilOperators):
    """Two sparse matrices. E is the identity if None, and may be singular."""

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self.order = A.shape[0]
        self.A: Matrix = sp.csr_array(A)
        self.E: Matrix = sp.eye_array(self.order, format="csr") if E is None else sp.csr_array(E)
        self.is_symmetric = structure.is_symmetric(self.A) and structure.is_symmetric(self.E)

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        terms = [self._product(M, c, X, transpose) for c, M in ((a, self.A), (e, self.E)) if c]
        return sum(terms[1:], terms[0]) if terms else np.zeros(X.shape)

    def _product(self, M: Matrix, c: complex, X: Array, transpose: bool) -> Array:
        product = (M.T if transpose and not self.is_symmetric else M) @ X
        return np.asarray(product if c == 1 else product * c)

    def factor(self, a: complex, e: complex) -> Solve:
        if np.imag(a) == np.imag(e) == 0:
            a, e = float(np.real(a)), float(np.real(e))
        matrix: Matrix = sp.csc_array(a * self.A + e * self.E)
        is_real = not np.iscomplexobj(matrix.data)
        singular = f"({a:.6g}) A + ({e:.6g}) E is singular."
        if _is_structurally_singular(matrix):
            raise SingularPencilError(singular)
        require_memory(
            self._fill * structure.ENTRY_BYTES * (1 if is_real else 2),
            f"A sparse factorization of order {self.order}",
            "Use a coarser model, or a machine with more memory.",
        )
        try:
            lu = self._lu(matrix)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise SolverError(f"The sparse factorization failed: {error}") from None
            raise SingularPencilError(singular) from None

        # Not recursive: a closure that names itself keeps the factors until a garbage collection.
        def solve(X: Array, transpose: bool = False) -> Array:
            side = "T" if transpose or self.is_symmetric else "N"  # the faster, where both serve
            if is_real and np.iscomplexobj(X):
                return np.asarray(lu.solve(X.real, side) + 1j * lu.solve(X.imag, side))
            return np.asarray(lu.solve(np.asarray(X, float if is_real else complex), side))

        return solve

    def equilibrated(self) -> tuple[PencilOperators, Array, Array]:
        sides = structure.equilibration(self.A, self.E, self.is_symmetric)
        if sides is None:
            return super().equilibrated()
        left, right = sides
        return SparsePencil(scaled(left, self.A, right), scaled(left, self.E, right)), left, right

    def _lu(self, matrix: Matrix) -> Matrix:
        matrix = sp.csc_array(matrix)
        if not self._suits_diagonal_pivots:
            return splu(matrix)
        # In this mode, relaxed supernodes can pad the factors with ten times their entries.
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=4, options=options)

    @cached_property
    def _fill(self) -> float:
        pattern = (abs(self.A) + abs(self.E)) != 0
        return structure.estimated_fill(pattern, lambda piece: self._lu(piece).nnz)

    @cached_property
    def _suits_diagonal_pivots(self) -> bool:
        """With a symmetric pattern and a full diagonal, a symmetric ordering halves the fill."""
        pattern = (abs(self.A) + abs(self.E)) != 0
        return bool(
            np.all(self.A.diagonal() != 0) and (pattern != pattern.T).nnz <= pattern.nnz / 5
        )


def _is_structurally_singular(matrix: Matrix) -> bool:
    """Whether the zeros alone make it singular. SuperLU can then fail in any way, or not at all."""
    if matrix.diagonal().all():
        return False
    pattern: Matrix = sp.csr_array(matrix != 0)
    pattern.indices, pattern.indptr = (
        X.astype(np.int32) for X in (pattern.indices, pattern.indptr)
    )
    return bool(structural_rank(pattern) < matrix.shape[0])


class _CayleyPencil(PencilOperators):
    def __init__(self, discrete: PencilOperators) -> None:
        self._discrete = discrete
        self.order, self.is_symmetric = discrete.order, discrete.is_symmetric

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        return self._discrete.apply(a + e, e - a, X, transpose)

    def factor(self, a: complex, e: complex) -> Solve:
        return self._discrete.factor(a + e, e - a)
