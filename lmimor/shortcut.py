"""The default's way around dense work on a sparse model that is not yet large.

Dense Gramians, starts and proofs cost the cube of the order, and a low-rank projection little more
than its own size. The projection is only tried: what it gives must be proven, and as closely as
the dense route would prove it, or that route takes over.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor import limits
from lmimor.arrays import Matrix, is_sparse
from lmimor.errors import CertificateError, InputError, SolverError
from lmimor.measures.error_norms import Band, Norm
from lmimor.pipeline import Pipeline
from lmimor.preprocessing.low_rank import GramianProjection
from lmimor.preprocessing.route import Route
from lmimor.proving.case import Case
from lmimor.proving.provers import prove
from lmimor.proving.sparse.proof import SparseProver
from lmimor.reduction.candidate import SAMPLING_NOTE, Candidate, Measurement
from lmimor.reduction.evidence import Evidence
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.reduction.result import Reduction
from lmimor.systems.operators import is_invertible
from lmimor.systems.system import System

# Beyond these entries in a row, or this share of it, sparse factors are hardly sparse.
_ROW_ENTRIES, _ROW_SHARE = 40, 0.1
# The projection may lose this share of the gain.
_ACCURATE = 1e-9
# A proof is close within this factor of the expected bound, or below this share of the gain.
_CLOSE, _NEAR_ROUNDING = 1.03, 1e-9


def projected_route(source: FactoredModel, norm: Norm) -> Route | None:
    """The way through a low-rank projection, if that is likely to be quicker and is accurate."""
    G = source.model.model
    if source.gramians != "auto" or source.is_low_rank or source.model.structured:
        return None
    assert isinstance(G, System)
    least = max(limits.PROJECTED_ORDER, limits.PROJECTED_PER_SIGNAL * sum(G.D.shape))
    if G.order <= least or not G.D.size or not _is_mostly_zero(G.A):
        return None
    if G.E is not None and not (_is_mostly_zero(G.E) and is_invertible(G.E)):
        return None
    given = FactoredModel(source.model, "adi", source.if_unstable)
    try:
        with np.errstate(all="ignore"):
            step = GramianProjection(given, norm)
    except (InputError, SolverError, np.linalg.LinAlgError):
        return None
    is_accurate = step.distance < _ACCURATE * step.substitute.known_gain * norm.gain
    return Route(given, [step]) if is_accurate else None


def _is_mostly_zero(matrix: Matrix) -> bool:
    entries = matrix.count_nonzero() if is_sparse(matrix) else np.count_nonzero(matrix)
    return bool(entries <= matrix.shape[0] * min(_ROW_ENTRIES, _ROW_SHARE * matrix.shape[0]))


class Shortcut(Pipeline):
    """A pipeline on a projection. It leaves to its fallback what it cannot prove closely."""

    def _concluded(self, case: Case) -> tuple[Case, Evidence]:
        if case.candidate.model is case.claim.original.model or case.candidate.bound is None:
            raise CertificateError("The projection has no model for this request.")
        gain = self._route.end.known_gain
        case, evidence = _proven(case, gain, self._residuals)
        if case.certify is not False and not _is_close(case, evidence, gain):
            raise CertificateError("The projection's model has no close proof.")
        return case, evidence

    def _start(self, best: Candidate, request: Request) -> Callable[[], Reduction] | None:
        if best.start is None:
            return None
        case = Case.of(self._route, best.start, request, self._certify and None)
        return partial(_proven_start, case, self._route.end.known_gain)


class Detour:
    """The fallback of a `Shortcut`: the dense route, which is set up once, when first needed."""

    def __init__(self, build: Callable[[], Pipeline]) -> None:
        self._build = build
        self._pipeline: Pipeline | None = None

    def __call__(self, _: Exception) -> Pipeline:
        self._pipeline = self._pipeline or self._build()
        return self._pipeline


def _proven_start(case: Case, gain: float) -> Reduction:
    case, evidence = _proven(case, gain, SparseProver())
    return Reduction._of(case.candidate, case.users_claim, evidence)


def _proven(case: Case, gain: float, residuals: SparseProver) -> tuple[Case, Evidence]:
    """By residuals if they prove the bound closely, and otherwise by the dense proof."""
    candidate = case.candidate
    exact = Measurement.between(case.claim.original.model, candidate.model, candidate.norm)
    if case.order <= limits.LARGE_ORDER:
        sampled = exact._replace(error=candidate.measurement.error, is_affordable=True)
        case = replace(case, candidate=replace(candidate, measurement=sampled))
    asked = case.certify if isinstance(candidate.norm, Band) else case.certify and None
    evidence = prove(replace(case, certify=asked), None, residuals)
    is_final = case.certify is False or isinstance(candidate.norm, Band)
    if is_final or case.order > limits.QUICK_PROOF or _is_close(case, evidence, gain):
        return case, evidence
    # Beside a dense proof, the exact error costs little.
    notes = (
        n.replace(f" {SAMPLING_NOTE}", "") if SAMPLING_NOTE in n else n for n in candidate.notes
    )
    candidate = replace(candidate, sampled=False, measurement=exact, notes=tuple(notes))
    case = replace(case, candidate=candidate, certify=True)
    return case, prove(case)


def _is_close(case: Case, evidence: Evidence, gain: float) -> bool:
    """A band has no proof on either route, so there the projection need only be accurate."""
    expected, norm = case.candidate.bound or 0.0, case.candidate.norm
    if isinstance(norm, Band):
        return expected <= _CLOSE * (case.inner.bound or 0.0)
    level = max(_CLOSE * expected, _NEAR_ROUNDING * gain * norm.gain)
    return evidence.level == "proof" and evidence.bound is not None and evidence.bound <= level
