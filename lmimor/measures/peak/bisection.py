"""The peak gain by bisection, on the partial fractions G(s) = D + Σ Rₖ / (s - λₖ).

Between two frequencies a and b, G differs from its chord by at most (b - a)² / 8 times its second
derivative. So the gain is at most the larger of those at the ends, plus
(b - a)² / 4 · Σ ‖Rₖ‖ / dₖ³, where dₖ is the distance from λₖ to the interval. Intervals that may
hold the peak are split until that term is negligible. No Hamiltonian matrix is needed.
"""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_gains
from lmimor.measures.peak.zoom import grid_maxima
from lmimor.systems.evaluation import PartialFractions
from lmimor.systems.triangular import TriangularModel

# Every local maximum within this share of the highest is reported. Rounding must be far below it.
RIVALRY = 1e-6
_PIECES = 6
# A flat gain, as of an optimal error, needs more points than this per state. Level sets do not.
_POINTS_PER_STATE = 20
_MOST_CHANNELS = 100


def _fractions(model: TriangularModel) -> PartialFractions:
    """In continuous time."""
    system, Z = model.system, model.schur.Z
    poles, X = la.eig(model.schur.T, check_finite=False)
    B, C = np.linalg.solve(X, Z.conj().T @ system.B), system.C @ Z @ X
    G = PartialFractions.of(poles, B, C, system.D)
    if not system.is_discrete:
        return G
    residues, poles = G.residues / (poles + 1)[:, None], (poles - 1) / (poles + 1)
    D = system.D - residues.sum(axis=0).reshape(system.D.shape)
    return PartialFractions(poles, residues * (1 - poles)[:, None], D)


def _gains(G: PartialFractions, frequencies: Array) -> Array:
    return largest_gains(G.at(1j * frequencies.ravel())).reshape(frequencies.shape)


def _bulges(poles: Array, ends: Array, sizes: Array) -> Array:
    """For each row (a, b), how far the gain between can exceed both ends'."""
    a, b = ends[:, :1], ends[:, 1:]
    squares = (np.clip(poles.imag, a, b) - poles.imag) ** 2 + poles.real**2
    return np.asarray(((b - a) ** 2 / squares / np.sqrt(squares)) @ sizes / 4)


def highest_maxima(
    model: TriangularModel, grid: Array, band: tuple[float, float], tolerance: float
) -> tuple[Array, Array] | None:
    """The frequencies and gains of the peak and its rivals, each to the relative `tolerance`.

    None if the fractions cancel too much, the gain is too flat, or the peak may be at infinity.
    """
    if model.system.D.size > _MOST_CHANNELS:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            return _bisect(_fractions(model), model.sensitivity.noise, grid, band, tolerance)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _bisect(
    G: PartialFractions, noise: float, grid: Array, band: tuple[float, float], tolerance: float
) -> tuple[Array, Array] | None:
    sizes = np.hypot.reduce(np.abs(G.residues), axis=1)
    grid = np.unique(np.clip(np.append(grid, band[0]), *band))
    gains = _gains(G, grid)
    best, direct = gains.max(), la.norm(G.D, 2)
    noise += EPS * (direct + len(sizes) * (sizes / np.abs(G.poles.real)).sum())
    if not noise < RIVALRY / 20 * best or (np.isinf(band[1]) and best < 1.001 * direct):
        return None
    last = band[1]
    if np.isinf(last):  # beyond this frequency, the fractions cannot lift the gain to `best`
        last = max(grid[-1], np.abs(G.poles).max() + 2 * sizes.sum() / (best - direct))
    tail = np.geomspace(grid[-1], last, 9)[1:]
    grid, gains = np.append(grid, tail)[None], np.append(gains, _gains(G, tail))[None]
    points, heights = grid[0], gains[0]
    while len(grid):
        ends, rims = (np.dstack([M[:, :-1], M[:, 1:]]).reshape(-1, 2) for M in (grid, gains))
        best, bulges = heights.max(), _bulges(G.poles, ends, sizes)
        hopeful = (rims.max(axis=1) + bulges > best * (1 - RIVALRY)) & (bulges > tolerance * best)
        if len(points) + _PIECES * hopeful.sum() > _POINTS_PER_STATE * len(sizes):
            return None
        ends, rims = ends[hopeful], rims[hopeful]
        grid = np.linspace(ends[:, 0], ends[:, 1], _PIECES + 1, axis=1)
        if len(grid):
            inner = _gains(G, grid[:, 1:-1])
            gains = np.hstack([rims[:, :1], inner, rims[:, 1:]])
            points, heights = np.append(points, grid[:, 1:-1]), np.append(heights, inner)
    order = np.argsort(points)
    tops = order[grid_maxima(heights[order], len(order), 1 - RIVALRY)]
    return points[tops], heights[tops]
