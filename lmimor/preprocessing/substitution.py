"""A model that a method can take, in place of one that it cannot, and the way back from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lmimor.arrays import Array
from lmimor.certificates.claim import Claim
from lmimor.measures.error_norms import Norm
from lmimor.models.interconnection import Interconnection, Model
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request


class Substitution(ABC):
    """One step from a `given` model to a `substitute`: its stable part, say, or its projection.

    The substitute's error in its own norm is the given model's in the norm that the step names.
    """

    # How messages name the substitute.
    name: str
    # How far the substitute is known to lie from the model, before any reduction.
    distance = 0.0
    # Why a bound for the substitute is only an estimate for the model as it is stored, if it is.
    obstacle = ""
    # Whether the step rounds nothing, and whether it rounds no more than storing a model does.
    is_exact = is_benign = False
    # Whether the user's model is never held whole, so that `given` is the substitute itself.
    hides_model = False
    # What to say before a method's complaint about the substitute, which users have not seen.
    caveat = ""

    def __init__(self, given: FactoredModel, substitute: FactoredModel) -> None:
        self.given, self.substitute = given, substitute

    def there(self, request: Request) -> Request:
        """What to ask of the substitute."""
        return request

    def norm(self, inner: Norm) -> Norm:
        """The norm in which the substitute's error in `inner` is the given model's."""
        return inner

    def about(self, claim: Claim) -> Claim:
        """The claim on the user's models, with what this step adds to its meaning."""
        return claim

    def back(self, result: Candidate, request: Request) -> Candidate:
        """The substitute's `result`, as the answer to the `request` about the given model."""
        unchanged = result.model is self.substitute.model.model
        reduced = self.given.model.model if unchanged else self._restore(result.model)
        return self._amend(self._carried(result, reduced), result)

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        """The substitute's singular values, block by block, as the given model's."""
        return values

    def worded(self, message: str) -> str:
        """A note or complaint about the substitute, with the orders of the given model."""
        return message

    def too_fine(self, tol: float) -> str:
        """The note on a `tol` that this step alone exceeds."""
        return f"tol={tol:g} is below the rounding error of {self.name}."

    def _restore(self, reduced: Model) -> Model:
        """The given model's reduction from the substitute's."""
        return reduced

    @abstractmethod
    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        """`result`, which has the restored model, with this step's notes and errors."""

    def _carried(self, result: Candidate, reduced: Model, **fields: Any) -> Candidate:
        given = self.given.model
        order = reduced.orders if isinstance(reduced, Interconnection) else reduced.order
        if given.structured and not isinstance(reduced, Interconnection):
            order = given.blocks if reduced is given.model else result.order
        values = result.values if isinstance(result.values, tuple) else (result.values,)
        return replace(
            result,
            model=reduced,
            order=order,
            values=self.given.shown(self.values(values)),
            original_order=given.stated_order,
            norm=self.norm(result.norm),
            **fields,
        )
