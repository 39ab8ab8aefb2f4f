"""The default method: extended balanced truncation, and a classical method where that fails."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lmimor.arrays import Array
from lmimor.errors import (
    CertificateError,
    InfeasibleError,
    ProblemTooLargeError,
    SolverError,
    warn,
)
from lmimor.methods.balancing.balanced import BalancedAnalysis
from lmimor.methods.balancing.subsystem import SubsystemAnalysis
from lmimor.methods.lmi.extended import EXTENDED, analyze_with_lmis
from lmimor.methods.method import Method
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.result import Reduction
from lmimor.reduction.source import Source

# Operations per solver iteration above which `auto` does not wait: about 85 states in one LMI.
MOST_WORK = 1.4e11
_FAILURES = (ProblemTooLargeError, InfeasibleError, SolverError, CertificateError)


class AutoAnalysis(Analysis):
    def __init__(self, source: Source, **options: Any) -> None:
        super().__init__(source)
        self._notes: tuple[str, ...] = ()
        try:
            self._inner = analyze_with_lmis("extended", MOST_WORK, source, **options)
        except _FAILURES as error:
            self._inner, note = self._fall_back(error)
            self._notes = (note,)
        self.method = self._inner.method

    def _values(self) -> Sequence[Array]:
        return self._inner._values()

    def _truncate(self, orders: Orders) -> Reduction:
        return self._serve(Request(orders))

    def _serve(self, request: Request) -> Reduction:
        try:
            result, notes = self._inner._serve(request), self._notes
        except _FAILURES as error:
            if self._notes:
                raise
            fallback, note = self._fall_back(error)
            result, notes = fallback._serve(request), (note,)
        return replace(result, notes=(*notes, *result.notes))

    def _fall_back(self, error: Exception) -> tuple[Analysis, str]:
        source = self._source
        structured = len(source.model.blocks) > 1
        analysis = SubsystemAnalysis(source) if structured else BalancedAnalysis(source)
        cost = "gives no bound" if structured else "has a looser bound"
        note = f"Used method={analysis.method!r}, which {cost}, in place of 'extended'. {error}"
        warn(note)
        return analysis, note


AUTO = Method("auto", AutoAnalysis, keeps_structure=True, options_of=EXTENDED, weighted="cascade")
