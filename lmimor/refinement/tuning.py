"""Descents on the tuning problem, in stages of a rising power."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.progress import Best, interrupted, report
from lmimor.refinement.curvature import Curvature, in_balance
from lmimor.refinement.descent import descend
from lmimor.refinement.objective import Objective, Penalty
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.poles import PoleMotion, instability
from lmimor.refinement.preserve import DcGain
from lmimor.refinement.problem import Peaks, Problem

POWERS = (8, 32, 128, 512, 2048)
STEPS = 40
# Up to so many unknowns count as few.
FEW = 50
# A patient run takes so many times the steps, to a tolerance that is so many times finer.
_PATIENT, _FINER = 5, 5
# A model is kept if its poles miss their limits by no more than the logarithm of this factor.
_TOLERATED = np.log(2.0)
# The weight of the guards' penalty at each power.
_WEIGHTS = dict(zip(POWERS, (1.0, 10.0, 50.0, 150.0, 500.0), strict=True))
# Shares of a guard's limit: what tuning aims for, and what it accepts, given its search for peaks.
_AIM, _KEPT = 0.992, 0.998
_RESTORING_STAGES, _LARGEST_SHIFT = 6, 0.1
_NUMERICAL = (np.linalg.LinAlgError, ValueError, FloatingPointError)


@dataclass
class Budget:
    """What one order may cost. Work is counted and not timed, so that results are repeatable.

    Attributes:
        work: What is left, roughly in seconds.
        goal: If not 0, the only question is whether this error can be reached.
        enough: An error at which tuning ends.
    """

    work: float
    deadline: float
    goal: float = 0.0
    enough: float = 0.0

    @property
    def is_cut_short(self) -> bool:
        return interrupted() or time.monotonic() > self.deadline

    @property
    def is_spent(self) -> bool:
        return self.work <= 0 or self.is_cut_short

    @contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Hold back all but this fraction of the work."""
        held = (1 - fraction) * max(self.work, 0.0)
        self.work -= held
        try:
            yield
        finally:
            self.work += held


