"""The peak gain of a well-conditioned model, by a search near its poles.

It is cheaper than the level-set method and may miss a peak. The proof then fails, and says where.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lmimor.arrays import Array, largest_gains
from lmimor.measures.coordinates import Midpoint
from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom
from lmimor.systems.evaluation import gains_at, outputs_at, triangular_states

_REFINED_PEAKS = 24
_TOLERANCE = 1e-6


def rough_peak(model: Midpoint) -> float:
    """The largest gain on a coarse grid."""
    return float(_gain(model)(_grid(model, 2)).max())


def searched_peak(model: Midpoint, suspects: Array | None = None) -> float:
    """The largest local maximum found near the poles and near the frequencies `suspects`."""
    grid = _grid(model, 10)
    if suspects is not None:
        suspects = np.unique(suspects)
        grid = distinct(np.concatenate([grid, suspects, (suspects[1:] + suspects[:-1]) / 2]))
    gain = _gain(model)
    gains = gain(grid)
    tops = grid_maxima(gains, _REFINED_PEAKS, 0.7)
    heights = zoom(gain, grid, gains, tops, _TOLERANCE, beyond=4 * grid[-1])[1]
    return float(max(gains.max(), *heights, largest_gains(model.D[None])[0]))


def _grid(model: Midpoint, per_decade: int) -> Array:
    poles, sizes = model.poles, np.abs(model.poles)
    resonant = poles[poles.imag > 2 * np.abs(poles.real)]
    low, high = np.log10(sizes.min()) - 1.5, np.log10(sizes.max()) + 1.5
    parts = [np.zeros(1), np.logspace(low, high, int(per_decade * (high - low))), resonant.imag]
    if per_decade > 2:
        parts += [resonant.imag + resonant.real, resonant.imag - resonant.real]
    return distinct(np.concatenate(parts))


def _gain(model: Midpoint) -> Callable[[Array], Array]:
    if not model.D.size:
        return np.zeros_like
    T, Z, D = model.schur.T, model.schur.Z, model.D
    B, C = Z.conj().T @ model.B, model.C @ Z
    if len(C) < B.shape[1]:  # the transpose has the same gains, and fewer inputs to solve for
        T, B, C, D = T.T[::-1, ::-1].copy(), C.T[::-1], B.T[:, ::-1], D.T
    response = partial(outputs_at, partial(triangular_states, T, B), C, D)
    return lambda frequencies: gains_at(response, 1j * frequencies, D.size)
