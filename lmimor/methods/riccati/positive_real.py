"""Positive-real balanced truncation, which keeps passivity."""

from typing import Any, Unpack

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.riccati import NoStabilizingSolutionError
from lmimor.errors import InputError
from lmimor.measures.norms import hinf_norm, is_stable
from lmimor.measures.peak.level_sets import PEAK_TOLERANCE, peak_gain
from lmimor.methods.method import Method
from lmimor.methods.riccati.base import RiccatiAnalysis, storage_factor, transposed
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.reduction.candidate import BoundPart
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import Balancing
from lmimor.systems.system import System
from lmimor.validation import positive_number

# The default regularization, as a share of ‖G‖∞.
_REGULARIZATION = 1e-6
# A shortage of passivity within this share of ‖G‖∞ from zero may be rounding.
_MARGINAL = 1e-8
_ROUNDING = 1e-12


def positive_real(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    regularization: float | None = None,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Positive-real balanced truncation: a passive model stays passive.

    It balances the stabilizing solutions of A'X + XA + (XB - C')(D + D')⁻¹(XB - C')' = 0 and of
    its dual, or their discrete forms. The values π are at most 1.

    Assumes: a stable, square model with G + G* ≥ 0 on the stability boundary. Where that sum is
    singular, as for D = 0, the method runs on G + εI, with ε = `regularization` or else 10⁻⁶ ‖G‖∞.
    ε is taken off again if the reduced model is passive without it, and otherwise stays in D.
    Bound: ‖G - Gr‖∞ ≤ (√‖G‖∞ + √‖Gr‖∞)² Σ π over the distinct discarded values, with ε in both
    norms, plus ε if it stays. Gr is stable and passive.
    Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods",
    section 4.3.4. The bound follows from that of `bounded_real` for (G - z)(G + z)⁻¹, which has
    the same values, at z = √(‖G‖∞ ‖Gr‖∞).
    """
    return POSITIVE_REAL.reduce(model, order, tol, {**common, "regularization": regularization})


class PositiveRealAnalysis(RiccatiAnalysis):
    def __init__(self, source: FactoredModel, *, regularization: float | None = None) -> None:
        shift = 0.0 if regularization is None else positive_number("regularization", regularization)
        outputs, inputs = source.model.closed_loop().D.shape
        if outputs != inputs:
            raise InputError(
                f"The model has {inputs} inputs and {outputs} outputs, and only a square one can "
                "be passive. Pair each input with an output, or use method='bounded-real'."
            )
        source.require_dense()
        form = source.form
        self._gain = gain = peak_gain(form) or 1.0
        shortage = _shortage(_shifted(form.system, shift), gain + shift)
        if shortage > _MARGINAL * gain:
            raise InputError(
                f"The model{f' plus {shift:g} I' if shift else ''} is not passive: G + G* has a "
                "negative eigenvalue at some frequency. Check the signs of the outputs, use "
                "method='balanced', or make it passive with "
                f"regularization={1.1 * (shift + shortage):.3g}."
            )
        if shortage > -_MARGINAL * gain:
            shift += _REGULARIZATION * gain
        self._shift = shift
        system = _shifted(form.system, shift)
        try:
            Lp, Lq = (
                storage_factor(G.A, G.B, G.C[:0], -(G.D + G.D.T), -G.C.T, G.dt)
                for G in (transposed(system), system)
            )
        except (NoStabilizingSolutionError, np.linalg.LinAlgError):
            raise InputError(
                "The model is too near to losing passivity for its Riccati equations to be solved. "
                f"Give a regularization such as {100 * max(shift, _REGULARIZATION * gain):.3g}."
            ) from None
        super().__init__(source, "positive-real", Balancing.of(Lp, Lq, form.scales))

    def _project(self, order: int) -> Partitioned:
        reduced = super()._project(order)
        if not self._shift or self._is_acceptable(reduced):
            return reduced
        return Partitioned.of(_shifted(reduced.closed_loop(), self._shift))

    def _is_acceptable(self, reduced: Partitioned) -> bool:
        model, size = reduced.closed_loop(), self._gain + self._shift
        return is_stable(model) and _shortage(model, size) <= _ROUNDING * size

    def _stays(self, reduced: System) -> bool:
        """Whether the regularization is part of the reduced model."""
        return not np.array_equal(reduced.D, self._original.closed_loop().D)

    def _predicted(self, values: Array) -> Array:
        return 2 * (self._gain + self._shift) * super()._predicted(values)

    def _theorem(self, reduced: System) -> list[BoundPart]:
        gains = np.array([self._gain, hinf_norm(reduced)]) * (1 + PEAK_TOLERANCE) + self._shift
        truncation = np.sqrt(gains).sum() ** 2 * self._discarded(reduced.order).sum()
        parts = [BoundPart("truncation", float(truncation))]
        return [*parts, BoundPart("regularization", self._shift)] if self._stays(reduced) else parts

    def _remarks(self, reduced: System) -> tuple[str, ...]:
        if not self._shift:
            return ()
        fate = (
            "The reduced model needs it to be passive, so it stays in D."
            if self._stays(reduced)
            else "The reduced model is passive without it, so D is unchanged."
        )
        return (f"For strict passivity, {self._shift:.3g} I was added to G. {fate}",)


def _shifted(system: System, shift: float) -> System:
    return system.replace(D=system.D + shift * np.eye(system.n_inputs))


def _shortage(system: System, gain: float) -> float:
    """About how much must be added to D to make a stable model passive; at most 0 if it is.

    S = (G - z)(G + z)⁻¹ satisfies (G + z)*(I - S*S)(G + z) = 2z(G + G*), so G is passive exactly
    if ‖S‖∞ ≤ 1. With ‖G‖∞ ≤ gain = z/2, S is stable and a positive result is enough to add.
    """
    z, identity = 2 * gain, np.eye(system.n_inputs)
    inverse = np.linalg.inv(system.D + z * identity)
    B, C = system.B @ inverse, 2 * z * inverse @ system.C
    S = System(system.A - B @ system.C, B, C, identity - 2 * z * inverse, dt=system.dt)
    return (hinf_norm(S) ** 2 - 1) * 9 / 8 * gain


POSITIVE_REAL = Method("positive-real", PositiveRealAnalysis, absolute=False, always_dense=True)
