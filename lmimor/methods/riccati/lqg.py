"""LQG and H∞ balanced truncation: the states that matter in a closed loop."""

from typing import Any, Unpack

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.measures.error_norms import Coprime
from lmimor.methods.method import Method
from lmimor.methods.riccati.base import (
    BILINEAR_NOTE,
    RiccatiAnalysis,
    coprime_difference,
    observability_factor,
    tails,
    transposed,
)
from lmimor.methods.riccati.lqg_low_rank import large_lqg_route
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.preprocessing.proper import proper_steps
from lmimor.preprocessing.route import Route
from lmimor.progress import stage
from lmimor.reduction.candidate import BoundPart
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import Balancing
from lmimor.systems.bilinear import continuous_image, from_continuous_image
from lmimor.systems.coprime import from_right_coprime_factors, regulated_loop, right_coprime_factors
from lmimor.systems.realization import project, rescale, standard_form, state_scales
from lmimor.systems.system import System
from lmimor.validation import positive_number

# A chosen γ is at most this factor above the least possible one.
_SLACK = 1.1


def lqg(
    model: Any, order: Order = None, *, tol: Tolerance = None, **common: Unpack[CommonOptions]
) -> Reduction:
    """LQG balanced truncation, for a plant that is to be controlled. It may be unstable.

    It balances the stabilizing solutions of A'X + XA - XBB'X + C'C = 0 and
    AY + YA' - YC'CY + BB' = 0, or their forms with D and in discrete time. The values are
    μ = √λ(XY). They depend on the units of the signals: ‖y‖² + ‖u‖² should be a fitting cost.

    A large sparse model, or any with `gramians="adi"`, is solved by low-rank Newton-ADI. That needs
    a stable model; the bound is then an estimate, and `error()` a sampled lower estimate.

    Assumes: a stabilizable and detectable model.
    Bound: ‖[N; M] - [Nr; Mr]‖∞ ≤ 2 Σ μ / √(1 + μ²) over the distinct discarded values, for the
    normalized coprime factors G = N M⁻¹. It is no bound on G - Gr, and Gr may be unstable.
    Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods",
    section 4.3.4. The bound is that of `balanced` for [N; M], whose Hankel singular values are
    μ / √(1 + μ²) and whose truncation is normalized again.
    """
    return LQG.reduce(model, order, tol, common)


