"""Removal of repeated blocks of A, as stacking transfer functions entry by entry leaves them."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.schur import decoupled_parts
from lmimor.systems.system import System


def without_copies(system: System) -> System:
    """A standard-form model, with each decoupled block of A only as often as it is needed.

    Copies of one block add up to Σ Cᵢ (sI - A)⁻¹ Bᵢ. If a Bᵢ is a combination of the others, its
    Cᵢ can be shared out among theirs, and the other way round. A is not touched, so this is exact
    however stiff it is and wherever its poles lie.
    """
    copies: dict[bytes, list[Array]] = {}
    for part in decoupled_parts(system.A):
        copies.setdefault((system.A[np.ix_(part, part)] + 0.0).tobytes(), []).append(part)
    B, C, kept = system.B.copy(), system.C.T.copy(), np.ones(system.order, bool)
    for parts in (np.array(each) for each in copies.values() if len(each) > 1):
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
