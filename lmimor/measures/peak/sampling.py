"""Lower estimates of H∞ norms from the gain at a few frequencies, for any regular pencil."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.interpolate import AAA

from lmimor.arrays import Array, largest_entry
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, SparsePencil
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.models.interconnection import as_system
from lmimor.progress import report
from lmimor.resources import blas_threads
from lmimor.systems.evaluation import solved_response
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

_PER_DECADE = 3
_MOST_DECADES = 16
_POWER_STEPS = 6
# Each round samples at no more than this many resonances, and beside as many local maxima.
_ROUNDS, _CANDIDATES = 16, 3
_MOST_RESONANCES = 12
# The search ends once nothing promises to raise the peak by this share.
_GAIN = 1e-4
_WORTH_A_LOOK = 0.02
_SMALL_ORDER = 1000


def sampled_peak(system: Any, frequencies: Iterable[float] = ()) -> float:
    """The largest gain found on the stability boundary: a lower estimate of the H∞ norm.

    Each sample costs one sparse factorization. They start on a logarithmic grid that spans the
    poles, and go on where a rational fit of the samples has its peaks. A narrow peak that leaves no
    trace in them is missed. Stability is not checked, and a pole on the boundary may look finite.

    Args:
        frequencies: More places to look: ω, or tan(θ/2) for the point exp(iθ) in discrete time.
    """
    system = as_system(system)
    if not system.order or not system.D.size:
        return float(np.linalg.norm(system.D, 2)) if system.D.size else 0.0
    with blas_threads():
        samples = _Samples(system)
        try:
            samples.add([0.0, *frequency_grid(samples.pencil, system), *frequencies])
            for _ in range(_ROUNDS):
                if not samples.add([*samples.beside_maxima(), *samples.at_fitted_peaks()]):
                    break
        except SingularPencilError:
            return np.inf
    return samples.peak


def sampled_error(original: Any, reduced: Any) -> float:
    """A lower estimate of the peak gain of the difference of two models; see `sampled_peak`."""
    reduced = as_system(reduced)
    return sampled_peak(as_system(original) - reduced, resonances(reduced))


def resonances(system: System) -> Array:
    """Where a small model with no E has its highest resonances, as `sampled_peak` takes them."""
    if system.E is not None or not (0 < system.order <= _SMALL_ORDER and system.D.size):
        return np.zeros(0)
    with blas_threads(system.order), np.errstate(all="ignore"):
        form = TriangularModel(system)
        poles = continuous_poles(form.poles, system.is_discrete)
        omega = poles.imag[np.isfinite(poles) & (poles.imag > 2 * np.abs(poles.real))]
        values = form.transfer(boundary_points(omega, system.is_discrete))
        sizes = np.linalg.norm(values, axis=(1, 2))
    return np.asarray(omega[np.argsort(-sizes)[:_MOST_RESONANCES]])


class _Samples:
    """G at points iω, which the bilinear map takes to the unit circle in discrete time."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.pencil = SparsePencil(system.A, system.E)
        self._values: dict[float, Array] = {}
        self._gains: dict[float, float] = {}

    @property
    def peak(self) -> float:
        return max(self._gains.values(), default=0.0)

    def add(self, frequencies: Iterable[float]) -> int:
        """Sample at those frequencies that are new, and count them."""
        before = len(self._values)
        for omega in map(float, frequencies):
            if np.isclose(list(self._values), omega, rtol=1e-10, atol=0).any():
                continue
            try:
                value = self._transfer(1j * omega)
            except SingularPencilError:
                if omega:
                    raise
                continue  # circuits have poles at 0 that no signal sees; others show on the grid
            self._values[omega], self._gains[omega] = value, float(np.linalg.norm(value, 2))
            report(f"{len(self._values)} frequencies, peak {self.peak:.4g}")
        return len(self._values) - before

    def _transfer(self, point: complex) -> Array:
        G = self._system
        solve = self.pencil.factor(-1, (1 + point) / (1 - point) if G.is_discrete else point)
        value = solved_response(solve, G.B, G.C) + G.D
        if not np.isfinite(value).all():
            raise SingularPencilError(f"The model has a pole at {point:.6g}.")
        return np.asarray(value)

    def _sorted(self) -> tuple[Array, Array]:
        omega = sorted(each for each in self._gains if each > 0)
        return np.array(omega), np.array([self._gains[each] for each in omega])

    def beside_maxima(self) -> list[float]:
        """The middle of the wider gap beside each of the highest maxima that is not yet flat."""
        omega, gains = self._sorted()
        found = []
        for index in np.argsort(-gains[1:-1]) + 1:
            around, (low, middle, high) = gains[index - 1 : index + 2], omega[index - 1 : index + 2]
            hope = 2 * gains[index] - around.min()
            if gains[index] == around.max() and hope > self.peak * (1 + 100 * _GAIN):
                found.append(np.sqrt(middle * (low if middle / low > high / middle else high)))
        return found[:_CANDIDATES]

    def at_fitted_peaks(self) -> list[float]:
        """Where a rational fit of G, in the directions of its largest gain, promises more."""
        omega, gains = self._sorted()
        if not gains.any():
            return []
        best = omega[gains.argmax()]
        U, _, Vh = np.linalg.svd(self._values[best])
        values = np.array([U[:, 0].conj() @ self._values[each] @ Vh[0].conj() for each in omega])
        points, values = 1j * omega / best, values / self.peak
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)  # a rough fit is still a guide
            try:
                fit = AAA(np.append(points, -points), np.append(values, values.conj()), rtol=1e-8)
                poles = fit.poles()
            except (ValueError, np.linalg.LinAlgError):  # samples of pure rounding fit nothing
                return []
            poles = poles[poles.imag > 0]
            heights = np.abs(fit(1j * poles.imag))
            near = poles.imag[:, None] + np.abs(poles.real)[:, None] * np.linspace(-2, 2, 81)
            steps = np.arange(0, len(omega) - 1, 1 / 32)
            between = np.exp(np.interp(steps, np.arange(len(omega)), np.log(omega / best)))
            trial = np.unique(np.append(near[near > 0], between))
            promised = np.nan_to_num(np.abs(fit(1j * trial)))
        tops = 1 + np.flatnonzero(promised[1:-1] > np.maximum(promised[:-2], promised[2:]))
        tops = tops[promised[tops] > 1 + _GAIN]
        # A sharp pole that no sample is near may hide a peak far above the fit's.
        gaps = np.abs(poles.imag[:, None] - omega / best).min(axis=1)
        unseen = (poles.imag > 2 * np.abs(poles.real)) & (gaps > 2 * np.abs(poles.real))
        hopeful = poles.imag[unseen & (heights > _WORTH_A_LOOK)]
        hopeful = hopeful[np.argsort(-heights[unseen & (heights > _WORTH_A_LOOK)])]
        tops = trial[tops[np.argsort(-promised[tops])]]
        return list(best * np.append(tops[:_CANDIDATES], hopeful[:_CANDIDATES]))


