"""Any method on a stiff or ill-conditioned model, through better states."""

from dataclasses import replace

from lmimor.arrays import EPS
from lmimor.measures.accurate_schur import CarefulForm, better_form, is_affordable
from lmimor.measures.error_norms import HINF, Band, FactorNorm, Linf, Weighted
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.substitution import Substitution
from lmimor.reduction.candidate import Candidate, Measurement
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.systems.descriptor import has_singular_E
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel


class BetterStates(Substitution):
    """The model, or each ill-conditioned subsystem, in the states of its `CarefulForm`.

    The two have one transfer function, but for the rounding of well-conditioned entries.
    """

    name = "the model in better coordinates"

    def __init__(self, given: FactoredModel, better: Partitioned, inaccuracy: float) -> None:
        super().__init__(given, given.derived(better))
        self._inaccuracy = inaccuracy

    @classmethod
    def if_needed(cls, given: FactoredModel) -> "BetterStates | None":
        model = given.model.model
        if given.is_low_rank or (given.model.structured and isinstance(model, System)):
            return None
        if isinstance(model, System):
            form = _better(model, given.plain_form) if _is_eligible(model) else None
            if form is None:
                return None
            return cls(given, Partitioned.of(form.like(model)), form.inaccuracy)
        forms = {
            part: _better(part, TriangularModel(part))
            for part in dict.fromkeys(model.subsystems)
            if _is_eligible(part)
        }
        found = {part: form for part, form in forms.items() if form is not None}
        if not found:
            return None
        parts = [found[part].like(part) if part in found else part for part in model.subsystems]
        inaccuracy = max(form.inaccuracy for form in found.values())
        return cls(given, given.model.with_subsystems(parts), inaccuracy)

    def back(self, result: Candidate, request: Request) -> Candidate:
        if result.model is self.substitute.model.model:
            return self._carried(result, self.given.model.model)
        return super().back(result, request)

    def _restore(self, reduced: Model) -> Model:
        given, better = self.given.model.model, self.substitute.model
        if not (isinstance(reduced, Interconnection) and isinstance(given, Interconnection)):
            return reduced
        # A subsystem that has lost no state is the user's own.
        parts = zip(given.subsystems, reduced.subsystems, better.blocks, strict=True)
        return reduced.replace(
            subsystems=[own if new.order == order else new for own, new, order in parts]
        )

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        note = "The model is stiff or ill-conditioned, so it was first given better coordinates."
        result = replace(result, notes=(note, *result.notes))
        if result.lower_bound:
            moved = self.substitute.noise * self._inaccuracy / EPS
            result = replace(result, lower_bound=max(0.0, result.lower_bound - moved))
        given, norm = self.given.model.model, result.norm
        if result.sampled or isinstance(norm, Band | FactorNorm):
            return result
        if norm == HINF:
            return replace(result, measurement=Measurement.between(given, result.model, norm))
        if isinstance(norm, Weighted) and not result.stable:
            return result
        is_unstable_loop = isinstance(norm, Linf) and not isinstance(given, System)
        return result if is_unstable_loop else result.measured_against(given)


def _is_eligible(system: System) -> bool:
    return system.order > 1 and is_affordable(system) and not has_singular_E(system)


def _better(system: System, plain: TriangularModel | None) -> CarefulForm | None:
    return None if plain is None else better_form(system, plain)
