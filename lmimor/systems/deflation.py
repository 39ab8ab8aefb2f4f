"""Removal of hidden poles one at a time, which leaves the other states and their scales alone."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, scaled
from lmimor.equations.scaling import suggested_scales
from lmimor.equations.schur import poles_by_blocks
from lmimor.systems.realization import rate_matrix, rescale
from lmimor.systems.system import System

# A pole is tried if the equilibrated [A - λI, B] is this near to losing rank.
_SUSPECT = 1e-9
_NEWTON_STEPS, _LONGEST_STEP = 4, 1e-4
# Rounding scatters a multiple pole, but hardly moves the mean of these many neighbours.
_LARGEST_CLUSTER = 8
_CLUSTER_WIDTH = 0.05


def deflated(system: System, is_same: Callable[[System], bool]) -> System:
    """The model without each uncontrollable or unobservable pole whose removal `is_same` accepts.

    If w'A = λw' and w'B = 0 (the test of Popov, Belevitch and Hautus), then w'x stays 0, and
    one state follows from the others. Unlike a rotation, eliminating it mixes no fast rows into
    slow ones, and keeps integrators exact.
    """
    # Elimination needs every entry in sight, even one that matters only far down the roll-off.
    system = rescale(system, suggested_scales(rate_matrix(system), system.B, system.C))
    best = _swept(system, is_same, (_itself, _dual))
    if best.order == system.order:
        return best
    # Each removal rounds, and may spoil a later one. Which order spoils least depends on the form.
    return min(best, _swept(system, is_same, (_dual, _itself)), key=lambda model: model.order)


def _swept(
    system: System, is_same: Callable[[System], bool], sides: Iterable[Callable[[System], System]]
) -> System:
    for orient in sides:
        for pole in _suspects(system.A):
            while smaller := next(
                filter(is_same, map(orient, _without(orient(system), pole))), None
            ):
                system = smaller
    return system


def _itself(system: System) -> System:
    return system


def _dual(system: System) -> System:
    return System(system.A.T, system.C.T, system.B.T, system.D.T, dt=system.dt)


def _suspects(A: Array) -> list[complex]:
    """Where a hidden pole may lie: integrators, the means of clusters, and the poles themselves."""
    poles = poles_by_blocks(A)
    means: list[tuple[int, complex]] = []
    for pole in poles[poles.imag >= 0]:
        near = poles[np.argsort(np.abs(poles - pole))[:_LARGEST_CLUSTER]]
        near = near[np.abs(near - pole) <= _CLUSTER_WIDTH * abs(pole)]
        for count in range(1, len(near) + 1):
            mean = np.sort(near[:count]).mean()
            real = abs(mean.imag) <= 8 * EPS * abs(mean)
            means.append((count, complex(mean.real, 0 if real else abs(mean.imag))))
    means.sort(key=lambda cluster: (-cluster[0], abs(cluster[1])))
    return list(dict.fromkeys([0j, 1 + 0j, *(mean for _, mean in means)]))


def _without(system: System, pole: complex) -> Iterator[System]:
    """Models that lack this pole, and its conjugate, if it seems uncontrollable."""
    order = system.order
    if order < (2 if pole.imag else 1):
        return
    distance, vector, rows = _nearest_hidden(system, pole if pole.imag else pole.real)
    if distance > _SUSPECT:
        return
    # First with the entries at rounding level as zeros, which keeps the relative degree.
    cleaned = np.where(np.abs(vector) > 64 * order * EPS, vector, 0)
    for w in (cleaned,) if np.array_equal(cleaned, vector) else (cleaned, vector):
        W = np.array([w.real, w.imag] if pole.imag else [w])
        R, pivots = la.qr(W, mode="r", pivoting=True)
        if abs(R[-1, len(W) - 1]) > EPS:
            gone, kept = pivots[: len(W)], np.sort(pivots[len(W) :])
            K = scaled(1 / rows[gone], -np.linalg.solve(W[:, gone], W[:, kept]), rows[kept])
            A, C = (_substituted(X, kept, gone, K) for X in (system.A[kept], system.C))
            yield system.replace(A=A, B=system.B[kept], C=C)


def _nearest_hidden(system: System, pole: complex) -> tuple[float, Array, Array]:
    """The least singular value of the equilibrated [A - λI, B], its left vector and the row scales.

    Newton's method moves λ from `pole` to where that value is least, since the slow eigenvalues
    of a stiff matrix are computed with errors on the scale of the fast ones.
    """
    order, identity = system.order, np.eye(system.order)
    sizes = np.hstack([np.abs(system.A) + abs(pole) * identity, np.abs(system.B)])
    rows, columns = _equilibration(sizes)
    least, vector = np.inf, np.zeros(order)
    for _ in range(_NEWTON_STEPS):
        pencil = scaled(rows, np.hstack([system.A - pole * identity, system.B]), columns)
        U, values, Vh = la.svd(pencil, full_matrices=False)
        if not values[-1] < least / 2:
            break
        least, vector = values[-1], U[:, -1]
        slope = np.conj(vector * Vh[-1, :order]) @ (rows * columns[:order])
        if not EPS < least < _LONGEST_STEP * abs(slope * pole):
            break
        pole += least / slope
    return float(least), vector, rows


def _substituted(X: Array, kept: Array, gone: Array, K: Array) -> Array:
    """The columns of X once x[gone] = K x[kept]. What cancels to rounding becomes zero."""
    total = X[:, kept] + X[:, gone] @ K
    return np.where(np.abs(total) > 64 * EPS * (np.abs(X[:, gone]) @ np.abs(K)), total, 0.0)


def _equilibration(sizes: Array) -> tuple[Array, Array]:
    """Powers of two that bring the sum of each row and column near 1 (Sinkhorn's iteration)."""
    rows, columns = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(30):
        sums = sizes @ columns
        rows = 1 / np.where(sums > 0, sums, 1)
        sums = rows @ sizes
        columns = 1 / np.where(sums > 0, sums, 1)
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))
