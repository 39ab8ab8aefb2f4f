"""A state-space model of a matrix of rational functions."""

from collections.abc import Sequence

import numpy as np

from lmimor.arrays import Array, block_diagonal, dense
from lmimor.errors import InputError
from lmimor.systems.minimal import minimal_form
from lmimor.systems.system import System
from lmimor.validation import real_matrix

Polynomials = Sequence[Sequence[Array]]


def realize(numerators: Polynomials, denominators: Polynomials, dt: float) -> System:
    """The model whose entry (i, j) is numerators[i][j] / denominators[i][j], in falling powers.

    A single entry gives its companion form. Several give a minimal model, since a pole that they
    share would otherwise come back as states that no feedback can move.
    """
    rows = zip(numerators, denominators, strict=True)
    entries = [[_companion(*pair) for pair in zip(*row, strict=True)] for row in rows]
    A = block_diagonal([entry.A for row in entries for entry in row])
    B = np.vstack([block_diagonal([entry.B for entry in row]) for row in entries])
    C = block_diagonal([np.hstack([entry.C for entry in row]) for row in entries])
    D = np.block([[entry.D for entry in row] for row in entries])
    if D.size == 1 or not len(A):
        return System(A, B, C, D, dt=dt)
    # In units that give the channels like gains, a weak one is not taken for rounding noise.
    gains = np.array([[_typical_gain(entry) for entry in row] for row in entries])
    left = _power_of_two(gains.max(axis=1, keepdims=True))
    right = _power_of_two((gains / left).max(axis=0))
    minimal = minimal_form(System(A, B / right, C / left, dt=dt))
    return System(minimal.A, minimal.B * right, left * minimal.C, D, dt=dt)


def _companion(numerator: Array, denominator: Array) -> System:
    top, bottom = (
        np.trim_zeros(dense(real_matrix("The transfer function", part)).ravel(), "f")
        for part in (numerator, denominator)
    )
    if len(top) > len(bottom):
        raise InputError(
            f"A numerator of degree {len(top) - 1} stands over a denominator of degree "
            f"{len(bottom) - 1}, which has no state-space form. Pass a proper transfer function."
        )
    order = len(bottom) - 1
    top, bottom = np.pad(top, (order + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    return System(A, np.eye(order, 1), (top - top[0] * bottom)[None, 1:], top[0])


def _typical_gain(entry: System) -> float:
    """The gain without D, at a point on the scale of the poles that is unlikely to be one."""
    sizes = np.abs(np.linalg.eigvals(entry.A))
    point = np.exp(1j) * (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    denominator = np.append(1, -entry.A[:1])
    return float(abs(np.polyval(entry.C[0], point) / np.polyval(denominator, point)))


def _power_of_two(sizes: Array) -> Array:
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))
