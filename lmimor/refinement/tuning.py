"""Lowering the peak of one loop's error, in stages of a rising power."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from lmimor.arrays import Array
from lmimor.progress import Best, interrupted, report
from lmimor.refinement.descent import descend
from lmimor.refinement.loop_error import ErrorMap
from lmimor.refinement.objective import (
    WATCHED_ORDER,
    Objective,
    PoleMotion,
    gram,
    in_balance,
    whitening,
)
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.preserve import DcGain
from lmimor.refinement.samples import Evaluation

POWERS = (8, 32, 128, 512, 2048)
STEPS = 40
MOST_RUNS = 5
# One run is enough within this factor of the lower bound, or with so few unknowns.
_NEARLY_BEST, _FEW = 1.3, 50
# A model is kept if its poles miss their limits by no more than the logarithm of this factor.
_TOLERATED = np.log(2.0)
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


@dataclass
class Run:
    """The descent from one start. `best` has the least peak `error` of the acceptable models."""

    loop_error: ErrorMap
    best: Parameters
    dc: DcGain | None
    error: float = np.inf
    _frequencies: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._point, self._tolerated = self.best, np.inf
        self._poles = self.loop_error.poles(self.best.matrix, self.best.order)
        if np.all(self._poles.real < 0):
            self._tolerated = max(_TOLERATED, self._violation(self._poles))
            self.error, peaks = self.loop_error.peaks(self.best, self._poles)
            self._frequencies.append(peaks)

    @property
    def abscissa(self) -> float:
        return float(self._poles.real.max(initial=-np.inf))

    @property
    def step_work(self) -> float:
        sizes = [(part.order, *part.D.shape) for part in self.best.parts.values()]
        closed = self.loop_error.fixed_order + self.best.order
        return step_work(sizes, closed, self.loop_error.signals, len(self._grid()))

    def stage(self, power: float, budget: Budget) -> None:
        """Descend at this power, and then look for the peaks that the grid has missed."""
        steps = int(min(STEPS, budget.work / self.step_work))
        if steps < 2 or budget.is_spent or self.error <= budget.enough:
            return
        report(share=sum(p < power for p in POWERS) / len(POWERS), best=Best("error", self.error))
        with suppress(*_NUMERICAL):
            self._descend(power, steps, budget)
        report(best=Best("error", self.error))

    def finished(self) -> Parameters:
        """The best model in well-scaled states."""
        with suppress(*_NUMERICAL):
            samples = self.loop_error.samples(self._grid(), weighted=False)
            return in_balance(samples, self.best, modal=False)
        return self.best

    def stabilized(self, budget: Budget) -> "Run":
        """A run from a nearby model whose poles lie further left, if possible far enough."""
        run = self
        for _ in range(4):
            if budget.is_spent or run.abscissa < -self.loop_error.limits.decay:
                break
            with suppress(*_NUMERICAL):
                moved = run._pushed_left(budget)
                if moved.abscissa < run.abscissa:
                    run = moved
                    continue
            break
        return run

    def _grid(self) -> Array:
        return np.unique(
            np.concatenate([self.loop_error.grid(self._poles), *self._frequencies[-3:]])
        )

    def _violation(self, poles: Array) -> float:
        if not np.all(poles.real < 0):
            return np.inf
        return max(float(part.max(initial=0.0)) for part in self.loop_error.limits.excess(poles))

    def _descend(self, power: float, steps: int, budget: Budget) -> None:
        loop_error, order = self.loop_error, self._point.order
        dc = None if self.dc is None else self.dc.penalized(self._point)
        objective = Objective(loop_error, loop_error.samples(self._grid()), self._point, power, dc)
        tolerance = max(0.008 / power, 5e-5)
        path = descend(
            objective, objective.basis.shape[1], steps, tolerance, lambda _: budget.is_cut_short
        )
        budget.work -= self.step_work * (len(path) + 5)
        # The poles of a large loop were not watched, so the path may have to be cut back.
        while len(path) > 1:
            poles = loop_error.poles(objective.matrix(path[-1]), order)
            if self._violation(poles) <= self._tolerated + _TOLERATED:
                break
            del path[len(path) * 2 // 3 :]
        point: Parameters | None = objective.start.at(objective.matrix(path[-1]))
        if self.dc is not None and point is not None:
            point = self.dc.matched(point)
        if point is None or len(path) == 1:
            return
        poles = loop_error.poles(point.matrix, order)
        if not np.all(poles.real < 0):
            return
        error, peaks = loop_error.peaks(point, poles)
        self._frequencies.append(peaks)
        if error < self.error and self._violation(poles) <= self._tolerated:
            self.best, self.error = point, error
        if error < 1.5 * self.error:  # otherwise a peak hid between the points, which now has one
            self._point, self._poles = point, poles

    def _pushed_left(self, budget: Budget) -> "Run":
        """Minimize a soft maximum of the poles' real parts, each over the margin that it needs."""
        loop_error, limits = self.loop_error, self.loop_error.limits
        samples = loop_error.samples(loop_error.grid(self._poles[:0]))
        start = in_balance(samples, self.best, modal=False)
        found = Evaluation(samples, start.matrix, start.order)
        left, right = found.sides(np.arange(len(samples.points)))
        sizes = np.maximum(found.gains, np.median(found.gains)) * np.sqrt(len(left))
        basis = whitening(gram(left / sizes[:, None, None], right, start.entries))
        unit = max(abs(self.abscissa), limits.decay) / 4

        def soft_abscissa(step: Array) -> tuple[float, Array]:
            try:
                motion = PoleMotion(loop_error, start.moved(basis @ step), start.order)
                parts = motion.poles.real / unit
                shares = np.exp(parts - parts.max())
                gradient = motion.gradient(shares / shares.sum() / unit)[start.entries]
            except _NUMERICAL:
                return np.inf, step
            if np.abs(motion.poles).max() > max(limits.modulus, np.abs(self._poles).max()):
                return np.inf, step
            return float(parts.max() + np.log(shares.sum())), basis.T @ gradient

        def stop(value: float) -> bool:
            return value * unit < -limits.decay or budget.is_cut_short

        path = descend(soft_abscissa, basis.shape[1], 2 * STEPS, 1e-3, stop)
        budget.work -= self.step_work * len(path)
        point = start.at(start.moved(basis @ path[-1]))
        if self.dc is not None:
            point = self.dc.matched(point) or self.best
        return Run(loop_error, point, self.dc)


