"""The matrix sign function, spectral projectors and block diagonalization."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, scaled
from lmimor.equations import inputs
from lmimor.equations.iterations import SCALINGS, sign_steps
from lmimor.equations.operands import DenseOperand, frobenius_norm
from lmimor.equations.schur import balance_matrix, boundary_distance
from lmimor.equations.spectral import InvariantPart, split_spectrum
from lmimor.errors import InputError
from lmimor.resources import blas_threads
from lmimor.validation import choice


def matrix_sign(A: Any, *, scaling: str = "norm") -> Array:
    """sign(A): the matrix with A's invariant subspaces and the eigenvalues sign(Re λ).

    It is the limit of A ← (A/γ + γ A⁻¹)/2. `scaling` chooses γ: √(‖A‖/‖A⁻¹‖) with the estimated
    spectral "norm" or the "frobenius" norm, or the n-th root of the "determinant".

    Raises:
        InputError: if an eigenvalue lies on the imaginary axis, to rounding.
        SolverError: if the iteration does not converge.

    Reference: Roberts (1980), as cited by Benner and Quintana-Ortí.
    """
    A, scaling = inputs.square("A", A), choice("scaling", scaling, SCALINGS)
    if not len(A):
        return np.zeros((0, 0))
    A, scales = balance_matrix(A)
    with blas_threads(len(A)):
        # The iteration would move such an eigenvalue to either side, and converge.
        _stable(la.eigvals(A), A, discrete=False)
        for iterate, _, _ in sign_steps(DenseOperand(A), scaling):
            A = iterate.matrix
    return np.asarray(scaled(scales, A, 1 / scales))


def spectral_projector(
    A: Any, select: Callable[[Array], Array] | None = None, *, discrete: bool = False
) -> Array:
    """The projector onto one invariant subspace of A along the other.

    The arguments and errors are those of `block_diagonalize`. By default, and in continuous time,
    the projector is (I - sign(A))/2.
    """
    chosen, _ = block_diagonalize(A, select, discrete=discrete)
    return np.asarray(chosen.right @ chosen.left.T)


def block_diagonalize(
    A: Any, select: Callable[[Array], Array] | None = None, *, discrete: bool = False
) -> tuple[InvariantPart, InvariantPart]:
    """Two parts (block, left, right) with A = Σ right block left' and left' right = I.

    The first has the eigenvalues in the mask `select(eigenvalues)`, with their conjugates, and by
    default the stable ones: in the left half-plane, or with `discrete`, in the unit disc.

    Raises:
        InputError: if there is no `select` and an eigenvalue lies on the stability boundary.
        SolverError: if the two sets of eigenvalues are too close to be separated.
    """
    A, scales = balance_matrix(inputs.square("A", A))

    def mask(eigenvalues: Array) -> Array:
        if select is None:
            return _stable(eigenvalues, A, discrete)
        chosen = np.asarray(select(eigenvalues) if callable(select) else None)
        if chosen.dtype != bool or chosen.shape != eigenvalues.shape:
            raise InputError(
                f"select is {select!r}. Give a function that maps the array of eigenvalues to as "
                "many booleans, such as lambda s: s.real < -1."
            )
        return chosen

    with blas_threads(len(A)):
        first, second = (
            InvariantPart(block, left / scales[:, None], right * scales[:, None])
            for block, left, right in split_spectrum(A, mask)
        )
    return first, second


def _stable(eigenvalues: Array, A: Array, discrete: bool) -> Array:
    """The mask of the stable eigenvalues of A, none of which may lie on the boundary."""
    distance = boundary_distance(eigenvalues, discrete)
    doubtful = eigenvalues[np.abs(distance) <= 8 * EPS * frobenius_norm(A)]
    if len(doubtful):
        raise InputError(
            f"The eigenvalue {doubtful[0]:.6g} of A lies on the "
            f"{'unit circle' if discrete else 'imaginary axis'}, to rounding, so it belongs to "
            f"neither side. {'Scale' if discrete else 'Shift'} A."
        )
    return np.asarray(distance > 0)
