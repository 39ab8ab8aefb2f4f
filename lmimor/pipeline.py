"""The way of a call: start, refine, certify."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from lmimor import limits
from lmimor.arrays import Array
from lmimor.certificates.floor import replaced
from lmimor.deadline import has_time_for, time_limit
from lmimor.errors import (
    CertificateError,
    InfeasibleError,
    ProblemTooLargeError,
    SolverError,
    warn,
)
from lmimor.formatting import rounded_down
from lmimor.measures.error_norms import HINF, PERFORMANCE, Hinf, Norm, Reference, Shifted
from lmimor.measures.network import Loops
from lmimor.measures.norms import hinf_norm, is_stable
from lmimor.models.interconnection import Interconnection, parts_of
from lmimor.preprocessing.route import Route
from lmimor.proving.case import Case
from lmimor.proving.provers import prove
from lmimor.proving.sparse.proof import SparseProver
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate, Caution
from lmimor.reduction.evidence import Evidence
from lmimor.reduction.floor import FloorProblem, subject
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.result import Reduction
from lmimor.reduction.starts import Starts
from lmimor.refinement.options import Settings
from lmimor.refinement.orders import refine
from lmimor.resources import blas_threads

# What a method with a fallback may end in.
FAILURES = (ProblemTooLargeError, InfeasibleError, SolverError, CertificateError)
# A loop's norm has clearly risen by the first share, and is no design goal below the second.
_CLEARLY, _NO_GOAL = 0.05, 0.5


class Pipeline(Analysis):
    """A method's `starts` for the end of a `route`, as an analysis of the user's model.

    Args:
        settings: Those of refinement, or None if the method's own candidate is the result.
        norm: The norm that the user asked for.
        certify: The option of that name.
        fallback: What takes over if the method fails.
    """

    def __init__(
        self,
        route: Route,
        starts: Starts,
        settings: Settings | None = None,
        norm: Norm = HINF,
        certify: bool | None = None,
        fallback: "Callable[[Exception], Pipeline] | None" = None,
    ) -> None:
        super().__init__(route.start)
        self._route, self._starts, self._settings = route, starts, settings
        self._certify, self._fallback, self._residuals = certify, fallback, SparseProver()
        self.method = starts.method
        self._norm = route.norm(starts.analysis._norm) if norm == HINF else norm

    def _reduced(self, request: Request, asked: Request) -> tuple[Reduction, Candidate]:
        """The result for `request`, and the best candidate for what that asks of the substitute."""
        best = refine(self._starts, asked, self._settings)
        case = Case.of(self._route, best, request, self._certify, self._settings is not None)
        case, evidence = self._concluded(case)
        start = self._start(best, request)
        return Reduction._of(case.candidate, case.users_claim, evidence, start), best

    def _concluded(self, case: Case) -> tuple[Case, Evidence]:
        return case, prove(case, self._route.end, self._residuals)

    def _start(self, best: Candidate, request: Request) -> Callable[[], Reduction] | None:
        """The result before refinement keeps its method's own bound, and is proven when read."""
        if best.start is None:
            return None
        return partial(concluded, Case.of(self._route, best.start, request, self._certify and None))

    def _answer(self, request: Request) -> Reduction:
        with time_limit(None if self._settings is None else self._settings.time_limit):
            return self._answer_in_time(request)

    def _answer_in_time(self, request: Request) -> Reduction:
        try:
            if request.percent is None:
                self._route.there(request)  # these refusals already give the user's orders
            with blas_threads(), self._route.in_users_orders():
                result = self._within_tolerance(request)
                notes = (*request.notes, *self._route.notes, *self._starts.analysis._preface)
                result = replace(result, notes=notes).noting(*result.notes, *self._verdict(result))
        except FAILURES as failure:
            if self._fallback is None:
                raise
            return self._fallback(failure)._answer(request)
        for note in result.notes:
            if isinstance(note, Caution):
                warn(str(note))
        return result

    def _within_tolerance(self, request: Request) -> Reduction:
        """The way back and the proof may add to the bound, which the method then has to spare."""
        notes = []
        if request.percent is not None:
            absolute, note = self._reference.tolerance(request.percent)
            request, notes = replace(request, tol=absolute, percent=None), [note]
        tol, asked = request.tol, self._route.there(request)
        result, best = self._reduced(request, asked)
        while tol is not None and result.bound is not None and result.bound > tol:
            own = best.error() if best.bound is None else best.bound
            room = min(tol - (result.bound - own), own) * (1 - 1e-12)
            if best.model is self._route.end.model.model and self._norm == PERFORMANCE:
                break  # the original itself is above the tolerance, as a note says
            if not room > 0 or asked.tol is None:
                whole = Request(self._source.model.blocks)
                result, _ = self._reduced(whole, self._route.there(whole))
                return result.noting(self._route.too_fine(tol), *notes)
            result, best = self._reduced(request, replace(asked, tol=room))
        return result.noting(*notes, *([] if tol is None else self._on_least_order(result, tol)))

    def _on_least_order(self, result: Reduction, tol: float) -> list[str]:
        """Say so if the floor of the next lower order proves that no lower one meets `tol`."""
        if self._settings is None or not self._settings.refine or not has_time_for(1):
            return []
        if result._floor_seconds() > limits.QUICK_FLOOR or (result.bound or 0.0) > tol:
            return []
        claim = (result.members[result._worst_member] if result.members else result)._claim
        assert claim is not None
        (index,), order = replaced(claim)
        if not order or len(claim.reduced.blocks) != len(parts_of(claim.reduced.model)):
            return []
        fewer = tuple(n - (i == index) for i, n in enumerate(claim.reduced.blocks))
        with suppress(CertificateError):
            problem = FloorProblem.of(claim, self._norm.ends)
            assert problem is not None
            search = problem.search(claim.reduced.truncate(fewer).model, 1.01 * tol)
            if search.level > tol and (level := problem.proof(search, order - 1).level) > tol:
                none = f"no {subject(claim, order - 1)} has an error below {rounded_down(level)}"
                return [f"This order is proven to be the least: {none}."]
        return []

    @cached_property
    def _reference(self) -> Reference:
        return self._norm.reference(self._source.model.model)

    def _verdict(self, result: Reduction) -> list[str]:
        """Say plainly if the result is bad."""
        model = self._source.model
        cheap = model.order <= limits.CHEAP_REMARK
        if model.structured and not result.stable:
            if isinstance(self._norm, Shifted) and not (cheap and is_stable(model.model)):
                return []
            return [
                Caution("The reduced closed loop is unstable: do not use it. Raise the orders.")
            ]
        if self._norm == PERFORMANCE:
            return self._on_performance(result)
        # The norm is at least the error of any model without states.
        bound, gain = result.bound or 0.0, self._source.known_gain
        if not (cheap and result.norm == Hinf.key and bound > _CLEARLY * gain):
            return []
        if bound > gain and bound > (norm := self._reference.gain):
            return [
                f"The bound is above the model's own norm, {norm:.4g}, so it does not show that "
                "this model is any better than zero."
            ]
        return self._on_higher_norm(result)

    def _on_higher_norm(self, result: Reduction) -> list[str]:
        """Name the design goal if the default has spent it on a controller's error."""
        loop, reduced = self._source.model.model, result.model
        if not (isinstance(loop, Interconnection) and self._starts.is_choice):
            return []
        kept = [new is old for new, old in zip(reduced.subsystems, loop.subsystems, strict=True)]
        if (
            kept.count(False) != 1
            or not Loops(loop).in_feedback[kept.index(False)]
            or len(kept) < 2
        ):
            return []
        before, after = self._reference.gain, hinf_norm(reduced)
        if not after > (1 + _CLEARLY) * before:
            return []
        return [
            f"The loop's own H∞ norm rose from {before:.4g} to {after:.4g}. If that is the goal "
            'of your design, goal="performance" lowers it.'
        ]

    def _on_performance(self, result: Reduction) -> list[str]:
        if result.bound is None or not result.bound < _NO_GOAL * self._reference.gain:
            return []
        return [
            Caution(
                f"The loop's norm fell from {self._reference.gain:.4g} to {result.bound:.4g}, so "
                "these signals can hardly be the design's goal, and the result may not control at "
                'all. Give the weighted signals of the design, or leave out goal="performance".'
            )
        ]

    def _truncate(self, orders: Orders) -> Candidate:
        """The candidate for the user's model, with nothing proven."""
        request = Request(orders)
        best = refine(self._starts, self._route.there(request), self._settings)
        return self._route.back(best, request)

    def _own_request(self) -> Request | None:
        return self._starts.analysis._own_request()

    def _values(self) -> Sequence[Array]:
        return self._route.values(self._starts.values())

    @property
    def _is_direct(self) -> bool:
        return not self._route.steps and self._settings is None

    @property
    def values(self) -> Array | tuple[Array, ...]:
        return self._starts.analysis.values if self._is_direct else super().values

    def __repr__(self) -> str:
        return repr(self._starts.analysis) if self._is_direct else super().__repr__()


def concluded(case: Case) -> Reduction:
    with blas_threads():
        return Reduction._of(case.candidate, case.users_claim, prove(case))
