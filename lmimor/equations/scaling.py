"""Scales of the states, judged by what rounding does in them.

The entries of A, B and C only suggest scales. Along a chain or a cascade, a small misjudgement at
each link multiplies up, so a suggestion that could do harm is compared with the responses.
"""

import numpy as np

from lmimor.arrays import Array, largest_entry, scaled
from lmimor.equations.schur import (
    balance_matrix,
    boundary_distance,
    decoupled_parts,
    loops,
    poles_by_blocks,
)

# Scales that cannot magnify rounding by more than this need no test. Above a small order the test
# costs about as much as a Schur form, so it has fewer points and waits for a larger risk.
_SMALL_ORDER, _HARMLESS, _HARMLESS_IF_LARGE = 100, 2.0**6, 2.0**10
_POINTS, _POINTS_IF_LARGE = 8, 2
# The test is rough, so a smaller advantage than this means nothing.
_CLEARLY = 16.0
_MOST_STEPS = 200


def suggested_scales(A: Array, B: Array, C: Array) -> Array:
    """Powers of two d such that the states x / d give [A B; C 0] rows and columns of like size."""
    order = len(A)
    scales = np.ones(order)
    bordered = np.zeros((order + 1, order + 1))
    bordered[:order, :order] = A
    bordered[:order, order] = np.abs(B).max(axis=1, initial=0.0)
    bordered[order, :order] = np.abs(C).max(axis=0, initial=0.0)
    np.fill_diagonal(bordered, 0)
    groups = loops(A)
    # Scaling can shrink at will any entry that lies on no cycle, so only the others have a size.
    cyclic = np.abs(A) * (groups[:, None] == groups)
    size = largest_entry(balance_matrix(cyclic)[0]) or 1.0
    # Balancing skips a state that nothing drives or nothing reads, unless it has a diagonal entry.
    loose = np.flatnonzero(~(bordered.any(axis=0) & bordered.any(axis=1)))
    bordered[loose, loose] = size
    for _ in range(40):
        # B and C are brought to the size of A, so that gain and time units do not matter.
        for border in (bordered[:order, order], bordered[order, :order]):
            border /= largest_entry(border) or 1.0
            border *= size
        bordered, step = balance_matrix(bordered)
        scales *= step[:order]
        if step[:order].max() <= 4 * step[:order].min():
            break
    # A path from B to C through slow states stretches their couplings to the size of the fast
    # ones, which ruins the slow poles. So A has the last word, wherever its diagonal does not
    # outweigh those couplings.
    scales *= balance_matrix(_in_states(cyclic, scales))[1]
    for group in range(groups.max() + 1):  # each comes after the groups that drive it
        own = groups == group
        link = largest_entry(scaled(1 / scales[own], A[own], scales * ~own))
        scales[own] *= 2.0 ** np.floor(np.log2(max(link / size, 1)))
    return scales


@np.errstate(all="ignore")
def tested_scales(A: Array, B: Array, C: Array, suggested: Array, discrete: bool) -> Array:
    """`suggested`, unless other powers of two are clearly better. If `discrete`, pass A - I for A.

    Errors of the size of A move the poles and the gain in proportion to ‖A‖ ‖W‖, where W is the
    `_exposure`. The logarithm of that product is convex in the logarithms of the scales.
    """
    if _most_harm(A, suggested) <= (_HARMLESS if len(A) <= _SMALL_ORDER else _HARMLESS_IF_LARGE):
        return suggested
    base = balance_matrix(A)[1]
    A = _in_states(A, base)
    A, W = _exposure(A, B / base[:, None], C * base, discrete)
    if not (np.isfinite(W).all() and W.any() and A.any()):
        return suggested

    logs = [2 * np.log(np.abs(M)) for M in (A, W)]

    def cost(exponents: Array) -> tuple[float, Array]:
        """log(‖A‖ ‖W‖) in Frobenius norms with the scales 2^exponents, and its gradient."""
        value, gradient = 0.0, np.zeros(len(A))
        for M in logs:
            M = M + np.log(4) * (exponents - exponents[:, None])
            top = M.max()
            M = np.exp(np.maximum(M - top, -100))
            total = M.sum()
            value += (top + np.log(total)) / 2
            gradient += np.log(2) * (M.sum(axis=0) - M.sum(axis=1)) / total
        return value, gradient

    starts = [np.log2(scales / base) for scales in (suggested, np.ones(len(A)))]
    costs = [cost(start)[0] for start in starts]
    # The product of two opposite entries is the same in all scales.
    least = np.log([np.abs(M * M.T).sum() for M in (A, W)]).sum() / 2
    if not costs[0] > np.log(_CLEARLY) + least:
        return suggested
    from scipy.optimize import minimize  # slow to import

    start = starts[np.argmin(costs)]
    found = minimize(
        cost, start, jac=True, method="L-BFGS-B", options={"gtol": 3e-3, "maxfun": _MOST_STEPS}
    )
    best = np.rint(found.x)
    return np.exp2(best) * base if np.log(_CLEARLY) + cost(best)[0] < costs[0] else suggested


