"""Removal of repeated blocks of A, as stacking transfer functions entry by entry leaves them."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.schur import decoupled_parts
from lmimor.systems.system import System

# Sampling a stack rounds each copy in its own way, by up to this share of an entry.
_SAMPLING = 64 * EPS


def without_copies(system: System) -> System:
    """A standard-form model, with each decoupled block of A only as often as it is needed.

    Copies of one block add up to Σ Cᵢ (sI - A)⁻¹ Bᵢ. If a Bᵢ is a combination of the others, its
    Cᵢ can be shared out among theirs, and the other way round. A is not touched, so this is exact
    however stiff it is and wherever its poles lie. Sampled blocks need only agree to rounding.
    """
    B, C, kept = system.B.copy(), system.C.T.copy(), np.ones(system.order, bool)
    for parts in _copies(system.A, _SAMPLING * system.is_discrete):
        kept[parts] = False
        for own, other in ((B, C), (C, B), (B, C)):
            if not len(parts):
                break
            chosen, weights = _independent(own[parts].reshape(len(parts), -1))
            total, terms = (
                np.tensordot(f(weights), f(other[parts]), 1) for f in (np.asarray, np.abs)
            )
            parts = parts[chosen]
            other[parts] = np.where(np.abs(total) > 8 * EPS * terms, total, 0.0)
        kept[parts] = True
    if kept.all():
        return system
    return system.replace(A=system.A[np.ix_(kept, kept)], B=B[kept], C=C[kept].T)


def _copies(A: Array, share: float) -> Iterator[Array]:
    """For each repeated block, the states of its copies, whose entries agree to this share."""
    by_size: dict[int, list[Array]] = {}
    for part in decoupled_parts(A):
        by_size.setdefault(len(part), []).append(part)
    for parts in map(np.array, by_size.values()):
        blocks = A[parts[:, :, None], parts[:, None, :]]
        while len(parts) > 1:
            alike = (np.abs(blocks - blocks[0]) <= share * np.abs(blocks[0])).all(axis=(1, 2))
            if alike[1:].any():
                yield parts[alike]
            parts, blocks = parts[1:][~alike[1:]], blocks[1:][~alike[1:]]


def _independent(rows: Array) -> tuple[Array, Array]:
    """Some of the rows, and weights with rows = weights' rows[chosen] in every entry."""
    even = rows / np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    sizes = np.maximum(np.abs(even).max(axis=1, initial=0.0), np.finfo(float).tiny)
    if not even.any():
        return np.zeros(0, int), np.zeros((0, len(rows)))
    R, order = la.qr(even.T / sizes, mode="r", pivoting=True)
    rounding = 8 * len(rows) * EPS
    rank = int(np.count_nonzero(np.abs(np.diagonal(R)) > rounding * abs(R[0, 0])))
    weights = la.solve_triangular(R[:rank, :rank], R[:rank])[:, np.argsort(order)]
    chosen = order[:rank]
    weights = np.where(np.abs(weights) > rounding, weights, 0.0) * sizes / sizes[chosen, None]
    missed, terms = rows - weights.T @ rows[chosen], np.abs(weights.T) @ np.abs(rows[chosen])
    if rank < len(rows) and np.all(np.abs(missed) <= rounding * terms):
        return chosen, weights
    return np.arange(len(rows)), np.eye(len(rows))
