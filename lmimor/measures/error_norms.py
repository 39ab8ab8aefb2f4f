"""The norms in which the error of a reduced model is stated, one class for each."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.measures.low_rank import suits_low_rank
from lmimor.measures.network import network_error
from lmimor.measures.norms import band_error, difference, hinf_error, hinf_norm, linf_error
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends
from lmimor.measures.weights import Weights
from lmimor.models.hidden_modes import visible
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System


class Reference(NamedTuple):
    """The size of a model that a tolerance in percent refers to, and how notes name it."""

    gain: float
    name: str
    # Whether the percentage is on top of it.
    is_exceeded: bool = False

    def tolerance(self, percent: float) -> tuple[float, str]:
        """The absolute tolerance, and a note that explains it."""
        tol = self.gain * (percent + 100 * self.is_exceeded) / 100
        if not 0 < tol < np.inf:
            raise InputError(
                f"tol is {percent:g}% of {self.name}, which is {self.gain:g}. Give tol as an "
                "absolute error, or give an order."
            )
        if self.is_exceeded:
            return (
                tol,
                f"The tolerance is {tol:.4g}: {percent:g}% above {self.gain:.4g}, {self.name}.",
            )
        if self.gain == 1:
            return tol, f"The tolerance is {tol:.4g}: {percent:g}% of {self.name}."
        return tol, f"The tolerance is {tol:.4g}: {percent:g}% of {self.gain:.4g}, {self.name}."


class Norm:
    """A measure of the error G - Gr.

    Attributes:
        key, name: The value of `Reduction.norm`, and how messages write it.
        needs_stability: Whether the error is infinite unless the reduced model is stable.
        has_error_system: Whether the error is the H∞ norm of some stable model.
        alpha, weights, beta, feedback: As in `Claim`, for the norms that have them.
    """

    key: ClassVar[str]
    name: ClassVar[str]
    needs_stability: ClassVar[bool] = True
    has_error_system: ClassVar[bool] = True
    alpha: float | None = None
    weights: Weights | None = None
    beta: float | None = None
    feedback: tuple[Array, Array] | None = None

    @property
    def ends(self) -> Ends:
        """The frequencies that count, on the scale that z = (1 + s) / (1 - s) gives."""
        return EVERYWHERE

    @property
    def gain(self) -> float:
        """The most by which this norm can exceed the peak gain of G - Gr."""
        return 1.0

    def around(self, model: Model) -> Model:
        """The model between this norm's weights."""
        return model

    def baseline(self, original: Model) -> Model:
        """What the reduced model is compared with."""
        return original

    def error(self, original: Model, reduced: Model) -> float:
        return hinf_error(original, reduced, alpha=self.alpha)

    def swept_error(self, original: Model, reduced: Model) -> float:
        """The same for two networks, from sparse solves on a fine grid."""
        return network_error(self.around(original), self.around(reduced), self.ends)

    def error_system(self, original: Model, reduced: Model) -> System:
        return difference(original, reduced)

    def for_unstable(self) -> "Norm":
        """The same measure on the stability boundary alone, for models with unstable poles."""
        return self

    def reference(self, model: Model) -> Reference:
        """The model's size in this norm, or the nearest to that which is finite."""
        between, whole = "" if self.weights is None else " between its weights", self.around(model)
        if np.isfinite(gain := hinf_norm(whole)) or suits_low_rank(model):
            return Reference(gain, f"the H∞ norm of the model{between}")
        split = split_at_boundary(proper_form(as_system(model)))
        if split.marginal:
            gain = hinf_norm(self.around(split.inner))
            return Reference(gain, f"the H∞ norm of the model's stable part{between}")
        gain = linf_error(whole, zero_like(whole))
        return Reference(gain, f"the L∞ norm of the unstable model{between}")


@dataclass(frozen=True)
class Hinf(Norm):
    """‖G - Gr‖∞ of two stable models."""

    key, name = "hinf", "H∞"

    def for_unstable(self) -> Norm:
        return Linf()


@dataclass(frozen=True)
class Visible(Norm):
    """‖G - Gr‖∞ of two loops, each without its hidden modes on the stability boundary."""

    key, name = "hinf-visible", "H∞ without hidden modes"

    def error(self, original: Model, reduced: Model) -> float:
        return hinf_error(visible(original), visible(reduced))

    def error_system(self, original: Model, reduced: Model) -> System:
        return difference(visible(original), visible(reduced))

    def reference(self, model: Model) -> Reference:
        return Reference(hinf_norm(visible(model)), "the H∞ norm of the loop without hidden modes")


