"""Choosing α at a distance from the poles, from all, a few or none of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from lmimor.arrays import EPS, Array, Matrix, is_sparse, largest_entry
from lmimor.equations.sparse.pencil import PencilOperators, Solve
from lmimor.errors import InputError, SolverError
from lmimor.measures.norms import poles
from lmimor.systems.operators import is_large, operator_model
from lmimor.systems.realization import standard_form, well_scaled
from lmimor.systems.system import System

WAYS = ("eigenvalues", "arnoldi", "gershgorin")
# Nearer than this, relatively, the outermost pole drowns all others in the norm.
_DISTANCE = 0.2
_OUTERMOST = 6
_ARNOLDI_VECTORS = 40
_ARNOLDI_RESTARTS = 500
_RESTARTS_BEFORE_INVERTING = 20
_MOST_POINTS = 20
# A pole this much smaller than its neighbours is an integrator, perhaps scattered by rounding.
_NEGLIGIBLE = 1e-3
_MOST_FOR_A_MESSAGE = 2000


def choose_alpha(system: System, way: str) -> float:
    """An α a fifth beyond the outermost pole, and not inside the stability boundary."""
    discrete = system.is_discrete
    if not system.order:
        return float(discrete)
    if way == "gershgorin":
        edge, sizes = _gershgorin(system)
    else:
        few = way == "arnoldi" and system.order > _ARNOLDI_VECTORS
        found = _arnoldi(system) if few else poles(system)
        reach = np.abs(found) if discrete else found.real
        edge, sizes = float(reach.max()), np.abs(found[np.argsort(-reach)[:_OUTERMOST]])
    if discrete:
        return max(1.0, (1 + _DISTANCE) * edge)
    # A real part has no scale of its own, so the slow poles lend theirs.
    rate = _rate(system)
    if sizes.max() == 0 or (system.order <= _OUTERMOST and _is_nilpotent(system, sizes, rate)):
        scale = rate or 1.0
    else:
        scale = sizes[sizes >= _NEGLIGIBLE * sizes.max()].min()
    return max(0.0, float(edge + _DISTANCE * max(edge, scale)))


def _is_nilpotent(system: System, sizes: Array, rate: float) -> bool:
    """Whether all poles are as small as rounding leaves those of a chain of integrators."""
    balanced = largest_entry(well_scaled(system).A)
    return bool(sizes.max() <= min(rate, balanced) * (32 * EPS) ** (1 / system.order))


def _arnoldi(system: System) -> Array:
    """The outermost poles, from products with A and solves with E."""
    pencil = operator_model(system).pencil
    product = partial(_solved, pencil, pencil.factor(0, 1), 1, 0)
    if system.is_discrete or not is_large(system):
        return _eigenvalues(product, pencil.order, "LM" if system.is_discrete else "LR")
    try:
        return _eigenvalues(product, pencil.order, "LR", _RESTARTS_BEFORE_INVERTING)
    except SolverError:
        return _rightmost(pencil, _rate(system))


def _rightmost(pencil: PencilOperators, rate: float) -> Array:
    """The poles nearest to a real point, which moves right until it meets no new ones.

    Products with a stiff A cannot tell its slow poles apart. This can miss a fast unstable
    oscillation, which the Gramians' iteration then finds.
    """
    point, edge = 1e3 * EPS * rate, -np.inf
    for _ in range(_MOST_POINTS):
        inverse = partial(_solved, pencil, pencil.factor(1, -point), 0, 1)
        found = point + 1 / _eigenvalues(inverse, pencil.order, "LM")
        if found.real.max() <= max(0.0, edge * (1 + 1e-3)):
            break
        edge = found.real.max()
        point = 2 * edge + _DISTANCE * np.abs(found).max()
    return np.asarray(found)


def _solved(pencil: PencilOperators, solve: Solve, a: float, e: float, x: Array) -> Array:
    result = solve(pencil.apply(a, e, x), False)
    if not np.isfinite(result).all():
        raise SolverError("A solve overflowed in the search for α. Give alpha as a number.")
    return result


def _rate(system: System) -> float:
    return largest_entry(system.A) / (1.0 if system.E is None else largest_entry(system.E))


def _eigenvalues(
    product: Callable[[Array], Array], order: int, which: Any, restarts: int = _ARNOLDI_RESTARTS
) -> Array:
    operator: Matrix = sla.LinearOperator(
        (order, order), lambda x: product(x.reshape(-1, 1)), dtype=float
    )
    try:
        found = sla.eigs(
            operator,
            _OUTERMOST,
            which=which,
            v0=np.random.default_rng(0).standard_normal(order),
            ncv=_ARNOLDI_VECTORS,
            maxiter=restarts,
            tol=1e-6,
            return_eigenvectors=False,
        )
    except sla.ArpackError:
        raise SolverError(
            f"Arnoldi's method did not find the outermost poles in {restarts} restarts. "
            'Give alpha as a number, "gershgorin" or "eigenvalues".'
        ) from None
    return np.asarray(found)


def _gershgorin(system: System) -> tuple[float, Array]:
    """How far the discs of the rows or of the columns reach, and the size of each disc's points."""
    if not is_sparse(system.A):
        system = standard_form(system)
    A = sp.csr_array(system.A)
    if system.E is not None:
        masses = system.E.diagonal()
        if not masses.all() or system.E.count_nonzero() > system.order:
            raise InputError(
                'alpha="gershgorin" needs a sparse E to be diagonal and invertible. '
                'Use alpha="arnoldi", or give a number.'
            )
        A = sp.csr_array(sp.diags_array(1 / masses) @ A)
    centres = A.diagonal()
    sums = [np.asarray(abs(A).sum(axis=axis)) for axis in (0, 1)]
    lead = 0.0 if system.is_discrete else centres - np.abs(centres)
    return min(float((total + lead).max()) for total in sums), np.maximum(*sums)


def outermost(system: System) -> str:
    """A clause that says how far the poles reach, if they are few enough to compute for it."""
    if system.order > _MOST_FOR_A_MESSAGE:
        return ""
    found = poles(system)
    if system.is_discrete:
        return f": their largest modulus is {np.abs(found).max():.6g}"
    return f": their largest real part is {found.real.max():.6g}"
