"""Estimates of the poles of a large pencil, from a few solves."""

from typing import NoReturn

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError
from lmimor.errors import InputError, UnstableError

_ARNOLDI_STEPS = 12
_REFINEMENTS = 5
# Relative to its modulus, a pole that is no further than this from the axis counts as on it.
_AXIS = 1e-12


class Spectrum:
    """Estimates of the slowest and fastest poles, and a test of suspected unstable ones.

    With `discrete`, the pencil is a Cayley transform, and messages name the original poles.
    """

    def __init__(self, pencil: PencilOperators, discrete: bool) -> None:
        self._pencil, self._discrete = pencil, discrete
        try:
            fast = self._ritz_values((1, 0), (0, 1))
        except SingularPencilError:
            if discrete:
                self.refuse(np.inf)
            raise InputError(
                "E is singular, and the ADI iteration needs an invertible one. "
                "Split off the algebraic equations, or use an interpolation method."
            ) from None
        try:
            slow = 1 / self._ritz_values((0, 1), (1, 0))
        except SingularPencilError:
            self.refuse(0)
        self.estimates: Array = np.concatenate([slow, fast])
        self.slowest, self.fastest = float(abs(slow).min()), float(abs(fast).max())
        if self.slowest <= EPS * self.fastest:
            self.refuse(np.inf if discrete and self.slowest * self.fastest > 1 else 0)

    @property
    def is_negative(self) -> bool:
        """Whether the pencil looks symmetric and definite, with all poles on the negative axis."""
        poles = self.estimates
        return self._pencil.is_symmetric and bool(np.all(abs(poles.imag) < -0.1 * poles.real))

    def _ritz_values(self, product: tuple[int, int], divisor: tuple[int, int]) -> Array:
        """Arnoldi's method on the quotient of two combinations of A and E."""
        pencil = self._pencil
        solve = pencil.factor(*divisor)
        size = min(_ARNOLDI_STEPS, pencil.order)
        V, H = np.zeros((pencil.order, size + 1), order="F"), np.zeros((size + 1, size))
        start = np.random.default_rng(0).standard_normal(pencil.order)
        V[:, 0] = start / la.norm(start)
        for j in range(size):
            v = solve(pencil.apply(*product, V[:, j : j + 1]), False)[:, 0]
            if not np.all(np.isfinite(v)):
                raise SingularPencilError
            length = la.norm(v)
            for _ in range(2):
                h = V[:, : j + 1].T @ v
                v = v - V[:, : j + 1] @ h
                H[: j + 1, j] += h
            H[j + 1, j] = la.norm(v)
            if H[j + 1, j] <= 8 * EPS * length:
                break
            V[:, j + 1] = v / H[j + 1, j]
        values = la.eigvals(H[: j + 1, : j + 1])
        return np.asarray(values[values != 0] if values.any() else [EPS])

    def check(self, guess: complex, x: Array, transpose: bool) -> None:
        """Raise UnstableError if Rayleigh quotient iteration from here ends on an unstable pole.

        A Ritz value proves nothing: those of a stable, non-normal pencil may lie anywhere.
        """
        pencil, pole = self._pencil, complex(guess)
        for _ in range(_REFINEMENTS):
            shift = pole
            try:
                solve = pencil.factor(1, -shift)
            except SingularPencilError:
                break
            for _ in range(4):
                previous = x / la.norm(x)
                x = solve(pencil.apply(0, 1, previous, transpose), transpose)
            del solve
            if not np.all(np.isfinite(x)):
                return
            step = np.vdot(x, previous) / np.vdot(x, x)
            pole = complex(shift + step)
            misfit = abs(step) * la.norm(previous - step * x)
            if max(misfit, 1e-3 * abs(step)) <= _AXIS * abs(pole):
                break
        else:
            return
        if pole.real >= -_AXIS * abs(pole):
            self.refuse(pole)

    def refuse(self, pole: complex) -> NoReturn:
        place = "in the closed right half-plane"
        if self._discrete:
            place = "on or outside the unit circle"
            pole = -1 if np.isinf(pole) else np.inf if pole == 1 else (1 + pole) / (1 - pole)
        shown = pole if abs(pole.imag) > 1e-8 * abs(pole) else pole.real
        raise UnstableError(
            f"The model is unstable: to working precision it has a pole at {shown:.6g}, {place}, "
            "so it has no Gramians. Shift or stabilize it, or use an interpolation method."
        )
