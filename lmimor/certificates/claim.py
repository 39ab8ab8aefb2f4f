"""What a bound is about: two models as they are stored, and a norm."""

from dataclasses import dataclass

from lmimor.arrays import Array
from lmimor.measures.error_norms import NORM_NAMES as NORM_NAMES, Norm
from lmimor.measures.weights import Weights
from lmimor.models.hidden_modes import Modes
from lmimor.models.partition import Partitioned


@dataclass(frozen=True, eq=False)
class Claim:
    """The error of `reduced` against `original`, measured in `norm`.

    Attributes:
        norm: A value of `Reduction.norm`.
        alpha: The α of the norm "hinf-alpha".
        weights: Those of the norm "weighted".
        beta: The regularization of the norm "relative", or the factor on G in the norm "coprime".
        feedback: In the norm "coprime", the K and W of u = -Kx + Wv that make the reduced model's
            factors, if those are not normalized. They go with the original's factors whose M has
            a positive definite feedthrough.
        hidden: The modes that are taken out of each model before the error is formed.
    """

    original: Partitioned
    reduced: Partitioned
    norm: str = "hinf"
    alpha: float | None = None
    weights: Weights | None = None
    beta: float | None = None
    feedback: tuple[Array, Array] | None = None
    hidden: tuple[Modes, Modes] | None = None

    @classmethod
    def of(cls, original: Partitioned, reduced: Partitioned, norm: Norm) -> "Claim":
        return cls(original, reduced, norm.key, norm.alpha, norm.weights, norm.beta, norm.feedback)

    @property
    def norm_name(self) -> str:
        """The norm as messages write it, with its α or β."""
        numbers = {"α": self.alpha, "β": self.beta}
        given = (f" with {name} = {x:.6g}" for name, x in numbers.items() if x is not None)
        return NORM_NAMES[self.norm] + "".join(given)
