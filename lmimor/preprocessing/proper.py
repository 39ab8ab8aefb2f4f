"""Any method on a model with a singular E, through its differential part."""

from dataclasses import replace

from lmimor.errors import InputError
from lmimor.measures.low_rank import singular_blocks
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.models.interconnection import Interconnection, parts_of
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.base import FewerStates
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.descriptor import is_singular_only_to_rounding, proper_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import label

_ONLY_TO_ROUNDING = (
    "E is singular only to rounding, and was taken as singular. As it is stored, the model has "
    "further, very fast poles, which the bound leaves out. For a proof, write the algebraic "
    "equations as rows of E that are exactly zero."
)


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

    def __init__(self, given: FactoredModel, proper: Partitioned) -> None:
        super().__init__(given, given.derived(proper))
        model = given.model.model
        parts = parts_of(model)
        self.obstacle = _ONLY_TO_ROUNDING * any(map(is_singular_only_to_rounding, parts))

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        count = self.given.model.order - self.substitute.model.order
        note = f"E is singular: {count} algebraic state(s) were split off into D."
        if not count:
            note = "E is nearly singular, but invertible: the states were changed to remove it."
        result = replace(result, notes=(note, *result.notes))
        if inner.model is not self.substitute.model.model:
            return result  # a truncation's bound allows for rounding in the entries
        split = split_at_boundary(self.substitute.model.closed_loop())
        rounding = rounding_allowance(split.inner) + split.rounding
        return result.widened(BoundPart("elimination", rounding))


def proper_steps(source: FactoredModel) -> list[Substitution]:
    """The step to the model without its algebraic part, if it has one."""
    proper = without_algebraic_part(source.model)
    return [] if proper is source.model else [ProperPart(source, proper)]
