"""The frequencies at which a stable response of one channel is real, or has a given real part.

They are the imaginary zeros of T(s) - T(-s) and of T(s) + T(-s) - 2 level. Rounding moves those
eigenvalues, so they only join a grid, on which each change of sign of T itself is narrowed.
Frequencies are on the scale of `level_sets`, which runs to infinity in both time domains.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles, starting_frequencies
from lmimor.measures.peak.zoom import distinct
from lmimor.systems.bilinear import continuous_image
from lmimor.systems.triangular import TriangularModel

# One eigenvalue problem resolves the zeros within this many decades.
_DECADES = 7
_NEAR_AXIS, _BESIDE = 0.2, 1e-6
_MOST_STEPS, _WIDTH = 60, 1e-13


def real_crossings(form: TriangularModel) -> tuple[Array, Array]:
    """Where T is real, both ends of the axis included, and its values there."""
    system = form.system
    found = np.append(0.0, _roots(form, _grid(form, -1, 0.0), np.imag))
    last = form.transfer(np.array([-1.0]))[0] if system.is_discrete else system.D
    return np.append(found, np.inf), np.append(_response(form, found), last).real


def level_crossings(form: TriangularModel, level: float) -> tuple[Array, Array]:
    """Where the real part of T passes `level`, and its values there."""
    found = _roots(form, _grid(form, 1, level), lambda values: values.real - level)
    return found, _response(form, found)


def _response(form: TriangularModel, frequencies: Array) -> Array:
    if not len(frequencies):
        return np.zeros(0, complex)
    return form.transfer(boundary_points(frequencies, form.system.is_discrete))[:, 0, 0]


def _grid(form: TriangularModel, sign: int, level: float) -> Array:
    """Frequencies that lie between the imaginary zeros of T(s) + sign T(-s) - 2 level."""
    G = form.system
    if not (G.order and G.B.any() and G.C.any()):
        return np.zeros(0)
    G, sizes = continuous_image(G), np.abs(continuous_poles(form.poles, G.is_discrete))
    even = np.sqrt(np.abs(G.C).max()) / np.sqrt(np.abs(G.B).max())
    B, C = np.vstack([G.B, G.B]) * even, np.hstack([G.C, -sign * G.C]) / even
    pencil = np.block([[la.block_diag(G.A, -G.A), B], [C, (1 + sign) * G.D - 2 * level]])
    states = np.eye(len(pencil), len(B))
    count = 1 + int(np.log10(sizes.max() / sizes.min()) / _DECADES)
    found = [starting_frequencies(form)]
    # The factor keeps a shift off the poles, which are zeros too if they are hidden.
    for shift in np.e / 3 * np.geomspace(sizes.min(), sizes.max(), 2 * count + 1)[1::2]:
        # A response that is constant has a singular pencil, and no crossing.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            inverse = np.linalg.solve(pencil - shift * states @ states.T, states)[:-1]
            zeros = shift + 1 / np.linalg.eigvals(inverse)
            near = np.abs(zeros.real) < _NEAR_AXIS * zeros.imag
            found.append(zeros.imag[near & (np.abs(zeros) < 1e12 * sizes.max())])
    marks = distinct(np.concatenate(found))
    between = np.sqrt(marks[:-1]) * np.sqrt(marks[1:])
    beside = np.outer(marks, [1 - _BESIDE, 1 + _BESIDE]).ravel()
    return distinct(np.concatenate([[marks[0] / 10, marks[-1] * 10], between, beside]))


def _roots(form: TriangularModel, grid: Array, part: Callable[[Array], Array]) -> Array:
    """A root of part(T) in each gap of the grid where its sign changes, by the Illinois method."""
    values = part(_response(form, grid))
    gaps = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    old, new, at_old, at_new = grid[gaps], grid[gaps + 1], values[gaps], values[gaps + 1]
    for _ in range(_MOST_STEPS):
        moving = np.flatnonzero((np.abs(new - old) > _WIDTH * new) & (at_new != 0))
        if not len(moving):
            break
        a, b, at_a, at_b = old[moving], new[moving], at_old[moving], at_new[moving]
        step = b + (a - b) * (at_b / (at_b - at_a))
        value = part(_response(form, step)) * (step != b)
        passed = (value > 0) != (at_b > 0)
        old[moving], at_old[moving] = np.where(passed, b, a), np.where(passed, at_b, at_a / 2)
        new[moving], at_new[moving] = step, value
    return np.asarray(new)