def state_rates(A: Array) -> Array:
    """How fast each state is: A / sqrt(rates rates') has entries of size 1 in each row."""
    sizes = np.maximum(np.abs(A), np.abs(A.T))
    root = np.sqrt(sizes.max(axis=1))
    for _ in range(12):
        step = (sizes / root).max(axis=1) / root
        root *= np.sqrt(step)
        if step.min() > 0.5:
            break
    return np.asarray(root**2)


def _in_states(matrix: Array, scales: Array) -> Array:
    return np.asarray(scaled(1 / scales, matrix, scales))


def _most_harm(A: Array, scales: Array) -> float:
    """How much the scales may raise ‖A‖ ‖W‖ in a set of coupled states, or leave it too high."""
    if not (spread := scales.max() / scales.min()) <= _HARMLESS:
        spread = max(scales[part].max() / scales[part].min() for part in decoupled_parts(A))
    shrinkage = largest_entry(_in_states(A, scales)) / (largest_entry(A) or 1.0)
    # In very odd units, to do no harm is not enough: balancing a chain stalls far from the best.
    return float(spread * max(shrinkage, 2.0**-12))


def _exposure(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array]:
    """A and W with each state in its own time scale. Both change with the scales in the same way.

    Entry (i, j) of W is how much an error in entry (j, i) of A matters on the stability boundary.
    With R = (sI - A)⁻¹, that is |R| for the poles, and |RB| |CR| over the peak for the gain.
    """
    # In block triangular order, elimination leaves the zeros of a cascade exact.
    groups = loops(A)
    order = np.argsort(-groups, kind="stable")
    A, B, C, groups = A[np.ix_(order, order)], B[order], C[:, order], groups[order]
    B, C = (M / (largest_entry(M) or 1.0) for M in (B, C))
    points, identity = _points(poles_by_blocks(A), discrete), np.eye(len(A))
    cyclic = np.abs(balance_matrix(A * (groups[:, None] == groups))[0])
    root = np.sqrt(state_rates(cyclic + np.abs(points).min() * identity))
    W, paths, peak = np.zeros(A.shape), [], 0.0
    for point in points:
        try:
            R = np.linalg.inv((point if point.imag else point.real) * identity - A)
        except np.linalg.LinAlgError:
            continue
        driven, seen = (np.abs(M).max(axis=1, initial=0.0) for M in (R @ B, (C @ R).T))
        peak = max(peak, largest_entry(np.abs(C) @ driven))
        R = scaled(root, np.abs(R), root)
        weight = 1 / max(1.0, np.diagonal(R).max())  # points count alike, however near to a pole
        paths.append((root * driven, weight * root * seen))
        W = np.maximum(W, weight * R)
    for driven, seen in paths if peak else ():
        W = np.maximum(W, np.outer(driven / peak, seen))
    back = np.ix_(np.argsort(order), np.argsort(order))
    return scaled(1 / root, A, 1 / root)[back], W[back]


def _points(poles: Array, discrete: bool) -> Array:
    """Just outside the boundary: below all poles, across their range, and at the least damped."""
    count = _POINTS if len(poles) <= _SMALL_ORDER else _POINTS_IF_LARGE
    if discrete:
        poles = np.append(np.log(1 + poles[np.abs(1 + poles) > 1e-2] + 0j), -1.0)
    # Slower poles than these may be integrators that rounding has moved.
    poles = poles[(poles.imag >= 0) & (np.abs(poles) > 1e-12 * largest_entry(poles))]
    if not len(poles):
        return np.ones(1, complex)
    sizes = np.abs(poles)
    wanted = np.linspace(np.log(sizes.min()), np.log(sizes.max()), count + 2)[1:-1]
    across = np.abs(np.log(sizes) - wanted[:, None]).argmin(axis=1)
    ringing = np.argsort(np.abs(boundary_distance(poles, False)) / sizes)[:count]
    chosen = poles[np.union1d(across, ringing)]
    frequencies = np.where(chosen.imag > np.abs(chosen.real), chosen.imag, np.abs(chosen))
    points = np.append((1e-6 + 1j) * np.unique(frequencies), sizes.min() / 64)
    return np.asarray(np.expm1(points) if discrete else points)
