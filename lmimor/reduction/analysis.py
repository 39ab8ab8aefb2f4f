"""The part of a method that does not depend on the order, and the choice of that order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import CertificateError, InfeasibleError, InputError, SolverError
from lmimor.formatting import html_table, value_rows
from lmimor.measures.band import Band
from lmimor.measures.norms import difference, hinf_error
from lmimor.measures.weights import Weights
from lmimor.models.partition import Partitioned
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Request, StateRanking, Tolerance
from lmimor.reduction.result import BoundPart, Reduction, Unchanged
from lmimor.resources import blas_threads
from lmimor.spelling import printable


class BadCutError(InputError):
    """An order that cuts between equal values and gives no usable model. Other orders may."""


class Analysis(ABC):
    """A method's singular values for one model, from which models of any order can be taken."""

    method: str
    # How much better than predicted the next lower order might turn out, in the search for `tol`.
    _optimism = 1.0
    # How notes call the states that do not reach the outputs.
    _unseen = "unobservable"
    # Whether it only lists `_starts`, from which refinement is to choose.
    _only_starts = False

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
        return self._serve(Request.of(self._source.model, order, tol, untouched))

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
    def _truncate(self, orders: Orders) -> Reduction:
        """The result for these orders, of which at least one is below its block's size."""

    def _predicted(self, values: Array) -> Array:
        """Roughly the bound at each total order, from all values in falling order."""
        distinct = np.where(np.diff(values, append=0.0) < -1e-9 * values, values, 0.0)
        return np.asarray(2 * np.cumsum(distinct[::-1])[::-1])

    def _lower_bound(self, order: int) -> float | None:
        return self._source.lower_bound(order)

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Reduction]:
        """Models for refinement to start from. Unless `thorough`, slow ones are left out."""
        return [self._serve(Request(orders))]

    def _own_request(self) -> Request | None:
        """The order, if an option of the method has chosen it."""
        return None

    def _serve(self, request: Request) -> Reduction:
        with blas_threads():
            if request.orders is not None:
                return self._at(request.orders)
            ranking = StateRanking(self._source.padded(self._values()), request.untouched)
            if request.tol is not None:
                return self._meet(request.tol, ranking)
            return self._at(ranking.orders(request.total or 0))

    def _at(self, orders: Orders) -> Reduction:
        if orders == self._source.model.blocks:
            return self._itself("No state is to be removed, so this is the model itself.")
        result = self._truncate(orders)
        if result.model.order < sum(orders):
            note = (
                f"The order is {result.model.order}, not {sum(orders)}: the other states are "
                f"uncontrollable or {self._unseen}, to rounding."
            )
            result = replace(result, notes=(*result.notes, note))
        return result

    def _itself(self, note: str) -> Reduction:
        parts = [BoundPart("truncation", 0.0)]
        return self._result(self._source.model, parts, notes=(Unchanged(note),), _measure=float)

    def _meet(self, tol: float, ranking: StateRanking) -> Reduction:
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
            note = "This method has no bound, so the order was chosen by the measured error."
            return replace(best, notes=(*best.notes, note))
        return best

    def _result(
        self, reduced: Partitioned, parts: Sequence[BoundPart] | None, **fields: Any
    ) -> Reduction:
        """A `Reduction` whose bound is the sum of `parts`. `fields` override the usual ones."""
        original = self._source.model
        usual: dict[str, Any] = {
            "model": reduced.model,
            "order": reduced.blocks if reduced.structured else reduced.order,
            "method": self.method,
            "values": self.values,
            "bound": None if parts is None else float(sum(part.value for part in parts)),
            "parts": tuple(parts or ()),
            "certified": parts is not None,
            "lower_bound": self._lower_bound(reduced.order),
            "stable": True,
            "_original_order": original.blocks if original.structured else original.order,
            "_measure": partial(hinf_error, original.model, reduced.model),
            "_error_system": partial(difference, original.model, reduced.model),
        }
        return Reduction(**{**usual, **fields})

    def _weighted(
        self, result: Reduction, weights: Weights, lower_bound: float | None
    ) -> Reduction:
        """The result with its error measured between these weights."""
        models = self._source.model.model, result.model
        return replace(
            result,
            norm="weighted",
            lower_bound=lower_bound,
            _measure=partial(weights.error, *models),
            _error_system=partial(weights.difference, *models),
        )

    def _in_band(self, result: Reduction, band: Band) -> Reduction:
        """The result with its error measured in this band. An unstable model's is infinite."""
        measure = partial(band.error, self._source.model.model, result.model)
        return replace(
            result,
            norm="band",
            band=(band.low, band.high),
            lower_bound=None,
            _measure=measure if result.stable else partial(float, np.inf),
        )


# A method with its options filled in.
Builder: TypeAlias = Callable[[FactoredModel], Analysis]