class Score(NamedTuple):
    """A model's error, and the logarithm of the factor by which it misses its worst guard."""

    error: float = np.inf
    miss: float = 0.0

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Lower is better: stable before unstable, and then all guards kept before any missed."""
        with np.errstate(divide="ignore"):
            return bool(np.isinf(self.error)), self.miss > 0, np.log(self.error) + 20 * self.miss

    @property
    def promise(self) -> float:
        """Roughly the error once the guards are kept."""
        return float(self.error * np.exp(2 * min(self.miss, 100)))


@dataclass
class Run:
    """The descent from one start. `best` has the best `score` of the acceptable models."""

    problem: Problem
    best: Parameters
    dc: DcGain | None
    score: Score = field(default_factory=Score)
    first_missed: frozenset[int | None] = frozenset()
    _frequencies: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._point, self._tolerated, self._latest = self.best, np.inf, self.score
        self._poles = self.problem.poles(self.best)
        # The augmented Lagrangian's multipliers, which hold each aim below its limit.
        self._multipliers = np.zeros(len(self.problem.guards))
        if np.all(self._poles.real < 0):
            self._tolerated = max(_TOLERATED, self._violation(self._poles))
            self.score, peaks = self._scored(self.best, self._poles)
            self._latest, self.first_missed = self.score, peaks.missed
        self.promise = self.score.promise

    @property
    def error(self) -> float:
        return self.score.error

    @property
    def abscissa(self) -> float:
        return float(self._poles.real.max(initial=-np.inf))

    @property
    def step_work(self) -> float:
        return self.problem.step_work(self.best, len(self._grid()))

    @property
    def is_patient(self) -> bool:
        """Subsystems can trade dynamics along long, flat valleys. Small ones can follow those."""
        return len(self.best.members) > 1 and self.best.count <= FEW

    def stages(self, budget: Budget) -> float:
        """How many full ones the budget pays for."""
        return budget.work / (STEPS * self.step_work)

    def stage(self, power: float, budget: Budget) -> None:
        """Descend at this power, and then look for the peaks that the grid has missed."""
        steps = int(min(STEPS * (_PATIENT if self.is_patient else 1), budget.work / self.step_work))
        is_done = self.error <= budget.enough and not self.score.miss
        if steps < self.problem.setup_steps // 2 or budget.is_spent or is_done:
            return
        report(share=sum(p < power for p in POWERS) / len(POWERS), best=Best("error", self.error))
        with suppress(*_NUMERICAL):
            self._descend(power, steps, budget)
        report(best=Best("error", self.error))

    def repeat(self, power: float, budget: Budget, most: int, worthwhile: float) -> None:
        """Stages at this power, while each lowers the error to this share.

        At the last power, a descent that was still moving gets one more try and twice the stages,
        since a peak that it had hidden between the points is on the grid by then.
        """
        is_last, may_stall = power == POWERS[-1], power == POWERS[-1]
        for _ in range(most * (1 + is_last)):
            before, self._is_moving = self.promise, False
            self.stage(power, budget)
            if self.promise > worthwhile * before:
                if not (may_stall and self._is_moving):
                    return
                may_stall = False

    def restore(self, power: float, budget: Budget) -> None:
        """Further stages, until the model that the descent has reached keeps its guards."""
        for _ in range(_RESTORING_STAGES):
            before = self._latest
            if not before.miss or (not self.score.miss and self.error < 1.003 * before.error):
                return
            if before.promise < self.error / 2:  # too much to lose for want of work
                budget.work = max(budget.work, self.problem.setup_steps * self.step_work)
            self.stage(power, budget)
            if self._latest is before:
                return

    def finished(self) -> Parameters:
        """The best model in well-scaled states."""
        point = self.best
        with suppress(*_NUMERICAL):
            point = in_balance(*self.problem.plain(point, self._grid()), point, modal=False)
            if self.dc is not None:
                point = self.dc.matched(point, fully=True) or self.best
        return point

    def stabilized(self, budget: Budget) -> "Run":
        """A run from a nearby model whose poles lie further left, if possible far enough."""
        run = self
        for _ in range(4):
            if budget.is_spent or run.abscissa < -self.problem.limits.decay:
                break
            with suppress(*_NUMERICAL):
                moved = run._pushed_left(budget)
                if moved.abscissa < run.abscissa:
                    run = moved
                    continue
            break
        return run

    def _grid(self) -> Array:
        known = [self.problem.grid(self._poles), *self._frequencies[-3:]]
        return self.problem.within(np.concatenate(known))

    def _scored(self, point: Parameters, poles: Array) -> tuple[Score, Peaks]:
        peaks = self.problem.peaks(point, poles)
        self._frequencies.append(peaks.frequencies)
        miss = float(np.log(max(1.0, peaks.shares.max(initial=0.0) / _KEPT)))
        return Score(peaks.error, max(miss, instability(self.problem, point))), peaks

    def _violation(self, poles: Array) -> float:
        if not np.all(poles.real < 0):
            return np.inf
        return max(float(part.max(initial=0.0)) for part in self.problem.limits.excess(poles))

    def _descend(self, power: float, steps: int, budget: Budget) -> None:
        problem, weight = self.problem, _WEIGHTS[int(power)]
        dc = None if self.dc is None else self.dc.penalized(self._point)
        limits = np.array([each.limit for each in problem.guards], float)
        penalty = Penalty(weight, _AIM * limits * np.exp(-self._multipliers / weight))
        objective = Objective(
            problem, problem.samples(self._grid()), self._point, power, penalty, dc
        )
        tolerance = max(0.008 / power / (_FINER if self.is_patient else 1), 5e-5)
        size, is_rough = objective.basis.shape[1], not isinstance(objective.basis, np.ndarray)
        path = descend(objective, size, steps, tolerance, lambda _: budget.is_cut_short, is_rough)
        budget.work -= self.step_work * (len(path) + problem.setup_steps)
        self._is_moving = len(path) > steps
        # The poles of a large loop were not watched, so the path may have to be cut back.
        while len(path) > 1:
            poles = problem.poles(objective.start, objective.matrix(path[-1]))
            if self._violation(poles) <= self._tolerated + _TOLERATED:
                break
            del path[len(path) * 2 // 3 :]
        point: Parameters | None = objective.start.at(objective.matrix(path[-1]))
        if self.dc is not None and point is not None:
            point = self.dc.matched(point)
        if point is None or len(path) == 1:
            return
        poles = problem.poles(point)
        if not np.all(poles.real < 0):
            return
        score, peaks = self._scored(point, poles)
        if self._violation(poles) <= self._tolerated:
            self.promise = min(self.promise, score.promise)
            if score.rank < self.score.rank:
                self.best, self.score = point, score
        # Otherwise a peak hid between the points, which now has one. Nearing a guard may cost much.
        usual = max(self.promise, self._latest.promise * bool(self._latest.miss))
        if score.promise < 1.5 * usual or score.miss < self._latest.miss:
            self._point, self._poles, self._latest = point, poles, score
            excess = np.log(np.maximum(peaks.shares, 1e-3) / _AIM)
            shifts = self._multipliers / weight + np.minimum(excess, _LARGEST_SHIFT)
            self._multipliers = weight * np.clip(shifts, 0, 2 * _LARGEST_SHIFT)

    def _pushed_left(self, budget: Budget) -> "Run":
        """Minimize a soft maximum of the poles' real parts, each over the margin that it needs."""
        problem, limits = self.problem, self.problem.limits
        grid = problem.grid(self._poles[:0])
        start = in_balance(*problem.plain(self.best, grid), self.best, modal=False)
        found, sampled = problem.plain(start, grid)
        (left, right), gains = found.sides(sampled), found.gains(sampled)
        sizes = np.maximum(gains, np.median(gains)) * np.sqrt(len(left))
        (curvature := Curvature.of(start)).add(left / sizes[:, None, None], right)
        basis = curvature.basis()
        unit = max(abs(self.abscissa), limits.decay) / 4

        def soft_abscissa(step: Array) -> tuple[float, Array]:
            try:
                motion = PoleMotion.of(problem, start.moved(basis @ step), start.order)
                parts = motion.poles.real / unit
                shares = np.exp(parts - parts.max())
                gradient = motion.gradient(shares / shares.sum() / unit)[start.entries]
            except _NUMERICAL:
                return np.inf, step
            if np.abs(motion.poles).max() > max(limits.modulus, np.abs(self._poles).max()):
                return np.inf, step
            return float(parts.max() + np.log(shares.sum())), basis.T @ start.folded(gradient)

        def stop(value: float) -> bool:
            return value * unit < -limits.decay or budget.is_cut_short

        path = descend(soft_abscissa, basis.shape[1], 2 * STEPS, 1e-3, stop)
        budget.work -= self.step_work * len(path)
        point = start.at(start.moved(basis @ path[-1]))
        if self.dc is not None:
            point = self.dc.matched(point) or self.best
        return Run(problem, point, self.dc)
