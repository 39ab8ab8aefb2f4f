"""A model as a sum of modes, with a bound on the gain of any of them together."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from lmimor.arrays import EPS, Array, block_diagonal, largest_entry, slices
from lmimor.equations.schur import (
    SchurForm,
    boundary_distance,
    loop_sizes,
    loops,
    require_dense_memory,
)
from lmimor.equations.spectral import split_spectrum
from lmimor.measures.peak.level_sets import peak_gain
from lmimor.systems.balancing import balance_blocks
from lmimor.systems.realization import well_scaled
from lmimor.systems.splitting import touches_boundary
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# A pole with a larger condition number gets no eigenvector, but a block with its neighbours.
_ILL_CONDITIONED = 1e6
# Poles this close, relatively, are one repeated pole; and one defective pole, if ill-conditioned.
_REPEATED, _SCATTERED = 1e-8, 1e-5


class _Mode(NamedTuple):
    """A right = right block. The block is normal, unless the mode is `defective`."""

    block: Array
    right: Array
    poles: Array
    defective: bool


class ModalForm:
    """A real block diagonal realization. A mode is a pole, a conjugate pair or a defective block.

    Attributes:
        system: The realization.
        owners: The mode of each state. The other arrays have one entry for each mode.
        distances: From the mode's poles to the stability boundary; negative beyond it.
        unstable: Whether it is beyond the boundary, or too near it for rounding to tell.
        marginal: Whether it is unstable, and rounding can put one of its poles on the boundary.
        hidden: Whether it is stable, and uncontrollable or unobservable to rounding.
        clusters: A label that the modes of a repeated pole share.
        rounding: A first-order bound on the distance of `system` from the model it came from,
            apart from the marginal modes.
    """

    def __init__(self, original: System) -> None:
        require_dense_memory(original.order)
        original = well_scaled(original)
        self._modes = modes = list(_modes(original.A))
        sizes = [len(mode.block) for mode in modes]
        self._spans = slices(sizes)
        self.owners = np.repeat(np.arange(len(modes)), np.array(sizes, int))
        right = np.hstack([original.A[:, :0], *(mode.right for mode in modes)])
        left = np.linalg.inv(right)
        self.system = original.replace(
            A=block_diagonal([np.zeros((0, 0)), *(mode.block for mode in modes)]),
            B=left @ original.B,
            C=original.C @ right,
        )
        self._defective = np.array([mode.defective for mode in modes], bool)
        self.distances = np.array(
            [boundary_distance(mode.poles, original.is_discrete).min() for mode in modes]
        )
        # A pole is rounded with the loop of A that it belongs to, whatever the other loops hold.
        labels = loops(original.A)
        homes = np.abs(left * right.T).argmax(axis=1) if modes else labels
        blur = 8 * EPS * loop_sizes(original.A, labels)[homes]
        self._blur = self._norms(blur[:, None] * left)
        self.unstable = self.distances <= self._blur
        self.marginal = np.abs(self.distances) <= self._blur
        for index in np.flatnonzero(self._defective & self.unstable):
            block = SchurForm.of(modes[index].block)
            self.marginal[index] |= touches_boundary(block, original.is_discrete, self._blur[index])
        self._driven, self._seen = self._norms(self.system.B), self._norms(self.system.C.T)
        self.hidden = ~self.unstable & (
            (self._driven <= 8 * EPS * self._norms(np.abs(left) @ np.abs(original.B)))
            | (self._seen <= 8 * EPS * self._norms(np.abs(right.T) @ np.abs(original.C.T)))
        )
        self.clusters = self._clusters()
        self._gains, reach, sight = self._peaks()
        self.rounding = _defect(
            original, self.system, left, right, reach[self.owners], sight[self.owners]
        )

    def part(self, chosen: Array) -> System:
        """The sum of the modes in the mask `chosen`, and D."""
        states, system = chosen[self.owners], self.system
        A = system.A[np.ix_(states, states)]
        return system.replace(A=A, B=system.B[states], C=system.C[:, states])

    def gain_bound(self, chosen: Array) -> float:
        """A bound on the H∞ norm of the sum of the stable modes in the mask `chosen`.

        With Δ the diagonal of the distances, Δ^½ (sI - A)⁻¹ Δ^½ is a contraction on the boundary
        where A is normal. So ‖C Δ^-½‖ ‖Δ^-½ B‖ is a bound in any scaling of the modes. With like
        sizes of B and C it is at most Σ ‖residue‖ / distance; as it stands, ‖C‖ ‖B‖ / min Δ.
        """
        blocks = float(self._gains[chosen & self._defective].sum())
        states = (chosen & ~self._defective & (self._gains > 0))[self.owners]
        if not states.any():
            return blocks
        modes = self.owners[states]
        root = np.sqrt(self.distances[modes])[:, None]
        B, C = self.system.B[states] / root, self.system.C.T[states] / root
        even = (np.sqrt(self._seen[modes]) / np.sqrt(self._driven[modes]))[:, None]
        return blocks + min(float(la.norm(B * t, 2) * la.norm(C / t, 2)) for t in (1.0, even))

    def dominance(self) -> Array:
        """‖residue‖ / distance of each stable mode's pole; for a defective mode, its gain bound."""
        values = self._gains.copy()
        simple = ~self._defective & ~self.unstable
        for cluster in np.unique(self.clusters[simple]):
            members = np.flatnonzero(simple & (self.clusters == cluster))
            residue = np.sum([self._residue(int(index)) for index in members], axis=0)
            values[members] = la.svdvals(residue).max(initial=0.0) / self.distances[members].min()
        return np.asarray(values)

    def _residue(self, index: int) -> Array:
        B, C = self.system.B[self._spans[index]], self.system.C[:, self._spans[index]]
        return C @ B if len(B) == 1 else np.outer(C[:, 0] + 1j * C[:, 1], B[0] - 1j * B[1]) / 2

    def _norms(self, matrix: Array) -> Array:
        """The Frobenius norm of each mode's rows."""
        size = largest_entry(matrix) or 1.0
        squares = ((matrix / size) ** 2).sum(axis=1)
        return np.asarray(size * np.sqrt(np.bincount(self.owners, squares, len(self._modes))))

    def _clusters(self) -> Array:
        poles = np.array([mode.poles[np.argmax(mode.poles.imag)] for mode in self._modes])
        radii = _REPEATED * np.abs(self.distances) + self._blur
        return connected_components(np.abs(poles[:, None] - poles) <= radii, directed=False)[1]

    def _peaks(self) -> Array:
        """Bounds on each mode's gain from input to output, input to state and state to output."""
        # Modes that may touch the boundary have no finite gain. They are kept, and count as exact.
        distances = np.where(self.marginal, np.inf, np.abs(self.distances))
        peaks = np.array([self._driven * self._seen, self._driven, self._seen]) / distances
        for index in np.flatnonzero(self._defective & ~self.marginal):
            span = self._spans[index]
            A, B, C = self.system.A[span, span], self.system.B[span], self.system.C[:, span]
            sides = (B, C), (B, np.eye(len(A))), (np.eye(len(A)), C)
            gain = _boundary_peak if self.unstable[index] else _hankel_bound
            peaks[:, index] = [gain(System(A, b, c, dt=self.system.dt)) for b, c in sides]
        return np.asarray(peaks)


