"""A sparse model as operators with an invertible E, for the methods that never densify."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor import limits
from lmimor.arrays import EPS, Array, Matrix, is_sparse, scaled
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve, SparsePencil
from lmimor.errors import InputError
from lmimor.systems.system import System

# Eliminating the algebraic states takes seconds up to this many others, and this many times all.
_FEW_STATES, _QUICK_WORK = 1000, 5e7
ANY_PENCIL = 'Use method="krylov" or "irka", which take any regular pencil.'


class OperatorModel(NamedTuple):
    """E x' = A x + B u, y = C x + D u, where `pencil` is (A, E) and E is invertible."""

    pencil: PencilOperators
    B: Array
    C: Array
    D: Array
    dt: float


def is_large(system: System) -> bool:
    """Whether the model is sparse, and has too many states for dense matrices to be the default."""
    return is_sparse(system.A) and system.order > limits.LARGE_ORDER


def is_mostly_algebraic(model: object) -> bool:
    """Whether a large model is semi-explicit, and small once its algebraic states are gone."""
    if not isinstance(model, System) or model.E is None or not is_large(model):
        return False
    order = int(np.count_nonzero(abs(model.E).sum(axis=1)))
    few = order <= min(_FEW_STATES, model.order / 2, _QUICK_WORK / model.order)
    return few and is_semi_explicit(model)


def is_semi_explicit(system: System) -> bool:
    """Whether `operator_model` takes it."""
    try:
        operator_model(system)
    except InputError:
        return False
    return True


def operator_model(system: System) -> OperatorModel:
    """The model as operators; on its differential states if it is semi-explicit of index 1.

    That is, up to the order of rows and of columns, E = [E₁₁ 0; 0 0] with E₁₁ and A₂₂ invertible.
    The model is then (A₁₁ - A₁₂ A₂₂⁻¹ A₂₁, E₁₁), with B, C and D corrected in the same way.
    """
    if system.E is None or is_invertible(system.E):
        pencil = SparsePencil(system.A, system.E)
        return OperatorModel(pencil, system.B, system.C, system.D, system.dt)
    A, E = sp.csr_array(system.A), sp.csr_array(system.E)
    used_rows, used_columns = abs(E).sum(axis=1) > 0, abs(E).sum(axis=0) > 0
    size = int(used_rows.sum())
    rows, columns = (np.argsort(~used, kind="stable") for used in (used_rows, used_columns))
    A, E = A[rows][:, columns], E[rows][:, columns]
    if size != used_columns.sum() or not is_invertible(E[:size, :size]):
        raise InputError(
            f"E is singular, and remains so without its {system.order - size} zero rows and "
            f"{system.order - used_columns.sum()} zero columns, so this sparse model is not "
            f"semi-explicit. {ANY_PENCIL}"
        )
    if not is_invertible(A[size:, size:]):
        raise InputError(
            f"E is singular, and the {system.order - size} algebraic equations do not determine "
            "the algebraic states: the index of this sparse model is above 1, or its pencil is "
            f"singular. {ANY_PENCIL}"
        )
    reduced = _IndexOnePencil(A, E, size)
    B, C = system.B[rows], system.C[:, columns]
    driven, seen = reduced.algebraic(B[size:], False), reduced.algebraic(C[:, size:].T, True)
    return OperatorModel(
        reduced,
        B[:size] - A[:size, size:] @ driven,
        C[:, :size] - (A[size:, :size].T @ seen).T,
        system.D - C[:, size:] @ driven,
        system.dt,
    )


def is_invertible(matrix: Matrix) -> bool:
    """Whether a square matrix is invertible beyond rounding, with its rows and columns scaled."""
    matrix = sp.csr_array(matrix)
    size = matrix.shape[0]
    margin = 2 * np.abs(matrix.diagonal()) / (1 + 1e-8)
    if any(np.all(margin > abs(matrix).sum(axis=axis)) for axis in (0, 1)):
        return True
    if not all(abs(matrix).sum(axis=axis).all() for axis in (0, 1)):
        return False
    matrix = scaled(1 / abs(matrix).max(axis=1).toarray().ravel(), matrix, np.ones(size))
    matrix = scaled(np.ones(size), matrix, 1 / abs(matrix).max(axis=0).toarray().ravel())
    try:
        solve = SparsePencil(matrix).factor(1, 0)
    except SingularPencilError:
        return False
    # Inverse iteration finds a singular value at the level of rounding at once.
    vector = np.random.default_rng(0).standard_normal((size, 1))
    with np.errstate(all="ignore"):
        for transpose in (False, True, False):
            vector = solve(vector / np.linalg.norm(vector), transpose)
        return bool(np.linalg.norm(vector) * 64 * EPS < 1)


class _IndexOnePencil(PencilOperators):
    """(A₁₁ - A₁₂ A₂₂⁻¹ A₂₁, E₁₁), whose first matrix would be dense and is never formed."""

    def __init__(self, A: Matrix, E: Matrix, order: int) -> None:
        self._whole = SparsePencil(A, E)
        self._leading = SparsePencil(A[:order, :order], E[:order, :order])
        self._A12, self._A21 = A[:order, order:], A[order:, :order]
        self._trailing = SparsePencil(A[order:, order:])
        self._solve: Solve | None = None
        self.order, self.is_symmetric = order, self._whole.is_symmetric

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solve": None}  # a sparse factorization cannot be pickled

    def algebraic(self, X: Array, transpose: bool) -> Array:
        """A₂₂⁻¹ X."""
        if self._solve is None:
            self._solve = self._trailing.factor(1, 0)
        return self._solve(X, transpose)

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        product = self._leading.apply(a, e, X, transpose)
        if not a:
            return product
        outer, inner = (self._A21.T, self._A12.T) if transpose else (self._A12, self._A21)
        return np.asarray(product - a * (outer @ self.algebraic(inner @ X, transpose)))

    def factor(self, a: complex, e: complex) -> Solve:
        if not a:
            return self._leading.factor(a, e)
        whole, extra = self._whole.factor(a, e), self._trailing.order

        def solve(X: Array, transpose: bool = False) -> Array:
            padded = np.concatenate([X, np.zeros((extra, *X.shape[1:]))])
            return whole(padded, transpose)[: self.order]

        return solve
