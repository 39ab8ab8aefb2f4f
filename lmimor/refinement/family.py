"""Tuning subsystems that serve several loops: on a few, then adding the worst of the others."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lmimor.arrays import Array
from lmimor.guard import Guard
from lmimor.measures.error_norms import Norm
from lmimor.models.interconnection import Interconnection, Model, parts_of, with_parts
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.refinement.maps import Map
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.problem import Limits, Peaks, Problem
from lmimor.refinement.refine import Entrant, Found, Measured, Refiner
from lmimor.refinement.samples import Evaluation, Sampled, Samples
from lmimor.refinement.tuning import POWERS, Budget, Run, Score
from lmimor.refinement.twins import Groups

_MOST_ROUNDS, _ADDED = 12, 2
# A member joins if its error is this many times that of the others: at first, and at the end.
_ROUGHLY, _CLOSELY = 1.15, 1.005


def leading_members(count: int) -> list[int]:
    """Those that supply starts and are tuned on first. A family is usually listed in order."""
    return sorted({0, count // 2, count - 1})


def moved(model: Model, home: Model, other: Model) -> Interconnection:
    """The loop `other` with those subsystems of `model` that are reductions of `home`'s."""
    assert isinstance(other, Interconnection)
    pairs = enumerate(zip(parts_of(model), parts_of(home), strict=True))
    return with_parts(other, {index: new for index, (new, old) in pairs if new.order < old.order})


