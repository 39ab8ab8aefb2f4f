"""From the starts of one order to the best model that tuning makes of them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmimor import limits
from lmimor.arrays import EPS, Array
from lmimor.deadline import has_time_for, seconds_left
from lmimor.errors import InputError, LmimorWarning, SolverError
from lmimor.guard import Guard
from lmimor.measures.error_norms import HINF, PERFORMANCE, Norm
from lmimor.measures.network import Network, is_large_network, is_network, network_poles
from lmimor.measures.norms import difference
from lmimor.measures.peak.level_sets import continuous_poles, local_peak
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import expect, interruptible, stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.refinement.guards import Guarding, Guards
from lmimor.refinement.loops import as_loop, from_loop, with_untouched_blocks
from lmimor.refinement.network import NetworkProblem
from lmimor.refinement.parameters import Freedom, Parameters
from lmimor.refinement.preserve import DcGain, with_integrators
from lmimor.refinement.problem import Limits, Problem
from lmimor.refinement.race import MOST_RUNS, race
from lmimor.refinement.responses import Response
from lmimor.refinement.tuning import POWERS, Budget, Run, Score
from lmimor.refinement.twins import Groups, of_equal_order
from lmimor.systems.integrators import split_integrators
from lmimor.systems.triangular import TriangularModel

# The LMIs' model wins unless another is better by more than this share.
_TIE = 0.01
# Below this share of the model's gain, an error is too near rounding to be tuned.
_ROUNDING = 1e4 * EPS
# Tuning ends this close to the lower bound, and must gain this much to be kept.
_CLOSE_ENOUGH, _LEAST_GAIN = 2e-3, 3e-4
_BLURRED = 1e-4
_STABILIZED_STARTS = 4
# A network that has a stable start seeks others only if the budget pays for so many stages.
_DETOUR = 40
# With work for so many stages, a problem is cheap.
_PLENTY = 100
# Times the square of the loop's order, what the peak searches of one subsystem's guards take.
_GUARD_SECONDS = 1e-6
# Times its cube, what they take for a large model.
_SEARCH_SECONDS = 1e-8
# What they take for each subsystem of a network.
_PORT_SECONDS = 0.03
_UNSUITABLE = (InputError, SolverError, np.linalg.LinAlgError)


class Measured(NamedTuple):
    """A model with its error by a local search, the start that it comes from, and its `miss`."""

    origin: Candidate
    model: Model
    error: float
    miss: float = 0.0

    def beats(self, other: "Measured", gain: float = 0.0) -> bool:
        """By its guards, or else by an error that is lower by this share."""
        return Score(self.error / (1 - gain), self.miss).rank < Score(other.error, other.miss).rank


# The best stable start, if any, and the best model; or None if no stable model was found.
Found = tuple[Measured | None, Measured] | None


@dataclass(frozen=True)
class Entrant:
    """A start that has the properties to be preserved, and the run that tunes it."""

    origin: Candidate
    start: Partitioned
    loop: Interconnection
    run: Run
    # Whether the method's own model had those properties.
    is_own: bool

    def candidate(self, tuned: bool) -> Measured:
        if self.is_own and not tuned:
            return Measured(self.origin, self.origin.model, *self.run.score)
        model = from_loop(self.start, self.loop, self.run.finished().parts)
        return Measured(self.origin, model, *self.run.score)


class Refiner:
    """Tunes reductions of one stable model."""

    def __init__(
        self, source: FactoredModel, norm: Norm, guard: Guard | None, identical: Groups
    ) -> None:
        self._source, self._norm, self._identical = source, norm, identical
        self.guards = Guards(source.model.model, guard, norm)
        self._is_unguarded = guard is None
        self.guardings: dict[Orders, Guarding] = {}
        # Whether the error is that of the plain H∞ norm, which the Hankel singular values bound.
        self.is_plain = norm == HINF
        self._problems: dict[tuple[tuple[int, ...], int], Problem] = {}
        self._is_large_network = is_large_network(source.model.model)
        self._targets: dict[int, Response] = {}
        self._responses: dict[int, Response] = {}

    @cached_property
    def _original(self) -> Interconnection:
        return as_loop(self._source.model)

    @cached_property
    def integrators(self) -> list[int]:
        """How many each block has. A plain stable model has none."""
        if not self._source.model.structured:
            return [0]
        return [split_integrators(part)[0].order for part in self._original.subsystems]

    def is_sparse(self, tuned: int) -> bool:
        """Whether so many subsystems are tuned by sparse solves."""
        model = self._source.model.model
        is_large = tuned > limits.NETWORK_PARTS or model.order > limits.EXACT_GRAMIANS
        return is_network(model) and is_large

    @cached_property
    def rates(self) -> Array:
        """The moduli of the original's poles, on the frequency scale of both time domains."""
        source, model = self._source, self._source.model.model
        if isinstance(model, Interconnection) and self._is_large_network:
            return np.abs(network_poles(model))
        small = TriangularModel(source.significant(0)) if self.is_plain else source.form
        return np.abs(continuous_poles(small.poles, model.is_discrete))

    def twins(self, orders: Orders) -> Groups:
        return of_equal_order(self._identical, orders, self._source.model.blocks)

    def remeasured(self, known: Measured) -> Measured:
        return self.measured(known.origin, known.model)._replace(miss=known.miss)

    def scored(self, start: Candidate, orders: Orders) -> Measured:
        """A start as it is, with its miss of any guards that have been set for these orders."""
        found = self.measured(start)
        if orders not in self.guardings:
            return found
        entrants = self._entrants([(start, start.model)], orders, frozenset(), [])
        misses = (self._guarded(each, orders).run.score.miss for each in entrants)
        return found._replace(miss=next(misses, 0.0))

    def measured(self, start: Candidate, model: Model | None = None) -> Measured:
        """By a search that shares nothing with the tuning."""
        if model is None and not start.stable:
            return Measured(start, start.model, np.inf)
        model = start.model if model is None else model
        if self._is_large_network:
            return Measured(start, model, self._norm.swept_error(self._source.model.model, model))
        error = difference(self._norm.baseline(self._stand_in(model.order)), model)
        form = TriangularModel(as_system(self._norm.around(error)))
        peak = local_peak(form, self._norm.ends) if form.is_stable else np.inf
        if self._is_blurred(peak) or (np.isinf(peak) and model is start.model):
            with warnings.catch_warnings():  # the proof will have the last word
                warnings.simplefilter("ignore", LmimorWarning)
                peak = self._norm.error(self._source.model.model, model)
        return Measured(start, model, peak)

    def _is_blurred(self, error: float) -> bool:
        """Whether the quick evaluations may get an error of this size wrong."""
        return (
            not self._is_large_network
            and self._source.iterated is None
            and self._source.form.sensitivity.noise * self._norm.gain > _BLURRED * error
        )

    def misses(self, model: Model, orders: Orders) -> list[str] | None:
        """A clause on each guard that a stable model misses, or None if no guards were set."""
        return self.guardings[orders].misses(model) if orders in self.guardings else None

    def best_as_it_is(self, starts: Sequence[Candidate]) -> Measured:
        return min(map(self.measured, starts), key=lambda each: each.error * _favour(each.origin))

    def refined(
        self,
        starts: Sequence[Candidate],
        orders: Orders,
        preserve: frozenset[str],
        budget: Budget,
        powers: Sequence[float] = POWERS,
        detours: bool = True,
    ) -> Found:
        """The best stable start that has these properties, if any, and the best model found.

        None if no stable model with these properties was found.
        """
        twins, pairs = self.twins(orders), [(start, start.model) for start in starts]
        entrants = list(self._entrants(pairs, orders, preserve, twins))
        stable = [each for each in entrants if np.isfinite(each.run.error)]
        if stable and budget.goal and seconds_left() <= 0:
            first = min(stable, key=lambda each: each.run.error)
            # Untuned, this order misses the tolerance whatever its guards say.
            if first.run.error > budget.goal and not self._is_blurred(first.run.error):
                return (untuned := first.candidate(tuned=False)), untuned
        before = self._best_start(stable, orders)
        with stage("refining"), interruptible(), np.errstate(all="ignore"):
            is_costly = len(orders) > 2 and any(e.run.stages(budget) < _DETOUR for e in stable[:1])
            for other, kept in (
                self._detours(orders, preserve, powers) if detours and not is_costly else []
            ):
                # Where work is plentiful, the guarded problem is solved as it would be alone.
                is_cheap = any(each.run.stages(budget) > _PLENTY for each in stable[:1])
                is_whole = is_cheap and self._is_unguarded and not other._is_unguarded
                own = powers if is_whole and self._norm != PERFORMANCE else powers[:2]
                with budget.share(0.35):
                    found = (
                        None
                        if budget.is_spent
                        else other.refined(starts, orders, kept, budget, own)
                    )
                if found is not None:
                    pairs = [(found[1].origin, found[1].model)]
                    moved = list(self._entrants(pairs, orders, preserve, twins))
                    stable += self._stabilized(moved, budget)
            stable = _diverse(stable)
            if (
                len(stable) < MOST_RUNS and not is_costly
            ):  # an unstable start may lie in the best valley
                unstable = [each for each in entrants if np.isinf(each.run.error)]
                with budget.share(0.2 if stable else 0.6):
                    stable += self._stabilized(unstable, budget)
            if not stable:
                return None
            stable = sorted(stable, key=_merit)[: None if self._has_time(orders) else 1]
            if is_costly and self._is_large_network:  # guarding a start costs half a stage
                first, *others = stable
                stable = [self._guarded(first, orders)]
                if stable[0].run.score.miss and self._has_time(orders):
                    stable += [self._guarded(each, orders) for each in others[:1]]
                    stable += _mended(stable[0], others)
            else:
                stable = [self._guarded(each, orders) for each in stable]
            floor = _ROUNDING * self._source.known_gain * self._norm.gain
            least = (1 + _CLOSE_ENOUGH) * (starts[0].lower_bound or 0.0)
            budget.enough = max(floor, least, budget.goal)
            winner = race([each.run for each in stable], budget, powers)
            after = next(each for each in stable if each.run is winner).candidate(tuned=True)
        if before is not None and not after.beats(before, _LEAST_GAIN):
            return before, before
        return before, after

    def _detours(
        self, orders: Orders, preserve: frozenset[str], powers: Sequence[float]
    ) -> Iterator[tuple["Refiner", frozenset[str]]]:
        """Neighbouring problems, whose solutions are further starts."""
        if "integrators" in preserve:
            # Moving poles to 0 can spoil a start. It harms one that was tuned freely far less.
            yield self, preserve - {"integrators"}
        if self._is_unguarded and self.guards.applies and len(orders) <= 2 and powers is POWERS:
            # Guards can steer past a poor valley, and lifting them must not lose that.
            yield self._like(self._norm, Guard()), preserve
        if self._norm == PERFORMANCE:  # a loop that is close to the original has about its norm
            yield self._like(HINF, None), preserve

    def _like(self, norm: Norm, guard: Guard | None) -> "Refiner":
        return Refiner(self._source, norm, guard, self._identical)

    def _best_start(self, stable: Sequence[Entrant], orders: Orders) -> Measured | None:
        if not stable:
            return None
        first = min(stable, key=_merit)
        if not self._is_blurred(first.run.error):
            return self._guarded(first, orders).candidate(tuned=False)
        found = [(self.remeasured(each.candidate(tuned=False)), each) for each in stable]
        best, first = min(found, key=lambda pair: pair[0].error * _favour(pair[0].origin))
        return best._replace(miss=self._guarded(first, orders).run.score.miss)

    def guarding_seconds(self, orders: Orders) -> float:
        """Roughly what the guards of these orders take, apart from any tuning."""
        model = self._source.model
        tuned = sum(order < size for order, size in zip(orders, model.blocks, strict=True))
        if is_network(model.model):
            return _PORT_SECONDS * len(orders)
        return _GUARD_SECONDS * tuned * model.order**2 if self.guards.applies else 0.0

    def _has_time(self, orders: Orders) -> bool:
        """Whether one more start leaves time to set and check the guards."""
        is_dense = self.guards.applies and not is_network(self._source.model.model)
        searches = _SEARCH_SECONDS * self._source.model.order**3 * is_dense
        return has_time_for(max(searches, self.guarding_seconds(orders)))

    def _guarded(self, entrant: Entrant, orders: Orders) -> Entrant:
        """With the guards. The first stable start that comes here sets the limits that need one."""
        run = entrant.run
        if not self.guards.applies:
            return entrant
        with np.errstate(all="ignore"):
            if orders not in self.guardings:
                work = "Setting and checking the guards"
                expect(self.guarding_seconds(orders), work, "guard=False lifts them.")
                self.guardings[orders] = self.guards.around(run.problem, run.best)
            problem = self.guardings[orders].added_to(run.problem)
            return replace(entrant, run=Run(problem, run.best, run.dc))

    def _stand_in(self, order: int) -> Model:
        """Weights or a band may single out what is negligible in the model as a whole."""
        return self._source.significant(order) if self.is_plain else self._source.model.model

    def _entrants(
        self,
        starts: Sequence[tuple[Candidate, Model]],
        orders: Orders,
        preserve: frozenset[str],
        twins: Groups,
    ) -> Iterator[Entrant]:
        original = self._source.model
        tuned = tuple(i for i, order in enumerate(orders) if order < original.blocks[i])
        has_stable = False
        for origin, model in starts:
            if has_stable and not self._has_time(orders):  # a large model takes seconds to sample
                return
            with suppress(*_UNSUITABLE), np.errstate(all="ignore"):
                own = original.like(model, origin.order)
                start = with_untouched_blocks(own, original, tuned)
                loop = as_loop(start)
                found = self._conformed(loop, tuned, preserve, twins)
                if found is None:
                    continue
                point, is_own = found
                problem, dc = self._problem(start, loop, tuple(point.parts), sum(orders)), None
                if "dc" in preserve:
                    dc = DcGain(original.standard().closed_loop(), loop, problem.loops[0])
                    if (matched := dc.matched(point)) is None:
                        continue
                    point, is_own = matched, is_own and matched is point
                run = Run(problem, point, dc)
                has_stable |= bool(np.isfinite(run.error))
                yield Entrant(origin, start, loop, run, is_own and start.model is origin.model)

    def _conformed(
        self, loop: Interconnection, tuned: Sequence[int], preserve: frozenset[str], twins: Groups
    ) -> tuple[Parameters, bool] | None:
        """The tuned subsystems with the original's D and integrators, and whether they had them."""
        blocks = len(self._source.model.blocks)
        # The D of a System with blocks is a subsystem of its own, and the blocks have none.
        extra = [blocks] if len(loop.subsystems) > blocks else []
        parts, freedoms, is_own = {}, {}, True
        leaders = {index: group[0] for group in twins for index in group[1:]}
        for index in (*tuned, *extra):
            given, part = self._original.subsystems[index], loop.subsystems[index]
            new = part
            count = self.integrators[index] if "integrators" in preserve and index < blocks else 0
            if count:
                if (exact := with_integrators(part, given)) is None:
                    return None
                new = exact
            inner = bool(extra) and index < blocks
            if "feedthrough" in preserve and not inner and not np.array_equal(part.D, given.D):
                new = new.replace(D=given.D)
            parts[index], is_own = new, is_own and new is part
            freedoms[index] = Freedom(count, inner or "feedthrough" in preserve, leaders.get(index))
        return Parameters(parts, freedoms), is_own

    def _problem(
        self, start: Partitioned, loop: Interconnection, tuned: tuple[int, ...], order: int
    ) -> Problem:
        source, discrete = self._source, loop.is_discrete
        if self.is_sparse(len(tuned)):
            if (tuned, 0) not in self._problems:
                network = Network(self._original, tuned)
                self._problems[tuned, 0] = NetworkProblem(
                    network,
                    self._original,
                    loop,
                    tuned,
                    Limits.around(network.poles),
                    self._norm,
                    0,
                )
            return self._problems[tuned, 0]
        accuracy = 1e-5 * (source.lower_bound(order) or 0.0) / (source.known_gain or 1.0)
        accuracy = float(np.clip(accuracy * self.is_plain, 1e-13, 1e-8))
        if order not in self._targets:
            stand_in = self._stand_in(order)
            if stand_in.order not in self._responses:  # many orders share one stand-in
                closed = Partitioned.of(stand_in).standard().closed_loop()
                self._responses[stand_in.order] = Response(closed, discrete, accuracy)
            self._targets[order] = self._responses[stand_in.order].within(accuracy)
        target = self._targets[order]
        # The wiring of a System with blocks is read from each start.
        shared = isinstance(start.model, Interconnection) or len(start.blocks) == 1
        if not shared or (tuned, order) not in self._problems:
            whole = source.iterated is None or not len(target.poles)
            limits = Limits.around(
                continuous_poles(source.form.poles, discrete) if whole else target.poles
            )
            self._problems[tuned, order] = Problem(
                target, self._original, loop, tuned, limits, self._norm, accuracy
            )
        return self._problems[tuned, order]

    def _stabilized(self, entrants: Sequence[Entrant], budget: Budget) -> Iterator[Entrant]:
        for each in sorted(entrants, key=lambda each: each.run.abscissa)[:_STABILIZED_STARTS]:
            with stage("seeking a stable model"):
                run = each.run if np.isfinite(each.run.error) else each.run.stabilized(budget)
            if np.isfinite(run.error):
                yield Entrant(each.origin, each.start, each.loop, run, False)


