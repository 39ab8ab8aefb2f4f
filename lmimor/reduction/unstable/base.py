"""What the treatments with one stable substitute have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from lmimor.measures.distance import rounding_allowance
from lmimor.measures.norms import is_stable
from lmimor.models.interconnection import Model, as_system
from lmimor.reduction.orders import Request
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.reduction.wrappers.base import WrappedAnalysis
from lmimor.systems.realization import Basis, standard_form


class SubstituteAnalysis(WrappedAnalysis):
    """Adds to the substitute's bound what rounding costs on the way there and back."""

    # How `parts` names that cost.
    _rounding_name: str

    @abstractmethod
    def _own_fields(self, result: Reduction, reduced: Model) -> dict[str, Any]:
        """The treatment's `norm` and `notes`, and whatever else it changes."""

    @abstractmethod
    def _rounding(self, result: Reduction, reduced: Model) -> float:
        """How much further apart the user's two models may be than the two substitutes."""

    def _is_stable(self, result: Reduction, reduced: Model) -> bool:
        return is_stable(reduced)

    def _fields(self, result: Reduction, reduced: Model) -> dict[str, Any]:
        fields = {"lower_bound": result.lower_bound, **self._own_fields(result, reduced)}
        fields["stable"] = self._is_stable(result, reduced)
        fields["notes"] = (*fields["notes"], *result.notes)
        if result.certificate is not None:
            fields["notes"] += (f"The certificate is about {self._substitute_name}.",)
        if reduced is self._source.model.model:
            return {**fields, "_measure": float}
        rounding = self._rounding(result, reduced)
        if result.bound is not None and rounding:
            fields["bound"] = result.bound + rounding
            fields["parts"] = (*result.parts, BoundPart(self._rounding_name, rounding))
        if fields["lower_bound"] is not None:
            fields["lower_bound"] = max(0.0, fields["lower_bound"] - rounding)
        return fields

    def _sensitivity(self, itself: Reduction) -> float:
        inner = self._inner._serve(Request(self._substitute.blocks))
        return self._inner._sensitivity(inner) + self._rounding(inner, itself.model)

    def _serve(self, request: Request) -> Reduction:
        result, tol = super()._serve(request), request.tol
        while tol is not None and result.bound is not None and result.bound > tol:
            rounding = dict(result.parts)[self._rounding_name]
            room = min(tol - rounding, result.bound - rounding) * (1 - 1e-12)
            if room <= 0:
                return self._unreduced(tol)
            result = super()._serve(replace(request, tol=room))
        return result


def restoring_allowance(result: Reduction, restored: Model) -> float:
    """What the substitute's `result` loses by being stored with the larger A of `restored`."""
    if not result.stable:
        return 0.0
    substitute = standard_form(as_system(result.model))
    stored = substitute.replace(A=standard_form(as_system(restored)).A)
    identity = np.eye(substitute.order)
    return rounding_allowance(substitute, stored, Basis(identity, identity))