def _modes(A: Array) -> Iterator[_Mode]:
    """Eigenvectors where they are well conditioned, and invariant subspaces for the rest."""
    pending: list[tuple[Array, Array | None]] = [(A, None)] if len(A) else []
    while pending:
        A, basis = pending.pop()
        size = largest_entry(A) or 1.0
        decomposition: Any = la.eig(A / size, left=True)
        poles, left, right = decomposition
        poles = poles * size
        ill = np.abs(np.einsum("ij,ij->j", left.conj(), right)) * _ILL_CONDITIONED < 1
        if not ill.any():
            yield from _simple_modes(poles, right if basis is None else basis @ right)
            continue
        # All ill-conditioned poles go at once, so that only a small matrix is split again.
        for suspects in (poles[ill], poles[ill][:1]):
            parts = split_spectrum(A, partial(_near, suspects), absorb=np.inf)
            if len(parts[1].block):
                pending += [(p.block, p.right if basis is None else basis @ p.right) for p in parts]
                break
        else:
            yield _Mode(A, np.eye(len(A)) if basis is None else basis, poles, True)


def _near(targets: Array, poles: Array) -> Array:
    """A mask of the poles that stand for `targets`, which another factorization computed."""
    gaps = np.abs(poles[:, None] - targets)
    return np.asarray((gaps <= gaps.min(axis=0) + _SCATTERED * np.abs(targets)).any(axis=1))


def _simple_modes(poles: Array, vectors: Array) -> Iterator[_Mode]:
    for pole, vector in zip(poles, vectors.T, strict=True):
        if pole.imag == 0:
            yield _Mode(np.array([[pole.real]]), vector.real[:, None], np.array([pole]), False)
        elif pole.imag > 0:
            block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            right = np.sqrt(2) * np.column_stack([vector.real, vector.imag])
            yield _Mode(block, right, np.array([pole]), False)


def _boundary_peak(system: System) -> float:
    return peak_gain(TriangularModel(system))


def _hankel_bound(system: System) -> float:
    """Twice the sum of the Hankel singular values, which bounds the gain if D = 0."""
    form = TriangularModel(system)
    if not form.is_stable:
        return np.inf
    (balancing,) = balance_blocks(form, [system.order])
    return float(2 * (balancing.values + balancing.noise).sum())


def _defect(
    original: System, modal: System, left: Array, right: Array, reach: Array, sight: Array
) -> float:
    """How far the residuals of x = right z can move the transfer function, to first order.

    The two models differ by C (sI - A)⁻¹ [(A right - right Λ) z + B - right B̃], with z the modal
    states. `reach` bounds z, and `sight` the gain from each modal state to the output.
    """
    A, B, C = original.A, original.B, original.C
    states = np.abs(right) @ reach
    residual = np.abs(A @ right - right @ modal.A) @ reach + np.abs(B - right @ modal.B).sum(axis=1)
    unseen = np.abs(A) @ states + np.abs(right) @ np.abs(modal.B).sum(axis=1)
    through_states = sight @ np.abs(left) @ (2 * residual + 16 * EPS * unseen)
    return float(through_states + 16 * EPS * ((np.abs(C) @ states).sum() + largest_entry(modal.D)))
