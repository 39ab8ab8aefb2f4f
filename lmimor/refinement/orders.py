"""Orders, tolerances and results by the errors that refined models really have."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmimor import limits
from lmimor.deadline import deadline, has_time_for, seconds_left
from lmimor.errors import InputError, LmimorError
from lmimor.formatting import written_orders
from lmimor.measures.error_norms import PERFORMANCE
from lmimor.measures.network import is_network
from lmimor.progress import stage
from lmimor.proving.bounded_real import PROOF_SLACK
from lmimor.reduction.analysis import (
    NOTHING_REMOVED,
    BadCutError,
    candidate_of,
    noting_fewer,
)
from lmimor.reduction.candidate import SAMPLING_NOTE, BoundPart, Candidate, Caution, LmiSolve
from lmimor.reduction.orders import Orders, Request, StateRanking, lowest_order
from lmimor.reduction.starts import Starts
from lmimor.refinement.family import FamilyRefiner
from lmimor.refinement.further_starts import FurtherStarts
from lmimor.refinement.options import Settings
from lmimor.refinement.refine import Measured, Refiner
from lmimor.refinement.sharing import first_shares, moves_between
from lmimor.refinement.tuning import POWERS, STEPS, Budget, Score
from lmimor.refinement.twins import as_twins, identical
from lmimor.refinement.work import Work

# The work that one order may take at effort 1, roughly in seconds.
_WORK = 10.0
# And what each subsystem of a network adds to that.
_NETWORK_WORK = 0.14
# What the proof will add to the error, with a little to spare.
SLACK = 1 + 1.2 * PROOF_SLACK
# Another share of a total order is taken if it gains this much. So many are tried at a time.
_WORTHWHILE, _SHARES, _SHARING_ROUNDS = 0.03, 4, 5
# A warning names so many missed guards.
_NAMED = 3
_LMI_METHODS = ("extended", "generalized")
# The keys that `parts` has for the LMI methods, and so for the default.
_DEFAULT_PARTS = ("pre-reduction", "truncation", "restoration", "rounding")


def refine(starts: Starts, request: Request, settings: Settings | None) -> Candidate:
    """The best candidate that tuning makes of the starts. Without settings, the method's own.

    Its bound is the one that a proof is expected to give, and awaits that proof.
    """
    if settings is None:
        return starts.analysis._serve(request)
    search = _Search(starts, settings)
    if request.orders is not None:
        return search.at(request.orders)
    ranking = StateRanking(starts.source.padded(starts.values()), request.untouched)
    if request.tol is not None:
        return search.meeting(request.tol, ranking)
    orders = search.shared(ranking, request.total or 0)
    if sum(orders) == request.total:
        return search.at(orders)
    return search.at(orders).noting(
        f"The order is {sum(orders)}, not {request.total}, since identical subsystems get equal "
        "orders. twins=False lets them differ."
    )


class _Search:
    """The refinements of one request."""

    def __init__(self, starts: Starts, settings: Settings) -> None:
        self._inner, self._settings, self._source = starts, settings, starts.source
        self._identical = identical(starts.source.model.model) if settings.twins else []
        shared = settings.norm, settings.guard, self._identical
        self._refiner = (
            FamilyRefiner(starts.members, *shared)
            if starts.members
            else Refiner(starts.source, *shared)
        )
        self._is_performance = settings.norm == PERFORMANCE
        quick = partial(self._starts, thorough=False)
        self._further = FurtherStarts(
            starts, settings.norm, self._refiner, quick, self._budget(0.0, 1.0)
        )

    @property
    def _work(self) -> float:
        model, members = self._source.model, _WORK * min(len(self._inner.members) / 2, 5)
        return _WORK + _NETWORK_WORK * len(model.blocks) * is_network(model.model) + members

    def at(self, orders: Orders) -> Candidate:
        if orders == self._source.model.blocks:
            return self._itself(NOTHING_REMOVED)
        return noting_fewer(self._truncate(orders), orders)

    def _itself(self, note: str) -> Candidate:
        itself = replace(self._inner.itself(note), norm=self._settings.norm)
        if not self._is_performance:
            return itself
        measured = self._refiner.measured(replace(itself, certificate=None, lower_bound=None))
        return self._result_of(measured, measured)

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Candidate]:
        """In the norm that is to be lowered."""
        norm, original = self._settings.norm, self._source.model.model
        starts = [
            start if start.norm.key == norm.key else start.in_norm(norm, original)
            for start in self._inner.at(orders, thorough)
        ]
        if self._is_performance:  # a method's own bound is about the error
            return [replace(start, parts=(), certificate=None, lmi=None) for start in starts]
        return starts

    def meeting(self, tol: float, ranking: StateRanking) -> Candidate:
        least, most, goal = ranking.least, len(ranking.values) - 1, tol / SLACK
        while (
            self._refiner.is_plain
            and least <= most
            and (self._source.lower_bound(least) or 0) > goal
        ):
            least += 1
        found: list[tuple[Orders, Candidate]] = []
        tried: dict[Orders, Candidate] = {}

        def attempt(more: int) -> Candidate | None:
            with stage(f"trying order {least + more}"), suppress(BadCutError, UnmetError):
                orders = self.shared(ranking, least + more, goal)
                if self._is_ruled_out(orders, tol):
                    return None
                result = tried[orders] = tried.get(orders) or self._truncate(orders, goal)
                if _meets(result, tol):
                    found.append((orders, result))
                    return result
            return None

        if lowest_order(attempt, 0, most - least) is None:
            close = any((each.bound or np.inf) <= tol for each in tried.values())
            what = f"both tol={tol:g} and the guards" if close else f"tol={tol:g}"
            return self._itself(f"No lower order meets {what}, so this is the model itself.")
        orders, enough = found[-1]
        best = self.at(orders) if seconds_left() > 0 else enough
        return best if _meets(best, enough.bound or 0.0) else enough

    def _is_ruled_out(self, orders: Orders, tol: float) -> bool:
        """Whether the floor is above the tolerance, where that is quick to find."""
        if not self._settings.refine or (problem := self._further.floors(orders)) is None:
            return False
        guide = min(self._starts(orders, thorough=False), key=lambda each: not each.stable).model
        return guide.order == sum(orders) and problem.rules_out(guide, tol)

    def shared(self, ranking: StateRanking, total: int, goal: float = 0.0) -> Orders:
        """The total by the singular values, and then moved between blocks while that helps."""
        values = self._source.padded(self._inner.values())
        orders = first_shares(values, ranking, self._identical, total)
        if not (self._inner.is_choice and self._settings.refine and self._is_affordable(orders)):
            return orders
        errors: dict[Orders, float] = {}
        budget = self._budget(goal, 1.5)

        def error(shares: Orders) -> float:
            if shares not in errors:
                errors[shares] = np.inf
                with stage(f"trying orders {written_orders(shares)}"), suppress(LmimorError):
                    starts = self._starts(shares, thorough=False)
                    best = self._attempts(starts, shares, budget, POWERS[:2])[1]
                    errors[shares] = Score(best.error, best.miss).promise
            return errors[shares]

        for _ in range(_SHARING_ROUNDS):
            moves = list(moves_between(values, orders, ranking.untouched.union(*self._identical)))[
                :_SHARES
            ]
            is_late = budget.is_cut_short or not has_time_for(
                self._refiner.guarding_seconds(orders)
            )
            if not moves or is_late or error(orders) <= goal:
                break
            best = min(moves, key=lambda move: np.inf if budget.is_spent else error(move))
            if not errors.get(best, np.inf) < (1 - _WORTHWHILE) * errors[orders]:
                break
            orders = best
        return orders

    def _truncate(self, orders: Orders, goal: float = 0.0) -> Candidate:
        starts = self._starts(orders)
        notes: list[str] = []
        model = self._source.model.model
        if not model.n_inputs * model.n_outputs:  # there is no error to lower
            before = after = self._refiner.best_as_it_is(starts)
        elif self._is_affordable(orders) and (self._settings.refine or self._choices(orders)[0]):
            budget = self._budget(goal, 1.0 if self._settings.refine else 0.0)
            before, after, notes = self._attempts(starts, orders, budget, POWERS)
            named = self._settings.preserve
            notes += self._on_guards(before, after, orders, goal)
            if named and "integrators" not in named and self._has_integrators(orders):
                notes.append('The integrators were free to move. Name "integrators" to keep them.')
            if budget.is_cut_short and self._settings.refine:
                notes.append("Refinement was cut short, so a better model may exist.")
        elif self._choices(orders)[-1]:
            raise InputError(
                f"preserve= needs refinement, which is too much work at order {sum(orders)}. "
                "Raise effort, or leave it out."
            )
        else:
            if self._settings.refine:
                unguarded = self._settings.guard is not None and self._refiner.guards.applies
                notes.append(
                    "Refining this many entries would take too long"
                    f"{', so no guard was kept' * unguarded}. Raise effort to try."
                )
            if not (self._inner.is_choice or self._is_performance):
                return starts[0].noting(*notes)
            before = after = self._refiner.best_as_it_is(self._twinned(starts, orders))
        if np.isinf(after.error) and self._settings.refine:
            notes.append(Caution(f"No stable model was found. {self._working_orders(orders)}"))
        if np.isfinite(after.error):
            self._inner.tuned[orders] = after
        result = self._result_of(after, before).noting(*notes)
        if not self._settings.refine:
            return result
        own = before.model is before.origin.model and not (
            self._inner.is_choice or self._is_performance
        )
        start = before.origin if own else self._result_of(before, before)
        return replace(result, start=start)

    def _twinned(self, starts: Sequence[Candidate], orders: Orders) -> list[Candidate]:
        if not (twins := self._refiner.twins(orders)):
            return list(starts)
        original = self._source.model.model
        return [each for start in starts for each in as_twins(start, twins, original)]

    def _on_guards(
        self, before: Measured, after: Measured, orders: Orders, goal: float
    ) -> list[str]:
        """Notes on what the guards cost or missed, by a true search for each peak."""
        if np.isinf(after.error) or after.error > goal > 0:
            return []
        with stage("checking the guards"):
            if (misses := self._refiner.misses(after.model, orders)) is None:
                return []
        if misses:
            more = f"; and {len(misses) - _NAMED} more" * (len(misses) > _NAMED)
            return [
                Missed(
                    f"No model of this order was found that keeps the guards: "
                    f"{'; '.join(misses[:_NAMED])}{more}. Raise the order, or see side_effects."
                )
            ]
        if after.error > 1.01 * before.error and not self._settings.preserve:
            why = "to keep the guards or the twins, which guard=False and twins=False lift"
            return [f"The error is above the start's, {before.error:.3g}, {why}."]
        return []

    def _attempts(
        self, starts: Sequence[Candidate], orders: Orders, budget: Budget, powers: Sequence[float]
    ) -> tuple[Measured, Measured, list[str]]:
        """The start, the best model and notes. Defaults give way until there is a good model."""
        refiner, choices = self._refiner, self._choices(orders)
        own, starts = starts[0], self._twinned(starts, orders)
        for preserve in choices:
            found = refiner.refined(starts, orders, preserve, budget, powers)
            if powers is POWERS and self._settings.refine and self._inner.is_choice:
                found = self._further.tried(found, starts[0], orders, preserve, budget)
            if found is None:
                continue
            before, after = found
            if before is not None and after is not before and powers is POWERS:
                before, after = refiner.remeasured(before), refiner.remeasured(after)
                after = after if after.beats(before) else before
            if not (self._inner.is_choice or self._settings.preserve):
                before = refiner.scored(own, orders)
                if own is starts[0] and preserve and before.beats(after, 1e-6):
                    budget.work = self._budget(0.0, 1.0).work
                    continue
                after = after if own is not starts[0] or after.beats(before) else before
            before = before or Measured(after.origin, after.origin.model, np.inf)
            lost = " and the ".join(sorted(choices[0] - preserve))
            return before, after, [_GAVE_WAY.format(lost)] if lost else []
        if self._settings.preserve:
            raise UnmetError(
                f"No stable model of order {written_orders(orders)} was found that keeps "
                f"{' and '.join(map(repr, sorted(self._settings.preserve)))}. Raise the order, or "
                "preserve less."
            )
        best = refiner.best_as_it_is(starts if self._inner.is_choice else [own])
        return best, best, []

    def _choices(self, orders: Orders) -> list[frozenset[str]]:
        """What to preserve, and then the same with ever fewer of the defaults."""
        wanted = self._settings.preserve | self._settings.defaults
        if "integrators" in wanted and not self._has_integrators(orders):
            wanted -= {"integrators"}
        needed = wanted & self._settings.preserve
        return list(dict.fromkeys([wanted, (wanted - {"integrators"}) | needed, needed]))

    def _has_integrators(self, orders: Orders) -> bool:
        """Whether any block that is to be reduced has some."""
        blocks = zip(orders, self._source.model.blocks, self._refiner.integrators, strict=False)
        return any(order < size and count for order, size, count in blocks)

    def _budget(self, goal: float, share: float) -> Budget:
        return Budget(share * self._work * self._settings.effort, deadline(), goal)

    def _is_affordable(self, orders: Orders) -> bool:
        """Whether the work allows a stage or two, judged from the sizes alone."""
        model = self._source.model
        parts = getattr(model.model, "subsystems", [model.model] * len(orders))
        sizes = enumerate(zip(orders, model.blocks, parts, strict=True))
        tuned = {i: (n, part.n_outputs, part.n_inputs) for i, (n, size, part) in sizes if n < size}
        copies = {index for group in self._refiner.twins(orders) for index in group[1:]}
        kinds = [size for index, size in tuned.items() if index not in copies]
        signals = model.model.n_inputs + model.model.n_outputs
        guards = (
            3 * len(tuned) * (self._settings.guard is not None and self._refiner.guards.applies)
        )
        work = Work(list(tuned.values()), kinds, sum(orders), signals, guards)
        # Tuning would trade the LMIs' certified bound, which no other proof could replace.
        is_kept = model.order > limits.QUICK_PROOF and self._inner.method in _LMI_METHODS
        step = (
            work.sparse() if self._refiner.is_sparse(len(tuned)) and not is_kept else work.dense()
        )
        return STEPS * step <= self._work * max(1.0, self._settings.effort)

    def _working_orders(self, orders: Orders) -> str:
        """A sentence on the nearest orders that have a stable start."""
        blocks, found = self._source.model.blocks, []
        for direction in (-1, 1):
            for distance in range(1, 9):
                pairs = zip(orders, blocks, strict=True)
                near = tuple(
                    n if n == size else min(max(n + direction * distance, 0), size)
                    for n, size in pairs
                )
                with suppress(LmimorError):
                    if near == blocks or any(s.stable for s in self._starts(near, thorough=False)):
                        found.append(str(near if self._source.model.structured else near[0]))
                        break
        return (
            f"The nearest orders that work are {' and '.join(found)}."
            if found
            else "Raise the order."
        )

    def _result_of(self, candidate: Measured, start: Measured) -> Candidate:
        """The result for a model, under the name of the method that gave the best start."""
        origin, original = start.origin, self._source.model
        stable = bool(np.isfinite(candidate.error))
        keys = _DEFAULT_PARTS if self._inner.is_choice else dict(origin.parts)
        parts = dict.fromkeys(keys, 0.0) | {"truncation": candidate.error * SLACK}
        kept = (
            "method",
            "values",
            "norm",
            "lower_bound",
            "objective",
            "frequency",
            "statistics",
            "rounds",
        )
        fields: dict[str, Any] = {name: getattr(origin, name) for name in kept}
        fields["lmi"] = origin.lmi or (LmiSolve(origin) if origin.certificate else None)
        if candidate.model is origin.model:
            fields["notes"] = origin.notes
        elif candidate is not start:
            fields["start_error"] = start.error
        norm = self._settings.norm
        result = candidate_of(
            original,
            original.like(candidate.model, candidate.origin.order),
            list(map(BoundPart, parts, parts.values())) if stable else None,
            stable=stable,
            is_measured=stable,
            **fields,
        )
        result = result.in_norm(norm, original.model, origin.lower_bound)
        if not self._source.is_sketched:
            return result
        swept = partial(norm.swept_error, original.model, result.model)
        return replace(result, sampled=True).measured_by(swept).noting(SAMPLING_NOTE)


def _meets(candidate: Candidate, tol: float) -> bool:
    missed = any(isinstance(note, Missed) for note in candidate.notes)
    return candidate.bound is not None and candidate.bound <= tol and not missed


class Missed(Caution):
    """The note on the guards that a result misses."""


class UnmetError(InputError):
    """No stable model of this order has the properties that are to be preserved."""


_GAVE_WAY = "The {} could not be kept at this order without losing stability or accuracy."