@dataclass(frozen=True)
class Performance(Norm):
    """‖Gr‖∞: the reduced loop's own norm, which is the γ of an H∞ design."""

    key, name = "performance", "H∞ of the reduced loop itself"

    def baseline(self, original: Model) -> Model:
        return zero_like(original)

    def error(self, original: Model, reduced: Model) -> float:
        return hinf_norm(reduced)

    def swept_error(self, original: Model, reduced: Model) -> float:
        return network_error(Interconnection([zero_like(original)]), reduced)

    def error_system(self, original: Model, reduced: Model) -> System:
        return as_system(reduced)

    def reference(self, model: Model) -> Reference:
        gain = hinf_norm(model)
        if np.isinf(gain) and not suits_low_rank(model):
            gain = hinf_norm(visible(model))
        return Reference(gain, "the H∞ norm of the original loop", is_exceeded=True)


@dataclass(frozen=True)
class Linf(Norm):
    """The peak gain of G - Gr over frequency, wherever the poles lie."""

    key, name, needs_stability, has_error_system = "linf", "L∞", False, False

    def error(self, original: Model, reduced: Model) -> float:
        return linf_error(original, reduced)


@dataclass(frozen=True)
class Shifted(Norm):
    """The peak gain of G - Gr over Re s ≥ α, or |z| ≥ α."""

    key, name = "hinf-alpha", "H∞,α"
    alpha: float

    def reference(self, model: Model) -> Reference:
        return Reference(hinf_norm(model, alpha=self.alpha), "the H∞,α norm of the model")


@dataclass(frozen=True)
class Weighted(Norm):
    """‖Wo (G - Gr) Wi‖∞, or unless `stable` the peak of that over frequency."""

    key, name = "weighted", "weighted H∞"
    weights: Weights
    stable: bool = True

    @property
    def gain(self) -> float:
        return self.weights.gain

    def around(self, model: Model) -> Model:
        return self.weights.around(model)

    def error(self, original: Model, reduced: Model) -> float:
        return (self.weights.error if self.stable else self.weights.peak)(original, reduced)

    def error_system(self, original: Model, reduced: Model) -> System:
        return self.weights.difference(original, reduced)

    def for_unstable(self) -> Norm:
        return Weighted(self.weights, stable=False)


@dataclass(frozen=True)
class Band(Norm):
    """The peak gain of G - Gr from `low` to `high`, in rad/s, or rad per sample if `dt` is True."""

    key, name, has_error_system = "band", "peak within the band", False
    low: float
    high: float
    dt: float

    @classmethod
    def of(cls, band: Any, dt: float) -> "Band":
        ends = list(band) if np.iterable(band) and not isinstance(band, str) else []
        numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if not (len(ends) == 2 and numbers and 0 <= ends[0] < ends[1]):
            raise InputError(
                f"band is {band!r}. Give two rising frequencies in rad/s, such as (10, 1e3). The "
                "first may be 0 and the second infinite."
            )
        if dt and ends[0] * dt >= np.pi:
            raise InputError(
                f"band starts at {ends[0]:g} rad/s, which is not below the Nyquist frequency, "
                f"{np.pi / dt:.4g}. Give a lower band."
            )
        return cls(float(ends[0]), float(ends[1]), dt)

    @property
    def ends(self) -> Ends:
        if not self.dt:
            return self.low, self.high
        low, high = self.low * self.dt / 2, self.high * self.dt / 2
        return float(np.tan(low)), float(np.tan(high)) if high < np.pi / 2 else np.inf

    def error(self, original: Model, reduced: Model) -> float:
        return band_error(original, reduced, self.ends)

    def reference(self, model: Model) -> Reference:
        if not suits_low_rank(model):
            split = split_at_boundary(proper_form(as_system(model)))
            if split.marginal:
                gain = self.error(split.inner, zero_like(model))
                return Reference(gain, "the peak gain of the model's stable part within the band")
        return Reference(
            self.error(model, zero_like(model)), "the model's peak gain within the band"
        )


class FactorNorm(Norm):
    """A norm whose error system needs Riccati solutions, so its method or its proof supplies it."""

    def error(self, original: Model, reduced: Model) -> float:
        raise TypeError(f"The {self.name} error cannot be measured from the two models alone.")


@dataclass(frozen=True)
class Relative(FactorNorm):
    """The error at each frequency, relative to [G, βI]."""

    key, name = "relative", "relative H∞"
    beta: float | None = None

    def reference(self, model: Model) -> Reference:
        return Reference(1.0, "the gain at each frequency")


@dataclass(frozen=True, eq=False)
class Coprime(FactorNorm):
    """The H∞ distance of the right coprime factors of βG and βGr."""

    key, name, needs_stability = "coprime", "H∞ of the coprime factors", False
    beta: float | None = None
    feedback: tuple[Array, Array] | None = None

    def reference(self, model: Model) -> Reference:
        return Reference(1.0, "the norm of the normalized coprime factors")


HINF, PERFORMANCE = Hinf(), Performance()
_ALL = (Hinf, Linf, Shifted, Relative, Weighted, Band, Coprime, Visible, Performance)
NORMS = {norm.key: norm for norm in _ALL}
NORM_NAMES = {key: norm.name for key, norm in NORMS.items()}


def zero_like(model: Model) -> System:
    return System([], [], [], np.zeros((model.n_outputs, model.n_inputs)), dt=model.dt)
