"""The complex Schur form, and what it says about stability."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmimor.arrays import EPS, Array
from lmimor.errors import UnstableError
from lmimor.resources import require_memory

# From this order on, looking for structure in a matrix costs less than it can save.
STRUCTURED_ORDER = 300
_PROBES = 16
# A well-conditioned eigenvalue errs by at most this many roundings of the norm of its loop.
ROUNDINGS = 8.0


@dataclass(frozen=True)
class SchurForm:
    """A = Z T Z* with T upper triangular and Z unitary.

    Attributes:
        loops: The loop of A that each eigenvalue belongs to, if they were factored apart.
    """

    T: Array
    Z: Array
    loops: Array | None = None

    @classmethod
    def of(cls, A: Array) -> "SchurForm":
        size = len(A)
        require_dense_memory(size)
        if size == 0:
            return cls(np.zeros((0, 0), complex), np.zeros((0, 0), complex))
        parts = decoupled_parts(A) if size >= STRUCTURED_ORDER else []
        if len(parts) > 1:
            forms = [cls.of(A[np.ix_(part, part)]) for part in parts]
            Z = la.block_diag(*(form.Z for form in forms))[np.argsort(np.concatenate(parts))]
            apart = [form._labels + size * index for index, form in enumerate(forms)]
            return cls(la.block_diag(*(form.T for form in forms)), Z, np.concatenate(apart))
        if parts and np.array_equal(A, A.T):
            eigenvalues, Z = la.eigh(A, driver="evd", check_finite=False)
            return cls(np.diag(eigenvalues), Z)
        # In block triangular order, parts that share no loop pass no rounding errors to each other.
        labels = loops(A)
        order = np.argsort(-labels, kind="stable") if size > 2 else np.arange(size)
        T, Z = la.schur(A[np.ix_(order, order)], check_finite=False)
        Z = Z[np.argsort(order)]
        form = cls(*la.rsf2csf(T, Z, check_finite=False)) if np.diagonal(T, -1).any() else cls(T, Z)
        owners = labels[np.abs(form.Z).argmax(axis=0)]
        return form if form.Z[labels[:, None] != owners].any() else cls(form.T, form.Z, owners)

    @property
    def _labels(self) -> Array:
        return np.zeros(len(self.T), int) if self.loops is None else self.loops

    @cached_property
    def sizes(self) -> Array:
        """For each eigenvalue the norm of its loop, to which its rounding error is proportional."""
        return loop_sizes(self.T, self._labels)

    @property
    def eigenvalues(self) -> Array:
        return np.diagonal(self.T)

    def transposed(self) -> "SchurForm":
        """The form of A', for real A, without a second factorization."""
        return SchurForm(self.T.conj().T[::-1, ::-1].copy(), self.Z[:, ::-1].copy())

    def unstable_eigenvalues(self, discrete: bool, roundings: float = ROUNDINGS) -> Array:
        """Those beyond the stability boundary, or too near it for rounding to tell."""
        distance = boundary_distance(self.eigenvalues, discrete)
        return np.asarray(self.eigenvalues[distance <= roundings * EPS * self.sizes])

    def require_stable(
        self,
        discrete: bool,
        what: str = "The model",
        remedy: str = "",
        roundings: float = ROUNDINGS,
    ) -> None:
        unstable = self.unstable_eigenvalues(discrete, roundings)
        if not len(unstable):
            return
        worst = complex(unstable[np.argmin(boundary_distance(unstable, discrete))])
        shown = f"{worst.real:.6g}" if abs(worst.imag) <= EPS * abs(worst) else f"{worst:.6g}"
        region = "on or outside the unit circle" if discrete else "in the closed right half-plane"
        if boundary_distance(unstable, discrete).max() > 0:
            region += " or too near it for rounding to tell"
        message = f"{what} is not stable: {len(unstable)} of its poles lie {region}, "
        message += f"the worst at {shown}. {remedy}"
        if not discrete and np.abs(self.eigenvalues).max() < 1:
            message += " All poles lie inside the unit circle: if it is a discrete model, give dt."
        raise UnstableError(message.strip())


def loops(A: Array) -> Array:
    """A label for each state, shared by those that drive each other. Drivers have lower labels."""
    return _components(A, "strong")


def poles_by_blocks(A: Array) -> Array:
    """The eigenvalues of each set of states that drive each other, which is the more accurate."""
    groups = loops(A)
    blocks = (A[np.ix_(groups == group, groups == group)] for group in np.unique(groups))
    return np.concatenate([np.zeros(0, complex), *map(np.linalg.eigvals, blocks)])


def loop_sizes(A: Array, labels: Array) -> Array:
    """For each state, the 1-norm of the diagonal block of the states that share its label."""
    sizes = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(sizes, labels, np.abs(A).sum(axis=0, where=labels[:, None] == labels))
    return np.asarray(sizes[labels])


def nearest_points(poles: Array, discrete: bool) -> Array:
    """The points of the stability boundary next to the nearest and the least damped poles."""
    poles = poles[poles.imag >= 0]
    distances = np.abs(boundary_distance(poles, discrete))
    damping = distances / np.maximum(np.abs(poles), np.finfo(float).tiny ** 0.25)
    poles = poles[np.union1d(np.argsort(distances)[:_PROBES], np.argsort(damping)[:_PROBES])]
    points = np.exp(1j * np.angle(poles)) if discrete else 1j * poles.imag
    return np.unique(np.append(points, [1.0, -1.0] if discrete else 0.0))


def decoupled_parts(A: Array) -> list[Array]:
    """The states of each diagonal block, in an order that makes A block diagonal."""
    labels = _components(A, "weak")
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _components(A: Array, connection: Literal["weak", "strong"]) -> Array:
    if A.all():
        return np.zeros(len(A), int)
    return connected_components(sp.csr_array(A != 0), connection=connection)[1]


def balance_matrix(A: Array) -> tuple[Array, Array]:
    """D⁻¹ A D with rows and columns of like size, and the diagonal of D: powers of two."""
    if not len(A):
        return A, np.ones(0)
    balanced, _, _, scales, _ = la.lapack.dgebal(A, scale=1, permute=0)
    return balanced, scales


def boundary_distance(poles: Array, discrete: bool) -> Array:
    """How far inside the stability region each pole lies; negative outside."""
    return np.asarray(1 - np.abs(poles) if discrete else -poles.real)


def require_dense_memory(order: int) -> None:
    """Refuse a model whose Schur form, Gramian factors and workspace cannot fit."""
    require_memory(
        200.0 * order**2,
        f"Dense linear algebra on {order:,} states",
        "Use a smaller model or a machine with more memory.",
    )
