"""The options `unstable`, `alpha` and `boundary`, and the analysis that each leads to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from lmimor.errors import InputError, UnstableError
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.source import Source
from lmimor.reduction.unstable.alpha import AlphaAnalysis
from lmimor.reduction.unstable.choose_alpha import WAYS, choose_alpha, outermost
from lmimor.reduction.unstable.coprime import CoprimeAnalysis
from lmimor.reduction.unstable.keep import KeepAnalysis, checked_boundary
from lmimor.reduction.unstable.mirror import MirrorAnalysis
from lmimor.reduction.wrappers.base import Builder
from lmimor.systems.shifting import checked_alpha
from lmimor.systems.splitting import BoundarySplit, split_at_boundary
from lmimor.validation import choice

OPTIONS = ("unstable", "alpha", "boundary")
_NAMES = ("keep", "alpha", "coprime", "mirror", "error")
_TO_ALPHA = 'pass unstable="alpha", which keeps the structure'

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Treatment:
    """What to do about the unstable poles of one model."""

    source: Source
    name: str
    alpha: float | str
    boundary: float | None
    weights: Sequence[Any]

    @classmethod
    def of(cls, source: Source, given: Mapping[str, Any], weights: Sequence[Any]) -> "Treatment":
        """From those of `OPTIONS` that the user gave, and the input and output weight or None."""
        name = choice(
            "unstable", given.get("unstable", "alpha" if "alpha" in given else "keep"), _NAMES
        )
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
        if any(W is not None for W in weights) and name not in ("keep", "error"):
            raise InputError(
                f"unstable={name!r} has its own norm, which takes no frequency weights. "
                'Leave the weights out, or use unstable="keep".'
            )
        return cls(source, name, alpha, boundary, weights)

    @property
    def dense_option(self) -> str | None:
        """The option, if there is one, that needs dense matrices of the model's own size."""
        if self.boundary is not None:
            return "boundary="
        return f"unstable={self.name!r}" if self.name in ("coprime", "mirror") else None

    def run(self, build: Builder, use: Callable[[Analysis], Outcome]) -> Outcome:
        """Build the analysis and use it. A method may notice unstable poles at either step."""
        if self.name == "alpha":
            return self._shift(build, use)
        if self.name == "keep":
            return self._keep(build, use)
        if self.name == "coprime":
            return use(CoprimeAnalysis(self.source, build))
        if self.name == "mirror":
            return use(MirrorAnalysis(self.source, build, self._split()))
        return use(build(self.source))

    def _keep(self, build: Builder, use: Callable[[Analysis], Outcome]) -> Outcome:
        split = None if self.boundary is None else self._split()
        if split is None or not split.outer.order:
            try:
                return use(build(self.source))
            except UnstableError as error:
                if self.source.model.structured:
                    raise UnstableError(
                        f"{error} To reduce it all the same, {_TO_ALPHA}."
                    ) from None
                split = split or self._split()
                if not split.outer.order:  # the fault lies elsewhere, as in a weight
                    raise
        return use(KeepAnalysis(self.source, build, split, self.weights))

    def _split(self) -> BoundarySplit:
        with stage("splitting"):
            return split_at_boundary(self.source.model.closed_loop(), self.boundary)

    def _shift(self, build: Builder, use: Callable[[Analysis], Outcome]) -> Outcome:
        model = self.source.model
        if isinstance(self.alpha, str):
            with stage("α"):
                alpha = choose_alpha(model.closed_loop(), self.alpha)
            origin = f"chosen by alpha={self.alpha!r}"
        else:
            alpha, origin = self.alpha, "as given"
        try:
            return use(AlphaAnalysis(self.source, build, alpha, origin))
        except UnstableError:
            raise UnstableError(
                f"α = {alpha:.6g}, {origin}, does not lie beyond all poles by more than rounding"
                f'{outermost(model.closed_loop())}. Give a larger alpha, or alpha="eigenvalues".'
            ) from None
