"""What the substitutes with fewer states than the model have in common."""

from dataclasses import replace

from lmimor.errors import InputError
from lmimor.measures.error_norms import PERFORMANCE
from lmimor.models.interconnection import Interconnection
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.candidate import BoundPart, Candidate, Unchanged
from lmimor.reduction.orders import Request


class FewerStates(Substitution):
    """A substitute with the model's signals and blocks, but fewer states in some of them."""

    # How notes explain the states that the substitute lacks.
    _why_fewer: str

    def there(self, request: Request) -> Request:
        given, small = self.given.model.blocks, self.substitute.model.blocks
        whole = self._whole_blocks(request)
        if len(whole) == len(given):
            return Request(small)
        shrunk = sorted(index for index in whole if small[index] < given[index])
        if shrunk and not isinstance(self.given.model.model, Interconnection):
            dense = ' Or use gramians="dense".' if self.given.is_low_rank else ""
            raise InputError(
                f"Block {shrunk[0]}, of {given[shrunk[0]]} states, cannot be left untouched in "
                f"{self.name}. Pass the model as an Interconnection of its parts, or give that "
                f"block a lower order.{dense}"
            )
        if request.orders is not None:
            return replace(request, orders=tuple(map(min, request.orders, small)))
        if request.total is not None:
            spare = sum(given[index] - small[index] for index in request.untouched)
            return replace(request, total=min(request.total - spare, sum(small)))
        room = (request.tol or 0.0) - self.distance
        return replace(request, tol=room) if room > 0 else Request(small)

    def back(self, result: Candidate, request: Request) -> Candidate:
        given, whole = self.given.model.model, self._whole_blocks(request)
        if len(whole) == len(self.given.model.blocks):
            if result.norm == PERFORMANCE:
                return self._amend(self._carried(result, given), result)
            exact = (BoundPart("truncation", 0.0),)
            return self._carried(result, given, parts=exact).measured_by(float)
        reduced, notes = result.model, result.notes
        if reduced is self.substitute.model.model and reduced.order < given.order:
            notes = tuple(note for note in notes if not isinstance(note, Unchanged))
            notes += (f"The order is {reduced.order}: {self._why_fewer}.",)
        if isinstance(reduced, Interconnection) and isinstance(given, Interconnection):
            pairs = enumerate(zip(given.subsystems, reduced.subsystems, strict=True))
            parts = [own if index in whole else new for index, (own, new) in pairs]
            reduced = reduced.replace(subsystems=parts)
        return self._amend(self._carried(result, reduced, notes=notes), result)

    def _whole_blocks(self, request: Request) -> frozenset[int]:
        """The blocks that are to come back as the user's own."""
        blocks = self.given.model.blocks
        orders = blocks if request.total == sum(blocks) else request.orders or ()
        return request.untouched | {i for i, order in enumerate(orders) if order == blocks[i]}
