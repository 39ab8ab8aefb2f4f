"""Errors and stability measured without lmimor's numerics: by Slycot, plain solves and mpmath."""

from contextlib import suppress
from typing import Any, NamedTuple

import control
import mpmath
import numpy as np
import scipy.linalg as la
from slycot.exceptions import SlycotError

from lmimor import Interconnection
from lmimor.arrays import dense
from lmimor.models.interconnection import Model

DIGITS = 50


class Peak(NamedTuple):
    """A gain, and its frequency in radians per second or per sample."""

    gain: float
    frequency: float


def matrices(model: Model, precise: bool = False) -> tuple[Any, ...]:
    """A, B, C and D of a model without E or of its closed loop; if `precise`, in mpmath."""
    convert = mpmath.matrix if precise else np.asarray
    if not isinstance(model, Interconnection):
        model = Interconnection([model])
    A, B, C, D = (
        convert(la.block_diag(*(dense(getattr(part, name)) for part in model.subsystems)))
        for name in "ABCD"
    )
    K, H, F = (convert(dense(M)) for M in (model.coupling, model.inputs, model.outputs))
    loop = convert(np.eye(model.coupling.shape[1])) - D @ K
    inverse = mpmath.inverse(loop) if precise else np.linalg.inv(loop)
    through = inverse @ D @ H
    if model.order == 0 and precise:  # mpmath cannot multiply empty matrices
        return A, B, C, F @ through
    to_y = inverse @ C
    return A + B @ K @ to_y, B @ (H + K @ through), F @ to_y, F @ through


def is_stable(model: Model) -> bool:
    """Poles near the boundary are computed again in mpmath."""
    if model.order == 0:
        return True
    poles = la.eigvals(matrices(model)[0])
    margins = 1 - np.abs(poles) if model.dt else -poles.real
    if margins.min() > 1e-9 * np.abs(poles).max():
        return True
    with mpmath.workdps(DIGITS):
        poles = mpmath.eig(matrices(model, precise=True)[0], right=False)
        return all(abs(pole) < 1 if model.dt else pole.real < 0 for pole in poles)


def slycot_error(original: Model, reduced: Model) -> float:
    """The peak gain of the difference by Slycot alone, for models too large for a grid."""
    return _slycot_peak(_difference(original, reduced), bool(original.dt)).gain


def _slycot_peak(system: tuple[np.ndarray, ...], discrete: bool) -> Peak:
    return Peak(*map(float, control.linfnorm(control.ss(*system, int(discrete)), tol=1e-10)))


def _difference(original: Model, reduced: Model) -> tuple[np.ndarray, ...]:
    (A, B, C, D), (Ar, Br, Cr, Dr) = matrices(original), matrices(reduced)
    A, (scales, _) = la.matrix_balance(la.block_diag(A, Ar), permute=False, separate=True)
    return A, np.vstack([B, Br]) / scales[:, None], np.hstack([C, -Cr]) * scales, D - Dr


def error_peaks(original: Model, reduced: Model) -> list[Peak]:
    """Slycot's peak of the difference, and the highest peaks on a refined grid."""
    A, B, C, D = _difference(original, reduced)
    discrete = bool(original.dt)

    def gains(frequencies: np.ndarray) -> np.ndarray:
        points = np.exp(1j * frequencies) if discrete else 1j * frequencies
        shifted = points[:, None, None] * np.eye(len(A)) - A
        return np.linalg.norm(C @ np.linalg.solve(shifted, B[None]) + D, 2, axis=(1, 2))

    grid = _grid(la.eigvals(A), discrete)
    values = gains(grid)
    padded = np.pad(values, 1)
    summits = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    peaks = []
    for index in summits[np.argsort(-values[summits])[:4]]:
        points, heights = grid, values
        for _ in range(6):
            low, high = points[max(index - 1, 0)], points[min(index + 1, len(points) - 1)]
            points = np.union1d(np.linspace(low, high, 8), points[index])
            heights = gains(points)
            index = heights.argmax()
        peaks.append(Peak(float(heights[index]), float(points[index])))
    with suppress(SlycotError):
        peaks.append(_slycot_peak((A, B, C, D), discrete))
    return peaks


def precise_error(original: Model, reduced: Model, frequencies: list[float]) -> float:
    """The largest gain of the difference at these frequencies, with no rounding that matters."""
    with mpmath.workdps(DIGITS):
        first, second = (_precise_responses(model, frequencies) for model in (original, reduced))
        differences = [(G - Gr).tolist() for G, Gr in zip(first, second, strict=True)]
    return float(np.linalg.norm(np.array(differences, dtype=complex), 2, axis=(1, 2)).max())


def _precise_responses(model: Model, frequencies: list[float]) -> list[Any]:
    A, B, C, D = matrices(model, precise=True)
    responses = []
    for frequency in frequencies:
        if np.isinf(frequency) or model.order == 0:
            responses.append(D)
            continue
        point = mpmath.expj(frequency) if model.dt else mpmath.mpc(0, frequency)
        responses.append(C @ mpmath.inverse(point * mpmath.eye(A.rows) - A) @ B + D)
    return responses


def _grid(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Frequencies over the whole range, and across each resonance."""
    if discrete:
        poles = np.log(poles[poles != 0].astype(complex))
    sizes = np.append(np.abs(poles), 1.0)
    top = np.pi if discrete else 1e4 * sizes.max()
    resonances = np.abs(poles.imag) + np.outer([-1, -0.3, 0, 0.3, 1], poles.real)
    spread = [np.geomspace(1e-2 * sizes.min(), top, 150), np.linspace(0, np.pi, 60)]
    return np.unique(np.clip(np.concatenate([*spread, resonances.ravel()]), 0, top))
