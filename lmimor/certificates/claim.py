"""What a bound is about: two models as they are stored, and a norm."""

from dataclasses import dataclass

from lmimor.measures.weights import Weights
from lmimor.models.partition import Partitioned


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
