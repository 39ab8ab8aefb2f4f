"""Thin Gramian factors of E⁻¹A for symmetric A < 0 and E > 0, as in heat conduction.

In modal coordinates a Gramian is BB' times the Cauchy matrix -1 / (λᵢ + λⱼ), entry by entry. That
matrix has low rank, and a Cholesky factor in closed form which involves no cancellation.
"""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.iterations import (
    RANK_TOLERANCE,
    IteratedFactors,
    NotStableError,
    compress,
    factor_residual,
)
from lmimor.equations.operands import DenseOperand, frobenius_norm

_PROBES = 4


def symmetric_factors(
    standard: Array, B: Array, C: Array, A: Array, E: Array, most_columns: float
) -> IteratedFactors | None:
    """The factors for (`standard` = E⁻¹A, B, C), or None if E is not definite or they are wide.

    Raises:
        NotStableError: if A is not negative definite.
    """
    try:
        poles, V = la.eigh(A, E, driver="gvd", check_finite=False)  # V⁻¹ = V'E
    except la.LinAlgError:
        return None
    if not poles[-1] < EPS * poles[0] < 0:
        raise NotStableError("An eigenvalue is positive, or within rounding of zero.")
    cauchy = _cauchy_factor(poles)

    def modal_factor(inputs: Array) -> Array:
        return (cauchy[:, :, None] * inputs[:, None, :]).reshape(len(poles), -1)

    (Kp, lost_p), (Kq, lost_q) = (
        compress(modal_factor(V.T @ inputs), RANK_TOLERANCE) for inputs in (E @ B, C.T)
    )
    if max(Kp.shape[1], Kq.shape[1]) > most_columns:
        return None
    Lp, Lq, operand = V @ Kp, E @ (V @ Kq), DenseOperand(standard)
    # As in the iterations, the Gramian of I shows how near the boundary the poles are.
    probes = np.random.default_rng(0).standard_normal((len(A), _PROBES)) / np.sqrt(_PROBES)
    spread = frobenius_norm(V @ modal_factor(V.T @ (E @ probes)))
    size = operand.norm()
    residuals = (
        factor_residual(operand.times, size, Lp, B, False),
        factor_residual(operand.transposed_times, size, Lq, C.T, False),
    )
    return IteratedFactors(
        Lp,
        Lq,
        loss=frobenius_norm(Kq.T @ lost_p) + frobenius_norm(lost_q.T @ Kp),
        residual=float(np.max(residuals)),
        margin=(1 / spread) ** 2 / size,
    )


def _cauchy_factor(poles: Array) -> Array:
    """F with FF' = -1 / (λᵢ + λⱼ). What it omits of each row is below eps of that row."""
    rest, columns = np.ones(len(poles)), []
    while np.abs(rest).max() > EPS:
        pivot = poles[np.abs(rest).argmax()]
        columns.append(np.sqrt(-2 * pivot) / (poles + pivot) * rest)
        rest = rest * ((poles - pivot) / (poles + pivot))
    return np.column_stack(columns)
