"""Gramian factors by either route, and the choice between the two."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from lmimor import limits
from lmimor.arrays import EPS, Array
from lmimor.equations import inputs
from lmimor.equations.hammarling import hammarling_factor
from lmimor.equations.iterations import SCALINGS, IteratedFactors, iterated_factors
from lmimor.equations.operands import DenseOperand
from lmimor.equations.schur import SchurForm, balance_matrix, decoupled_parts, require_dense_memory
from lmimor.equations.symmetric import symmetric_factors
from lmimor.errors import SolverError
from lmimor.resources import blas_threads
from lmimor.validation import choice

ROUTES = ("auto", "hammarling", "sign")
# The backward error that the rounding part of a bound allows for.
_LARGEST_RESIDUAL = 32 * EPS
# A margin below this is too near rounding to vouch for stability.
_CLEAR_MARGIN = 1e3 * EPS


def gramian_factors(
    A: Any, B: Any, C: Any, *, discrete: bool = False, method: str = "auto", scaling: str = "norm"
) -> tuple[Array, Array]:
    """Lp and Lq such that P = Lp Lp' and Q = Lq Lq' are the Gramians of a stable (A, B, C).

    They solve AP + PA' + BB' = 0 and A'Q + QA + C'C = 0, or with `discrete`, APA' - P + BB' = 0
    and A'QA - Q + C'C = 0. Neither Gramian is formed, so small eigenvalues keep their digits.

    Args:
        method: "hammarling" gives square factors from the Schur form. "sign" gives factors with
            as many columns as their numerical rank, by the sign iteration, or the squared Smith
            iteration if `discrete`. "auto" tries "sign" where it is likely to be faster.
        scaling: Of the sign iteration: "norm", "frobenius" or "determinant".

    Raises:
        UnstableError: if A is not stable.
        SolverError: if "sign" does not converge, or leaves a residual above rounding.

    Reference: Hammarling (1982); Benner and Quintana-Ortí, Algorithm 1.
    """
    A = inputs.square("A", A)
    B, C = inputs.matrix("B", B, rows=len(A)), inputs.matrix("C", C, columns=len(A))
    method = choice("method", method, ROUTES)
    scaling = choice("scaling", scaling, SCALINGS)
    A, scales = balance_matrix(A)
    B, C = B / scales[:, None], C * scales

    @cache
    def stable_form() -> SchurForm:
        # The iterations do not resolve a pole far below the norm of A, even a decoupled one.
        schur = replace(SchurForm.of(A), loops=None)
        schur.require_stable(discrete, "A", "Only a stable matrix has Gramians.")
        return schur

    with blas_threads(len(A)):
        found = try_iteration(A, B, C, discrete, method, stable_form, scaling)
        if found is None:
            Lp = hammarling_factor(stable_form(), B, discrete)
            Lq = hammarling_factor(stable_form().transposed(), C.T, discrete)
        else:
            Lp, Lq = found.Lp, found.Lq
    return Lp * scales[:, None], Lq / scales[:, None]


def try_iteration(
    A: Array,
    B: Array,
    C: Array,
    discrete: bool,
    route: str,
    require_stable: Callable[[], object],
    scaling: str = "norm",
    *,
    pencil: tuple[Array, Array] | None = None,
) -> IteratedFactors | None:
    """Iterated factors with a checked residual, or None if `route` leads to Hammarling's method.

    `require_stable` consults the Schur form. It is called only if the iteration leaves a doubt.
    `pencil` is a symmetric (K, E) with A = E⁻¹K, which "auto" takes as a shortcut.
    """
    order, automatic = len(A), route == "auto"
    if route == "hammarling" or order == 0 or (automatic and not _may_be_thin(A, B, C)):
        return None
    require_dense_memory(order)
    limit = order / 2 if automatic else np.inf
    try:
        found = None
        if automatic and pencil is not None and not discrete:
            found = symmetric_factors(A, B, C, *pencil, most_columns=limit)
        if found is None or not found.residual <= _LARGEST_RESIDUAL:
            if automatic and np.array_equal(A, A.T):  # its Schur form is cheap
                return None
            found = iterated_factors(DenseOperand(A), B, C, discrete, scaling, most_columns=limit)
        if not found.residual <= _LARGEST_RESIDUAL:
            raise SolverError(
                f"The iteration for the Gramians left a relative residual of {found.residual:.2g}, "
                "which is above rounding."
            )
    except SolverError as error:
        if automatic:
            return None
        require_stable()
        raise SolverError(f'{error} Choose "hammarling" in place of "sign".') from None
    if not found.margin > _CLEAR_MARGIN:
        require_stable()
    return found


def _may_be_thin(A: Array, B: Array, C: Array) -> bool:
    """Whether the factors may well be thin, and A does not fall into small parts."""
    order = len(A)
    if order < limits.ITERATED_ORDER or max(B.shape[1], len(C)) > order / 40:
        return False
    return max(map(len, decoupled_parts(A))) > order / 2
