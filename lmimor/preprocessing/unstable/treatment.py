"""The options `unstable`, `alpha` and `boundary`, and the substitute that each leads to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lmimor.errors import InputError
from lmimor.preprocessing.substitution import Substitution
from lmimor.preprocessing.unstable.alpha import ShiftedModel
from lmimor.preprocessing.unstable.choose_alpha import WAYS, choose_alpha
from lmimor.preprocessing.unstable.coprime import CoprimeFactors
from lmimor.preprocessing.unstable.keep import StablePart, checked_boundary
from lmimor.progress import stage
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.shifting import checked_alpha
from lmimor.systems.splitting import BoundarySplit, split_at_boundary
from lmimor.validation import choice

_TO_ALPHA = 'pass unstable="alpha", which keeps the structure'


@dataclass(frozen=True)
class Treatment:
    """What to do about the unstable poles of one model."""

    name: str
    alpha: float | str
    boundary: float | None

    @classmethod
    def of(cls, source: FactoredModel, given: Mapping[str, Any], weighted: bool) -> "Treatment":
        """From those of the three that the user gave."""
        name = given.get("unstable", "alpha" if "alpha" in given else "keep")
        for option, owner in (("alpha", "alpha"), ("boundary", "keep")):
            if option in given and name != owner:
                raise InputError(
                    f"{option}= belongs to unstable={owner!r}, not {name!r}. Leave one of them out."
                )
        discrete = source.model.model.is_discrete
        usual = "arnoldi" if source.is_low_rank else "eigenvalues"
        alpha, boundary = given.get("alpha", usual), given.get("boundary")
        named = isinstance(alpha, str)
        alpha = choice("alpha", alpha, WAYS) if named else checked_alpha(alpha, discrete)
        boundary = None if boundary is None else checked_boundary(boundary, discrete)
        if source.model.structured and (boundary is not None or name in ("coprime", "mirror")):
            option = f"unstable={name!r}" if boundary is None else "boundary="
            raise InputError(
                f"{option} would mix the states of the blocks. Leave it out, or {_TO_ALPHA}."
            )
        if weighted and name not in ("keep", "error"):
            raise InputError(
                f"unstable={name!r} has its own norm, which takes no frequency weights. "
                'Leave the weights out, or use unstable="keep".'
            )
        return cls(name, alpha, boundary)

    @property
    def dense_option(self) -> str | None:
        """The option, if there is one, that needs dense matrices of the model's own size."""
        if self.boundary is not None:
            return "boundary="
        return f"unstable={self.name!r}" if self.name in ("coprime", "mirror") else None

    def substitution(self, source: FactoredModel) -> Substitution | None:
        """The way to a stable model, or None if the method is to have the model as it is."""
        if self.name == "alpha":
            return self._shift(source)
        if self.name == "coprime":
            return CoprimeFactors(source)
        if self.name != "keep" or source.is_low_rank or source.model.structured:
            return None
        if self.boundary is None and source.is_stable and not source.is_nearly_integrating:
            return None
        split = self.split(source)
        return StablePart(source, split) if split.outer.order else None

    def advice(self, finding: str) -> str:
        """The message on an unstable model that this treatment does not serve."""
        if self.name == "error":
            return f"{finding} To reduce it all the same, choose another treatment, or the default."
        return (
            f"{finding} A loop of subsystems may have poles on the boundary only if its outputs do "
            "not show them, as differences of positions do not, or its inputs do not reach them. "
            f"Choose such signals, or to reduce it all the same, {_TO_ALPHA}. The reduced loop "
            "may then be unstable."
        )

    def split(self, source: FactoredModel) -> BoundarySplit:
        with stage("splitting off the unstable poles"):
            return split_at_boundary(source.model.closed_loop(), self.boundary)

    def _shift(self, source: FactoredModel) -> Substitution:
        if not isinstance(self.alpha, str):
            return ShiftedModel(source, self.alpha, "as given")
        with stage("choosing the shift α"):
            alpha = choose_alpha(source.model.closed_loop(), self.alpha)
        return ShiftedModel(source, alpha, f"chosen by alpha={self.alpha!r}")
