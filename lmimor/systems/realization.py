"""Changes of realization that leave the transfer function as it is."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, dense, largest_entry, scaled
from lmimor.equations.precision.doubled import Doubled, refined_solver, require_doubled_memory
from lmimor.equations.scaling import suggested_scales, tested_scales
from lmimor.equations.schur import require_dense_memory
from lmimor.errors import InputError
from lmimor.systems.system import System

# Above this order, a solve is refined only if the condition number exceeds the one below, which
# the allowances for rounding cover.
_CHEAP_ORDER = 200
ELIMINATION_GROWTH = 100


def standard_form(system: System) -> System:
    """The same model with dense matrices and E = I, in the same states."""
    if system.E is None and isinstance(system.A, np.ndarray):
        return system
    require_dense_memory(system.order)
    A, B = dense(system.A), system.B
    if system.E is not None and system.order:
        solved = solve_regular(dense(system.E), np.hstack([A, B]))
        if solved is None:
            raise InputError(
                "E is singular, so the model has algebraic equations. Eliminate them, and pass a "
                "model whose E is invertible."
            )
        A, B = solved[:, : system.order], solved[:, system.order :]
    return system.replace(A=A, B=B, E=None)


def symmetric_pencil(system: System, scales: Array) -> tuple[Array, Array] | None:
    """Dense A and E in the states x / scales, if both are symmetric. E is I if there is none."""
    if any(M is not None and (M != M.T).sum() for M in (system.A, system.E)):
        return None
    E = np.eye(system.order) if system.E is None else dense(system.E)
    return scaled(scales, dense(system.A), scales), scaled(scales, E, scales)


def solve_regular(matrix: Array, right: Array) -> Array | None:
    """matrix⁻¹ right, or None if the matrix is singular to rounding in any units.

    The result is right to rounding even if the matrix is ill-conditioned.
    """
    factored = factor_regular(matrix)
    if factored is None:
        return None
    rows, columns, factors, reciprocal = factored
    if len(matrix) <= _CHEAP_ORDER or reciprocal * ELIMINATION_GROWTH < 1:
        require_doubled_memory(len(matrix))
        return refined_solver(Doubled.of(matrix))(Doubled.of(right)).high
    return np.asarray(columns[:, None] * la.lu_solve(factors, rows[:, None] * right))


def factor_regular(matrix: Array) -> tuple[Array, Array, tuple[Array, Array], float] | None:
    """Row and column scales, the scaled LU factors and their reciprocal condition number.

    None if the matrix is singular to rounding in any units.
    """
    rows, columns, *_, info = la.lapack.dgeequb(matrix)
    if info:
        return None
    even = scaled(rows, matrix, columns)
    factors, pivots, info = la.lapack.dgetrf(even)
    if info or (reciprocal := la.lapack.dgecon(factors, la.norm(even, 1))[0]) < 8 * EPS:
        return None
    return rows, columns, (factors, pivots), reciprocal


def state_scales(system: System) -> Array:
    """Powers of two d such that rounding does little harm in the states x / d.

    The model must be in standard form. Scaling by powers of two adds no rounding error.
    """
    if system.order == 0:
        return np.ones(0)
    parts = rate_matrix(system), system.B, system.C
    scales = tested_scales(*parts, suggested_scales(*parts), system.is_discrete)
    B, C = largest_entry(system.B / scales[:, None]), largest_entry(system.C * scales)
    return (
        np.asarray(scales * 2.0 ** np.round((np.log2(B) - np.log2(C)) / 2)) if B and C else scales
    )


def rate_matrix(system: System) -> Array:
    """A, or in discrete time A - I, which is all that tells fast-sampled models apart."""
    return np.asarray(system.A - np.eye(system.order) if system.is_discrete else system.A)


def rescale(system: System, scales: Array) -> System:
    """The standard-form model in the states x / scales."""
    return system.replace(
        A=scaled(1 / scales, system.A, scales), B=system.B / scales[:, None], C=system.C * scales
    )


def well_scaled(system: System) -> System:
    """The model in standard form, with its states scaled for accuracy."""
    system = standard_form(system)
    return rescale(system, state_scales(system))


def project(system: System, left: Array, right: Array) -> System:
    """The standard-form model in the states z = left' x, where x ≈ right z."""
    return system.replace(A=left.T @ (system.A @ right), B=left.T @ system.B, C=system.C @ right)


class Basis(NamedTuple):
    """New states z = left' x of one block, with x ≈ right z."""

    left: Array
    right: Array

    def leading(self, count: int) -> "Basis":
        return Basis(self.left[:, :count], self.right[:, :count])

    def then(self, other: "Basis") -> "Basis":
        return Basis(self.left @ other.left, self.right @ other.right)
