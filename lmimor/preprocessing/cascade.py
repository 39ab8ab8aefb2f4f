"""Frequency weights: a structured method on a cascade in which the weights stay untouched."""

from collections.abc import Sequence
from dataclasses import replace

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.reduction.result import Reduction


class Cascade(Substitution):
    """A structured method run on Wo G Wi, with the weights as untouched subsystems.

    The cascade's A is block triangular, so the weights never make the LMIs infeasible.
    """

    name = "the weighted model"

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

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        return values[: self._count]

    def _restore(self, reduced: Model) -> Model:
        assert isinstance(reduced, Interconnection)
        original, parts = self.given.model.model, reduced.subsystems[: self._count]
        if isinstance(original, Interconnection):
            return original.replace(subsystems=parts)
        return parts[0]

    def _amend(self, result: Reduction, inner: Reduction) -> Reduction:
        notes = result.notes
        if result.method == "subsystem" and not self.given.model.structured:
            if result._lmi is not None:  # one of the default's starts, which users know as this
                return replace(result, norm="weighted", method="balanced")
            notes += ("On a model between its weights, 'subsystem' is Enns's method.",)
        return replace(result, norm="weighted", notes=notes)
