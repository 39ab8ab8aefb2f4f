"""The search for the Gramians with the least bound at one order."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmimor.errors import CertificateError, InfeasibleError, LmimorError, SolverError
from lmimor.lmi.structure import MANY_BLOCKS
from lmimor.methods.sandberg.bilinear_frequency import best_frequency
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.trace import least_trace
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.progress import Best, stage
from lmimor.reduction.candidate import Round
from lmimor.reduction.orders import Orders
from lmimor.systems.balancing import merge_close, twice_the_tail
from lmimor.systems.realization import Basis

_TOLERANCE = 1e-4
# The weight of a kept state beside a discarded one, while reweighting and while tying.
_REWEIGHTED_KEPT, _TIED_KEPT = 1e-3, 1e-5
# Ordinary values further apart than this are taken to stay distinct under the trace objective.
_DISTINCT = 1e-5
# A step that gains less than this share of the bound is not repeated.
_WORTHWHILE = 0.005
# At effort 1, at most this many frequencies are tried.
_FREQUENCIES, _NETWORK_FREQUENCIES = 8, 3
# Operations per iteration from which the whole search takes minutes on a network with a full P.
_BRIEF_WORK = 1e10


@dataclass(frozen=True)
class Steps:
    """Which steps of the search run; see `lmimor.methods.extended`."""

    basis: str | list[Basis] = "auto"
    rounds: int = 2
    tie: bool = True
    may_shorten: bool = False

    def starts_from(self, *names: str) -> bool:
        return isinstance(self.basis, str) and self.basis in names


class Search:
    """Runs the steps for one order, and keeps the best proof that any of them gives."""

    def __init__(self, planner: Planner, space: Workspace, orders: Orders, steps: Steps) -> None:
        self._planner, self._start, self._steps = planner, space, steps
        self.orders = orders
        self.best: Workspace | None = None
        self.rounds: list[Round] = []
        self.failure: LmimorError | None = None
        self.is_cut_short = False
        self._trace_notes: tuple[str, ...] = ()
        self._least = np.inf
        self._is_brief = (
            steps.may_shorten
            and space.links is None
            and len(space.blocks) >= MANY_BLOCKS
            and space.structure().size().work("native") > _BRIEF_WORK
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided on the way to `best`."""
        winner = min(self.rounds, key=lambda step: step.bound or np.inf, default=None)
        from_trace = winner is not None and winner.step == "least trace"
        return self._trace_notes if from_trace or self._steps.starts_from("trace") else ()

    def run(self) -> None:
        steps, start = self._steps, self._start
        if steps.starts_from("trace"):
            traced = self._attempt("least trace", start, self._least_trace)
            if traced is not None:
                self._refine(traced)
        elif self._is_brief:
            try:
                start.require_feasible()
            except InfeasibleError as error:
                self.failure = error
                return
            self._refine(start)
            if self.best is None:
                self._attempt("least trace", start, self._least_trace)
        elif steps.starts_from("auto") and len(start.blocks) > 1 and start.links is None:
            # Whether such blocks have any Gramians is the paper's test, and decides.
            self._attempt("least trace", start, self._least_trace)
            if not isinstance(self.failure, InfeasibleError):
                self._refine(start)
        else:
            self._refine(start)
            if steps.starts_from("auto") and self._trace_could_win():
                self._attempt("least trace", start, self._least_trace)

    def _trace_could_win(self) -> bool:
        """R ≥ P/2, and P exceeds the ordinary Gramian, so no value is below half of that one's."""
        space = self._start
        discarded = space.values[~space.statement.model.kept(self.orders)]
        return self._least > twice_the_tail(merge_close(discarded, _DISTINCT)) / 2

    def _refine(self, space: Workspace) -> None:
        steps, space = self._steps, space.with_tolerance(_TOLERANCE)
        if steps.tie:
            space = self._tie_at_best_frequency(space)
        for _ in range(min(steps.rounds, 1) if self._is_brief else steps.rounds):
            before = self._least
            reweighted = self._attempt("reweighted trace", space, self._reweigh)
            if reweighted is None:
                break
            space = reweighted
            if steps.tie:
                self._attempt("repeated value", space, self._tie)
            if self._least > before * (1 - _WORTHWHILE / self._planner.options.effort):
                break

    def _attempt(
        self, name: str, space: Workspace, step: Callable[[Workspace], Workspace]
    ) -> Workspace | None:
        if self.rounds and time.monotonic() > space.settings.deadline:
            self.is_cut_short = True
            return None
        frequency = space.statement.matching_point
        try:
            doing = f"tightening the bound, round {len(self.rounds) + 1}"
            with stage(doing, best=Best("bound", self._least)):
                found = step(space)
        except (InfeasibleError, SolverError, CertificateError) as error:
            self.is_cut_short = any(last.status == "time limit" for last in space.log[-1:])
            if not (self.is_cut_short and isinstance(self.failure, InfeasibleError)):
                self.failure = error  # a refutation says more than the clock
            self.rounds.append(Round(name, None, frequency))
            return None
        assert found.proof is not None
        bound = found.proof.bound(self.orders)
        self.rounds.append(Round(name, bound, frequency))
        if bound < self._least:
            self.best, self._least = found, bound
        return found

    def _least_trace(self, space: Workspace) -> Workspace:
        is_feasible = self.best is not None
        traced, self._trace_notes = least_trace(self._planner, space, is_feasible=is_feasible)
        return traced

    def _reweigh(self, space: Workspace) -> Workspace:
        kept = space.statement.model.kept(self.orders)
        level = space.values[~kept].max()
        weight = np.where(kept, _REWEIGHTED_KEPT, 1.0) / np.maximum(space.values, level)
        return space.minimize([space.diagonal(weight)] * 2, level)

    def _tie(self, space: Workspace) -> Workspace:
        return space.tie(self.orders, _TIED_KEPT)

    def _tie_at_best_frequency(self, space: Workspace) -> Workspace:
        options = self._planner.options
        if space.statement.matching_point is None or options.frequency is not None:
            self._attempt("repeated value", space, self._tie)
            return space

        def bound_at(frequency: float) -> float:
            found = self._attempt("repeated value", space.at_frequency(frequency), self._tie)
            return np.inf if found is None else self.rounds[-1].bound or 0.0

        budget = int(options.effort * (_NETWORK_FREQUENCIES if space.links else _FREQUENCIES))
        budget = 1 if self._is_brief else budget
        return space.at_frequency(best_frequency(bound_at, space, self.orders, budget))
