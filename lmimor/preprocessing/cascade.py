"""Frequency weights: a structured method on a cascade in which the weights stay untouched."""

from collections.abc import Sequence
from dataclasses import replace

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.measures.error_norms import Norm, Weighted
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.starts import Starts


class Cascade(Substitution):
    """A structured method run on Wo G Wi, with the weights as untouched subsystems.

    The cascade's A is block triangular, so the weights never make the LMIs infeasible.
    """

    name = "the weighted model"
    is_exact = True

    def __init__(self, source: FactoredModel, weights: Weights) -> None:
        original = source.model
        if original.structured and not isinstance(original.model, Interconnection):
            raise InputError(
                f"Weights cannot be combined with blocks={original.blocks}. Pass the model as an "
                "Interconnection of its parts, or leave out blocks."
            )
        if not original.structured:
            _ = source.form  # so that an unstable model is refused as itself
        self._weights, self._count = weights, len(original.blocks)
        super().__init__(source, source.derived(Partitioned.of(weights.around(original.model))))

    def there(self, request: Request) -> Request:
        extra = self._weights.orders
        return Request(
            None if request.orders is None else (*request.orders, *extra),
            None if request.total is None else request.total + sum(extra),
            request.tol,
            request.untouched | {self._count, self._count + 1},
        )

    def norm(self, inner: Norm) -> Norm:
        return Weighted(self._weights)

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        return values[: self._count]

    def _restore(self, reduced: Model) -> Model:
        assert isinstance(reduced, Interconnection)
        original, parts = self.given.model.model, reduced.subsystems[: self._count]
        if isinstance(original, Interconnection):
            return original.replace(subsystems=parts)
        return parts[0]

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        if result.method != "subsystem" or self.given.model.structured:
            return result
        if result.lmi is not None:  # one of the default's starts, which users know as this
            return replace(result, method="balanced")
        return result.noting("On a model between its weights, 'subsystem' is Enns's method.")


class CascadeStarts(Starts):
    """The cascade's starts as the model's, since refinement takes the weights as they are."""

    def __init__(self, cascade: Cascade, inner: Starts) -> None:
        super().__init__(inner.analysis, is_choice=inner.is_choice)
        self.source, self._cascade, self._inner = cascade.given, cascade, inner

    def values(self) -> Sequence[Array]:
        return self._cascade.values(self._inner.values())

    def itself(self, note: str) -> Candidate:
        return self._cascade.back(self._inner.itself(note), Request(self.source.model.blocks))

    def at(self, orders: Orders, thorough: bool = True) -> list[Candidate]:
        starts = self._inner.at(self._cascade.there(Request(orders)).orders or (), thorough)
        return [self._cascade.back(start, Request(orders)) for start in starts]
