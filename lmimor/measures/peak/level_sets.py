"""The peak gain over all frequencies, by the level-set method.

A level γ is crossed by a singular value of G(iω) exactly where iω is an eigenvalue of a
Hamiltonian matrix, so a level with no such eigenvalue lies above the peak.
Large models first try `bisection`, which is quicker where it applies.
Discrete models are handled through the map z = (1 + s) / (1 - s), so ω is always on [0, ∞].
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, largest_entry
from lmimor.errors import SolverError
from lmimor.measures.peak.bisection import RIVALRY, highest_maxima
from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom
from lmimor.progress import report
from lmimor.systems.evaluation import gains_at
from lmimor.systems.triangular import TriangularModel

# The peak found is within this of the true one, relatively, plus the rounding in G itself.
PEAK_TOLERANCE = 1e-9
Ends: TypeAlias = tuple[float, float]
EVERYWHERE: Ends = (0.0, np.inf)
_MAX_LEVELS = 50
# Rounding moves eigenvalues off the axis, far off when large terms cancel in G. So no narrow
# threshold decides: each eigenvalue within this angle is a candidate, and G is evaluated there.
_NEAR_AXIS = 0.2
_REFINED_PEAKS = 6
_SCANNED_ORDER = 200
# Below this order, level sets take only hundredths of a second, and serve every model.
_BISECTED_ORDER = 80
# The QZ algorithm is slow on large pencils, so above this order it runs only where forming the
# Hamiltonian magnifies rounding errors by more than the factor below.
_CHEAP_PENCIL = 60
_HARMLESS_GROWTH = 100.0


class Peak(NamedTuple):
    """A gain, and the frequency at which G attains it."""

    gain: float
    frequency: float


def peak_gain(model: TriangularModel, floor: float = 0.0, band: Ends = EVERYWHERE) -> float:
    """The largest singular value of G on the stability boundary, which must hold no pole.

    A peak below `floor` is only shown to be so: the value returned is then a gain that G attains.
    Only the frequencies within `band` count.
    """
    return locate_peak(model, floor, band).gain


def locate_peak(model: TriangularModel, floor: float = 0.0, band: Ends = EVERYWHERE) -> Peak:
    """As `peak_gain`. A local search precedes the level sets, so that one usually confirms it."""
    system = model.system
    if system.D.size == 0 or system.order == 0:
        return Peak(float(la.norm(system.D, 2)) if system.D.size else 0.0, band[0])
    if system.order >= _BISECTED_ORDER and (found := _bisected(model, band)) is not None:
        return found
    peak = _climb(model, starting_frequencies(model), band)
    if peak.gain == 0:
        return peak
    for _ in range(_MAX_LEVELS):
        level = max(peak.gain * (1 + PEAK_TOLERANCE), floor)
        known = peak.gain * (1 + PEAK_TOLERANCE / 2)
        report(f"level {level:.6g}")
        for eigenvalues in _level_eigenvalues(model, level):
            peak = max(peak, _climb(model, _candidates(eigenvalues, band), band, known))
            if peak.gain > level:
                break
        else:
            return peak
    raise SolverError(
        f"The H∞ norm did not settle in {_MAX_LEVELS} levels; it is at least {peak.gain:.6g}. "
        "Remove states that cancel, and try again."
    )


def local_peak(model: TriangularModel, band: Ends = EVERYWHERE) -> float:
    """The highest local maximum of the gain near the poles: usually the peak, never above it."""
    if not model.system.order or not model.system.D.size:
        return peak_gain(model)
    return _climb(model, starting_frequencies(model), band).gain


def quick_peak(model: TriangularModel) -> float:
    """As `local_peak`, on a finer grid but to five digits only, which takes far fewer solves."""
    if not model.system.order or not model.system.D.size:
        return peak_gain(model)
    starts = distinct(starting_frequencies(model))
    grid = distinct(
        np.concatenate([[0.0, 1e3 * starts[-1]], starts, (starts[1:] + starts[:-1]) / 2])
    )
    gain = partial(_gains, model, refined=False)
    values = gain(grid)
    heights = zoom(gain, grid, values, grid_maxima(values, _REFINED_PEAKS, 0.5), 1e-5)[1]
    return float(heights.max(initial=values.max()))


def boundary_points(frequencies: Array, discrete: bool) -> Array:
    s = 1j * frequencies
    return np.asarray((1 + s) / (1 - s) if discrete else s)


def continuous_poles(poles: Array, discrete: bool) -> Array:
    """The poles on the frequency scale that this module uses for both time domains."""
    return np.asarray((poles - 1) / (poles + 1) if discrete else poles)


def _bisected(model: TriangularModel, band: Ends) -> Peak | None:
    """The peak where the partial fractions put it, if G itself agrees with them there."""
    found = highest_maxima(model, starting_frequencies(model), band, PEAK_TOLERANCE / 2)
    if found is None:
        return None
    frequencies, expected = found
    gains = _gains(model, frequencies)
    if not np.allclose(gains, expected, rtol=RIVALRY / 10, atol=0):
        return None
    return Peak(float(gains.max()), float(frequencies[gains.argmax()]))


def _scan(model: TriangularModel, frequencies: Array) -> tuple[Array, bool]:
    """The gains, and whether the model is large and rounding so harmless that none was refined."""
    if model.system.order >= _SCANNED_ORDER:
        gains = _gains(model, frequencies, refined=False)
        if model.sensitivity.noise <= PEAK_TOLERANCE / 4 * gains.max():
            return gains, True
    return _gains(model, frequencies), False


def _gains(model: TriangularModel, frequencies: Array, refined: bool = True) -> Array:
    points = boundary_points(frequencies, model.system.is_discrete)
    return gains_at(partial(model.transfer, refined=refined), points, model.system.D.size)


def starting_frequencies(model: TriangularModel) -> Array:
    poles = continuous_poles(model.poles, model.system.is_discrete)
    sizes = np.abs(poles)
    resonant = np.abs(poles.imag[np.abs(poles.real) < _NEAR_AXIS * sizes])
    # The Hamiltonian of a stiff model does not show its slow crossings, so the grid must.
    count = max(40, int(8 * (np.log10(sizes.max()) - np.log10(sizes.min()))))
    return np.concatenate([resonant, np.geomspace(sizes.min() / 10, sizes.max() * 10, count)])


def _climb(model: TriangularModel, frequencies: Array, band: Ends, confirmed: float = -1.0) -> Peak:
    """The largest gain at the band's ends and `frequencies`, with the highest maxima refined.

    Where rounding is harmless, nothing is sought if no gain exceeds the one already `confirmed`.
    """
    system = model.system
    at_infinity = model.transfer(np.array([-1.0]))[0] if system.is_discrete else system.D
    at_infinity = at_infinity * np.isinf(band[1])
    frequencies = np.clip(np.append(frequencies, band), *band)
    grid = distinct(frequencies[np.isfinite(frequencies)])
    gains, harmless = _scan(model, grid)
    if harmless and gains.max() <= confirmed:
        return Peak(0.0, 0.0)
    tops, beyond = grid_maxima(gains, _REFINED_PEAKS), min(4 * grid[-1], band[1])
    places, heights = zoom(
        partial(_gains, model), grid, gains, tops, PEAK_TOLERANCE / 1000, beyond=beyond
    )
    best = max(map(Peak, heights.tolist(), places.tolist()), default=Peak(0.0, 0.0))
    return max(best, Peak(float(la.norm(at_infinity, 2)), np.inf), key=lambda peak: peak.gain)


def _candidates(eigenvalues: Array, band: Ends) -> Array:
    """The frequencies that may be crossings of the level, and points between them."""
    eigenvalues = eigenvalues[np.isfinite(eigenvalues)]
    near = np.abs(eigenvalues.real) <= _NEAR_AXIS * np.abs(eigenvalues)
    crossings = np.unique(np.clip(np.append(np.abs(eigenvalues.imag[near]), 0.0), *band))
    lower, upper = crossings[:-1], crossings[1:]
    return np.concatenate([crossings, (lower + upper) / 2, np.sqrt(lower) * np.sqrt(upper)])


def _level_eigenvalues(model: TriangularModel, level: float) -> Iterator[Array]:
    """The Hamiltonian's eigenvalues, and then, on demand, the same from its extended pencil.

    The Hamiltonian holds BB'/γ and (γ² - D'D)⁻¹, which drown A when G is a small difference of
    large terms or γ is near the gain of D. The pencil holds neither.
    """
    system = model.system
    A, B, C, D = system.A, system.B, system.C, system.D
    if system.is_discrete:
        identity = np.eye(system.order)
        inverse = np.linalg.inv(A + identity)
        A, D = identity - 2 * inverse, D - C @ inverse @ B
        B, C = np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse
    B, C, D = B / np.sqrt(level), C / np.sqrt(level), D / level
    p, m = D.shape
    static = np.block([[-D, np.eye(p)], [np.eye(m), -D.T]])
    signals = np.linalg.lstsq(static, la.block_diag(C, B.T), rcond=1e-15)[0]
    dynamics, drive = la.block_diag(A, -A.T), la.block_diag(B, -C.T)
    hamiltonian = dynamics + drive @ signals
    size = largest_entry(A)
    growth = largest_entry(hamiltonian) / size
    yield la.eigvals(hamiltonian, overwrite_a=True, check_finite=False)
    if system.order <= _CHEAP_PENCIL or growth > _HARMLESS_GROWTH:
        weight = size / max(largest_entry(drive), np.sqrt(size))
        pencil = np.block(
            [[dynamics, weight * drive], [-weight * la.block_diag(C, B.T), weight**2 * static]]
        )
        mass = np.diag(np.repeat([1.0, 0.0], [len(dynamics), m + p]))
        with np.errstate(over="ignore", invalid="ignore"):
            eigenvalues = la.eigvals(pencil / size, mass, check_finite=False) * size
        yield eigenvalues
