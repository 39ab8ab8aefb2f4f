"""Any method on a model whose A is distributed or compressed, through a small dense substitute."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lmimor.arrays import Array, read_only
from lmimor.equations.iterations import RANK_TOLERANCE, IteratedFactors, iterated_factors
from lmimor.equations.operands import Operand
from lmimor.errors import InputError, SolverError
from lmimor.measures.low_rank import KEPT_LEVELS
from lmimor.measures.norms import is_stable
from lmimor.measures.reference import Reference
from lmimor.methods.method import Method
from lmimor.models.implicit import ImplicitModel, with_ports_of
from lmimor.progress import stage
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.systems.balancing import Balancing, GramianFactors
from lmimor.systems.system import System
from lmimor.validation import percentage


class Projection(NamedTuple):
    """The model on its significant balanced states, and an estimate of its H∞ distance from it."""

    system: System
    values: Array
    distance: float


def project(
    model: ImplicitModel, A: Operand, B: Array, tolerance: float = RANK_TOLERANCE
) -> Projection:
    """From the sign or Smith iteration on A = E⁻¹A and B = E⁻¹B, with a rank `tolerance`."""
    with stage("computing the Gramians"):
        found = iterated_factors(A, B, model.C, bool(model.dt), tolerance=tolerance)
    return project_factors(model, A, B, found)


def project_factors(
    model: ImplicitModel, A: Operand, B: Array, found: IteratedFactors
) -> Projection:
    """The part of `project` that follows the iteration."""
    factors = GramianFactors.iterated(found, np.ones(model.order))
    balancing = Balancing.of(factors.Lp, factors.Lq)
    values = balancing.values
    for level in KEPT_LEVELS:
        left, right = balancing.basis(balancing.count_above(level * values[0]))
        system = with_ports_of(model, left.T @ A.times(right), left.T @ B, model.C @ right)
        if is_stable(system):
            distance = 2 * (values[system.order :].sum() + factors.error + balancing.noise)
            return Projection(system, values, float(distance))
    raise SolverError(
        f"The Gramian factors, of residual {found.residual:.1e}, give an unstable projection. "
        "Tighten the rank tolerance, or scale the states."
    )


def reduce_projection(
    projection: Projection,
    engine: str,
    method: Method,
    order: Order,
    tol: Tolerance,
    options: Mapping[str, Any],
) -> Reduction:
    """Run `method` on the substitute. Its bound grows by the distance, and is an estimate."""
    system, values, distance = projection
    explained = []
    if isinstance(tol, str):
        tol, note = Reference.of(system).tolerance(percentage("tol", tol))
        explained = [note]
    if tol is not None and tol <= distance:
        raise InputError(
            f"tol={tol:g} is below the accuracy of the Gramian factors, {distance:.2g}. Raise it."
        )
    if isinstance(order, int):
        order = min(order, system.order)
    result = method.reduce(system, order, None if tol is None else tol - distance, options)
    note = (
        f"Projected onto {system.order} states with the {engine} engine, so the bound is an "
        "estimate, and the error is measured against that projection."
    )
    fields: dict[str, Any] = {"certified": False, "sampled": True, "_original_order": len(values)}
    result = result.widened(BoundPart("projection", distance))
    fields["values"] = read_only(np.pad(result.values, (0, len(values) - len(result.values))))
    notes = result.notes
    if result.model.order == system.order < len(values):
        # The method would call the substitute "the model itself".
        notes = (f"The order is {system.order}: the factors resolve no further state.",)
    # A certificate would be about the substitute, and say nothing of the model.
    return replace(result, notes=(note, *notes, *explained), certificate=None, **fields)
