"""Bounded-real balanced truncation, which keeps a limit on the gain."""

from typing import Any, Unpack

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.riccati import NoStabilizingSolutionError
from lmimor.errors import InputError
from lmimor.measures.norms import hinf_norm
from lmimor.measures.peak.level_sets import PEAK_TOLERANCE, peak_gain
from lmimor.methods.method import Method
from lmimor.methods.riccati.base import RiccatiAnalysis, storage_factor, transposed
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.reduction.candidate import BoundPart
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import Balancing, twice_the_tail
from lmimor.systems.system import System
from lmimor.validation import positive_number

# A gain this little above gamma, relatively, may be rounding.
_ROUNDING = 1e-12


def bounded_real(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    gamma: float = 1.0,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Bounded-real balanced truncation: the gain stays within `gamma`.

    It balances the stabilizing solutions of A'X + XA + C'C + (XB + C'D)(γ²I - D'D)⁻¹(XB + C'D)' = 0
    and of its dual, or their discrete forms. The values ξ are below γ.

    Assumes: a stable model with ‖G‖∞ < γ.
    Bound: ‖G - Gr‖∞ ≤ 2 Σ ξ over the distinct discarded values. Gr is stable, and ‖Gr‖∞ ≤ γ.
    Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods",
    section 4.3.4. The bound is that of `balanced`: the solutions are generalized Gramians of G.
    """
    return BOUNDED_REAL.reduce(model, order, tol, {**common, "gamma": gamma})


class BoundedRealAnalysis(RiccatiAnalysis):
    def __init__(self, source: FactoredModel, *, gamma: float = 1.0) -> None:
        self._gamma = gamma = positive_number("gamma", gamma)
        source.require_dense()
        form = source.form
        gain = peak_gain(form)
        refusal = InputError(
            f"The model's gain is ‖G‖∞ = {gain:.9g}, which is not clearly below gamma={gamma:.9g}. "
            f"Give a larger gamma, such as {1.01 * gain:.4g}, or use method='balanced'."
        )
        if gain * (1 + PEAK_TOLERANCE) >= gamma:
            raise refusal
        try:
            Lp, Lq = (self._factor(side) for side in (transposed(form.system), form.system))
        except (NoStabilizingSolutionError, np.linalg.LinAlgError):
            raise refusal from None
        super().__init__(source, "bounded-real", Balancing.of(Lp, Lq, form.scales))

    def _factor(self, G: System) -> Array:
        C, D = G.C / self._gamma, G.D / self._gamma
        R = D.T @ D - np.eye(G.n_inputs)
        return self._gamma * storage_factor(G.A, G.B, C, R, C.T @ D, G.dt)

    def _is_acceptable(self, reduced: Partitioned) -> bool:
        return hinf_norm(reduced.model) <= self._gamma * (1 + _ROUNDING)

    def _theorem(self, reduced: System) -> list[BoundPart]:
        return [BoundPart("truncation", twice_the_tail(self._discarded(reduced.order)))]


BOUNDED_REAL = Method("bounded-real", BoundedRealAnalysis, absolute=False, always_dense=True)
