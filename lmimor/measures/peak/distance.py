"""Upper bounds on the H∞ distance between two models, and on the effect of rounding on one."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.measures.peak.level_sets import (
    PEAK_TOLERANCE,
    boundary_points,
    continuous_poles,
    peak_gain,
)
from lmimor.resources import blas_threads
from lmimor.systems.balancing import Balancing
from lmimor.systems.realization import Basis, project, standard_form
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# Above this order, dropping the states that are lost in rounding pays for itself.
_COMPRESSED_ORDER = 600
_PROBES = 12
# The relative error that the allowances grant each computed entry.
ENTRY_ROUNDING = 32 * EPS


def distance_bound(
    first: System, second: System, floor: float = 0.0, *, decisive: bool = False
) -> float:
    """An upper bound, at least `floor`, on ‖first - second‖∞; infinite if either is unstable.

    No singular value of the difference crosses this level: see `peak_gain`. A large difference is
    compressed first, which loosens the bound by up to 0.2%. With `decisive`, that shortcut is
    dropped if it leaves open whether the distance exceeds `floor`.
    """
    with blas_threads(first.order + second.order):
        difference = TriangularModel(first - second)
        if not difference.is_stable:
            return np.inf
        if difference.system.order > _COMPRESSED_ORDER:
            small, tail = _compressed(difference)
            bound = _level(small, floor, tail)
            if not (decisive and tail and floor < bound <= floor + 3 * tail):
                return bound
        return _level(difference, floor, 0.0)


def _level(form: TriangularModel, floor: float, tail: float) -> float:
    """At least `floor`, and at least the norm of `form` plus `tail`."""
    # A peak is only shown to lie below the level tested, so that level leaves room for the tail.
    peak = peak_gain(form, max(floor - tail, 0.0))
    return max(floor, peak * (1 + PEAK_TOLERANCE) + tail)


def _compressed(form: TriangularModel) -> tuple[TriangularModel, float]:
    """A stable balanced truncation that keeps all but a tiny share of the norm, and its bound."""
    balancing = Balancing.of(form.controllability_factor, form.observability_factor)
    basis, tail = balancing.compression(1e-3)
    small = TriangularModel(project(form.system, *basis))
    if not small.is_stable:
        return form, 0.0
    return small, tail + 2 * balancing.noise + rounding_allowance(small.system, form.system, basis)


def rounding_allowance(
    system: System, source: System | None = None, basis: Basis | None = None
) -> float:
    """How far rounding in forming the stable `system` can move its transfer function.

    Each product that went into A, B and C is taken to err by 32 eps, independently of the others.
    The first-order effect of that is taken where it is largest: at frequency 0 and at the least
    damped poles. `source` and `basis` name the projection that gave `system`, if cancellation in
    it is to be counted.
    """
    system = standard_form(system)
    if system.order == 0 or system.D.size == 0:
        return 0.0
    # Units are divided out first, since squares would double the range of exponents.
    sizes = [largest_entry(matrix) or 1.0 for matrix in (system.A, system.B, system.C)]
    given = source if source is not None and basis is not None else system
    A, B, C = ((X / size) ** 2 for X, size in zip((given.A, given.B, given.C), sizes, strict=True))
    if source is not None and basis is not None:
        left, right = basis.left**2, basis.right**2
        A, B, C = left.T @ (A @ right), left.T @ B, C @ right
    variances = []
    for point in _probes(system):
        resolvent = np.linalg.inv((point * np.eye(system.order) - system.A) / sizes[0])
        driven = (np.abs(resolvent @ system.B / sizes[1]) ** 2).sum(axis=1)
        seen = (np.abs(system.C / sizes[2] @ resolvent) ** 2).sum(axis=0)
        variances.append(seen @ (A @ driven + B.sum(axis=1)) + C.sum(axis=0) @ driven)
    effect = np.sqrt(max(variances)) * (sizes[1] / sizes[0] * sizes[2])
    return float(ENTRY_ROUNDING * (effect + largest_entry(system.D)))


def _probes(system: System) -> Array:
    """The boundary points nearest to the poles whose peaks rounding moves most."""
    poles, right = la.eig(system.A)
    damping = 1 - np.abs(poles) if system.is_discrete else -poles.real
    driven = la.lstsq(right, system.B, lapack_driver="gelsy")[0]
    residues = la.norm(system.C @ right, axis=0) * la.norm(driven, axis=1)
    sensitivity = residues * np.abs(poles) / np.maximum(damping, EPS * np.abs(poles).max()) ** 2
    worst = poles[np.argsort(-sensitivity)[:_PROBES]]
    frequencies = np.unique(np.abs(continuous_poles(worst, system.is_discrete).imag))
    points = boundary_points(np.append(frequencies, 0.0), system.is_discrete)
    return np.append(points, -1.0) if system.is_discrete else points
