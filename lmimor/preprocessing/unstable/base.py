"""What the treatments with one stable substitute have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from lmimor.measures.norms import is_stable
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.models.interconnection import Model, as_system
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.systems.realization import Basis, standard_form


class StableSubstitute(Substitution):
    """Adds to the substitute's bound what rounding costs on the way there and back."""

    # How `parts` names that cost.
    _rounding_name: str

    @abstractmethod
    def _fields(self, inner: Reduction, reduced: Model) -> dict[str, Any]:
        """The treatment's `norm` and `notes`, and whatever else it changes."""

    @abstractmethod
    def _rounding(self, inner: Reduction, reduced: Model) -> float:
        """How much further apart the user's two models may be than the two substitutes."""

    def _is_stable(self, inner: Reduction, reduced: Model) -> bool:
        return is_stable(reduced)

    def _amend(self, result: Reduction, inner: Reduction) -> Reduction:
        reduced = result.model
        result = replace(result, **self._fields(inner, reduced))
        notes = (*result.notes, *inner.notes)
        result = replace(result, stable=self._is_stable(inner, reduced), notes=notes)
        if reduced is self.given.model.model:
            return replace(result, _measure=float)
        rounding = self._rounding(inner, reduced)
        return result.widened(BoundPart(self._rounding_name, rounding)) if rounding else result


def restoring_allowance(result: Reduction, restored: Model) -> float:
    """What the substitute's `result` loses by being stored with the larger A of `restored`."""
    if not result.stable:
        return 0.0
    substitute = standard_form(as_system(result.model))
    stored = substitute.replace(A=standard_form(as_system(restored)).A)
    identity = np.eye(substitute.order)
    return rounding_allowance(substitute, stored, Basis(identity, identity))
