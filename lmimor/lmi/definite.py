"""Tests of strict definiteness that rounding cannot pass by accident."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import EPS, Matrix, is_sparse, largest_entry, scaled, symmetric_part
from lmimor.lmi.inequality import Inequality, Unknowns


def holds_strictly(inequality: Inequality, values: Unknowns) -> bool:
    """Whether M and every unknown are positive definite by more than rounding can explain."""
    return is_definite(inequality.evaluate(values), inequality.magnitude(values)) and all(
        is_definite(symmetric_part(X), symmetric_part(abs(X))) for X in values.values()
    )


def is_definite(M: Matrix, magnitude: Matrix) -> bool:
    """Whether M + Δ is positive definite for every Δ that rounding may have hidden.

    Each entry of M is a sum of products whose absolute values add up to that entry of `magnitude`.
    With k terms in a row, forming and factoring M errs by at most about k·eps·magnitude, and a
    diagonal of row sums dominates any such Δ. Scaling first makes the test free of units.
    """
    if M.ndim > 2:
        return all(map(is_definite, M, magnitude))
    diagonal = magnitude.diagonal()
    if not (np.all(diagonal > 0) and np.isfinite(largest_entry(magnitude))):
        return False
    unit = 1 / np.sqrt(diagonal)
    terms = (magnitude != 0).sum(axis=1).max(initial=0)
    rounding = 2 * (terms + 4) * EPS * unit * (magnitude @ unit)
    shift = sp.diags_array(rounding) if is_sparse(M) else np.diag(rounding)
    return has_cholesky(scaled(unit, M, unit) - shift)


def has_cholesky(M: Matrix) -> bool:
    """Whether the symmetric M has positive pivots throughout."""
    if not is_sparse(M):
        return len(M) == 0 or bool(np.isfinite(M).all() and la.lapack.dpotrf(M)[1] == 0)
    if not np.isfinite(largest_entry(M)):
        return False
    try:
        # Without row exchanges, the LU factorization of a symmetric matrix is its LDL'.
        lu = splu(
            sp.csc_array(M), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and np.all(lu.U.diagonal() > 0))
