"""Starts that no method gives: the tuned models of other orders, and the floor's polynomials."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmimor import limits
from lmimor.arrays import Array, block_diagonal
from lmimor.certificates.floor import NORMS as FLOOR_NORMS
from lmimor.deadline import has_time_for
from lmimor.errors import CertificateError, InputError, LmimorError
from lmimor.formatting import written_orders
from lmimor.measures.error_norms import PERFORMANCE, Norm
from lmimor.models.interconnection import Interconnection, Model, parts_of, with_parts
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.floor import FloorProblem, floor_seconds
from lmimor.reduction.orders import Orders
from lmimor.reduction.starts import Starts
from lmimor.refinement.refine import Found, Measured, Refiner
from lmimor.refinement.tuning import POWERS, Budget, Score
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System

# Where new poles go, as quantiles of the moduli of the original's.
_PLACES = (0.3, 0.8)
# A start is tuned on within these factors of the error: a lower order's, and any other.
_PROMISING_BELOW, _PROMISING = 1.3, 3.0
# Within this factor of the floor, nothing more is sought.
_ATTAINED = 1.005


class FurtherStarts:
    """For the requests of one search.

    Args:
        quick: The methods' cheap starts of any orders.
        whole: The budget of one order, of which this takes shares.
    """

    def __init__(
        self,
        starts: Starts,
        norm: Norm,
        refiner: Refiner,
        quick: Callable[[Orders], list[Candidate]],
        whole: Budget,
    ) -> None:
        self._starts, self._norm, self._refiner, self._quick = starts, norm, refiner, quick
        self._whole, self._original = whole, starts.source.model
        self._has_parts = len(parts_of(self._original.model)) == len(self._original.blocks)
        self._floors: dict[int, FloorProblem | None] = {}

    def floors(self, orders: Orders) -> FloorProblem | None:
        """The problem for the one block that these orders reduce, if its search is quick."""
        model, norm, reduced = self._original.model, self._norm, self._reduced(orders)
        if not (len(reduced) == 1 and self._has_parts and norm.key in FLOOR_NORMS):
            return None
        seconds = floor_seconds(model, reduced, orders[reduced[0]])
        if seconds > limits.QUICK_FLOOR or not has_time_for(1 + seconds):
            return None
        if reduced[0] not in self._floors:
            self._floors[reduced[0]] = None
            with suppress(CertificateError):
                self._floors[reduced[0]] = FloorProblem(norm.around(model), reduced, norm.ends)
        return self._floors[reduced[0]]

    def tried(
        self,
        found: Found,
        like: Candidate,
        orders: Orders,
        preserve: frozenset[str],
        budget: Budget,
    ) -> Found:
        """The better of `found` and of what these starts lead to.

        A lower order's model is one of this order too, so a sweep upward never gets worse.
        """
        before, after = found or (None, None)
        error = np.inf if after is None or after.miss else after.error
        if error <= budget.enough or not self._has_parts:
            return found
        like = replace(like, order=orders if self._original.structured else orders[0], stable=True)
        starts = [
            start
            for model, factor in self._models(after, error, orders, preserve, budget)
            if self._refiner.measured(start := replace(like, model=model), model).error
            <= factor * error
        ]
        if not starts:
            return found
        budget.work = max(budget.work, self._whole.work / 2 * (self._norm == PERFORMANCE))
        other = self._refiner.refined(starts, orders, preserve, budget, POWERS, detours=False)
        if other is None or not (after is None or other[1].beats(after)):
            return found
        return before, other[1]._replace(origin=like if after is None else after.origin)

    def _models(
        self,
        after: Measured | None,
        error: float,
        orders: Orders,
        preserve: frozenset[str],
        budget: Budget,
    ) -> Iterator[tuple[Model, float]]:
        """Each with the factor on the error within which it is worth tuning."""
        reduced, is_plain = self._reduced(orders), self._refiner.is_plain
        seeks = len(reduced) == 1 and not (
            budget.goal or budget.is_cut_short or self._starts.members
        )
        is_idle = seeks and budget.work > self._whole.work / 2
        if is_idle and after is not None and 1 in parts_of(after.model)[reduced[0]].D.shape:
            floor, model = self._by_floor(after.model, orders)
            is_idle = error > _ATTAINED * floor
            yield from [(model, _PROMISING)] if is_idle and model is not None else []
        for direction in (-1, 1):
            near = tuple(n + direction * (i in reduced) for i, n in enumerate(orders))
            known = self._known(orders, direction)
            is_worthwhile = seeks if self._norm == PERFORMANCE else is_idle and direction < 0
            if known is None and is_worthwhile and min(near) >= 0 and near != self._original.blocks:
                least = self._starts.source.lower_bound(sum(near)) if is_plain else None
                known = None if (least or 0.0) > error else self._roughly(near, preserve)
            if known is not None and direction < 0:
                grown = padded(known.model, self._original.model, orders, self._refiner.rates)
                yield from ((model, _PROMISING_BELOW) for model in grown)
            elif known is not None:
                yield from ((model, _PROMISING) for model in _cut(known.model, orders))

    def _reduced(self, orders: Orders) -> list[int]:
        return [i for i, order in enumerate(orders) if order < self._original.blocks[i]]

    def _by_floor(self, model: Model, orders: Orders) -> tuple[float, Model | None]:
        """The floor as its search finds it, and the model of its polynomials."""
        if model.order == sum(orders) and (problem := self.floors(orders)) is not None:
            with suppress(CertificateError):
                part = problem.replacement(search := problem.search(model))
                if part is not None and isinstance(model, Interconnection):
                    return search.level, with_parts(model, {self._reduced(orders)[0]: part})
                return search.level, part
        return 0.0, None

    def _known(self, orders: Orders, direction: int) -> Measured | None:
        """Of the results so far, the best one of a lower order, or the nearest of a higher one."""
        known: list[Measured] = [
            result
            for other, result in self._starts.tuned.items()
            if other != orders
            and self._reduced(other) == self._reduced(orders)
            and np.all(direction * np.subtract(other, orders) >= 0)
        ]
        if direction < 0:
            return min(known, key=lambda each: Score(each.error, each.miss).rank, default=None)
        return min(known, key=lambda each: each.model.order, default=None)

    def _roughly(self, orders: Orders, preserve: frozenset[str]) -> Measured | None:
        budget = replace(self._whole, work=0.3 * self._whole.work)
        with stage(f"trying order {written_orders(orders)}"), suppress(LmimorError):
            starts = self._quick(orders)
            found = self._refiner.refined(
                starts, orders, preserve, budget, POWERS[:2], detours=False
            )
            return found and found[1]
        return None


def padded(model: Model, original: Model, orders: Orders, rates: Array) -> Iterator[Model]:
    """The same transfer function with more states, which the outputs do not yet show.

    `rates` are the moduli of the original's poles, on the frequency scale of both time domains.
    """
    for rate in np.exp(np.quantile(np.log(rates), _PLACES)):
        triples = zip(parts_of(model), parts_of(original), orders, strict=True)
        parts = [_padded(part, own, order - part.order, rate) for part, own, order in triples]
        yield model.replace(subsystems=parts) if isinstance(model, Interconnection) else parts[0]


def _cut(model: Model, orders: Orders) -> Iterator[Model]:
    """Without its last states. Tuning leaves them balanced in the loop, the weakest last."""
    for point in (None, float(model.is_discrete)):
        with suppress(np.linalg.LinAlgError, InputError):
            yield Partitioned.of(model).truncate(orders, point).model


def _padded(part: System, original: System, count: int, rate: float) -> System:
    if not count:
        return part
    G, rates = standard_form(part), rate / 1.5 ** np.arange(count)
    poles = (1 - rates) / (1 + rates) if original.is_discrete else -rates
    # Each input drives them in its own units.
    sizes = np.abs(G.B if G.order else original.B).max(axis=0)
    B = sizes * np.cos(np.arange(count * len(sizes)) ** 2).reshape(count, -1)
    A, C = block_diagonal([G.A, np.diag(poles)]), np.pad(G.C, ((0, 0), (0, count)))
    return G.replace(A=A, B=np.vstack([G.B, B]), C=C, dt=original.dt)
