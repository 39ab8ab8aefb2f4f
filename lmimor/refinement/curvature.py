"""Unknowns that are free of units: balanced states, and directions of unit curvature."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from lmimor import limits
from lmimor.arrays import Array, block_diagonal
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.samples import Evaluation, Sampled

# Directions that change the error less than this share of the most do not change the model.
_NULL = 1e-11
# With more pairs of signals, the Jacobian would have too many rows.
_MOST_SIGNALS, _SKETCH = 50, 7
# Above so many unknowns, a network's curvature is held in blocks, and in so many joint directions.
_MOST_DENSE, _JOINT = 600, 300
# The share of the goal's curvature that each block gets, for the directions that those leave out.
_OWN_SHARE = 0.02
# A weak direction is far from linear, and in one of many blocks would shorten the step of all.
_DAMPING = 0.03
# The entries of the largest Jacobian that is formed for them.
_MOST_ENTRIES = 2e7


def in_balance(
    found: Evaluation, sampled: Sampled, point: Parameters, *, modal: bool
) -> Parameters:
    """The same subsystems in states that this map drives and sees equally."""
    n = point.order
    if not n:
        return point
    left, right = found.sides(sampled)
    # Frequencies count by their spacing, as in a Gramian, but the farthest would drown the rest.
    spacing = np.sqrt(np.abs(np.gradient(found.points[sampled.where])))
    spacing[-2:] = 0
    seen = (left[:, :, :n] * spacing[:, None, None]).reshape(-1, n)
    driven = (right[:, :n] * spacing[:, None, None]).transpose(0, 2, 1).reshape(-1, n)
    return point.balanced((driven.conj().T @ driven).real, (seen.conj().T @ seen).real, modal=modal)


def jacobian(left: Array, right: Array, entries: tuple[Array, Array]) -> Array:
    """The J that maps these entries of dS to all of left · dS · right."""
    J = left[:, :, None, entries[0]] * right.transpose(0, 2, 1)[:, None, :, entries[1]]
    return np.asarray(J.reshape(left.shape[0] * left.shape[1] * right.shape[2], len(entries[0])))


def gram(left: Array, right: Array, entries: Parameters | tuple[Array, Array]) -> Array:
    """Re J*J, for these entries or for the unknowns of these parameters."""
    point = entries if isinstance(entries, Parameters) else None
    rows, columns = entries.entries if isinstance(entries, Parameters) else entries
    size = len(rows) if point is None else point.count
    result = np.zeros((size, size))
    if left.shape[1] * right.shape[2] > _MOST_SIGNALS:
        if size < len(rows):
            left, right = _sketched(left), _sketched(right.transpose(0, 2, 1)).transpose(0, 2, 1)
        else:  # each point's J*J has a product form
            for L, R in zip(left, right, strict=True):
                seen, driven = L.conj().T @ L, R.conj() @ R.T
                result += (seen[rows][:, rows] * driven[columns][:, columns]).real
            return result
    step = max(1, 2**20 // max(1, left.shape[1] * right.shape[2] * len(rows)))
    for first in range(0, len(left), step):
        J = jacobian(left[first : first + step], right[first : first + step], (rows, columns))
        stacked = np.concatenate([J.real, J.imag])
        stacked = stacked if point is None else point.folded(stacked)
        result += stacked.T @ stacked
    return result


class Curvature:
    """A sum of squares in the unknowns of `point`, as one matrix."""

    def __init__(self, point: Parameters) -> None:
        self._point, self._matrix = point, np.zeros((point.count,) * 2)

    @staticmethod
    def of(point: Parameters) -> "Curvature":
        is_large = point.count > _MOST_DENSE and len(point.members) > limits.NETWORK_PARTS
        return BlockCurvature(point) if is_large else Curvature(point)

    def add(self, left: Array, right: Array, weight: float = 1.0) -> None:
        """The square of left · dS · right."""
        self._matrix += weight * gram(left, right, self._point)

    def add_rows(self, rows: Array, weight: float) -> None:
        self._matrix += weight * rows.T @ rows

    def add_own(self, leader: int, block: Array) -> None:
        span = self._point.unknowns[leader]
        self._matrix[span, span] += block

    def basis(self) -> Any:
        """Directions of unit curvature, as a matrix or a linear operator."""
        return whitening(self._matrix)


class BlockCurvature(Curvature):
    """For many subsystems: a block for each, and the strongest directions that join them."""

    def __init__(self, point: Parameters) -> None:
        self._point, self._rows = point, [np.zeros((0, point.count))]
        self._blocks = {i: np.zeros((len(own[0]),) * 2) for i, own in point.own_entries.items()}

    def add(self, left: Array, right: Array, weight: float = 1.0) -> None:
        point = self._point
        if left.size * right.shape[2] / left.shape[2] * len(point.entries[0]) <= _MOST_ENTRIES:
            J = point.folded(jacobian(left, right, point.entries))
            self.add_rows(np.vstack([J.real, J.imag]), weight)
            return
        for index, place in point.places.items():
            L, R = _sketched(left[:, :, place.rows]), _sketched(right[:, place.columns].mT).mT
            leader = point.leaders[index]
            self.add_own(leader, weight * gram(L, R, point.own_entries[leader]))

    def add_rows(self, rows: Array, weight: float) -> None:
        self._rows.append(np.sqrt(weight) * rows)

    def add_own(self, leader: int, block: Array) -> None:
        self._blocks[leader] += block

    def basis(self) -> Any:
        rows, spans = np.vstack(self._rows), self._point.unknowns
        own = (
            whitening(self._blocks[i] + _OWN_SHARE * rows[:, span].T @ rows[:, span], _DAMPING)
            for i, span in spans.items()
        )
        W = block_diagonal(list(own), sparse=True)
        if not (rows := rows @ W).size:
            return W
        V = np.linalg.qr(rows.T @ np.random.default_rng(0).standard_normal((len(rows), _JOINT)))[0]
        seen = rows @ V
        squares, rotation = np.linalg.eigh(seen.T @ seen)
        V, change = V @ rotation, 1 / np.sqrt(1 + np.maximum(squares, 0)) - 1
        joint = aslinearoperator(V * change) @ aslinearoperator(V.T)
        return aslinearoperator(W) @ (joint + aslinearoperator(sp.eye_array(len(V))))


def whitening(curvature: Array, damping: float = 0.0) -> Array:
    """Directions of unit curvature. Those of none, which only change the states, are left out."""
    diagonal = np.diagonal(curvature)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * curvature * scales)
    kept = values > _NULL * values.max(initial=0.0)
    return np.asarray(scales[:, None] * vectors[:, kept] / np.sqrt(values[kept] + damping))


def _sketched(stack: Array) -> Array:
    """A few random mixtures of each point's rows, which keep their squares on average."""
    if stack.shape[1] <= _SKETCH:
        return stack
    mixing = np.random.default_rng(0).standard_normal((len(stack), _SKETCH, stack.shape[1]))
    return np.asarray(mixing @ stack / np.sqrt(_SKETCH))
