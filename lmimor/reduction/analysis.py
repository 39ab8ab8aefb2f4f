"""The part of a method that does not depend on the order, and the choice of that order."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import CertificateError, InfeasibleError, InputError, SolverError
from lmimor.formatting import html_table, value_rows
from lmimor.measures.error_norms import HINF, Norm
from lmimor.models.partition import Partitioned
from lmimor.reduction.candidate import BoundPart, Candidate, Measurement, Unchanged
from lmimor.reduction.evidence import Evidence
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Request, StateRanking, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.spelling import printable

NOTHING_REMOVED = "No state is to be removed, so this is the model itself."
BY_MEASUREMENT = "This method has no bound, so the order was chosen by the measured error."


class BadCutError(InputError):
    """An order that cuts between equal values and gives no usable model. Other orders may."""


class Analysis(ABC):
    """A method's singular values for one model, from which models of any order can be taken."""

    method: str
    # How much better than predicted the next lower order might turn out, in the search for `tol`.
    _optimism = 1.0
    # How notes call the states that do not reach the outputs.
    _unseen = "unobservable"
    # The norm of its errors, unless a substitute or an option changes that.
    _norm: Norm = HINF
    # Notes that open each of its results.
    _preface: tuple[str, ...] = ()

    def __init__(self, source: FactoredModel) -> None:
        self._source = source

    @property
    def values(self) -> Array | tuple[Array, ...]:
        """One value for each state, largest first; a tuple of arrays if the model is structured."""
        return self._source.shown(self._values())

    def reduce(
        self, order: Order = None, *, tol: Tolerance = None, untouched: Iterable[int | str] = ()
    ) -> Reduction:
        """Reduce to `order`, or to a small order with an error within `tol`, as `lmimor.reduce`."""
        own = self._own_request() if order is None and tol is None else None
        return self._answer(own or Request.of(self._source.model, order, tol, untouched))

    def _answer(self, request: Request) -> Reduction:
        """A method alone proves nothing. The `Pipeline` around it does."""
        candidate = self._serve(request)
        return Reduction._of(candidate, None, Evidence.of(candidate))

    def __repr__(self) -> str:
        lines = [f"{self.method} analysis of {self._source.model.model!r}"]
        for index, values in enumerate(self._source.padded(self._values())[:8]):
            label = f"block {index}" if self._source.model.structured else "values"
            more = ", …" if len(values) > 8 else ""
            lines.append(f"{label:<13}{', '.join(f'{value:.4g}' for value in values[:8])}{more}")
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        model, values = self._source.model.model, self.values
        names = [part.name for part in getattr(model, "subsystems", ())]
        return html_table(value_rows(values, names), f"{self.method} analysis of {model!r}")

    @abstractmethod
    def _values(self) -> Sequence[Array]:
        """The values of each block. Trailing zeros may be left out."""

    @abstractmethod
    def _truncate(self, orders: Orders) -> Candidate:
        """The result for these orders, of which at least one is below its block's size."""

    def _predicted(self, values: Array) -> Array:
        """Roughly the bound at each total order, from all values in falling order."""
        distinct = np.where(np.diff(values, append=0.0) < -1e-9 * values, values, 0.0)
        return np.asarray(2 * np.cumsum(distinct[::-1])[::-1])

    def _lower_bound(self, order: int) -> float | None:
        return self._source.lower_bound(order)

    def _own_request(self) -> Request | None:
        """The order, if an option of the method has chosen it."""
        return None

    def _serve(self, request: Request) -> Candidate:
        with blas_threads():
            if request.orders is not None:
                return self._at(request.orders)
            ranking = StateRanking(self._source.padded(self._values()), request.untouched)
            if request.tol is not None:
                return self._meet(request.tol, ranking)
            return self._at(ranking.orders(request.total or 0))

    def _at(self, orders: Orders) -> Candidate:
        if orders == self._source.model.blocks:
            return self._itself(NOTHING_REMOVED)
        return noting_fewer(self._truncate(orders), orders, self._unseen)

    def _itself(self, note: str) -> Candidate:
        parts = [BoundPart("truncation", 0.0)]
        return self._result(self._source.model, parts, notes=(Unchanged(note),)).measured_by(float)

    def _meet(self, tol: float, ranking: StateRanking) -> Candidate:
        """Try the lowest order that is predicted to meet `tol`, and correct the prediction."""
        predicted = self._predicted(ranking.values)
        best, correction = None, 1.0
        # Totals below `low` fail and `high` succeeds.
        low, high = ranking.least, len(predicted)
        while low < high and (self._lower_bound(low) or 0.0) > tol:
            low += 1
        while low < high:
            hopeful = np.flatnonzero(correction * predicted[low:high] <= tol)
            if len(hopeful):
                total = low + int(hopeful[0])
            elif best is None or correction * predicted[high - 1] <= self._optimism * tol:
                total = high - 1
            else:
                break
            try:
                result = self._truncate(ranking.orders(total))
            except (BadCutError, InfeasibleError, SolverError, CertificateError) as error:
                if best is None and not isinstance(error, BadCutError):
                    raise
                low = total + 1
                continue
            achieved = result.error() if result.bound is None else result.bound
            if achieved <= tol:
                best, high = result, min(total, result.model.order)
            else:
                low = high if result.model.order < total else total + 1
            if predicted[total] > 0 and np.isfinite(achieved):
                correction = achieved / predicted[total]
        if best is None:
            return self._itself(f"No lower order meets tol={tol:g}, so this is the model itself.")
        if best.bound is None:
            return best.noting(BY_MEASUREMENT)
        return best

    def _result(
        self, reduced: Partitioned, parts: Sequence[BoundPart] | None, **fields: Any
    ) -> Candidate:
        """A `Candidate` whose bound is the sum of `parts`. `fields` override the usual ones."""
        usual: dict[str, Any] = {"method": self.method, "values": self.values, "norm": self._norm}
        usual["lower_bound"] = self._lower_bound(reduced.order)
        return candidate_of(self._source.model, reduced, parts, **usual | fields)


def candidate_of(
    original: Partitioned,
    reduced: Partitioned,
    parts: Sequence[BoundPart] | None,
    norm: Norm,
    **fields: Any,
) -> Candidate:
    fields.setdefault("measurement", Measurement.between(original.model, reduced.model, norm))
    return Candidate(
        model=reduced.model,
        order=reduced.stated_order,
        original_order=original.stated_order,
        parts=tuple(parts or ()),
        norm=norm,
        **fields,
    )


def noting_fewer(candidate: Candidate, orders: Orders, unseen: str = "unobservable") -> Candidate:
    """Say so if the model has fewer states than were asked for."""
    if candidate.model.order >= sum(orders):
        return candidate
    return candidate.noting(
        f"The order is {candidate.model.order}, not {sum(orders)}: the other states are "
        f"uncontrollable or {unseen}, to rounding."
    )
