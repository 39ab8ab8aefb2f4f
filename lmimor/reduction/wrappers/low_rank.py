"""Any method on a large sparse model, through a small dense substitute from low-rank factors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import InputError, LmimorError, UnstableError
from lmimor.measures.low_rank import LowRankModel, dense_is_affordable
from lmimor.measures.norms import hinf_norm
from lmimor.measures.sampling import resonances, sampled_peak
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.orders import Request
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.reduction.source import Source
from lmimor.reduction.wrappers.base import Builder, SmallerAnalysis


class LowRankFailure(LmimorError):
    """The factors could not be found. This carries the reason past the treatments of poles."""

    def __init__(self, reason: InputError | StalledError) -> None:
        super().__init__(str(reason))
        self.reason = reason


class LowRankAnalysis(SmallerAnalysis):
    """The method reduces Gs, the model on its significant balanced states, block by block.

    Assumes: a stable model. Modes that the inputs and outputs hardly reach are not examined.
    Bound: an estimate. To the method's bound on Gs - Gr it adds, for G - Gs, twice the amounts by
    which the Hankel singular values of the factors and of Gs differ, and a term for the residuals.
    """

    _substitute_name = "the projected model"
    _why_fewer = "the other states are too weak to show in the low-rank Gramians"

    def __init__(self, source: Source, build: Builder, weights: Sequence[Any]) -> None:
        weighted = any(W is not None for W in weights)
        self._weights = Weights.of(source.model.model, *weights) if weighted else None
        self._route = "adi" if source.gramians == "auto" else source.gramians
        try:
            low_rank = LowRankModel(source.model, self._route)
            with stage("projection"):
                substitute = low_rank.substitute
        except (InputError, StalledError) as error:
            raise LowRankFailure(error) from None
        # The factors themselves are let go, since they may take gigabytes.
        self._hankel, self._block_values = low_rank.values, low_rank.block_values
        self._noise, self._inexactness = low_rank.noise, low_rank.inexactness
        self._residual = low_rank.factors.residual
        del low_rank
        super().__init__(source, substitute, build)

    def _derived(self, substitute: Partitioned) -> Source:
        return Source(substitute, "dense")

    @cached_property
    def _distance(self) -> float:
        """The estimate of ‖G - Gs‖ in the method's norm."""
        own = self._inner_source.hankel.values
        size = max(len(own), len(self._hankel))
        first, second = (np.pad(values, (0, size - len(values))) for values in (own, self._hankel))
        distance = float(2 * np.abs(first - second).sum() + self._inexactness)
        if self._weights is None:
            return distance
        return distance * hinf_norm(self._weights.input) * hinf_norm(self._weights.output)

    def _outer_values(self, values: Sequence[Array]) -> Sequence[Array]:
        ordinary = [balancing.values for balancing in self._inner_source.balancings]
        if not all(map(np.array_equal, values, ordinary)):
            return values
        pairs = zip(self._block_values, self._source.model.blocks, strict=True)
        return [part[:size] for part, size in pairs]

    def _lower_bound(self, order: int) -> float | None:
        """ADI approaches the Gramians from below, and so their values. Projections need not."""
        if self._route != "adi" or self._weights is not None:
            return None
        return max(0.0, float(self._hankel[order:].max(initial=0.0)) - self._inexactness)

    def _serve(self, request: Request) -> Reduction:
        if request.tol is None:
            return super()._serve(request)
        if request.tol > self._distance:
            return super()._serve(replace(request, tol=request.tol - self._distance))
        note = (
            f"tol={request.tol:g} is below the accuracy of the low-rank Gramians, "
            f"{self._distance:.2g}, so this is the model itself."
        )
        return replace(super()._serve(Request(self._source.model.blocks)), notes=(note,))

    def _fields(self, result: Reduction, reduced: Model) -> dict[str, Any]:
        note = (
            f"Projected onto {self._substitute.order} states with low-rank Gramians "
            f"({self._route}, residual {self._residual:.0e})"
        )
        fields: dict[str, Any] = {
            "certified": False,
            "sampled": True,
            "lower_bound": self._lower_bound(reduced.order),
            "_measure": partial(
                _measured,
                self._source.model.model,
                reduced,
                (self._substitute.model, result.model),
                self._weights,
                result.stable,
            ),
        }
        if result.bound is not None:
            note += ", so the bound is an estimate"
            fields["bound"] = result.bound + self._distance
            fields["parts"] = (*result.parts, BoundPart("low-rank projection", self._distance))
        note += ". The error is measured by sampling, which gives a lower estimate."
        return {**fields, "notes": (note, *result.notes)}


def _measured(
    original: Model,
    reduced: Model,
    small: tuple[Model, Model],
    weights: Weights | None,
    stable: bool,
) -> float:
    """The sampled error, which also looks where that of the `small` substitutes resonates."""
    if not stable:
        return np.inf
    errors = [as_system(G) - as_system(Gr) for G, Gr in ((original, reduced), small)]
    if weights is not None:
        errors = [weights.around(error).closed_loop() for error in errors]
    return sampled_peak(errors[0], resonances(errors[1]))


def note_for_dense_route(source: Source, failure: LowRankFailure, treatment: str) -> str:
    """Why the dense route stands in for the low-rank one, or an error if it cannot."""
    reason, order = failure.reason, source.model.order
    unstable = isinstance(reason, UnstableError)
    if unstable and treatment == "alpha":
        raise UnstableError(
            f"α does not lie beyond all poles. After the shift: {reason} Give a larger alpha."
        ) from None
    if unstable and treatment == "error":
        raise reason from None
    may_fall_back = source.gramians == "auto" and dense_is_affordable(order)
    if isinstance(reason, InputError) and not unstable:
        if not may_fall_back:
            raise reason from None
        return "Used dense Gramians, since only they can split off this model's algebraic part."
    what = "found the model unstable" if unstable else "did not converge"
    if may_fall_back:
        return f"Used dense Gramians, since the low-rank iteration {what}. {reason}"
    why = (
        f"With {order:,} states, the dense route is not tried unasked."
        if source.gramians == "auto"
        else f"gramians={source.gramians!r} rules out the dense route."
    )
    raise type(reason)(
        f"The low-rank iteration {what}. {reason} {why} Pass alpha= a number beyond all poles, to "
        'reduce the shifted model; or use method="krylov", "irka" or "modal", which need no '
        'Gramians; or insist on gramians="dense".'
    ) from None
