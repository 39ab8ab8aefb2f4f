"""The size of a model that a tolerance in percent refers to."""

from typing import NamedTuple

import numpy as np

from lmimor.errors import InputError
from lmimor.measures.band import Band
from lmimor.measures.low_rank import suits_low_rank
from lmimor.measures.norms import hinf_norm, linf_error
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Model, as_system
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System


class Reference(NamedTuple):
    """A gain, and how notes name it."""

    gain: float
    name: str

    @classmethod
    def of(
        cls,
        model: Model,
        norm: str = "hinf",
        alpha: float | None = None,
        weights: Weights | None = None,
    ) -> "Reference":
        """The model's size in the `norm` of its error, or the nearest to that which is finite."""
        if norm == "relative":
            return cls(1.0, "the gain at each frequency")
        if norm == "coprime":
            return cls(1.0, "the norm of the normalized coprime factors")
        if norm == "hinf-alpha":
            return cls(hinf_norm(model, alpha=alpha), "the H∞,α norm of the model")
        between = "" if weights is None else " between its weights"
        whole = model if weights is None else weights.around(model)
        if np.isfinite(gain := hinf_norm(whole)) or suits_low_rank(model):
            return cls(gain, f"the H∞ norm of the model{between}")
        split = split_at_boundary(proper_form(as_system(model)))
        if split.marginal:
            stable = split.inner if weights is None else weights.around(split.inner)
            return cls(hinf_norm(stable), f"the H∞ norm of the model's stable part{between}")
        return cls(linf_error(whole, _zero(whole)), f"the L∞ norm of the unstable model{between}")

    @classmethod
    def within(cls, model: Model, band: Band) -> "Reference":
        if not suits_low_rank(model):
            split = split_at_boundary(proper_form(as_system(model)))
            if split.marginal:
                gain = band.error(split.inner, _zero(model))
                return cls(gain, "the peak gain of the model's stable part within the band")
        return cls(band.error(model, _zero(model)), "the model's peak gain within the band")

    def tolerance(self, percent: float) -> tuple[float, str]:
        """The absolute tolerance, and a note that explains it."""
        tol = self.gain * percent / 100
        if not 0 < tol < np.inf:
            raise InputError(
                f"tol is {percent:g}% of {self.name}, which is {self.gain:g}. Give tol as an "
                "absolute error, or give an order."
            )
        if self.gain == 1:
            return tol, f"The tolerance is {tol:.4g}: {percent:g}% of {self.name}."
        return tol, f"The tolerance is {tol:.4g}: {percent:g}% of {self.gain:.4g}, {self.name}."


def _zero(model: Model) -> System:
    return System([], [], [], np.zeros((model.n_outputs, model.n_inputs)), dt=model.dt)
