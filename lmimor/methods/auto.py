"""The default method: several cheap starts, of which the best is refined and then proven."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.error_system import fits
from lmimor.errors import (
    CertificateError,
    InfeasibleError,
    InputError,
    ProblemTooLargeError,
    SolverError,
)
from lmimor.measures.band import Band
from lmimor.methods.balancing.balanced import BalancedAnalysis
from lmimor.methods.balancing.blockwise import SubsystemAnalysis
from lmimor.methods.balancing.frequency_limited import LimitedAnalysis
from lmimor.methods.method import Method
from lmimor.methods.sandberg.base import LmiAnalysis
from lmimor.methods.sandberg.extended import EXTENDED, analyze_with_lmis
from lmimor.methods.starts import ClassicalStarts
from lmimor.progress import stage
from lmimor.proving.provers import QUICK_PROOF_ORDER
from lmimor.reduction.analysis import Analysis, Builder
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.result import Caution, LmiSolve, Reduction
from lmimor.refinement.orders import RefinedAnalysis, Settings
from lmimor.resources import blas_threads

# Operations per solver iteration above which `auto` does not wait: about 85 states in one LMI.
MOST_WORK = 1.4e11
# The same for the quick pass, about 35 states, and the effort at which it runs.
_QUICK_WORK, _QUICK_EFFORT = 7e8, 0.25
# A call that names one of these is after the result of the LMIs.
_LMI_OPTIONS = (
    "objective",
    "basis",
    "rounds",
    "tie",
    "frequency",
    "pattern",
    "prereduce",
    "solver",
)
_FAILURES = (ProblemTooLargeError, InfeasibleError, SolverError, CertificateError)


class AllStarts(Analysis):
    """The models of several quick methods, of which refinement takes the best."""

    method = "auto"
    _only_starts = True

    def __init__(self, source: FactoredModel, **options: Any) -> None:
        super().__init__(source)
        self._options, self._classical = options, ClassicalStarts(source)

    def _values(self) -> Sequence[Array]:
        return [balancing.values for balancing in self._source.balancings]

    def _truncate(self, orders: Orders) -> Reduction:
        return self._starts(orders)[0]

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Reduction]:
        starts = self._classical.at(orders)
        solve = LmiSolve(partial(_extended, self._source, orders, MOST_WORK, self._options))
        effort = _QUICK_EFFORT * self._options.get("effort", 1.0)
        quick = self._options | {"basis": "subsystem", "rounds": 0, "effort": effort}
        if thorough:
            with suppress(*_FAILURES, InputError), stage("finding a start by LMIs"):
                starts.append(_extended(self._source, orders, _QUICK_WORK, quick))
                solve = LmiSolve(starts[-1])
        return [replace(start, _lmi=solve, **solve.record()) for start in starts]

    def _itself(self, note: str) -> Reduction:
        return analyze_with_lmis("extended", np.inf, self._source)._itself(note)


class BandStarts(LimitedAnalysis):
    """Starts for a band: from limited Gramians, and the ordinary ones, which are more often stable.

    With one limited Gramian and one ordinary one, a plain model stays stable.
    """

    _only_starts = True

    def __init__(self, source: FactoredModel, band: Band, build: Builder) -> None:
        self._ordinary = build(source)
        if not self._ordinary._only_starts:
            raise InputError(
                "A band needs refinement, which is not done with an option of the LMIs or for a "
                'model this large. Leave those options out, or use method="subsystem".'
            )
        super().__init__(source, band, "subsystem" if source.model.structured else "balanced")
        limited, ordinary = self.factors, source.factors
        halves = (replace(limited, Lq=ordinary.Lq), replace(limited, Lp=ordinary.Lp))
        self._sides = [self._both, *map(self.balanced_by, halves)]

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Reduction]:
        found = []
        for side in self._sides:
            for cut in (side._truncate, side.residualized):
                with suppress(InputError, np.linalg.LinAlgError):
                    found.append(replace(cut(orders), method=self.method))
        found += self._ordinary._starts(orders, thorough=False)
        return [self._in_band(replace(each, _lmi=None), self._band) for each in found]


class LmisFirst(Analysis):
    """The result of "extended" with its own proof, or that of `fallback` if the LMIs fail."""

    def __init__(
        self,
        source: FactoredModel,
        options: dict[str, Any],
        fallback: Callable[[FactoredModel, Exception], tuple[Analysis, str]],
        *notes: str,
    ) -> None:
        super().__init__(source)
        self._fallback, self._notes, self._failed = fallback, notes, False
        try:
            self._inner = analyze_with_lmis("extended", MOST_WORK, source, **options)
        except _FAILURES as error:
            self._inner, note = fallback(source, error)
            self._notes, self._failed = (note,), True
        self.method = self._inner.method

    def _values(self) -> Sequence[Array]:
        return self._inner._values()

    def _truncate(self, orders: Orders) -> Reduction:
        return self._serve(Request(orders))

    def _serve(self, request: Request) -> Reduction:
        try:
            result, notes = self._inner._serve(request), self._notes
        except _FAILURES as error:
            if self._failed:
                raise
            analysis, note = self._fallback(self._source, error)
            result, notes = analysis._serve(request), (note,)
        return replace(result, notes=(*notes, *result.notes))


def _analysis(source: FactoredModel, **options: Any) -> Analysis:
    model = source.model
    if any(options.get(name) is not None for name in _LMI_OPTIONS):
        return LmisFirst(source, options, _classical)
    signals = model.model.n_inputs + model.model.n_outputs
    provable = model.order <= QUICK_PROOF_ORDER and fits(model.order, signals)
    if provable and not _is_large_network(source, options):
        return AllStarts(source, **options)
    note = (
        f"With {model.order:,} states the model is too large for a quick dense proof, so it is not "
        "refined, and the bound is that of the LMIs."
    )
    return LmisFirst(source, options, _best_start if provable else _classical, note)


def _is_large_network(source: FactoredModel, options: dict[str, Any]) -> bool:
    """Whether the LMIs follow a sparse graph, and cost far less than any dense step."""
    with suppress(ProblemTooLargeError):
        analysis = analyze_with_lmis("extended", MOST_WORK, source, **options)
        return isinstance(analysis, LmiAnalysis) and analysis._planner.is_sketched
    return False


def _extended(
    source: FactoredModel, orders: Orders, most_work: float, options: dict[str, Any]
) -> Reduction:
    with blas_threads():
        return analyze_with_lmis("extended", most_work, source, **options)._serve(Request(orders))


def _best_start(source: FactoredModel, error: Exception) -> tuple[Analysis, str]:
    analysis = RefinedAnalysis(source, AllStarts(source), None, Settings(refine=False))
    return analysis, "The LMIs of this network failed, so a dense proof was used."


def _classical(source: FactoredModel, error: Exception) -> tuple[Analysis, str]:
    structured = len(source.model.blocks) > 1
    analysis = SubsystemAnalysis(source) if structured else BalancedAnalysis(source)
    cost = "gives no bound of its own" if structured else "has a looser bound"
    note = f"Used method={analysis.method!r}, which {cost}, in place of 'extended'. {error}"
    return analysis, Caution(note)


AUTO = Method(
    "auto",
    _analysis,
    keeps_structure=True,
    options_of=EXTENDED,
    weighted="cascade",
    limited=BandStarts,
)
