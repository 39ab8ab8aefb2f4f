"""Symmetry, scaling and estimated fill of sparse matrices, before any factorization."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmimor.arrays import EPS, Array, Matrix, scaled
from lmimor.resources import fits_in_memory

# A value and its index, with the slack that SuperLU's arrays grow by.
ENTRY_BYTES = 16
_BALANCING_SWEEPS = 60
_HARMLESS_SPREAD = 2.0**10


def is_symmetric(M: Matrix) -> bool:
    """Whether each entry equals its mirror image, to the rounding of its own size or its pivots."""
    excess = sp.coo_array(abs(M - M.T) - 8 * EPS * abs(M))
    pivots = np.sqrt(abs(M.diagonal()))
    return bool(np.all(excess.data <= 8 * EPS * pivots[excess.row] * pivots[excess.col]))


def equilibration(A: Matrix, E: Matrix, symmetric: bool) -> tuple[Array, Array] | None:
    """Powers of two for the rows and columns of (A, E), or None if their scaling is harmless.

    They bring the diagonal of E near 1, and balance A by simultaneous sweeps of Osborne's method.
    """
    masses = abs(E.diagonal())
    if not masses.all():
        return None
    left = right = 1 / np.sqrt(masses)
    if not symmetric:
        rate = np.median(abs(A.diagonal()) / masses) or 1.0
        M = scaled(left, abs(A) / rate + abs(E), right)
        units = np.ones(len(masses))
        for _ in range(_BALANCING_SWEEPS):
            imbalance = (M @ units / units) / (M.T @ (1 / units) * units)
            if np.all(abs(np.log2(imbalance)) <= 1):
                break
            units *= imbalance**0.25
        left, right = left / units, right * units
    if all(side.max() <= _HARMLESS_SPREAD * side.min() for side in (left, right)):
        return None
    return np.exp2(np.round(np.log2(left))), np.exp2(np.round(np.log2(right)))


def estimated_fill(pattern: Matrix, fill: Callable[[Matrix], int]) -> float:
    """About how many entries the LU factors have, or an upper bound on that if it fits in memory.

    The estimate extrapolates from growing connected pieces of the graph, of which `fill` counts
    the entries of the factors. No piece is factored that is not expected to fit.
    """
    order: int = pattern.shape[0]
    if fits_in_memory(2 * ENTRY_BYTES * order**2):
        return float(order**2)
    graph: Matrix = sp.csr_array(pattern + pattern.T + sp.eye_array(order, dtype=bool))
    visits = reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    graph = graph[visits][:, visits]
    envelope = np.arange(order) - np.minimum.reduceat(graph.indices, graph.indptr[:-1])
    bound = 2.0 * (float(envelope.sum()) + order)
    if fits_in_memory(2 * ENTRY_BYTES * bound):
        return bound
    entries, growth = 0.0, 4.0
    for level in (4, 3, 2, 1):
        size = math.ceil(order / 4**level)
        piece = graph[:size, :size].astype(float)
        found = fill(piece + sp.diags_array(piece.sum(axis=1)))
        growth, entries = float(np.clip(found / entries, 4, 16)) if entries else growth, found
        if not fits_in_memory(ENTRY_BYTES * entries * growth):
            break
    return min(bound, entries * math.pow(growth, level))