def step_work(tuned: Sequence[tuple[int, ...]], order: int, signals: int, points: int) -> float:
    """Roughly the seconds of one step, with its share of a stage's setup, fitted to measurements.

    `tuned` has the states, outputs and inputs of each tuned subsystem. `order` and `signals` count
    the closed loop's states, and its inputs and outputs.
    """
    states, ports = sum(n for n, _, _ in tuned), sum(p + m for _, p, m in tuned) / 2
    entries = sum(min(n * n, 3 * n + 108) + n * (p + m) + p * m for n, p, m in tuned)
    width = max(ports, signals / 2)
    point = (
        1e-6
        + 5e-7 * width**2
        + 1e-9 * width * (states + width) ** 2
        + 4e-12 * min(width**2 + 2, 100) * entries**2
    )
    return (
        5e-4
        + points * point
        + 5e-12 * entries**3
        + 5e-7 * (min(order, WATCHED_ORDER) ** 2 + states**2)
        + 3e-10 * order**3
    )


def race(runs: Sequence[Run], budget: Budget, powers: Sequence[float]) -> Run:
    """The best of these stable runs. The weaker ones drop out as the power rises."""
    runs = sorted(runs, key=lambda run: run.error)
    # Several starts only if the best could still go all the way.
    affordable = int((budget.work / (STEPS * runs[0].step_work) - len(powers)) / 1.5)
    runs = runs[: max(1, min(affordable, MOST_RUNS if powers is POWERS else 2))]
    for index, power in enumerate(powers):
        # At first a stage that gains much is repeated, and at last one that gains anything.
        worthwhile = 0.9 if index < 2 else 0.97 if power < POWERS[-1] else 0.998
        for run in runs:
            # Later stages and other runs must have their turn.
            with budget.share((1 if power == powers[-1] else 0.45) / len(runs)):
                for _ in range(3 if len(runs) > 1 and not index else 6):
                    before = run.error
                    run.stage(power, budget)
                    if run.error > worthwhile * before:
                        break
        runs = sorted(runs, key=lambda run: run.error)
        leader = runs[0]
        rivals = [
            run
            for run in runs[1 : 2 - index]
            if 1.01 * leader.error < run.error < 1.5 * leader.error
        ]
        # With many unknowns, runs that look alike for long can still end in different valleys.
        promising = (
            leader.error > _NEARLY_BEST * budget.enough and len(leader.best.entries[0]) > _FEW
        )
        if (
            promising
            and budget.work > 6 * len(powers) * STEPS * leader.step_work
            and not budget.goal
        ):
            rivals = [run for run in runs[1:4] if run.error < 1.15 * leader.error] or rivals
        runs = [leader, *rivals]
        if index and runs[0].error > 1.5 * budget.goal > 0:  # higher powers gain less than that
            break
    return runs[0]
