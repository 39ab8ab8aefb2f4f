"""Any method on a model with a singular E, through its differential part."""

from dataclasses import replace

from lmimor.errors import InputError
from lmimor.measures.distance import rounding_allowance
from lmimor.measures.low_rank import singular_blocks
from lmimor.models.interconnection import Interconnection
from lmimor.models.partition import Partitioned
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.reduction.source import Source
from lmimor.reduction.substitution import Substitution
from lmimor.reduction.wrappers.base import FewerStates
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary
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


class ProperPart(FewerStates):
    """The `proper` form, which has the model's transfer function."""

    name = "the model without its algebraic part"
    _why_fewer = "the other states are algebraic"

    def __init__(self, given: Source, proper: Partitioned) -> None:
        super().__init__(given, given.derived(proper))

    def _amend(self, result: Reduction, inner: Reduction) -> Reduction:
        count = self.given.model.order - self.substitute.model.order
        note = f"E is singular: {count} algebraic state(s) were split off into D."
        result = replace(result, notes=(note, *result.notes))
        if inner.model is not self.substitute.model.model:
            return result  # a truncation's bound allows for rounding in the entries
        split = split_at_boundary(self.substitute.model.closed_loop())
        rounding = rounding_allowance(split.inner) + split.rounding
        return result.widened(BoundPart("elimination", rounding))


def proper_steps(source: Source) -> list[Substitution]:
    """The step to the model without its algebraic part, if it has one."""
    proper = without_algebraic_part(source.model)
    return [] if proper is source.model else [ProperPart(source, proper)]
