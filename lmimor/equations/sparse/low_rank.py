"""The low-rank solvers for sparse arrays, with checked arguments."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Matrix, is_sparse
from lmimor.equations import inputs
from lmimor.equations.sparse.adi import TOLERANCE, adi_factors
from lmimor.equations.sparse.factors import LowRankFactors
from lmimor.equations.sparse.galerkin import SUBSPACES, galerkin_factors
from lmimor.equations.sparse.newton import LowRankRiccati, newton_adi
from lmimor.equations.sparse.pencil import SingularPencilError, SparsePencil
from lmimor.errors import InputError
from lmimor.validation import choice


def low_rank_gramians(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    discrete: bool = False,
    method: str = "adi",
    tolerance: float = TOLERANCE,
) -> LowRankFactors:
    """Thin factors of the Gramians P ≈ Lp Lp' and Q ≈ Lq Lq' of a large, sparse, stable model.

    They solve APE' + EPA' + BB' = 0 and A'QE + E'QA + C'C = 0, or with `discrete`,
    APA' - EPE' + BB' = 0 and A'QA - E'QE + C'C = 0. The Hankel singular values are those of
    Lq' E Lp. E must be invertible. An unstable pole that neither B nor C excites may go unnoticed.

    Args:
        method: "adi", or Galerkin projection on the subspace "krylov", "extended-krylov",
            "rational-krylov" or "adi-galerkin".
        tolerance: For the 2-norms of the residuals, relative to those of BB' and C'C. A Galerkin
            solver also stops at rounding level, up to 1e-6, and its `residual` then says so.

    Raises:
        UnstableError: if a pole on or beyond the stability boundary is found.
        StalledError: if the residual falls too slowly, as it does on lightly damped models.
    """
    method = choice("method", method, ("adi", *SUBSPACES))
    tolerance, pencil = _tolerance(tolerance), _pencil(A, E)
    B, C = inputs.matrix("B", B, rows=pencil.order), inputs.matrix("C", C, columns=pencil.order)
    if pencil.order == 0:
        return LowRankFactors(np.zeros((0, 0)), np.zeros((0, 0)), 0.0, 0)
    if method == "adi":
        return adi_factors(pencil, B, C, discrete=discrete, tolerance=tolerance)
    return galerkin_factors(pencil, B, C, discrete=discrete, subspace=method, tolerance=tolerance)


def low_rank_riccati(
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    *,
    E: Any = None,
    discrete: bool = False,
    initial_gain: Any = None,
    tolerance: float = TOLERANCE,
) -> LowRankRiccati:
    """A thin factor X ≈ L L' of a large Riccati equation's stabilizing solution, by Newton-ADI.

    Its gain K minimizes ‖y‖² + ‖u‖² under u = -K x. With R = I + D'D the equation is

        A'XE + E'XA + C'C - K'RK = 0,           K = R⁻¹(B'XE + D'C),

    or with `discrete`,

        A'XA - E'XE + C'C - K'(R + B'XB)K = 0,  K = (R + B'XB)⁻¹(B'XA + D'C).

    Transpose the model for the filter's equation. E must be invertible.

    Args:
        initial_gain: A K that makes (A - BK, E) stable, needed if the model is not. An unstable
            pole that neither C nor this gain shows may go unnoticed.
        tolerance: For the residual's 2-norm, relative to that of (C - DK)'(C - DK) + K'K.

    Raises:
        UnstableError: if the start is found not to be stabilizing.
        StalledError: if the residual falls too slowly, as it does on lightly damped models.
    """
    tolerance, pencil = _tolerance(tolerance), _pencil(A, E)
    B, C = inputs.matrix("B", B, rows=pencil.order), inputs.matrix("C", C, columns=pencil.order)
    shape = len(C), B.shape[1]
    D = np.zeros(shape) if D is None else inputs.matrix("D", D, *shape)
    if initial_gain is not None:
        initial_gain = inputs.matrix("initial_gain", initial_gain, shape[1], pencil.order)
    if pencil.order == 0:
        return LowRankRiccati(np.zeros((0, 0)), np.zeros((shape[1], 0)), 0.0, 0)
    return newton_adi(
        pencil, B, C, D, discrete=discrete, initial_gain=initial_gain, tolerance=tolerance
    )


def _tolerance(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"tolerance is {value!r}. Give a number between 0 and 1.")
    return float(value)


def _pencil(A: Any, E: Any) -> SparsePencil:
    A = _square("A", A)
    if E is None:
        return SparsePencil(A)
    E = _square("E", E)
    if E.shape != A.shape:
        raise InputError(f"E has shape {E.shape}. Pass a matrix of A's shape, {A.shape}.")
    pencil = SparsePencil(A, E)
    try:
        pencil.factor(0, 1)
    except SingularPencilError:
        raise InputError(
            "E is singular. Remove the algebraic states, or use lmimor.reduce, which does so."
        ) from None
    return pencil


def _square(name: str, value: Any) -> Matrix:
    """A sparse, real, finite copy."""
    matrix: Matrix = value if is_sparse(value) else inputs.matrix(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}. Pass a square matrix.")
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data = inputs.matrix(name, matrix.data).ravel()
    return matrix
