"""What a bound is about: two models as they are stored, and a norm."""

from dataclasses import dataclass

from lmimor.measures.weights import Weights
from lmimor.models.partition import Partitioned

NORM_NAMES = {
    "hinf": "H∞",
    "linf": "L∞",
    "hinf-alpha": "H∞,α",
    "relative": "relative H∞",
    "weighted": "weighted H∞",
    "coprime": "H∞ of the coprime factors",
}


@dataclass(frozen=True, eq=False)
class Claim:
    """The error of `reduced` against `original`, measured in `norm`.

    Attributes:
        norm: A value of `Reduction.norm`.
        alpha: The α of the norm "hinf-alpha".
        weights: Those of the norm "weighted".
    """

    original: Partitioned
    reduced: Partitioned
    norm: str = "hinf"
    alpha: float | None = None
    weights: Weights | None = None

    @property
    def norm_name(self) -> str:
        """The norm as messages write it, with its α."""
        return NORM_NAMES[self.norm] + ("" if self.alpha is None else f" with α = {self.alpha:.6g}")