def hinf(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    gamma: float | None = None,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """H∞ balanced truncation, for a plant whose closed loop is to have a gain below `gamma`.

    The loop's inputs are disturbances on u and y, and its outputs are y and u. The equations are
    those of `lqg` with the quadratic terms times β² = 1 - 1/γ², and the values are ν = √λ(XY).

    Assumes: a stabilizable and detectable model, γ > 1, and ν₁ < γ, which says that a controller
    reaches γ. By default γ is within 10% of the least such value.
    Bound: ‖[N; M] - [Nr; Mr]‖∞ ≤ 2 Σ βν / √(1 + β²ν²) over the distinct discarded values, for the
    normalized coprime factors of βG. It is no bound on G - Gr, and Gr may be unstable.
    Reference: see `lqg`. This is that method for βG, whose values are βν.
    """
    return HINF.reduce(model, order, tol, {**common, "gamma": gamma})


class LoopAnalysis(RiccatiAnalysis):
    """Truncation of the normalized coprime factors of βG, whose LQG values are β times ours."""

    def __init__(
        self, source: FactoredModel, method: str, beta: float, balancing: Balancing
    ) -> None:
        super().__init__(source, method, balancing)
        self._beta = beta
        self._norm = Coprime(None if beta == 1 else beta)
        original = self._original.closed_loop()
        scales = state_scales(original)
        factors = regulated_loop(_times(beta, rescale(original, scales)))
        self._factors = rescale(factors, 1 / scales)
        if original.is_discrete:
            self._notes += (BILINEAR_NOTE,)

    def _project(self, order: int) -> Partitioned:
        original, basis = self._original.closed_loop(), self._balancing.basis(order)
        if not original.is_discrete:
            return self._original.project([basis])
        # Truncated factors stay normalized only in continuous time. G may have a pole at -1, so
        # it is the factors that are mapped there.
        image = project(continuous_image(self._factors), *basis)
        factors = from_continuous_image(image, original.dt)
        small = _times(1 / self._beta, from_right_coprime_factors(factors, original.n_outputs))
        return Partitioned.of(original.replace(A=small.A, B=small.B, C=small.C, D=small.D))

    def _is_acceptable(self, reduced: Partitioned) -> bool:
        try:
            right_coprime_factors(_times(self._beta, reduced.closed_loop()))
        except InputError:
            return False
        return True

    def _hankel(self, values: Array) -> Array:
        """The Hankel singular values of the factors."""
        return np.asarray(self._beta * values / np.hypot(1, self._beta * values))

    def _predicted(self, values: Array) -> Array:
        distinct = np.diff(values, append=0.0) < -1e-9 * values
        return 2 * tails(self._hankel(values) * distinct)

    def _theorem(self, reduced: System) -> list[BoundPart]:
        return [
            BoundPart("truncation", 2 * float(self._hankel(self._discarded(reduced.order)).sum()))
        ]

    def _error_model(self, reduced: System) -> System:
        return coprime_difference(self._factors, right_coprime_factors(_times(self._beta, reduced)))


class LqgAnalysis(LoopAnalysis):
    def __init__(self, source: FactoredModel) -> None:
        super().__init__(source, "lqg", 1.0, _balance(source, 1.0))


class HinfAnalysis(LoopAnalysis):
    def __init__(self, source: FactoredModel, *, gamma: float | None = None) -> None:
        source.require_dense()
        if gamma is None:
            level, balancing = _reachable_level(source)
            self._notes += (f"gamma={level:.6g} was chosen, within 10% of the least possible.",)
        else:
            level = positive_number("gamma", gamma)
            if level <= 1:
                raise InputError(
                    f"gamma is {level:g}. Give a value above 1, or leave it out. As gamma falls "
                    "to 1, the method becomes method='balanced'."
                )
            balancing = _balance(source, _beta(level))
            if _largest(balancing) >= level:
                raise InputError(
                    f"No controller reaches gamma={level:g}: the largest H∞ characteristic value, "
                    f"{_largest(balancing):.6g}, must lie below it. Leave gamma out, or give "
                    f"one such as {_reachable_level(source)[0]:.4g}."
                )
        beta = _beta(level)
        self._notes += (f"The coprime factors are those of βG, with β = {beta:.6g}.",)
        super().__init__(source, "hinf", beta, balancing)


def _lqg_route(source: FactoredModel) -> Route:
    return large_lqg_route(source) if source.is_low_rank else Route(source, proper_steps(source))


def _beta(gamma: float) -> float:
    return float(np.sqrt((1 - 1 / gamma) * (1 + 1 / gamma)))


def _largest(balancing: Balancing) -> float:
    return float(balancing.values.max(initial=0.0))


def _times(gain: float, system: System) -> System:
    return system.replace(C=gain * system.C, D=gain * system.D)


def _balance(source: FactoredModel, beta: float) -> Balancing:
    """X and Y are the observability Gramians of the regulated βG and βG', divided by β²."""
    system = standard_form(source.model.closed_loop())
    scales = state_scales(system)
    system = rescale(system, scales)
    try:
        with stage("solving the Riccati equations"):
            loops = [regulated_loop(_times(beta, side)) for side in (transposed(system), system)]
    except InputError:
        raise InputError(
            "The model is not stabilizable and detectable, to working precision: it has a mode on "
            "or beyond the stability boundary that the inputs do not reach or the outputs do not "
            "show. Remove such modes; if there are none, scale the gain nearer to 1."
        ) from None
    Lp, Lq = (observability_factor(loop.A, loop.C / beta, loop.dt) for loop in loops)
    return Balancing.of(Lp, Lq, scales)


def _reachable_level(source: FactoredModel) -> tuple[float, Balancing]:
    """The least γ lies between μ₁ and 1 + √(1 + μ₁²), so a few steps up from μ₁ pass it."""
    level = max(1.0, _largest(_balance(source, 1.0)))
    while True:
        level *= _SLACK
        balancing = _balance(source, _beta(level))
        if _largest(balancing) < level:
            return level, balancing


LQG = Method("lqg", LqgAnalysis, absolute=False, route=_lqg_route)
HINF = Method("hinf", HinfAnalysis, absolute=False, always_dense=True)
