"""One large Lyapunov equation, projected on a subspace that grows block by block."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.hammarling import hammarling_factor
from lmimor.equations.linear import solve_lyapunov
from lmimor.equations.schur import SchurForm
from lmimor.equations.sparse.pencil import PencilOperators
from lmimor.errors import InputError
from lmimor.resources import require_memory

# A direction is dropped if no more than this part of a unit column is new.
_DEFLATION = 32 * EPS
# A Ritz pair with a backward error below this is taken for a pole of the model.
_CONVERGED = 1e-11


class GrowingBasis:
    """Orthonormal columns, in a buffer that is enlarged when full."""

    def __init__(self, order: int) -> None:
        self._buffer = np.empty((order, 0), order="F")
        self.size = 0

    @property
    def columns(self) -> Array:
        return self._buffer[:, : self.size]

    def extend(self, block: Array) -> Array:
        """Add what is new in the block's span, and return those columns."""
        old, norms = self.columns, np.abs(block).max(axis=0, initial=0.0)
        new = block[:, norms > 0] / norms[norms > 0]
        new /= la.norm(new, axis=0)
        # The second pass restores the orthogonality that cancellation cost the first.
        for least in (_DEFLATION, 0.5):
            if not new.size:
                return np.asarray(new)
            Q, R, _ = la.qr(new - old @ (old.T @ new), mode="economic", pivoting=True)
            new = Q[:, np.abs(np.diagonal(R)) > least]
        start, self.size = self.size, self.size + new.shape[1]
        if self.size > self._buffer.shape[1]:
            shape = (len(old), 3 * self.size // 2)
            require_memory(
                8.0 * shape[0] * shape[1],
                f"A subspace of {self.size} vectors of {len(old):,} states",
                "Use the ADI solver, which keeps no basis, or a larger tolerance.",
            )
            self._buffer = np.empty(shape, order="F")
            self._buffer[:, :start] = old
        self._buffer[:, start : self.size] = new
        return np.asarray(new)


@dataclass(frozen=True)
class ProjectedSolution:
    """P ≈ V L L' V'. Norms are relative to that of BB'.

    Attributes:
        residual: The 2-norm of the large equation's residual.
        rounding: The residual that rounding alone would leave.
        unstable_pole: A Ritz value off the open left half-plane that has converged, if any.
    """

    L: Array
    ritz_values: Array
    residual: float
    rounding: float = 0.0
    unstable_pole: complex | None = None


class ProjectedEquation:
    """A P E' + E P A' + BB' = 0, or with `transpose` its dual, tested against a basis V.

    B, AV and EV are kept as coordinates in a second orthonormal basis. The residual is then a
    small matrix, and its norm is true whatever rounding did to the Krylov recurrence.
    """

    def __init__(self, pencil: PencilOperators, B: Array, transpose: bool) -> None:
        self.pencil, self.B, self.transpose = pencil, B, transpose
        self.basis, self._images = GrowingBasis(len(B)), GrowingBasis(len(B))
        self._images.extend(B)
        self._B_image = self._images.columns.T @ B
        self._A_image = self._E_image = np.zeros((self._images.size, 0))
        self._overlap = np.zeros((0, self._images.size))

    def extend(self, block: Array) -> Array:
        """Add a real block to the subspace, and return the columns that were new."""
        old = self.basis.columns
        new = self.basis.extend(block)
        if not new.size:
            return new
        EV, AV = (self.pencil.apply(a, 1 - a, new, self.transpose) for a in (0, 1))
        added = np.hstack([self._images.extend(EV), self._images.extend(AV)])
        U, padding = self._images.columns, ((0, added.shape[1]), (0, 0))
        self._B_image = np.pad(self._B_image, padding)
        self._A_image = np.hstack([np.pad(self._A_image, padding), U.T @ AV])
        self._E_image = np.hstack([np.pad(self._E_image, padding), U.T @ EV])
        self._overlap = np.block([[self._overlap, old.T @ added], [new.T @ U]])
        return new

    def solve(self) -> ProjectedSolution:
        """The Galerkin solution, or its positive part if the projected pencil is unstable."""
        A, E, B = (self._overlap @ M for M in (self._A_image, self._E_image, self._B_image))
        nothing = np.zeros((len(A), 0))
        try:
            F, G = np.hsplit(np.linalg.solve(E, np.hstack([A, B])), [len(A)])
        except np.linalg.LinAlgError:
            return ProjectedSolution(nothing, np.zeros(0), 1.0)
        form, pole = SchurForm.of(F), None
        if np.all(form.eigenvalues.real < -EPS * la.norm(F, 1)):
            L = hammarling_factor(form, G, False)
        else:
            pole = self._unstable_pole(F)
            try:
                values, vectors = la.eigh(solve_lyapunov(F, G @ G.T))
                L = vectors[:, values > 0] * np.sqrt(values[values > 0])
            except InputError:
                L = nothing
        scale = la.norm(self._B_image, 2) ** 2
        residual = np.abs(la.eigvalsh(self._residual(L))).max() / scale
        size = la.norm(self._A_image, 1) * la.norm(self._E_image @ L) * la.norm(L)
        return ProjectedSolution(L, form.eigenvalues, residual, EPS * size / scale, pole)

    def residual_directions(self, L: Array) -> Array:
        """The dominant eigenvectors of the residual, twice as many as B has columns."""
        values, vectors = la.eigh(self._residual(L))
        dominant = np.argsort(-np.abs(values))[: 2 * self.B.shape[1]]
        return np.asarray(self._images.columns @ vectors[:, dominant])

    def _residual(self, L: Array) -> Array:
        half = (self._A_image @ L) @ (self._E_image @ L).T
        return np.asarray(half + half.T + self._B_image @ self._B_image.T)

    def _unstable_pole(self, F: Array) -> complex | None:
        values, vectors = np.linalg.eig(F)
        AX, EX = self._A_image @ vectors, self._E_image @ vectors
        errors = la.norm(AX - EX * values, axis=0) / la.norm(self._A_image, 1)
        found = values[(errors <= _CONVERGED) & (values.real >= -EPS * la.norm(F, 1))]
        return complex(found[np.argmax(found.real)]) if found.size else None
