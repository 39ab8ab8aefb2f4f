"""Balanced stochastic truncation, for a small relative error."""

from typing import Any, Unpack

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.riccati import NoStabilizingSolutionError, solve_riccati
from lmimor.errors import InputError
from lmimor.measures.error_norms import Relative
from lmimor.measures.norms import hinf_norm
from lmimor.methods.method import Method
from lmimor.methods.riccati.base import (
    BILINEAR_NOTE,
    RiccatiAnalysis,
    observability_factor,
    storage_factor,
    tails,
    transposed,
)
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.reduction.candidate import BoundPart
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import Balancing
from lmimor.systems.bilinear import continuous_image, from_continuous_image
from lmimor.systems.realization import project
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import positive_number

# The default regularization, as a share of ‖G‖∞.
_REGULARIZATION = 1e-3
# The spectral density squares the gain, so a drop by more than this cannot be told from a zero.
_DYNAMIC_RANGE = 1e7
# Each zero in the right half-plane gives a value of 1, to about this accuracy.
_UNIT = 1e-9


def stochastic(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    regularization: float | None = None,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Balanced stochastic truncation, which spreads the relative error over all frequencies.

    It balances the controllability Gramian P against the stabilizing solution of
    A'X + XA + (C - W'X)'(DD')⁻¹(C - W'X) = 0, where W = PC' + BD'. The values σ are at most 1.

    Assumes: a stable model with full rank all along the stability boundary, infinity included.
    With `regularization` β, the method runs on [G, βI], which always has that rank, and drops the
    extra inputs again. If D lacks the rank, β defaults to ‖G‖∞ / 1000.
    Bound: ‖G⁺(G - Gr)‖∞ ≤ Π (1 + σ) / (1 - σ) - 1 over the discarded values, where G⁺ is the
    pseudoinverse at each frequency. It multiplies from the right if there are more outputs than
    inputs, and with β it is that of [G, βI]. Gr is stable and, without β, minimum phase if G is.
    Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods",
    section 4.3.3, after Green (1988). β is that of SLICOT's AB09HD.
    """
    return STOCHASTIC.reduce(model, order, tol, {**common, "regularization": regularization})


class StochasticAnalysis(RiccatiAnalysis):
    def __init__(self, source: FactoredModel, *, regularization: float | None = None) -> None:
        beta = 0.0 if regularization is None else positive_number("regularization", regularization)
        source.require_dense()
        form = source.form
        image = continuous_image(form.system)
        self._tall = not beta and image.n_outputs > image.n_inputs
        if not beta and not _has_full_feedthrough(transposed(image) if self._tall else image):
            beta, self._tall = _REGULARIZATION * (hinf_norm(image) or 1.0), False
            where = "at z = -1" if form.system.is_discrete else "at infinity"
            self._notes += (f"G lacks full rank {where}, so regularization={beta:.4g} was chosen.",)
        self._norm = Relative(beta or None)
        if beta:
            self._notes += (
                f"The error is relative to [G, βI] with β = {beta:.4g}: at each frequency, "
                "‖G - Gr‖ ≤ bound · √(‖G‖² + β²). The zeros of G are not protected.",
            )
        if form.system.is_discrete:
            self._notes += (BILINEAR_NOTE,)
        self._wide = transposed(image) if self._tall else image
        try:
            factors, self._inverse = _spectral_factors(self._wide, beta)
        except (NoStabilizingSolutionError, np.linalg.LinAlgError):
            raise InputError(
                "G has a zero on the stability boundary, or its gain falls too far for rounding "
                "to tell, so an error relative to G has no meaning there. Give a "
                + (f"regularization above {beta:.3g}" if beta else "regularization")
                + f", such as {max(_REGULARIZATION * hinf_norm(image), 100 * beta):.3g}."
            ) from None
        Lp, Lq = factors[::-1] if self._tall else factors
        super().__init__(source, "stochastic", Balancing.of(Lp, Lq, form.scales))

    def _project(self, order: int) -> Partitioned:
        original = self._original.closed_loop()
        image = project(continuous_image(original), *self._balancing.basis(order))
        return Partitioned.of(from_continuous_image(image, original.dt))

    def _predicted(self, values: Array) -> Array:
        exponents = tails(2 * np.arctanh(np.minimum(values, 1 - _UNIT)))
        return np.where(values < 1 - _UNIT, np.expm1(np.minimum(exponents, 700)), np.inf)

    def _theorem(self, reduced: System) -> list[BoundPart]:
        bound = self._predicted(self._balancing.values)[reduced.order]
        return [BoundPart("truncation", float(bound))]

    def _remarks(self, reduced: System) -> tuple[str, ...]:
        least = int(np.count_nonzero(self._balancing.values >= 1 - _UNIT))
        if reduced.order >= least:
            return self._notes
        reason = f"{least} values equal 1, one for each zero outside the stability region"
        return (*self._notes, f"There is no bound below order {least}: {reason}.")

    def _error_model(self, reduced: System) -> System:
        """V⁻¹(G - Gr), in which the poles of G cancel. Both models have the same D."""
        small, inverse = continuous_image(reduced), self._inverse
        small = transposed(small) if self._tall else small
        coupling = -inverse.B @ small.C
        return System(
            np.block([[inverse.A, coupling], [np.zeros(coupling.T.shape), small.A]]),
            np.vstack([self._wide.B, small.B]),
            np.hstack([inverse.C, -inverse.D @ small.C]),
        )


def _has_full_feedthrough(system: System) -> bool:
    """Whether D has full row rank, judged against the gain to each output."""
    form = TriangularModel(system)
    moduli = np.abs(form.poles) if system.order else np.ones(1)
    samples = form.transfer(1j * np.geomspace(moduli.min() / 10, moduli.max() * 10, 30))
    gains = np.abs(samples).max(axis=(0, 2))
    return bool(gains.all() and la.svdvals(system.D / gains[:, None])[-1] > 1 / _DYNAMIC_RANGE)


def _spectral_factors(system: System, beta: float) -> tuple[tuple[Array, Array], System]:
    """The factors of P and X, and the stable V⁻¹ for which V V* = G G* + β²I."""
    A, B = system.A, system.B
    identity = np.eye(system.n_outputs)
    # Outputs in which DD' + β²I is the identity, found without squaring D.
    root = np.linalg.qr(np.hstack([system.D, beta * identity]).T, mode="r")
    whitening = la.solve_triangular(root, identity, trans="T")
    C, D = whitening @ system.C, whitening @ system.D
    L = solve_riccati(A.T, C.T, B @ B.T, identity, B @ D.T).gain.T
    if hinf_norm(System(A - L @ C, -L, C, identity)) > _DYNAMIC_RANGE / 10:
        raise NoStabilizingSolutionError
    Lp = observability_factor(A.T, B.T, 0)
    Lq = storage_factor(A, Lp @ (C @ Lp).T + B @ D.T, C[:0], -identity, -C.T, 0)
    return (Lp, Lq), System(A - L @ C, -L @ whitening, C, whitening)


STOCHASTIC = Method("stochastic", StochasticAnalysis, absolute=False, always_dense=True)
