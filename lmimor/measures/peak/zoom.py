"""The local maxima of a gain, found on a grid of frequencies and then narrowed."""

from collections.abc import Callable

import numpy as np

from lmimor.arrays import Array

_MAX_ZOOMS = 16
_FRACTIONS = np.linspace(0, 1, 5)
# A zoom also tries brackets around the vertex of a parabola, of these shares of the width.
_LEAPS = np.array([2.0**-5, 2.0**-9])
# A spread below this share of the peak that has stopped shrinking is the rounding in the gain.
_ROUNDING = 1e-9


def distinct(frequencies: Array) -> Array:
    """Sorted, without twins that differ by rounding and would leave no room to zoom."""
    frequencies = np.unique(frequencies)
    return frequencies[np.diff(frequencies, prepend=-np.inf) > 1e-13 * frequencies]


def grid_maxima(values: Array, most: int, share: float = 0.0) -> Array:
    """The indices of the `most` highest local maxima, but of none below `share` of the first."""
    padded = np.pad(values, 1)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops], kind="stable")[:most]]
    return tops[values[tops] >= share * values[tops].max(initial=0.0)] if share else tops


def zoom(
    gain: Callable[[Array], Array],
    grid: Array,
    values: Array,
    tops: Array,
    tolerance: float,
    *,
    beyond: float | None = None,
    every: bool = False,
) -> tuple[Array, Array]:
    """The frequency and the gain of the local maximum near each of `grid[tops]`.

    Args:
        values: The gains on the `distinct` grid, whose ends bound the search.
        tolerance: How much the gain may vary across a final bracket, as a share of the peak.
        beyond: A higher frequency that bounds it instead.
        every: Go on with the maxima that cannot be the highest, too.
    """
    around = tops[:, None] + np.arange(3)
    ends = np.concatenate([grid[:1], grid, [beyond or grid[-1]]])
    brackets, gains = ends[around], np.pad(values, 1)[around]
    places, heights = grid[tops], np.zeros(len(tops))
    rows, before = np.arange(len(tops)), np.full(len(tops), np.inf)
    for _ in range(_MAX_ZOOMS):
        if not len(rows):
            break
        fine = _subdivided(brackets, gains)
        points, where = np.unique(fine, return_inverse=True)
        gains = gain(points)[where].reshape(fine.shape)
        highest = gains.max(axis=1)
        raised = highest > heights[rows]
        heights[rows[raised]] = highest[raised]
        places[rows[raised]] = fine[raised, gains.argmax(axis=1)[raised]]
        first = np.argmax(gains[:, 1:8], axis=1)
        for start in range(9, fine.shape[1], 3):
            # A leap counts only if it encloses the top. Otherwise the even grid decides.
            encloses = (np.diff(fine[:, start : start + 3]) > 0).all(axis=1)
            first[encloses & (gains[:, start + 1] >= highest)] = start
        around = first[:, None] + np.arange(3)
        brackets, gains = (np.take_along_axis(part, around, 1) for part in (fine, gains))
        spread, peak = np.ptp(gains, axis=1), heights.max()
        settled = np.where(spread > before / 2, max(tolerance, _ROUNDING), tolerance)
        going = (spread > settled * peak) & (every | (heights[rows] + 4 * spread >= peak))
        rows, brackets, gains, before = rows[going], brackets[going], gains[going], spread[going]
    return places, heights


def _subdivided(brackets: Array, gains: Array) -> Array:
    """For each row (below, top, above), nine points across it, and three for each leap."""
    below, centre, above = np.hsplit(brackets, 3)
    sides = below + (centre - below) * _FRACTIONS[:-1], centre + (above - centre) * _FRACTIONS
    vertex, steps = _vertex(brackets, gains), (above - below) * _LEAPS
    leaps = [vertex + step[:, None] * np.arange(-1, 2) for step in steps.T]
    return np.asarray(np.clip(np.hstack([*sides, *leaps]), below, above))


@np.errstate(all="ignore")
def _vertex(brackets: Array, gains: Array) -> Array:
    """The top of each bracket if 1 / gain² is a parabola, as it is near a resonance."""
    centre, width = brackets[:, 1:2], brackets[:, 2:] - brackets[:, :1]
    offsets = (brackets[:, ::2] - centre) / width
    slopes = ((gains[:, 1:2] / gains[:, ::2]) ** 2 - 1) / offsets
    shift = (offsets[:, :1] - slopes[:, :1] / np.diff(slopes)) / 2
    return np.asarray(centre + width * np.where(np.abs(shift) < 1, shift, 0.0))