def _mended(entrant: Entrant, donors: Sequence[Entrant]) -> Iterator[Entrant]:
    """The start, with the subsystems that miss a guard taken from other starts in turn.

    Among many, a few are always cut badly, and would hold up the tuning of all.
    """
    best = entrant.run
    for donor in donors if best.dc is None and not best.best.has_twins else ():
        point = best.best
        taken = {i: G for i, G in donor.run.best.parts.items() if i in best.first_missed}
        run = Run(best.problem, Parameters(point.parts | taken, point.freedoms), None)
        if run.promise < best.promise:
            yield replace(entrant, run=(best := run), is_own=False)
        if not best.score.miss:
            return


def _favour(start: Candidate) -> float:
    return 1 / (1 + _TIE) if start.method == "extended" else 1.0


def _merit(entrant: Entrant) -> float:
    return entrant.run.error * _favour(entrant.origin)


def _diverse(entrants: Sequence[Entrant]) -> list[Entrant]:
    """Starts of one method and nearly one error are nearly one model, of which one will do."""
    kept: list[Entrant] = []
    for each in sorted(entrants, key=lambda each: each.run.error):
        alike = (other for other in kept if other.origin.method == each.origin.method)
        if all(each.run.error > 1.02 * other.run.error for other in alike):
            kept.append(each)
    return kept
