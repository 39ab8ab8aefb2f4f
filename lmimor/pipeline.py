"""The way of a call: substitute, reduce and refine, carry back, certify."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from lmimor.arrays import Array
from lmimor.measures.band import Band
from lmimor.measures.reference import Reference
from lmimor.preprocessing.substitution import Substitution
from lmimor.proving.provers import Conclusion
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Request, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads


class Pipeline(Analysis):
    """The `analysis` of the last substitute of `steps`, as one of the user's model.

    Without a `conclusion` its results are unchecked, and serve only as starts for other methods.
    """

    def __init__(
        self,
        source: FactoredModel,
        steps: Sequence[Substitution],
        analysis: Analysis,
        conclusion: Conclusion | None = None,
        band: Band | None = None,
    ) -> None:
        super().__init__(source)
        self._steps, self._analysis, self._conclusion = steps, analysis, conclusion
        self._band = band
        self.method, self._only_starts = analysis.method, analysis._only_starts

    @property
    def values(self) -> Array | tuple[Array, ...]:
        return super().values if self._steps else self._analysis.values

    def __repr__(self) -> str:
        return super().__repr__() if self._steps else repr(self._analysis)

    def reduce(
        self, order: Order = None, *, tol: Tolerance = None, untouched: Iterable[int | str] = ()
    ) -> Reduction:
        own = self._analysis._own_request() if order is None and tol is None else None
        if own is None:
            return super().reduce(order, tol=tol, untouched=untouched)
        return self._serve(own)

    def _values(self) -> Sequence[Array]:
        values = self._analysis._values()
        for step in reversed(self._steps):
            values = step.values(step.substitute.padded(values))
        return values

    def _truncate(self, orders: Orders) -> Reduction:
        return self._serve(Request(orders))

    def _serve(self, request: Request) -> Reduction:
        if request.percent is not None:
            absolute, note = self._reference.tolerance(request.percent)
            return self._serve(replace(request, tol=absolute, percent=None)).noting(note)
        with blas_threads():
            result, inner = self._round_trip(request)
            tol = request.tol
            # The way back and the proof may add to the bound, which the method then has to spare.
            while tol is not None and result.bound is not None and result.bound > tol:
                own = inner.error() if inner.bound is None else inner.bound
                room = min(tol - (result.bound - own), own) * (1 - 1e-12)
                if not room > 0:
                    result = self._unreduced(tol)
                    break
                result, inner = self._round_trip(request, room)
            return result if self._conclusion is None else self._conclusion.announced(result)

    @cached_property
    def _reference(self) -> Reference:
        """What a percentage is of. The unreduced result tells the norm of this route's errors."""
        if self._band is not None:
            return Reference.within(self._source.model.model, self._band)
        *requests, _ = self._requests(Request(self._source.model.blocks))
        with blas_threads():
            # The plain kind of that result, since a method's own may prepare a proof.
            whole = _finished(Analysis._itself(self._analysis, ""), self._steps, requests, None)
        weights = None if self._conclusion is None else self._conclusion.weights
        return Reference.of(self._source.model.model, whole.norm, whole.alpha, weights)

    def _round_trip(
        self, request: Request, tol: float | None = None
    ) -> tuple[Reduction, Reduction]:
        """The results for the user's model and for the substitute, whose `tol` may be given."""
        *requests, last = self._requests(request)
        inner = self._analysis._serve(last if tol is None else replace(last, tol=tol))
        result = _finished(inner, self._steps, requests, self._conclusion)
        if inner._start is not None and self._conclusion is not None:
            # The start keeps its method's own bound.
            plain = replace(self._conclusion, certify=self._conclusion.certify and None)
            result = replace(
                result, _start=partial(_finished, inner._start(), self._steps, requests, plain)
            )
        return result, inner

    def _requests(self, request: Request) -> list[Request]:
        """What is asked of the user's model, and of each substitute in turn."""
        requests = [request]
        for step in self._steps:
            requests.append(step.there(requests[-1]))
        return requests

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Reduction]:
        *requests, last = self._requests(Request(orders))
        starts = self._analysis._starts(last.orders or (), thorough)
        return [_finished(start, self._steps, requests, None) for start in starts]

    def _itself(self, note: str) -> Reduction:
        *requests, _ = self._requests(Request(self._source.model.blocks))
        return _finished(self._analysis._itself(note), self._steps, requests, None)

    def _unreduced(self, tol: float) -> Reduction:
        """The model itself, for a `tol` that rounding alone would exceed."""
        result, _ = self._round_trip(Request(self._source.model.blocks))
        note = f"tol={tol:g} is below what rounding lets a proof show."
        if self._steps:
            note = max(self._steps, key=lambda step: step.distance).too_fine(tol)
        return replace(result, notes=(*result.notes, note))


def _finished(
    inner: Reduction,
    steps: Sequence[Substitution],
    requests: Sequence[Request],
    conclusion: Conclusion | None,
) -> Reduction:
    """The substitute's result, carried back and proven."""
    result = inner
    for step, request in zip(reversed(steps), reversed(requests), strict=True):
        result = step.back(result, request)
    return result if conclusion is None else conclusion.proven(result, inner, steps)
