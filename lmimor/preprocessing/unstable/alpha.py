"""α-bounded reduction: move the stability boundary beyond all poles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lmimor.measures.error_norms import Norm, Shifted
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.unstable.base import StableSubstitute, restoring_allowance
from lmimor.preprocessing.unstable.choose_alpha import outermost
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.operators import is_large
from lmimor.systems.shifting import shifted, shifted_back
from lmimor.systems.system import System


class ShiftedModel(StableSubstitute):
    """The method reduces G(αz), or G(s + α) in continuous time, and its result is shifted back.

    The shift acts on each subsystem alone, so it keeps any structure.

    Assumes: every pole has a modulus, or in continuous time a real part, below α.
    Bound: the method's, on the peak gain of G - Gr over |z| ≥ α or Re s ≥ α.
    Reference: Boess, Nichols and Bunse-Gerstner, "Model order reduction for discrete unstable
    control systems using a balanced truncation approach", Algorithm 3.4 and Theorem 3.5.
    """

    name = "the shifted model"
    _rounding_name = "shifting"

    def __init__(self, source: FactoredModel, alpha: float, origin: str) -> None:
        original = source.model
        self._alpha, self._origin = alpha, origin
        self._discrete = original.model.is_discrete
        # Eliminating E after the shift would magnify the shift's rounding by E's condition number.
        given = original if source.is_low_rank else original.standard()
        self.is_benign = all(
            part.E is None for part in getattr(original.model, "subsystems", [original.model])
        )
        moved = Partitioned(self._moved(given.model, shifted), original.blocks, original.structured)
        complaint = partial(_too_small, original, alpha, origin)
        super().__init__(source, FactoredModel(moved, source.gramians, complaint))

    def _moved(self, model: Model, move: Callable[[System, float, bool], System]) -> Model:
        if isinstance(model, System):
            return move(model, self._alpha, self._discrete)
        parts = [move(part, self._alpha, self._discrete) for part in model.subsystems]
        return model.replace(subsystems=parts)

    def _restore(self, reduced: Model) -> Model:
        restored, original = self._moved(reduced, shifted_back), self.given.model.model
        if isinstance(restored, System) or isinstance(original, System):
            return restored
        # Untouched subsystems come back as the user's own, with no rounding.
        assert isinstance(reduced, Interconnection)
        assert isinstance(self.substitute.model.model, Interconnection)
        parts = [
            original.subsystems[index] if reduced.subsystems[index] is part else new
            for index, (part, new) in enumerate(
                zip(self.substitute.model.model.subsystems, restored.subsystems, strict=True)
            )
        ]
        return restored.replace(subsystems=parts)

    def _rounding(self, result: Candidate, reduced: Model) -> float:
        # Scaling errs by an ulp in each entry, which every method's own allowance covers.
        # Adding α to a much smaller diagonal errs by more.
        if self._discrete or not self._alpha or (result.sampled and is_large(as_system(reduced))):
            return 0.0
        return restoring_allowance(result, reduced)

    def norm(self, inner: Norm) -> Norm:
        return Shifted(self._alpha)

    def _treated(self, result: Candidate, inner: Candidate) -> Candidate:
        region = "|z| ≥ α" if self._discrete else "Re s ≥ α"
        note = f"α = {self._alpha:.6g}, {self._origin}. The error is the peak gain over {region}."
        result = replace(result, notes=(note,))
        return result if result.sampled else result.measured_against(self.given.model.model)


def _too_small(original: Partitioned, alpha: float, origin: str, finding: str) -> str:
    return (
        f"α = {alpha:.6g}, {origin}, does not lie beyond all poles by more than rounding"
        f"{outermost(original.closed_loop())}. Give a larger number as alpha."
    )
