"""Responses across the range of a model's poles, to tell whether two forms are the same model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.precision.doubled import Doubled
from lmimor.equations.schur import SchurForm
from lmimor.systems.realization import well_scaled
from lmimor.systems.system import System

# Poles whose sizes differ by more than this, with none between, are on different time scales.
_GAP = 4.0
_MOST_RESONANCES = 48
# Up to this order each point has its own LU factors, which suit stiff models better than Schur's.
_SMALL_ORDER = 100
_REFINEMENTS = 3


@dataclass(frozen=True)
class Probes:
    """Complex `points` just outside the stability region, and the time scale that each is on."""

    points: Array
    scales: Array

    @classmethod
    def around(cls, poles: Array, discrete: bool) -> "Probes":
        """At each octave that holds a pole, beside each resonance, and beyond both ends."""
        poles = np.asarray(poles, complex)
        if discrete:
            poles = np.append(np.log(poles[np.abs(poles) > 1e-2]), -1.0)
        sizes = np.sort(np.abs(poles[poles != 0])) if poles.any() else np.ones(1)
        octaves = np.exp2(np.unique(np.round(np.log2(sizes))))
        lowest = sizes[0] * (1e-2 if poles.all() else 1e-4)
        between = np.sqrt(octaves[1:]) * np.sqrt(octaves[:-1])
        frequencies = np.concatenate([[lowest, sizes[0] / 3, 3 * sizes[-1]], octaves, between])
        if discrete:
            frequencies = np.append(frequencies[frequencies < 3], 3.0)
        ringing = np.unique(poles[poles.imag > np.abs(poles.real)])
        ringing = ringing[np.argsort(np.abs(ringing.real) / ringing.imag)[:_MOST_RESONANCES]]
        beside = 1.3 * np.abs(ringing.real) + (1e-6 + 1j) * ringing.imag
        points = np.append((0.03 + 0.97j) * frequencies, beside)
        # A time scale starts a little below its slowest pole, where its gain has not yet fallen.
        # The gap between two is a scale of its own.
        gaps = sizes[1:] > _GAP * sizes[:-1]
        starts = np.sort(np.append(2 * sizes[:-1][gaps], sizes[1:][gaps] / 2))
        return cls(np.exp(points) if discrete else points, np.searchsorted(starts, np.abs(points)))

    def peaks(self, values: Array) -> Array:
        """For each point and channel, the largest gain on that point's time scale."""
        gains = np.where(np.isfinite(values), np.abs(values), 0.0)
        for scale in np.unique(self.scales):
            gains[self.scales == scale] = gains[self.scales == scale].max(axis=0)
        return gains


def response(system: System, points: Array) -> Array:
    """G at the points, with shape (points, outputs, inputs). NaN if one of them is a pole."""
    system = well_scaled(system)
    with np.errstate(all="ignore"):
        X = _states(system.A, system.B, points)
        flat = _flat(X.high)
        outputs = Doubled.of(system.C) @ Doubled(flat, _flat(X.low))
        D = np.tile(system.D.astype(complex), len(points)).view(float)
        values = np.ascontiguousarray((outputs + Doubled.of(D)).high).view(complex)
    return values.reshape(system.n_outputs, len(points), system.n_inputs).swapaxes(0, 1)


def rounding_effect(system: System, points: Array) -> tuple[Array, Array]:
    """How far G moves at the points if each entry of C is rounded; and if A and B are, too."""
    system = well_scaled(system)
    with np.errstate(all="ignore"):
        driven = np.abs(_states(system.A, system.B, points).high.view(complex))
        seen = np.abs(_states(system.A.T, system.C.T, points).high.view(complex)).mT
        in_C = np.abs(system.C) @ driven
        return EPS * in_C, EPS * (in_C + seen @ (np.abs(system.A) @ driven + np.abs(system.B)))


def _states(A: Array, B: Array, points: Array) -> Doubled:
    """(sI - A)⁻¹ B for each s, refined with residuals in doubled precision.

    The shape is (points, states, 2 · inputs): real and imaginary parts alternate.
    """
    right = np.tile(B.astype(complex), (len(points), 1, 1))
    if not right.size:
        return Doubled.of(_parts(right))
    solve, shifts = _solver(A, points), points[:, None, None]
    X = Doubled.of(_parts(solve(right)))
    for _ in range(_REFINEMENTS):
        product = Doubled.of(A) @ Doubled(_flat(X.high), _flat(X.low))
        stacked = (M.reshape(len(A), len(points), -1) for M in (product.high, product.low))
        residual = Doubled(*(M.swapaxes(0, 1) for M in stacked))
        residual += Doubled(_parts(right), -_parts(shifts * X.low.view(complex)))
        for factor, states in ((shifts.real, X.high), (shifts.imag, _parts(1j * _complex(X)))):
            for first in _halves(factor):
                for second in _halves(states):
                    residual -= Doubled.of(first * second)
        X += Doubled.of(_parts(solve(_complex(residual))))
    return X


def _solver(A: Array, points: Array) -> Callable[[Array], Array]:
    identity = np.eye(len(A))
    if len(A) <= _SMALL_ORDER:
        factors = [la.lapack.zgetrf(point * identity - A)[:2] for point in points]
        return lambda right: np.array(
            [la.lapack.zgetrs(*lu, block)[0] for lu, block in zip(factors, right, strict=True)]
        )
    form = SchurForm.of(A)
    shifted = np.asfortranarray(-form.T, complex)

    def solve(right: Array) -> Array:
        X = form.Z.conj().T @ right
        for index, point in enumerate(points):
            np.fill_diagonal(shifted, point - form.eigenvalues)
            X[index] = la.blas.ztrsm(1, shifted, X[index])
        return np.asarray(form.Z @ X)

    return solve


def _halves(values: Array) -> tuple[Array, Array]:
    """Two summands of 26 bits, whose products with others of the kind are exact."""
    spread = (2.0**27 + 1) * values
    high = spread - (spread - values)
    return high, values - high


def _parts(values: Array) -> Array:
    return np.ascontiguousarray(values, complex).view(float)


def _complex(parts: Doubled) -> Array:
    return np.ascontiguousarray(parts.high).view(complex)


def _flat(stack: Array) -> Array:
    """The matrices of a stack side by side."""
    return stack.swapaxes(0, 1).reshape(stack.shape[1], len(stack) * stack.shape[2])