class FamilyProblem(Problem):
    """The maps of several loops, whose points stand one loop after another.

    A frequency is a row: the loop's number, and ω.
    """

    def __init__(self, loops: Sequence[Problem]) -> None:
        self._each, first = loops, loops[0]
        self.discrete, self.tuned, self.own_poles = first.discrete, first.tuned, first.own_poles
        decay, damping, modulus = np.array([each.limits for each in loops]).T
        self.limits = Limits(decay.min(), damping.min(), modulus.max())
        self.maps = [m for kind in ("goals", "guards") for P in loops for m in getattr(P, kind)]
        self.gain = max(each.gain for each in loops)

    @property
    def loops(self) -> Sequence[Problem]:
        return self._each

    def closed_order(self, point: Parameters) -> int:
        return max(each.closed_order(point) for each in self.loops)

    def step_work(self, point: Parameters, points: int) -> float:
        return sum(each.step_work(point, points // len(self.loops)) for each in self.loops)

    def poles(self, point: Parameters, matrix: Array | None = None) -> Array:
        """Each loop has as many places as the largest, and repeats its first pole to fill them."""
        found = [each.poles(point, matrix) for each in self.loops]
        return np.concatenate([np.resize(own, max(map(len, found))) for own in found])

    def grid(self, poles: Array, density: int | None = None) -> Array:
        pairs = zip(self.loops, np.split(poles, len(self.loops)), strict=True)
        return _rows([each.grid(own) for each, own in pairs])

    def within(self, frequencies: Array) -> Array:
        return _rows([each.within(own) for each, own in self._split(frequencies)])

    def samples(self, frequencies: Array, maps: Sequence[Map] | None = None) -> Samples:
        found = [each.samples(own, maps) for each, own in self._split(frequencies)]
        goals, guards, first = list[Sampled](), list[Sampled](), 0
        for each, samples in zip(self.loops, found, strict=True):
            placed = [one._replace(where=one.where + first) for one in samples.maps]
            goals, guards = goals + placed[: len(each.goals)], guards + placed[len(each.goals) :]
            first += len(samples.points)
        points, P22 = np.concatenate([each.points for each in found]), None
        for shape in [each.P22.shape[1:] for each in found if each.P22 is not None][:1]:
            P22 = np.concatenate(
                [np.zeros((len(s.points), *shape)) if s.P22 is None else s.P22 for s in found]
            )
        return Samples(points, P22, goals + guards)

    def plain(self, point: Parameters, frequencies: Array) -> tuple[Evaluation, Sampled]:
        middle, own = list(self._split(frequencies))[len(self.loops) // 2]
        return middle.plain(point, own)

    def peaks(self, point: Parameters, poles: Array, near: float | None = None) -> Peaks:
        pairs = zip(self.loops, np.split(poles, len(self.loops)), strict=True)
        errors, shares, places, _ = zip(
            *(each.peaks(point, own) for each, own in pairs), strict=True
        )
        return Peaks(max(errors), np.concatenate(shares), _rows(places))

    def _split(self, frequencies: Array) -> Iterator[tuple[Problem, Array]]:
        for number, each in enumerate(self.loops):
            yield each, frequencies[frequencies[:, 0] == number, 1]


def _rows(frequencies: Sequence[Array]) -> Array:
    numbers = np.repeat(np.arange(len(frequencies)), [len(own) for own in frequencies])
    return np.column_stack([numbers, np.concatenate(frequencies)])


class _Member(Refiner):
    def is_sparse(self, tuned: int) -> bool:
        return False


class FamilyRefiner(_Member):
    """Its models are those of the first member. Their reduced subsystems serve the others too."""

    def __init__(
        self, sources: Sequence[FactoredModel], norm: Norm, guard: Guard | None, identical: Groups
    ) -> None:
        super().__init__(sources[0], norm, guard, identical)
        self._members = [_Member(source, norm, guard, identical) for source in sources]
        self._active = leading_members(len(sources))
        # For each choice of orders, the best start, which sets the limits that need one.
        self._first: dict[Orders, Parameters] = {}

    def _like(self, norm: Norm, guard: Guard | None) -> Refiner:
        other = FamilyRefiner(
            [each._source for each in self._members], norm, guard, self._identical
        )
        other._active = self._active
        return other

    def _in(self, member: Refiner, model: Model) -> Interconnection:
        return moved(model, self._source.model.model, member._source.model.model)

    def measured(self, start: Candidate, model: Model | None = None) -> Measured:
        model, error = start.model if model is None else model, 0.0
        for each in self._members:
            if np.isfinite(error):
                error = max(error, each.measured(start, self._in(each, model)).error)
        return Measured(start, model, error)

    def misses(self, model: Model, orders: Orders) -> list[str] | None:
        if orders not in self._first:
            return None
        return [
            f"in member {index}, {clause}"
            for index, each in enumerate(self._members)
            for clause in each.misses(self._in(each, model), orders) or ()
        ]

    def refined(
        self,
        starts: Sequence[Candidate],
        orders: Orders,
        preserve: frozenset[str],
        budget: Budget,
        powers: Sequence[float] = POWERS,
        detours: bool = True,
    ) -> Found:
        before, best, is_rough = None, None, True
        for count in range(_MOST_ROUNDS):
            with budget.share(0.25 if is_rough else 0.6):
                stages = powers[:2] if is_rough else powers
                found = super().refined(
                    starts, orders, preserve, budget, stages, detours and not count
                )
            if found is None:
                break
            if not count and found[0] is not None:
                before = self._judged(found[0], orders, preserve)[0]
            after, scores = self._judged(found[1], orders, preserve)
            best = after if best is None or after.beats(best) else best
            level = (_ROUGHLY if is_rough else _CLOSELY) * found[1].error
            beyond = [i for i, score in enumerate(scores) if score.miss or score.error > level]
            added = self._worst(scores, [index for index in beyond if index not in self._active])
            self._active += added
            if budget.is_spent or not (added or (is_rough and len(powers) > 2)):
                break
            is_rough = is_rough and bool(added)
            latest = replace(after.origin, model=after.model, stable=True)
            # Where it fails a new member, one of the first starts may be the better.
            starts = [latest, *starts] if np.isinf(after.error) else [latest]
        if best is None or np.isinf(best.error):
            return None
        before = before if before is not None and np.isfinite(before.error) else None
        return before, before if before is not None and before.beats(best) else best

    def _worst(self, scores: Sequence[Score], others: list[int]) -> list[int]:
        """The worst few, but no two neighbours. Of unstable ones, the farthest from those tuned."""

        def badness(index: int) -> tuple[tuple[bool, bool, float], int]:
            return scores[index].rank, min(abs(index - known) for known in self._active)

        chosen: list[int] = []
        for index in sorted(others, key=badness, reverse=True):
            if all(abs(index - known) > 1 + len(scores) // 10 for known in chosen):
                chosen.append(index)
        return chosen[:_ADDED]

    def _judged(
        self, known: Measured, orders: Orders, preserve: frozenset[str]
    ) -> tuple[Measured, list[Score]]:
        """With the worst error and miss of all members, and the score of each."""
        loop = known.model
        assert isinstance(loop, Interconnection)
        tuned = [i for i, order in enumerate(orders) if order < self._source.model.blocks[i]]
        conformed = self._conformed(loop, tuned, frozenset(), self.twins(orders))
        assert conformed is not None
        point, scores = conformed[0], []
        with stage("testing every member"), np.errstate(all="ignore"):
            for each in self._members:
                problem = each._problem(
                    self._source.model, self._in(each, loop), tuple(tuned), sum(orders)
                )
                is_stable = np.all(problem.poles(point).real < 0)
                guarded = self._with_guards(each, problem, point, orders) if is_stable else problem
                scores.append(Run(guarded, point, None).score)
        error, miss = map(max, zip(*scores, strict=True))
        return known._replace(error=error, miss=miss), scores

    def _problem(
        self, start: Partitioned, loop: Interconnection, tuned: tuple[int, ...], order: int
    ) -> Problem:
        members = [self._members[index] for index in self._active]
        return FamilyProblem(
            [each._problem(start, self._in(each, loop), tuned, order) for each in members]
        )

    def _guarded(self, entrant: Entrant, orders: Orders) -> Entrant:
        run = entrant.run
        self._first.setdefault(orders, run.best)
        pairs = zip(self._active, run.problem.loops, strict=True)
        loops = [self._with_guards(self._members[i], each, run.best, orders) for i, each in pairs]
        return replace(entrant, run=Run(FamilyProblem(loops), run.best, run.dc))

    def _with_guards(
        self, member: Refiner, problem: Problem, point: Parameters, orders: Orders
    ) -> Problem:
        """Where the best start is unstable, the stable `point` takes its place."""
        if orders not in member.guardings:
            first = self._first.setdefault(orders, point)
            with np.errstate(all="ignore"):
                base = first if np.all(problem.poles(first).real < 0) else point
                member.guardings[orders] = member.guards.around(problem, base)
        return member.guardings[orders].added_to(problem)
