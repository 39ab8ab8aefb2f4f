"""Unknowns that are free of units: balanced states, and directions of unit curvature."""

import numpy as np

from lmimor.arrays import Array
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.samples import Evaluation, Sampled

# Directions that change the error less than this share of the most do not change the model.
_NULL = 1e-11
# With more pairs of signals, the Jacobian would have too many rows.
_MOST_SIGNALS, _SKETCH = 50, 7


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


def whitening(curvature: Array) -> Array:
    """Directions of unit curvature. Those of none, which only change the states, are left out."""
    diagonal = np.diagonal(curvature)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * curvature * scales)
    kept = values > _NULL * values.max(initial=0.0)
    return np.asarray(scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _sketched(stack: Array) -> Array:
    """A few random mixtures of each point's rows, which keep their squares on average."""
    if stack.shape[1] <= _SKETCH:
        return stack
    mixing = np.random.default_rng(0).standard_normal((len(stack), _SKETCH, stack.shape[1]))
    return np.asarray(mixing @ stack / np.sqrt(_SKETCH))
