"""The peak gain of a large model, found on the few states that rounding leaves significant."""

from collections.abc import Sequence
from functools import reduce
from operator import sub

import numpy as np
import scipy.linalg as la

from lmimor import limits
from lmimor.arrays import Array
from lmimor.equations.gramians import try_iteration
from lmimor.errors import SolverError
from lmimor.measures.accurate_schur import DOUBTFUL
from lmimor.measures.peak.level_sets import PEAK_TOLERANCE, Ends, boundary_points, locate_peak
from lmimor.resources import blas_threads
from lmimor.systems.balancing import Balancing
from lmimor.systems.descriptor import has_singular_E
from lmimor.systems.evaluation import lu_response
from lmimor.systems.realization import project, symmetric_pencil
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# Rounding in the small model may move the gain by this share. The value is not taken from it.
_MISMATCH = 1e-7


def peak_at_numerical_order(systems: Sequence[System], band: Ends) -> float | None:
    """The peak gain of a stable model or a difference of two, or None if this route cannot tell.

    The level sets run on a balanced truncation whose bound is below their own tolerance. They
    give the frequency of the peak, at which the models themselves are evaluated.
    """
    if not systems[0].D.size or max(system.order for system in systems) < limits.ITERATED_ORDER:
        return None
    if any(map(has_singular_E, systems)):
        return None
    parts, tail = [], 0.0
    for system in systems:
        found = _truncated(system) if system.order >= limits.ITERATED_ORDER else (system, 0.0)
        if found is None:
            return None
        parts.append(found[0])
        tail += found[1]
    small = TriangularModel(reduce(sub, parts))
    with blas_threads(small.system.order):
        if not small.is_stable or small.sensitivity.condition > DOUBTFUL:
            return None
        peak, frequency = locate_peak(small, band=band)
    if tail > PEAK_TOLERANCE * peak or small.sensitivity.noise > _MISMATCH * peak:
        return None
    gain = float(la.norm(reduce(sub, (_response(system, frequency) for system in systems)), 2))
    return gain if abs(gain - peak) <= _MISMATCH * peak else None


def _truncated(system: System) -> tuple[System, float] | None:
    """The model on its states above rounding, and the bound, if it has thin Gramian factors."""

    def leave_to_the_schur_form() -> None:
        raise SolverError("The poles are too near the boundary for an iteration to tell.")

    with blas_threads(system.order):
        form = TriangularModel(system)
        G, pencil = form.system, symmetric_pencil(system, form.scales)
        try:
            found = try_iteration(
                G.A, G.B, G.C, G.is_discrete, "auto", leave_to_the_schur_form, pencil=pencil
            )
        except SolverError:
            return None
        if found is None:
            return None
        basis, tail = Balancing.of(found.Lp, found.Lq).compression()
        return project(G, *basis), tail


def _response(system: System, frequency: float) -> Array:
    """G at one frequency on the scale of `peak_gain`, with a step of iterative refinement."""
    if not system.order or (np.isinf(frequency) and not system.is_discrete):
        return system.D
    point = -1 if np.isinf(frequency) else boundary_points(np.array(frequency), system.is_discrete)
    s = complex(point) if np.imag(point) else complex(point).real
    with blas_threads(system.order):
        value = lu_response(system.A, system.B, system.C, system.E, s, refined=True)
    return np.asarray(value + system.D)
