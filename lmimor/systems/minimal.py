"""Balanced and minimal realizations."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.errors import SolverError
from lmimor.resources import blas_threads
from lmimor.systems.balancing import Balancing, balance_blocks
from lmimor.systems.copies import without_copies
from lmimor.systems.deflation import deflated
from lmimor.systems.descriptor import proper_form
from lmimor.systems.hidden import unstable_and_stable, visible_part
from lmimor.systems.integrators import settled_poles, without_residue
from lmimor.systems.probes import Probes, response, rounding_effect
from lmimor.systems.realization import project, standard_form
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

_DEFAULT_TOL = 1e-12
# The share of the gain at a frequency by which two forms of one model may differ.
_SAME = 1e-8
# Deflation takes O(n⁴) operations. Up to the first order it is always tried, and up to the second
# if the faster way has changed the model.
_ALWAYS_DEFLATED, _EVER_DEFLATED = 40, 150


def balanced_form(system: System) -> System:
    """See `lmimor.balanced_realization`."""
    system = standard_form(proper_form(system))
    with blas_threads(system.order):
        form = TriangularModel(system)
        form.require_stable(remedy="Only a stable model can be balanced; see minimal_realization.")
        return _balanced(system, form, 0.0)[0]


def minimal_form(given: System, tol: float = _DEFAULT_TOL) -> System:
    """See `lmimor.minimal_realization`."""
    system = standard_form(proper_form(given))
    with blas_threads(system.order):
        if system.order:
            system = without_copies(system)
        if system.order:
            system = _least(without_residue(system), tol)
    if system.order == given.order:
        return given
    return given.replace(A=system.A, B=system.B, C=system.C, D=system.D, E=None)


def _least(system: System, tol: float) -> System:
    """The smallest of the forms found that have the model's response."""
    form = TriangularModel(system)
    fast, dropped = system, 0.0
    with suppress(SolverError):  # poles that cannot be parted
        fast, dropped = (
            _balanced(system, form, tol) if form.is_stable else _by_parts(form.system, tol)
        )
    if fast.order == system.order > _ALWAYS_DEFLATED:
        return system
    # A larger tol asks for an approximation, whose error is then no fault.
    is_same = _comparison(form, tol, dropped if tol > _DEFAULT_TOL else 0.0)
    found = [fast] if fast.order < system.order and is_same(fast) else []
    if system.order <= (_ALWAYS_DEFLATED if found else _EVER_DEFLATED):
        # Of equal orders the first is taken: balanced states, or else exact integrators.
        found.insert(len(found) if form.is_stable else 0, deflated(system, is_same))
    return min([system, *found], key=lambda model: model.order)


def _comparison(form: TriangularModel, tol: float, allowance: float) -> Callable[[System], bool]:
    """A test of whether a model has the response of `form`, in each channel and time scale."""
    source = form.system
    probes = Probes.around(settled_poles(source), source.is_discrete)

    @cache
    def reference() -> tuple[Array, Array]:
        values = response(source, probes.points)
        peaks = probes.peaks(values)
        if peaks.size:  # a channel without gain is judged by its neighbours
            rows, columns = peaks.max(axis=2, keepdims=True), peaks.max(axis=1, keepdims=True)
            peaks = np.where(peaks > 0, peaks, np.minimum(rows, columns))
        # States that are hidden only to rounding may go. But in bad coordinates rounding can
        # explain any change, so a stable model, whose gain is bounded, gets only so much excuse.
        in_C, noise = rounding_effect(source, probes.points)
        noise = 8 * source.order * noise
        if form.is_stable:
            noise = np.minimum(noise, _SAME / EPS * in_C)
        share = 4 * source.order * min(tol, _DEFAULT_TOL)
        return values, max(_SAME, tol) * np.abs(values) + share * peaks + noise + allowance

    def is_same(model: System) -> bool:
        with np.errstate(all="ignore"):
            values, limits = reference()
            usable = np.isfinite(limits)
            near = np.abs(response(model, probes.points) - values) <= limits
        return bool(near[usable].all() and (usable.any() or not usable.size))

    return is_same


def resolved_order(system: System, balancing: Balancing, threshold: float = 0.0) -> int:
    """How many balanced states of a stable model lie above `threshold` and give a stable model.

    States just above the rounding noise can have poles anywhere.
    """
    count = balancing.count_above(threshold)
    while count and not TriangularModel(project(system, *balancing.basis(count))).is_stable:
        count = balancing.count_above(2 * balancing.values[count - 1])
    return count


def _balanced(system: System, form: TriangularModel, tol: float) -> tuple[System, float]:
    """The balanced truncation at `tol`, and its classical bound."""
    if system.order == 0:
        return system, 0.0
    (balancing,) = balance_blocks(form, [system.order])
    count = resolved_order(system, balancing, tol * balancing.values[0])
    return project(system, *balancing.basis(count)), 2 * float(balancing.values[count:].sum())


def _by_parts(system: System, tol: float) -> tuple[System, float]:
    """Parts with different poles are minimal together if each is. Returns as `_balanced`."""
    unstable, stable, noise = unstable_and_stable(system)
    own = [float(la.norm(X)) for X in (unstable.A, unstable.B, unstable.C)]
    floors = [max(floor, tol * size) for floor, size in zip(noise, own, strict=True)]
    stable, unstable = visible_part(stable, noise), visible_part(unstable, floors)
    form = TriangularModel(stable)
    stable, dropped = _balanced(stable, form, tol) if form.is_stable else (stable, 0.0)
    return unstable + stable, dropped
