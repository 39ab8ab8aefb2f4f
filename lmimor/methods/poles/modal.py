"""Modal truncation: keep some of the model's own poles."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.schur import boundary_distance
from lmimor.equations.sparse.eigenspaces import nearest_eigenspaces
from lmimor.errors import InputError
from lmimor.measures.error_norms import Linf
from lmimor.measures.norms import hinf_norm, linf_error
from lmimor.methods.method import Method
from lmimor.methods.poles.base import LARGEST_SEARCH, PoleSearchAnalysis
from lmimor.methods.poles.modal_form import ModalForm
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Request, StateRanking, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.system import System
from lmimor.validation import choice, counted, positive_number


def modal(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    margin: float | None = None,
    ranking: str = "distance",
    **common: Unpack[CommonOptions],
) -> Reduction:
    """Modal truncation: block diagonalize A, and keep some of the blocks.

    G = D + Σ R / (s - λ) over the poles λ, of which the reduced model keeps a part exactly. A
    pole's distance d from the boundary is -Re λ, or 1 - |λ| in discrete time. Unstable poles are
    always kept. A conjugate pair or a repeated pole is never parted: the order is lowered instead.

    Assumes: nothing; A may be unstable or defective.
    Bound: ‖G - Gr‖∞ is at most the smaller of Σ ‖R‖ / d over the discarded poles and
    ‖C₂ T‖ ‖T⁻¹ B₂‖ / min d, with T their eigenvectors. A defective block adds twice the sum of its
    own Hankel singular values.
    Reference: Davison (1966), as cited in Benner and Quintana-Ortí, "Model reduction based on
    spectral projection methods", section 4.1.

    On a large sparse model only the poles nearest s = 0, or z = 1, are computed and ranked. There
    is then no bound, and poles far from that point are missed even if they are unstable.

    Args:
        margin: In place of `order` or `tol`: keep the poles with d ≤ margin.
        ranking: "distance" (default) keeps the poles nearest the boundary, and `values` are 1 / d.
            "dominance" keeps those with the largest ‖R‖ / d, which are then the `values`.
    """
    return MODAL.reduce(model, order, tol, {"margin": margin, "ranking": ranking, **common})


class ModalAnalysis(Analysis):
    method = "modal"

    def __init__(
        self, source: FactoredModel, *, margin: float | None = None, ranking: str = "distance"
    ) -> None:
        super().__init__(source)
        self._margin = None if margin is None else positive_number("margin", margin)
        by_distance = choice("ranking", ranking, ["distance", "dominance"]) == "distance"
        if margin is not None and not by_distance:
            raise InputError(
                'margin selects poles by distance. Leave out ranking="dominance", or give an '
                "order or tol in place of margin."
            )
        with stage("finding the modes"), blas_threads(source.model.order):
            self._form = form = ModalForm(source.model.closed_loop())
        scores = 1 / np.where(form.unstable, 1, form.distances) if by_distance else form.dominance()
        scores = np.where(form.unstable, np.inf, np.where(form.hidden, 0.0, scores))
        shared = np.zeros(len(scores))
        np.maximum.at(shared, form.clusters, scores)
        self._scores = shared[form.clusters]
        # Clusters are kept in the order of their ranks, and `_cuts` are the orders between them.
        ranks = np.argsort(np.argsort(-shared, kind="stable"))
        self._ranks = ranks[form.clusters]
        self._cuts = np.append(0, np.cumsum(np.bincount(self._ranks[form.owners])))
        self._fewest = len(np.unique(self._ranks[np.isinf(self._scores)]))
        self._most = len(np.unique(self._ranks[self._scores > 0]))

    def _own_request(self) -> Request | None:
        if self._margin is None:
            return None
        return Request((int(np.count_nonzero(self._within(self._margin)[self._form.owners])),))

    def _within(self, margin: float) -> Array:
        form = self._form
        return np.isin(form.clusters, form.clusters[form.unstable | (form.distances <= margin)])

    def _values(self) -> list[Array]:
        return [np.sort(self._scores[self._form.owners])[::-1]]

    def _lower_bound(self, order: int) -> float | None:
        """None, since Gramians would cost more than the method itself."""
        return None

    def _at(self, orders: Orders) -> Candidate:
        return (
            super()._at(orders) if orders == self._source.model.blocks else self._truncate(orders)
        )

    def _truncate(self, orders: Orders) -> Candidate:
        (order,), cuts = orders, self._cuts
        if order < cuts[self._fewest]:
            raise InputError(
                f"order is {order}, but modal truncation keeps all {cuts[self._fewest]} unstable "
                'poles. Raise the order, or use method="balanced" with unstable="alpha".'
            )
        count = min(int(np.searchsorted(cuts, order, "right")) - 1, self._most)
        result = self._keep(self._ranks < count)
        if cuts[count] == order:
            return result
        why = "the other modes are uncontrollable or unobservable, to rounding."
        if count < self._most:
            why = (
                "that would part a conjugate pair or a cluster of poles. "
                f"The next good order is {cuts[count + 1]}."
            )
        return replace(
            result, notes=(*result.notes, f"The order is {cuts[count]}, not {order}: {why}")
        )

    def _meet(self, tol: float, ranking: StateRanking) -> Candidate:
        form = self._form
        for count in range(self._fewest, min(self._most + 1, len(self._cuts) - 1)):
            if form.gain_bound(self._ranks >= count) + form.rounding <= tol:
                return self._keep(self._ranks < count)
        return self._itself(f"No lower order meets tol={tol:g}, so this is the model itself.")

    def _itself(self, note: str) -> Candidate:
        return replace(super()._itself(note), stable=not self._fewest)

    def _keep(self, kept: Array) -> Candidate:
        form = self._form
        reduced = Partitioned.of(form.part(kept))
        parts = [
            BoundPart("truncation", form.gain_bound(~kept)),
            BoundPart("rounding", form.rounding),
        ]
        if not self._fewest:
            return self._result(reduced, parts)
        measure = partial(linf_error, self._source.model.model, reduced.model)
        unstable = counted(self._cuts[self._fewest], "unstable pole")
        note = f"Kept {unstable}. Kept poles cancel in the error."
        if form.marginal.any():
            note += (
                " The gain is infinite at a kept pole, to rounding, so the bound leaves out the "
                "rounding in that mode."
            )
            measure = partial(hinf_norm, form.part(~kept).replace(D=None))
        result = self._result(reduced, parts, norm=Linf(), stable=False, notes=(note,))
        return result.measured_by(measure)


class SparseModalAnalysis(PoleSearchAnalysis):
    """Modal truncation among the poles nearest s = 0, or z = 1."""

    method = "modal"

    def __init__(self, source: FactoredModel, margin: float | None) -> None:
        super().__init__(source, ModalAnalysis)
        self._margin = None if margin is None else positive_number("margin", margin)
        self._searches: dict[int, tuple[System, float]] = {}
        self._within: tuple[Request | None, Candidate] | None = None

    def _serve(self, request: Request) -> Candidate:
        """The poles within the margin come from the search that found their number."""
        if self._within is not None and request is self._within[0]:
            return self._within[1]
        return super()._serve(request)

    def _own_request(self) -> Request | None:
        if self._margin is None:
            return None
        for order in (LARGEST_SEARCH >> halvings for halvings in range(4, -1, -1)):
            found, notes = self._search(order)
            distances = boundary_distance(la.eigvals(found.A), found.is_discrete)
            if distances.max() > self._margin or self._searches[order][1] == np.inf:
                inner = ModalAnalysis(FactoredModel(Partitioned.of(found)), margin=self._margin)
                request = inner._own_request()
                self._within = request, self._from(inner._keep(inner._within(self._margin)), notes)
                return request
        raise InputError(
            f"The {found.order} slowest poles all lie within margin={self._margin:g}. "
            "Give a smaller margin, or an order."
        )

    def _search(self, order: int) -> tuple[System, tuple[str, ...]]:
        if order not in self._searches:
            with stage("finding the slowest poles"):
                self._searches[order] = self._slowest(order + max(10, order // 2))
        found, radius = self._searches[order]
        note = (
            f"Only the {found.order} poles within {radius:.3g} of "
            f"{'z = 1' if found.is_discrete else 's = 0'} were computed, so there is no bound. "
            "Any others are left out, even if they are unstable."
        )
        return found, (note,) if radius < np.inf else ()

    def _slowest(self, count: int) -> tuple[System, float]:
        """About `count` modes, and the radius within which they are all."""
        pencil, B, C, _, dt = self._operators
        if 2 * count >= pencil.order:
            return proper_form(self._system), np.inf
        W, V = nearest_eigenspaces(pencil, count, bool(dt))
        E = W.T @ pencil.apply(0, 1, V)
        A, B = (np.linalg.solve(E, W.T @ matrix) for matrix in (pencil.apply(1, 0, V), B))
        return self._modes(A, B, C @ V), float(np.abs(la.eigvals(A) - bool(dt)).max())


def _analysis(
    source: FactoredModel, *, margin: float | None = None, ranking: str = "distance"
) -> Analysis:
    if not source.is_low_rank:
        return ModalAnalysis(source, margin=margin, ranking=ranking)
    if choice("ranking", ranking, ["distance", "dominance"]) == "dominance":
        raise InputError(
            f'ranking="dominance" needs all {source.model.order:,} poles of this sparse model. Use '
            'method="dominant-poles", or insist on gramians="dense".'
        )
    return SparseModalAnalysis(source, margin)


class _ModalMethod(Method):
    """A method for which `margin` takes the place of an order or a tolerance."""

    def reduce(
        self, model: Any, order: Order, tol: Tolerance, options: Mapping[str, Any]
    ) -> Reduction:
        if options.get("margin") is None:
            return super().reduce(model, order, tol, options)
        if order is not None or tol is not None:
            raise InputError(
                f"margin is given together with {'tol' if order is None else 'order'}. "
                "Give exactly one of order, tol and margin."
            )
        return self.analyze(model, options).reduce()


MODAL = _ModalMethod("modal", _analysis, absolute=False)
