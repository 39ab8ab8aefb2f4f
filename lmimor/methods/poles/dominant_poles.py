"""Modal truncation to the poles that matter most between the inputs and the outputs."""

from functools import partial
from typing import Any, Unpack

import numpy as np

from lmimor.arrays import block_diagonal
from lmimor.equations.sparse.dominant_poles import DominantPoleSearch, Mode
from lmimor.errors import SolverError
from lmimor.methods.method import Method
from lmimor.methods.poles.base import PoleSearchAnalysis
from lmimor.methods.poles.modal import ModalAnalysis
from lmimor.options import CommonOptions
from lmimor.progress import report, stage
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.system import System

# The search ends after this many poles in a row that are too weak for the order asked for.
_PATIENCE = 5


def dominant_poles(
    model: Any, order: Order = None, *, tol: Tolerance = None, **common: Unpack[CommonOptions]
) -> Reduction:
    """Keep the terms R / (s - λ) of G with the largest ‖R‖ / d that a Newton search finds.

    d is the pole's distance from the stability boundary, and `values` holds ‖R‖ / d. Only sparse
    solves with sE - A are needed. The search may miss a dominant pole, and an unstable one. The
    unstable poles that it finds are kept, and a conjugate pair is never parted.

    Assumes: a regular pencil whose dominant poles are not defective. E may be singular.
    Bound: none. `tol` goes by the measured error.
    Reference: the dominant pole algorithm, here with deflation and subspace acceleration.
    """
    return DOMINANT_POLES.reduce(model, order, tol, common)


class DominantPoleAnalysis(PoleSearchAnalysis):
    method = "dominant-poles"

    def __init__(self, source: FactoredModel) -> None:
        super().__init__(source, partial(ModalAnalysis, ranking="dominance"))
        pencil, B, C, _, dt = self._operators
        self._finder = DominantPoleSearch(pencil, B, C, bool(dt), self._singular)
        self._found: list[Mode] = []

    def _search(self, order: int) -> tuple[System, tuple[str, ...]]:
        """The same poles for an order, whichever orders were asked for before."""
        modes: list[Mode] = []
        weak = 0
        with stage("finding the dominant poles"):
            while weak < _PATIENCE and (mode := self._mode(len(modes))) is not None:
                ahead = sum(len(each.A) for each in modes if each.dominance >= mode.dominance)
                weak = weak + 1 if ahead >= order else 0
                modes.append(mode)
                report(f"{len(modes)} found")
        notes: tuple[str, ...] = ()
        if weak < _PATIENCE and self._finder.stalled:
            why = "are defective, or too sensitive to rounding"
            remedy = 'Use method="balanced", "krylov" or "irka".'
            if not modes:
                raise SolverError(f"No pole was resolved: the dominant ones {why}. {remedy}")
            notes = (f"The search stalled: the poles that remain {why}. {remedy}",)
        A = block_diagonal([np.zeros((0, 0)), *(mode.A for mode in modes)])
        B = np.vstack([self._system.B[:0], *(mode.B for mode in modes)])
        C = np.hstack([self._system.C[:, :0], *(mode.C for mode in modes)])
        return self._modes(A, B, C), notes

    def _mode(self, index: int) -> Mode | None:
        if index == len(self._found) and (mode := self._finder.next_mode()) is not None:
            self._found.append(mode)
        return self._found[index] if index < len(self._found) else None


DOMINANT_POLES = Method(
    "dominant-poles", DominantPoleAnalysis, absolute=False, takes_singular_E=True
)
