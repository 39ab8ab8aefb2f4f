"""Running any method on a substitute for the user's model, and carrying its result back."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.reduction.source import Source
from lmimor.resources import blas_threads

# A method with its options filled in.
Builder: TypeAlias = Callable[[Source], Analysis]


class WrappedAnalysis(Analysis):
    """The analysis of a substitute: a stable part, a shifted model, a weighted cascade.

    The substitute's error in its own norm is the user's in the norm that the wrapper names, so the
    bound, the lower bound, `error()` and any certificate are those of the substitute.
    """

    # How notes name the substitute.
    _substitute_name: str

    def __init__(self, source: Source, substitute: Partitioned, build: Builder) -> None:
        super().__init__(source)
        self._substitute = substitute
        self._inner_source = self._derived(substitute)
        self._inner = build(self._inner_source)
        self.method = self._inner.method

    def _derived(self, substitute: Partitioned) -> Source:
        return self._source.derived(substitute)

    @abstractmethod
    def _restore(self, reduced: Model) -> Model:
        """The user's reduced model from the reduced substitute."""

    @abstractmethod
    def _fields(self, result: Reduction, reduced: Model) -> dict[str, Any]:
        """The fields that differ from the substitute's `result`, such as `norm` and `stable`."""

    def _forward(self, request: Request) -> Request:
        """What to ask of the substitute."""
        return request

    def _outer_values(self, values: Sequence[Array]) -> Sequence[Array]:
        """The substitute's values, block by block, as the user's."""
        return values

    def _values(self) -> Sequence[Array]:
        return self._outer_values(self._inner._padded(self._inner._values()))

    def _truncate(self, orders: Orders) -> Reduction:
        return self._serve(Request(orders))

    def _sensitivity(self, itself: Reduction) -> float:
        return self._inner._sensitivity(itself)

    def _serve(self, request: Request) -> Reduction:
        original = self._source.model
        result = self._inner._serve(self._forward(request))
        with blas_threads():
            unchanged = result.model is self._substitute.model
            reduced = original.model if unchanged else self._restore(result.model)
            return self._carried(result, reduced, self._fields(result, reduced))

    def _unreduced(self, tol: float) -> Reduction:
        """The model itself, for a `tol` that rounding alone would exceed."""
        result = self._serve(Request(self._source.model.blocks))
        note = f"tol={tol:g} is below the rounding error of {self._substitute_name}."
        return replace(result, notes=(*result.notes, note))

    def _carried(self, result: Reduction, reduced: Model, fields: dict[str, Any]) -> Reduction:
        """The substitute's `result` as the user's."""
        original = self._source.model
        order = reduced.orders if isinstance(reduced, Interconnection) else reduced.order
        if original.structured and not isinstance(reduced, Interconnection):
            order = self._outer_orders(result.order)
        values = result.values if isinstance(result.values, tuple) else (result.values,)
        usual = {
            "model": reduced,
            "order": order,
            "values": self._shown(self._padded(self._outer_values(values))),
            "_original_order": original.blocks if original.structured else original.order,
        }
        return replace(result, **{**usual, **fields})

    def _outer_orders(self, orders: Any) -> Any:
        """The sizes of the user's `blocks` after reduction, from the substitute's."""
        return orders


class SmallerAnalysis(WrappedAnalysis):
    """A substitute with the model's signals and blocks, but fewer states in some of them."""

    # How notes explain the states that the substitute lacks.
    _why_fewer: str

    def _restore(self, reduced: Model) -> Model:
        return reduced

    def _whole_blocks(self, request: Request) -> frozenset[int]:
        """The blocks that are to come back as the user's own."""
        blocks = self._source.model.blocks
        orders = blocks if request.total == sum(blocks) else request.orders or ()
        return request.untouched | {i for i, order in enumerate(orders) if order == blocks[i]}

    def _forward(self, request: Request) -> Request:
        given, small = self._source.model.blocks, self._substitute.blocks
        if request.orders is not None:
            return replace(request, orders=tuple(map(min, request.orders, small)))
        if request.total is not None:
            spare = sum(given[index] - small[index] for index in request.untouched)
            return replace(request, total=min(request.total - spare, sum(small)))
        return request

    def _serve(self, request: Request) -> Reduction:
        original, whole = self._source.model, self._whole_blocks(request)
        if len(whole) == len(original.blocks):
            result = self._inner._serve(Request(self._substitute.blocks))
            exact = {"bound": 0.0, "parts": (BoundPart("truncation", 0.0),), "_measure": float}
            return self._carried(result, original.model, {**exact, "order": self._given_order})
        shrunk = sorted(i for i in whole if self._substitute.blocks[i] < original.blocks[i])
        if shrunk and not isinstance(original.model, Interconnection):
            raise InputError(
                f"Block {shrunk[0]}, of {original.blocks[shrunk[0]]} states, cannot be left "
                f"untouched in {self._substitute_name}. Pass the model as an Interconnection of "
                'its parts, give that block a lower order, or use gramians="dense".'
            )
        result = self._inner._serve(self._forward(request))
        reduced, notes = result.model, result.notes
        if reduced is self._substitute.model and reduced.order < original.order:
            notes = tuple(note for note in notes if "the model itself" not in note)
            notes += (f"The order is {reduced.order}: {self._why_fewer}.",)
        if isinstance(reduced, Interconnection) and isinstance(original.model, Interconnection):
            pairs = enumerate(zip(original.model.subsystems, reduced.subsystems, strict=True))
            parts = [own if index in whole else new for index, (own, new) in pairs]
            reduced = reduced.replace(subsystems=parts)
        if result.certificate is not None and self._substitute.model is not original.model:
            notes += (f"The certificate is about {self._substitute_name}.",)
        with blas_threads():
            fields = self._fields(replace(result, notes=notes), reduced)
        return self._carried(result, reduced, fields)

    @property
    def _given_order(self) -> int | Orders:
        original = self._source.model
        return original.blocks if original.structured else original.order
