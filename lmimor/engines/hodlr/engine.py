"""`engine="hierarchical"`: Gramian factors from an iteration in HODLR arithmetic."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix
from lmimor.engines.hodlr.assembly import bisection_order, from_entries, from_sparse
from lmimor.engines.hodlr.matrix import Hodlr, SingularError
from lmimor.engines.projection import EngineProjection, EngineStep, project, reduce_projection
from lmimor.equations.iterations import NotStableError
from lmimor.errors import InputError, SolverError, UnstableError
from lmimor.measures.norms import hinf_norm
from lmimor.measures.peak.sampling import sampled_error
from lmimor.methods.method import Method
from lmimor.models.implicit import BlockSource, ImplicitModel, as_implicit
from lmimor.progress import stage
from lmimor.reduction.orders import Request
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.systems.system import System
from lmimor.validation import positive_number

_TOLERANCE, _TIGHTEST, _LOOSEST = 1e-9, 1e-14, 1e-4
# The run that checks a model given by its entries has a tolerance this many times as large.
_COARSER = 100
# Beyond this share of the largest value, the projection says nothing about the model.
_LARGEST_DISTANCE = 0.1
_SCALING_SWEEPS = 30


def reduce_hierarchical(
    model: System | ImplicitModel,
    method: Method,
    request: Request,
    options: dict[str, Any],
) -> Reduction:
    """Project a stable model with factors from the sign or Smith iteration, then run `method`.

    E⁻¹A and all iterates are HODLR matrices, truncated to the option `rank_tolerance`. The bound is
    an H∞ estimate. It includes what truncation did to the projection: for a sparse model twice the
    sampled distance from the model itself, and otherwise the distance from a second, coarser
    projection. `check_every_entry` reads all that a callback can give, in place of samples.

    Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods",
    section 5.2.
    """
    options = dict(options)
    tolerance = positive_number("rank_tolerance", options.pop("rank_tolerance", _TOLERANCE))
    if not _TIGHTEST <= tolerance <= _LOOSEST:
        raise InputError(
            f"rank_tolerance is {tolerance:g}. Give a number from {_TIGHTEST:g} to {_LOOSEST:g}."
        )
    thorough = options.pop("check_every_entry", False)
    if not isinstance(thorough, bool):
        raise InputError(f"check_every_entry is {thorough!r}. Give True or False.")
    method.checked(options, " The engine's are: rank_tolerance, check_every_entry.")
    with blas_threads():
        projection = _checked_projection(as_implicit(model), tolerance, thorough)
    return reduce_projection(EngineStep(projection, "hierarchical"), method, request, options)


def _checked_projection(model: ImplicitModel, tolerance: float, thorough: bool) -> EngineProjection:
    A, E = model.A.sparse, None if model.E is None else model.E.sparse
    if A is not None and (model.E is None or E is not None):
        found = _projection(_prepared(model, A, E), tolerance, thorough)
        with stage("checking the projection"):
            exact = System(A, model.B, model.C, model.D, E, model.dt)
            effect = 2 * sampled_error(exact, found.system)
    else:
        found = _projection(model, tolerance, thorough)
        with stage("checking the projection"):
            try:
                coarse = _projection(model, _COARSER * tolerance, thorough)
                effect = hinf_norm(found.system - coarse.system)
            except (SolverError, UnstableError):
                effect = np.inf
    if effect > _LARGEST_DISTANCE * found.values[0] + found.distance:
        raise SolverError(
            f"With rank_tolerance={tolerance:g} the projection may be off by {effect:.2g}, and the "
            f"largest Hankel singular value is {found.values[0]:.2g}. Lower the tolerance, scale "
            "the states, and check that no pole lies on the stability boundary."
        )
    return found._replace(distance=found.distance + float(effect))


def _projection(model: ImplicitModel, tolerance: float, thorough: bool) -> EngineProjection:
    with stage("compressing the model"):
        A, B = _standard_form(model, tolerance, thorough)
    try:
        return project(model, A, B, tolerance)
    except (NotStableError, SingularError) as error:
        raise UnstableError(
            "The model has a pole on or beyond the stability boundary, or too near it to tell with "
            f"rank_tolerance={tolerance:g}, and the hierarchical engine needs a stable model. If "
            "it is stable, lower the tolerance. If not, shift A, or leave out engine=."
        ) from error


def _standard_form(model: ImplicitModel, tolerance: float, thorough: bool) -> tuple[Hodlr, Array]:
    """E⁻¹A and E⁻¹B."""

    def compressed(source: BlockSource, tolerance: float) -> Hodlr:
        if source.sparse is not None:
            return from_sparse(source.sparse, tolerance)
        # A stored array has no formula that would make samples speak for the rest.
        every = thorough or not callable(source._given)
        return from_entries(source, source.order, tolerance, check_every_entry=every)

    A = compressed(model.A, tolerance)
    if model.E is None:
        return A, model.B
    # An error in E⁻¹A is an error in the model, which no later step makes good.
    E = compressed(model.E, max(tolerance / 100, _TIGHTEST))
    try:
        inverse, _ = E.inverted()
        probe = np.random.default_rng(0).standard_normal((model.order, 2))
        singular = not np.abs(inverse.times(E.times(probe)) - probe).max() < 0.01
    except SingularError:
        singular = True
    if singular:
        raise InputError(
            "E is singular, or too nearly so for this rank_tolerance, and the hierarchical engine "
            "needs its inverse. Lower the tolerance, or leave out engine=."
        )
    return Hodlr(inverse.product(A).tree, tolerance), inverse.times(model.B)


def _prepared(model: ImplicitModel, A: Matrix, E: Matrix | None) -> ImplicitModel:
    """The same sparse model, numbered for low ranks and scaled so that no units are truncated."""
    mass = sp.eye_array(model.order, format="csr") if E is None else E
    rows = np.abs(mass.diagonal())
    rows = 1 / np.where(rows > 0, rows, 1.0)
    rates, masses = (sp.diags_array(rows) @ abs(X) for X in (A, mass))
    coupling = rates / (rates.diagonal().max() or 1.0) + masses
    states = _balancing_scales(coupling)
    numbering = bisection_order(coupling)
    left = sp.diags_array(rows / states, format="csr")[numbering]
    right = sp.diags_array(states, format="csr")[:, numbering]
    ports = model._ports
    return ImplicitModel(
        *(left @ A @ right, left @ model.B, model.C @ right, model.D),
        *(None if E is None else left @ E @ right, model.dt),
        input_names=ports.input_names,
        output_names=ports.output_names,
    )


def _balancing_scales(sizes: Matrix) -> Array:
    """Scales of the states that bring each row's sum off the diagonal nearer to its column's."""
    diagonal = sizes.diagonal()
    sizes = sp.csr_array(sizes - sp.diags_array(diagonal))
    scales = np.ones(sizes.shape[0])
    for _ in range(_SCALING_SWEEPS):
        rows, columns = sizes @ scales / scales, sizes.T @ (1 / scales) * scales
        both = (rows > 0) & (columns > 0)
        scales[both] *= (rows[both] / columns[both]) ** 0.25
    # Convection looks like a steady change of units, whose undoing gains little and ruins B and C.
    if sizes.sum() + diagonal.sum() < 10 * ((sizes @ scales / scales).sum() + diagonal.sum()):
        return np.ones_like(scales)
    return np.asarray(2.0 ** np.round(np.log2(scales)))
