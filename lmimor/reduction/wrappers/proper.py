"""Any method on a model with a singular E, through its differential part."""

from collections.abc import Sequence
from typing import Any

from lmimor.errors import InputError
from lmimor.measures.low_rank import singular_blocks
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Request
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.reduction.source import Source
from lmimor.reduction.wrappers.base import SmallerAnalysis
from lmimor.systems.descriptor import proper_form
from lmimor.systems.system import label


def without_algebraic_part(given: Partitioned) -> Partitioned:
    """The model with an invertible E in each subsystem: `given` itself if it has that."""
    model = given.model
    if isinstance(model, Interconnection):
        parts = []
        for index, part in enumerate(model.subsystems):
            try:
                parts.append(proper_form(part))
            except InputError as error:
                raise type(error)(f"In {label(model.subsystems, index)}: {error}") from None
        return given.with_subsystems(parts)
    proper = proper_form(model)
    if proper is model:
        return given
    if len(given.blocks) > 1:
        raise singular_blocks(given)
    return Partitioned(proper, (proper.order,), given.structured)


class ProperAnalysis(SmallerAnalysis):
    """The `analysis` of the `proper` form, which has the model's transfer function, as its own."""

    _substitute_name = "the model without its algebraic part"
    _why_fewer = "the other states are algebraic"

    def __init__(
        self, source: Source, proper: Partitioned, analysis: Analysis, notes: Sequence[str]
    ) -> None:
        super().__init__(source, proper, lambda _: analysis)
        self._notes = tuple(notes)
        if proper is not source.model:
            count = source.model.order - proper.order
            self._notes += (f"E is singular: {count} algebraic state(s) were split off into D.",)

    def _fields(self, result: Reduction, reduced: Model) -> dict[str, Any]:
        fields: dict[str, Any] = {"notes": (*self._notes, *result.notes)}
        # A truncation has an allowance for rounding in the entries. The whole form has none yet.
        whole = (
            result.model is self._substitute.model and self._substitute is not self._source.model
        )
        if whole and result.bound is not None:
            rounding = self._sensitivity(result)
            fields["bound"] = result.bound + rounding
            fields["parts"] = (*result.parts, BoundPart("elimination", rounding))
        return fields

    def _serve(self, request: Request) -> Reduction:
        result, tol = super()._serve(request), request.tol
        if tol is None or result.bound is None or result.bound <= tol:
            return result
        return self._unreduced(tol)
