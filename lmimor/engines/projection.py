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
from lmimor.methods.method import Method
from lmimor.models.implicit import ImplicitModel, with_ports_of
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.substitution import Substitution
from lmimor.progress import stage
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import Balancing, GramianFactors
from lmimor.systems.system import System


class EngineProjection(NamedTuple):
    """The model on its significant balanced states, and an estimate of its H∞ distance from it."""

    system: System
    values: Array
    distance: float


def project(
    model: ImplicitModel, A: Operand, B: Array, tolerance: float = RANK_TOLERANCE
) -> EngineProjection:
    """From the sign or Smith iteration on A = E⁻¹A and B = E⁻¹B, with a rank `tolerance`."""
    with stage("computing the Gramians"):
        found = iterated_factors(A, B, model.C, bool(model.dt), tolerance=tolerance)
    return project_factors(model, A, B, found)


def project_factors(
    model: ImplicitModel, A: Operand, B: Array, found: IteratedFactors
) -> EngineProjection:
    """The part of `project` that follows the iteration."""
    factors = GramianFactors.iterated(found, np.ones(model.order))
    balancing = Balancing.of(factors.Lp, factors.Lq)
    values = balancing.values
    for level in KEPT_LEVELS:
        left, right = balancing.basis(balancing.count_above(level * values[0]))
        system = with_ports_of(model, left.T @ A.times(right), left.T @ B, model.C @ right)
        if is_stable(system):
            distance = 2 * (values[system.order :].sum() + factors.error + balancing.noise)
            return EngineProjection(system, values, float(distance))
    raise SolverError(
        f"The Gramian factors, of residual {found.residual:.1e}, give an unstable projection. "
        "Tighten the rank tolerance, or scale the states."
    )


class EngineStep(Substitution):
    """An engine's projection. The method's bound grows by its distance, and is an estimate."""

    name, hides_model = "the engine's projection", True
    obstacle = "The distance of the model from its projection is not proven."

    def __init__(self, projection: EngineProjection, engine: str) -> None:
        system, values, self.distance = projection
        source = FactoredModel(Partitioned.of(system))
        super().__init__(source, source)
        self._engine, self._order = engine, len(values)

    def there(self, request: Request) -> Request:
        if request.tol is None:
            order = sum(request.orders) if request.orders else request.total or 0
            return Request(total=min(order, self.substitute.model.order))
        if request.tol <= self.distance:
            raise InputError(
                f"tol={request.tol:g} is below the accuracy of the Gramian factors, "
                f"{self.distance:.2g}. Raise it."
            )
        return replace(request, tol=request.tol - self.distance)

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        order, notes = self.substitute.model.order, result.notes
        if result.model.order == order < self._order:
            # The method would call the substitute "the model itself".
            notes = (f"The order is {order}: the factors resolve no further state.",)
        note = (
            f"Projected onto {order} states with the {self._engine} engine. The error is measured "
            "against that projection."
        )
        return replace(
            result.widened(BoundPart("projection", self.distance)),
            notes=(note, *notes),
            sampled=True,
            original_order=self._order,
            values=read_only(np.pad(result.values, (0, self._order - len(result.values)))),
        )


def reduce_projection(
    step: EngineStep, method: Method, request: Request, options: Mapping[str, Any]
) -> Reduction:
    model = step.substitute.model
    return method.pipeline(model, dict(options), first=step)._answer(request)
