"""G(s) = C (sE - A)⁻¹ B + D from a Schur form, from partial fractions, or from LU factors.

Values at several points have the shape (points, outputs, inputs).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import Array, Matrix, identity_like, is_sparse, largest_gains

# Complex entries held at once while many points are evaluated together.
_BATCH_ENTRIES = 2**20


class PartialFractions(NamedTuple):
    """D + Σ Rₖ / (s - λₖ), with each residue Rₖ as a row."""

    poles: Array
    residues: Array
    D: Array

    @classmethod
    def of(cls, poles: Array, B: Array, C: Array, D: Array) -> "PartialFractions":
        """From a model in the states in which A = diag(poles)."""
        return cls(poles, (C.T[:, :, None] * B[:, None]).reshape(len(poles), D.size), D)

    def at(self, points: Array) -> Array:
        return self.summed(1 / (points[:, None] - self.poles))

    def summed(self, factors: Array) -> Array:
        """The values, from each point's row of 1 / (s - λₖ)."""
        return np.asarray((factors @ self.residues).reshape(len(factors), *self.D.shape) + self.D)


def gains_at(response: Callable[[Array], Array], points: Array, channels: int) -> Array:
    """The largest singular values, in batches, since there may be hundreds of signals."""
    return np.concatenate([largest_gains(response(part)) for part in _batches(points, channels)])


def outputs_at(states: Callable[[Array], Array], C: Array, D: Array, points: Array) -> Array:
    """C X + D, for `states` X that are laid out as in `triangular_states`."""
    parts = _batches(points, C.shape[1] * D.shape[1])
    return np.concatenate([np.tensordot(C, states(part), 1).swapaxes(0, 1) + D for part in parts])


def triangular_states(T: Array, B: Array, points: Array) -> Array:
    """(sI - T)⁻¹ B for an upper triangular T, with shape (states, points, inputs)."""
    order, inputs = B.shape
    X = np.tile(B.astype(complex), len(points))
    if X.size:
        back_substitute(T, np.repeat(points, inputs), X)
    return X.reshape(order, len(points), inputs)


def back_substitute(T: Array, shifts: Array, X: Array) -> None:
    """Overwrite column j of X with (shifts[j] I - T)⁻¹ times it."""
    size = len(T)
    if 1 < size <= 64 and shifts[0] == shifts[-1] and np.all(shifts == shifts[0]):
        X[:] = la.blas.ztrsm(1, shifts[0] * np.eye(size) - T, X)
    elif size <= 16:
        gaps, coupled = shifts - np.diagonal(T)[:, None], np.count_nonzero(np.triu(T, 1), axis=1)
        for row in reversed(range(size)):
            if coupled[row]:
                X[row] += T[row, row + 1 :] @ X[row + 1 :]
            X[row] /= gaps[row]
    else:
        half = size // 2
        back_substitute(T[half:, half:], shifts, X[half:])
        if T[:half, half:].any():
            X[:half] += T[:half, half:] @ X[half:]
        back_substitute(T[:half, :half], shifts, X[:half])


def lu_response(
    A: Matrix, B: Array, C: Array, E: Matrix | None, point: complex, *, refined: bool = False
) -> Array:
    """C (sE - A)⁻¹ B by dense or sparse LU factors; infinite if they are exactly singular."""
    pencil = point * (identity_like(A) if E is None else E) - A
    if not B.size:
        return np.zeros((len(C), B.shape[1]), pencil.dtype)
    try:
        solve = splu(sp.csc_array(pencil)).solve if is_sparse(A) else _dense_solver(pencil)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.full((len(C), B.shape[1]), np.inf)
    X = solve(B.astype(pencil.dtype))
    return np.asarray(C @ (X + solve(B - pencil @ X) if refined else X))


def solved_response(solve: Callable[[Array, bool], Array], B: Array, C: Array) -> Array:
    """C M⁻¹ B from solves with M or with its transpose, whichever needs fewer."""
    return np.asarray(C @ solve(B, False) if B.shape[1] <= len(C) else solve(C.T, True).T @ B)


def _dense_solver(matrix: Array) -> Callable[[Array], Array]:
    *factors, singular = (la.lapack.zgetrf if np.iscomplexobj(matrix) else la.lapack.dgetrf)(matrix)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return partial(la.lu_solve, factors, check_finite=False)


def _batches(points: Array, entries_each: int) -> list[Array]:
    step = max(1, _BATCH_ENTRIES // max(1, entries_each))
    return [points[start : start + step] for start in range(0, max(1, len(points)), step)]
