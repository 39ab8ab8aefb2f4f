"""Balanced and minimal realizations."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.resources import blas_threads
from lmimor.systems.balancing import Balancing, balance_blocks
from lmimor.systems.realization import project, standard_form
from lmimor.systems.splitting import split_poles
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# Poles this near the stability boundary, relatively, may be a multiple pole that lies on it.
_MARGIN = 1e-6


def balanced_form(system: System) -> System:
    """See `lmimor.balanced_realization`."""
    system = standard_form(system)
    with blas_threads(system.order):
        form = TriangularModel(system)
        form.require_stable(remedy="Only a stable model can be balanced; see minimal_realization.")
        return _balanced(system, form, 0.0)


def minimal_form(given: System, tol: float = 1e-12) -> System:
    """See `lmimor.minimal_realization`."""
    system = standard_form(given)
    with blas_threads(system.order):
        form = TriangularModel(system)
        minimal = _balanced(system, form, tol) if form.is_stable else _by_parts(form.system, tol)
    return given if minimal.order == given.order else minimal


def resolved_order(system: System, balancing: Balancing, threshold: float = 0.0) -> int:
    """How many balanced states of a stable model lie above `threshold` and give a stable model.

    States just above the rounding noise can have poles anywhere.
    """
    count = balancing.count_above(threshold)
    while count and not TriangularModel(project(system, *balancing.basis(count))).is_stable:
        count = balancing.count_above(2 * balancing.values[count - 1])
    return count


def _balanced(system: System, form: TriangularModel, tol: float) -> System:
    if system.order == 0:
        return system
    (balancing,) = balance_blocks(form, [system.order])
    count = resolved_order(system, balancing, tol * balancing.values[0])
    return project(system, *balancing.basis(count))


def _by_parts(system: System, tol: float) -> System:
    """Parts with different poles are minimal together if each is minimal."""
    sizes = [float(la.norm(X)) for X in (system.A, system.B, system.C)]

    def outside(poles: Array) -> Array:
        if system.is_discrete:
            return np.asarray(np.abs(poles) >= 1 - _MARGIN)
        return np.asarray(poles.real >= -_MARGIN * sizes[0])

    unstable, stable = split_poles(system, outside, absorb=np.inf)
    # The split leaves errors of the size of the whole model in both parts.
    noise = [32 * system.order * EPS * size for size in sizes]
    own = [float(la.norm(X)) for X in (unstable.A, unstable.B, unstable.C)]
    floors = [max(floor, tol * size) for floor, size in zip(noise, own, strict=True)]
    stable, unstable = _staircase(stable, *noise), _staircase(unstable, *floors)
    form = TriangularModel(stable)
    total = unstable + (_balanced(stable, form, tol) if form.is_stable else stable)
    return total.replace(name=system.name)


def _staircase(system: System, in_A: float, in_B: float, in_C: float) -> System:
    """The controllable and observable part, where couplings up to these sizes are zero."""
    basis = _reachable(system.A, system.B, in_A, in_B)
    system = project(system, basis, basis)
    basis = _reachable(system.A.T, system.C.T, in_A, in_C)
    return project(system, basis, basis)


def _reachable(A: Array, B: Array, in_A: float, in_B: float) -> Array:
    """An orthonormal basis of the span of B, AB, A²B, …, or the identity if that is everything."""
    order = len(A)
    basis, block, floor = np.zeros((order, 0)), B, in_B
    while block.size and basis.shape[1] < order:
        for _ in range(2):  # the second pass removes the rounding errors of the first
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = la.svd(block, full_matrices=False)
        new = directions[:, sizes > floor]
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis, block, floor = np.hstack([basis, new]), A @ new, in_A
    return basis if basis.shape[1] < order else np.eye(order)
