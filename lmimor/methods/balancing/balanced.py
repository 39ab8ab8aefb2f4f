"""Truncation and residualization with the ordinary Gramians."""

from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np

from lmimor.methods.balancing.enns import EnnsAnalysis
from lmimor.methods.balancing.frequency_limited import limited
from lmimor.methods.method import Method
from lmimor.methods.truncation import TruncationAnalysis
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.reduction.analysis import BadCutError
from lmimor.reduction.candidate import NO_ROUNDING, BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import twice_the_tail
from lmimor.systems.minimal import resolved_order
from lmimor.systems.realization import Basis


def balanced(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    variant: str = "square-root",
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Balanced truncation.

    The Gramians solve AP + PA' + BB' = 0 and A'Q + QA + C'C = 0, or their discrete forms. The
    states that are kept have the largest Hankel singular values σ = √λ(PQ).

    Each `variant` gives the same transfer function. "square-root" keeps balanced states. The
    others start from orthonormal bases X and Y of the dominant right and left invariant subspaces
    of PQ, which are taken from the Gramians' factors: "balancing-free" projects with X and
    (Y'X)⁻¹Y', and "schur" shares (Y'X)⁻¹ evenly between the two sides.

    Assumes: a stable model, which need not be minimal.
    Bound: ‖G - Gr‖∞ ≤ 2 Σ σ over the distinct discarded values, and Gr is stable.
    Reference: Moore (1981); the bound is due to Enns (1984) and Glover (1984). The variants
    are those of Tombs and Postlethwaite (1987), Varga (1991), and Safonov and Chiang (1989).
    """
    chosen = {} if variant == "square-root" else {"variant": variant}
    return BALANCED.reduce(model, order, tol, {**common, **chosen})


def singular_perturbation(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    variant: str = "square-root",
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Balanced residualization, which keeps the steady-state gain and changes D.

    The weak states of a balanced realization are held at their steady state. With M = (pI - A22)⁻¹
    at p = 0, or p = 1 in discrete time, Ar = A11 + A12 M A21, Br = B1 + A12 M B2,
    Cr = C1 + C2 M A21 and Dr = D + C2 M B2. `variant` is as for `balanced`.

    Assumes: a stable model, which need not be minimal.
    Bound: ‖G - Gr‖∞ ≤ 2 Σ σ over the distinct discarded values, and Gr is stable.
    Reference: Liu and Anderson (1989).
    """
    return SINGULAR_PERTURBATION.reduce(model, order, tol, {**common, "variant": variant})


class BalancedAnalysis(TruncationAnalysis):
    def __init__(self, source: FactoredModel, *, variant: str = "square-root") -> None:
        super().__init__(source, "balanced", source.hankel, variant)

    def _conclude(self, reduced: Partitioned) -> Candidate:
        order, values = reduced.order, self._balancing.values
        # The other variants and methods add rounding errors of their own.
        plain = self.method == "balanced" and self._variant == "square-root"
        gap = float(values[order - 1] - values[order]) if order else np.inf
        return self._result(reduced, [self._tail(order), NO_ROUNDING], gap=gap if plain else 0.0)

    def _tail(self, order: int) -> BoundPart:
        return BoundPart("truncation", twice_the_tail(self._discarded(order)))


class ResidualizedAnalysis(BalancedAnalysis):
    def __init__(self, source: FactoredModel, *, variant: str = "square-root") -> None:
        super().__init__(source, variant=variant)
        self.method = "singular-perturbation"

    @cached_property
    def _resolved(self) -> int:
        return resolved_order(self._original.closed_loop(), self._balancing)

    def _project(self, order: int) -> Partitioned:
        kept, whole = self._kept_basis(order), self._balancing.basis(self._resolved)
        # The result does not depend on the coordinates of the states that go.
        left, right = (np.hstack([X, Y[:, order:]]) for X, Y in zip(kept, whole, strict=True))
        minimal = self._original.project([Basis(left, right)])
        try:
            return minimal.truncate([order], 1.0 if minimal.model.dt else 0.0)
        except np.linalg.LinAlgError:
            raise BadCutError(self._bad_cut(order)) from None


BALANCED = Method(
    "balanced", BalancedAnalysis, weighted=EnnsAnalysis, limited=partial(limited, "balanced")
)
SINGULAR_PERTURBATION = Method(
    "singular-perturbation",
    ResidualizedAnalysis,
    weighted=EnnsAnalysis,
    limited=partial(limited, "singular-perturbation"),
)