def frequency_grid(pencil: SparsePencil, system: System) -> Array:
    """Frequencies from below the slowest pole to beyond the fastest."""
    if system.is_discrete:
        image, typical = pencil.cayley(), 1.0
    else:
        image = pencil
        typical = (largest_entry(pencil.A) or 1.0) / (largest_entry(pencil.E) or 1.0)
    fast = _radius(image, 1, 0) or 1e3 * typical
    slow = 1 / (_radius(image, 0, 1) or 1e10 / fast)
    low, high = np.log10(min(slow, fast) / 5), np.log10(max(slow, fast) * 5)
    count = int(_PER_DECADE * min(high - low, _MOST_DECADES)) + 2
    # The last stands for infinity, where the gain is not that of D if E is singular.
    return np.append(np.logspace(low, high, max(count, 20)), 10 ** (high + 3))


def _radius(pencil: PencilOperators, a: float, e: float) -> float:
    """Roughly the spectral radius of (e A + a E)⁻¹ (a A + e E), and 0 if that does not exist."""
    try:
        solve = pencil.factor(e, a)
    except SingularPencilError:
        return 0.0
    x = np.random.default_rng(0).standard_normal((pencil.order, 1))
    growth = []
    for _ in range(_POWER_STEPS):
        x = solve(pencil.apply(a, e, x), False)
        growth.append(largest_entry(x))
        if not 0 < growth[-1] < np.inf:
            return 0.0
        x = x / growth[-1]
    # Two steps, since the states of an oscillator take turns.
    return float(np.sqrt(growth[-1]) * np.sqrt(growth[-2]))
