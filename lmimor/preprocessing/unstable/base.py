"""What the treatments with one stable substitute have in common."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from lmimor.measures.norms import is_stable
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.models.interconnection import Model, as_system
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.systems.realization import Basis, standard_form


class StableSubstitute(Substitution):
    """Adds to the substitute's bound what rounding costs on the way there and back."""

    # How `parts` names that cost.
    _rounding_name: str

    @abstractmethod
    def _treated(self, result: Candidate, inner: Candidate) -> Candidate:
        """`result` with the treatment's notes in place of its own, and whatever else changes."""

    @abstractmethod
    def _rounding(self, inner: Candidate, reduced: Model) -> float:
        """How much further apart the user's two models may be than the two substitutes."""

    def _is_stable(self, inner: Candidate, reduced: Model) -> bool:
        return is_stable(reduced)

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        reduced = result.model
        result = self._treated(result, inner)
        notes = (*result.notes, *(type(note)(self.worded(note)) for note in inner.notes))
        result = replace(result, stable=self._is_stable(inner, reduced), notes=notes)
        if reduced is self.given.model.model:
            return result.measured_by(float)
        rounding = self._rounding(inner, reduced)
        return result.widened(BoundPart(self._rounding_name, rounding)) if rounding else result


def restoring_allowance(result: Candidate, restored: Model) -> float:
    """What the substitute's `result` loses by being stored with the larger A of `restored`."""
    if not result.stable:
        return 0.0
    substitute = standard_form(as_system(result.model))
    stored = substitute.replace(A=standard_form(as_system(restored)).A)
    identity = np.eye(substitute.order)
    return rounding_allowance(substitute, stored, Basis(identity, identity))
