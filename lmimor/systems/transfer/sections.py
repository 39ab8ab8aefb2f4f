"""Zeros, poles and a gain as a cascade of real sections of first and second order."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.schur import boundary_distance, require_dense_memory
from lmimor.errors import InputError
from lmimor.systems.probes import Probes
from lmimor.systems.system import System

# The relative distance within which two roots count as conjugates, or one as real.
_CONJUGATE = 1e-13
_TINY = 1e-150


@dataclass
class Section:
    """∏(s - zero) / ∏(s - pole), with one or two poles and at most as many zeros."""

    poles: list[complex]
    zeros: list[complex] = field(default_factory=list)


def cascade(zeros: Array, poles: Array, gain: float, dt: float) -> System:
    """gain · ∏(s - zero) / ∏(s - pole), which must be proper. No polynomial is formed.

    A is block triangular with the poles' real parts on its diagonal, so they are kept exactly.
    All scaling is by powers of two, and gives the signal between two sections a peak near 1.
    """
    require_dense_memory(len(poles))
    sections = sections_of(zeros, poles, bool(dt))
    points = Probes.around(poles, bool(dt)).points
    levels = [log_response(part.zeros, part.poles, points).real / np.log(2) for part in sections]
    # The last column stands for the input, and `signal` is the output of the cascade so far.
    order = len(poles)
    rows, signal = np.zeros((order, order + 1)), np.eye(order + 1)[-1]
    start, exponent, level, total = 0, 0, np.zeros(len(points)), sum(levels)
    while sections:
        # Next comes the section after which rounding is magnified least on its way to the output.
        spreads = [(level + own).max() + (total - level - own).max() for own in levels]
        index = int(np.argmin(spreads))
        A, B, C, D = _matrices(sections.pop(index), bool(dt))
        level = level + levels.pop(index)
        own = slice(start, start + len(A))
        rows[own] = np.outer(B, signal)
        rows[own, own] = A
        signal = D * signal
        signal[own] = C
        step = round(level.max()) - exponent
        signal, exponent, start = np.ldexp(signal, -step), exponent + step, own.stop
    mantissa, power = np.frexp(gain)
    half = (exponent + power) // 2
    with np.errstate(over="ignore"):  # System refuses a gain that is out of range
        B, C = np.ldexp(mantissa * rows[:, -1:], half), np.ldexp(signal, exponent + power - half)
        return System(rows[:, :-1], B, C[None, :-1], np.ldexp(mantissa * C[-1], half), dt=dt)


def sections_of(zeros: Array, poles: Array, discrete: bool) -> list[Section]:
    return _paired(_upper_half("zero", zeros), _upper_half("pole", poles), float(discrete))


def log_response(
    zeros: Array | list[complex], poles: Array | list[complex], points: Array
) -> Array:
    """The logarithm of ∏(s - zero) / ∏(s - pole) at the points, which cannot overflow."""
    differences = (points[:, None] - np.asarray(roots, complex) for roots in (zeros, poles))
    top, bottom = (np.log(np.where(X == 0, _TINY, X)).sum(axis=1) for X in differences)
    return np.asarray(top - bottom)


def _upper_half(kind: str, roots: Array) -> list[complex]:
    """The real roots, and one of each conjugate pair."""
    real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    kept, rest = [complex(root.real) for root in roots[real]], list(map(complex, roots[~real]))
    while rest:
        root = rest.pop()
        distances = [abs(other - root.conjugate()) for other in rest]
        if min(distances, default=np.inf) > _CONJUGATE * abs(root):
            raise InputError(
                f"The {kind} {root:.6g} has no conjugate, so the model is complex, and only real "
                f"models are supported. Add the {kind} {root.conjugate():.6g}."
            )
        rest.pop(int(np.argmin(distances)))
        kept.append(complex(root.real, abs(root.imag)))
    return kept


def _paired(zeros: list[complex], poles: list[complex], origin: float) -> list[Section]:
    """Sections in which each zero has the nearest free pole, so that their gains vary little."""
    sections = [Section([pole, pole.conjugate()] if pole.imag else [pole]) for pole in poles]

    def nearest(candidates: list[complex], free: list[int]) -> tuple[int, int]:
        z, p = np.array(candidates)[:, None], np.array([sections[i].poles[0] for i in free])
        sizes = np.sqrt(np.abs(z - origin) + _TINY) * np.sqrt(np.abs(p - origin) + _TINY)
        row, column = divmod(int(np.argmin(np.abs(z - p) / sizes)), len(free))
        return row, free[column]

    pairs, singles = [z for z in zeros if z.imag], [z for z in zeros if not z.imag]
    while pairs:
        free = [i for i, part in enumerate(sections) if not part.zeros]
        lone = [i for i in free if len(sections[i].poles) == 1]
        row, index = nearest(pairs, [i for i in free if len(lone) > 1 or i not in lone])
        zero, section = pairs.pop(row), sections[index]
        section.zeros = [zero, zero.conjugate()]
        if index in lone:
            section.poles += sections.pop(nearest([zero], [i for i in lone if i != index])[1]).poles
    while singles:
        free = [i for i, part in enumerate(sections) if len(part.zeros) < len(part.poles)]
        row, index = nearest(singles, free)
        sections[index].zeros.append(singles.pop(row))
    return sections


def _matrices(section: Section, discrete: bool) -> tuple[Array, Array, Array, float]:
    """A, B, C and D. B and D hold only zeros and powers of two, so connecting rounds nothing."""
    poles, zeros = sorted(section.poles, key=lambda p: abs(p - discrete)), section.zeros
    D = int(len(zeros) == len(poles))
    a, b, frequency = poles[0].real, poles[-1].real, abs(poles[0].imag)
    decay = np.abs(boundary_distance(np.array(poles), discrete))
    drive = _power_of_two(decay[-1] or frequency)
    if len(poles) == 1:
        return np.array([[a]]), np.array([drive]), np.array([_expanded(zeros, a)[0] / drive]), D
    # The states are link / denominator and (s - a) / denominator, times `drive`.
    link = frequency if frequency >= decay[0] and frequency else _power_of_two(decay[0] or drive)
    A = np.array([[a, link], [-frequency * (frequency / link), b]])
    top, bottom = _expanded(zeros, a), _expanded(poles, a)
    value, slope = (float(top[k] - D * bottom[k]) for k in (0, 1))
    return A, np.array([0, drive]), np.array([value / link, slope]) / drive, D


def _expanded(roots: list[complex], point: float) -> tuple[Fraction, Fraction]:
    """The exact value and slope of ∏(s - root) at a real point, for at most two roots."""
    offsets = [Fraction(point) - Fraction(root.real) for root in roots]
    if len(roots) < 2:
        return (offsets[0], Fraction(1)) if roots else (Fraction(1), Fraction(0))
    return offsets[0] * offsets[1] + Fraction(roots[0].imag) ** 2, offsets[0] + offsets[1]


def _power_of_two(size: float) -> float:
    return float(np.ldexp(1.0, np.frexp(size)[1]))
