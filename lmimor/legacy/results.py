"""Results and analyses that earlier releases pickled, as today's."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any

from lmimor import pipeline
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.measures.error_norms import HINF, Band, Coprime, Norm, Relative, Weighted
from lmimor.methods import auto
from lmimor.methods.riccati.lqg import LoopAnalysis
from lmimor.methods.riccati.stochastic import StochasticAnalysis
from lmimor.preprocessing.cascade import CascadeStarts
from lmimor.preprocessing.route import Route
from lmimor.preprocessing.substitution import Substitution
from lmimor.preprocessing.unstable.mirror import MirrorAnalysis
from lmimor.proving.case import Case
from lmimor.reduction.candidate import Candidate, Measurement
from lmimor.reduction.orders import Request
from lmimor.reduction.result import History, Reduction
from lmimor.reduction.starts import Starts
from lmimor.refinement import options
from lmimor.refinement.orders import refine


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    """The state of a `Reduction` that had a private field for each detail."""
    state = {name: value for name, value in old.items() if name[0] != "_" or name == "_error"}
    certificate = old.get("certificate")
    details = (old.get(name) for name in ("_start", "_start_error", "_lmi"))
    return state | {
        "_history": History(old["_original_order"], *details),
        "_measurement": Measurement(old["_measure"], old.get("_error_system")),
        "_is_proven": isinstance(certificate, BoundedRealCertificate),
        "_claim": _claim(old),
        "_unproven": old.get("_unproven", False),
    }


def _claim(old: dict[str, Any]) -> Claim | None:
    certificate = old.get("certificate")
    return None if certificate is None else certificate.claim


class _Stored:
    """The attributes of an object whose class is gone."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


class Conclusion(_Stored):
    """What version 0.2.0 kept for proving a result's `start` when that is first read."""


class RefinedAnalysis(_Stored): ...


class Settings(_Stored): ...


class AllStarts(_Stored): ...


class BandStarts(_Stored): ...


class LmisFirst(_Stored): ...


_best_start = _classical = None


class Pipeline(pipeline.Pipeline):
    """What `analyze` returned, with the factorizations that it had."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        conclusion = state.get("_conclusion")
        if conclusion is None:  # it has been migrated, or only gave starts to another
            vars(self).update(state)
            return
        weighted = HINF if conclusion.weights is None else Weighted(conclusion.weights)
        norm = state["_band"] or weighted
        route = Route(state["_source"], state["_steps"], conclusion.notes)
        super().__init__(route, *_plan(state["_analysis"], norm), norm, conclusion.certify)


def _plan(old: Any, norm: Norm) -> tuple[Starts, options.Settings | None]:
    if isinstance(old, RefinedAnalysis):
        return _plan(old._inner, norm)[0], options.Settings(norm=norm, **vars(old._settings))
    if isinstance(old, AllStarts):
        return auto.default_starts(old._source, **old._options), None
    if isinstance(old, BandStarts):
        return auto.band_starts(old._source, old._band, auto.default_starts), None
    if isinstance(old, LmisFirst):
        starts, settings = _plan(old._inner, norm)
        starts.analysis._preface = old._notes
        return starts, settings
    if isinstance(old, Pipeline):
        return CascadeStarts(vars(old)["_steps"][0], _plan(vars(old)["_analysis"], norm)[0]), None
    if isinstance(old, MirrorAnalysis):
        plans = [_plan(side, norm) for side in old._inner]
        old._inner, old._best = (
            [starts for starts, _ in plans],
            partial(refine, settings=plans[0][1]),
        )
    elif "_band" in vars(old) or "_weights" in vars(old):
        old._norm = norm
    elif isinstance(old, LoopAnalysis | StochasticAnalysis):
        old._norm = (Coprime if isinstance(old, LoopAnalysis) else Relative)(
            vars(old).get("_norm_beta")
        )
    return Starts(old), None


def _finished(
    inner: Reduction,
    steps: Sequence[Substitution],
    requests: Sequence[Request],
    conclusion: Conclusion,
) -> Reduction:
    """That start, carried back and proven."""
    norm: Norm = HINF if conclusion.weights is None else Weighted(conclusion.weights)
    if inner.band is not None:
        norm = Band(*inner.band, inner.model.dt)
    shared = {each.name for each in fields(Candidate)} & {each.name for each in fields(inner)}
    candidate = Candidate(
        **{name: getattr(inner, name) for name in shared - {"norm"}},
        norm=norm if inner.norm == norm.key else HINF,
        original_order=inner._history.original_order,
        measurement=inner._measurement,
        is_measured=vars(inner)["_unproven"],
        lmi=inner._history.lmi,
    )
    request = requests[0] if requests else Request()
    return pipeline.concluded(
        Case.of(Route(conclusion.source, steps), candidate, request, conclusion.certify)
    )
