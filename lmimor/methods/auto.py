"""The default method: several cheap starts, of which the best is refined and then proven."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lmimor import limits, options as table
from lmimor.certificates.error_system import fits
from lmimor.deadline import has_time_for, seconds_left
from lmimor.errors import InputError
from lmimor.legacy import removed
from lmimor.measures.error_norms import Band
from lmimor.measures.network import is_large_network
from lmimor.methods.balancing.balanced import BalancedAnalysis
from lmimor.methods.balancing.blockwise import SubsystemAnalysis
from lmimor.methods.balancing.frequency_limited import LimitedAnalysis, limited_seconds
from lmimor.methods.method import Method
from lmimor.methods.sandberg.base import LmiAnalysis
from lmimor.methods.sandberg.extended import EXTENDED, analyze_with_lmis
from lmimor.methods.sketched import SketchedNetwork
from lmimor.methods.starts import ClassicalStarts
from lmimor.pipeline import FAILURES
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate, Caution, LmiSolve
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.starts import Builder, Starts
from lmimor.resources import blas_threads

# The effort of the quick start by LMIs.
_QUICK_EFFORT = 0.25
# Times the cube of the order, what that start may take where its error is near rounding.
_LMI_START_SECONDS = 1e-7
# And what a reduction in a band takes besides its limited Gramians.
_BAND_SECONDS = 1e-8


class _OrdinaryGramians(SubsystemAnalysis):
    """The values that the default shows, and shares a total order by."""

    method = "auto"

    def _itself(self, note: str) -> Candidate:
        return analyze_with_lmis("extended", np.inf, self._source)._itself(note)


def default_starts(source: FactoredModel, **options: Any) -> Starts:
    """The models of several quick methods, of which refinement takes the best."""
    several = partial(_several, source, ClassicalStarts(source), options)
    return Starts(_OrdinaryGramians(source), several, is_choice=True)


def _several(
    source: FactoredModel,
    classical: ClassicalStarts,
    options: dict[str, Any],
    orders: Orders,
    thorough: bool,
) -> list[Candidate]:
    starts = classical.at(orders)
    solve = LmiSolve(partial(_extended, source, orders, limits.LMI_WORK, options))
    effort = _QUICK_EFFORT * options.get("effort", 1.0)
    quick = options | {"basis": "subsystem", "rounds": 0, "effort": effort}
    if thorough and _suits_quick_lmis(source):
        if (left := seconds_left()) < np.inf:
            quick["time_limit"] = left / 2
        with suppress(*FAILURES, InputError), stage("finding a start by LMIs"):
            starts.append(_extended(source, orders, limits.QUICK_LMI_WORK, quick))
            solve = LmiSolve(starts[-1])
    return [replace(start, lmi=solve, **solve.record()) for start in starts]


def _suits_quick_lmis(source: FactoredModel) -> bool:
    """Whether the start by LMIs is worth its time, of which most goes to a large model's norm."""
    model = source.model
    if seconds_left() <= 0 or not has_time_for(_LMI_START_SECONDS * model.order**3):
        return False
    if is_large_network(model.model):  # it seldom wins there, and takes as long as the tuning
        return False
    return model.structured or model.order <= limits.LMI_START


def _extended(
    source: FactoredModel, orders: Orders, most_work: float, options: dict[str, Any]
) -> Candidate:
    with blas_threads():
        return analyze_with_lmis("extended", most_work, source, **options)._serve(Request(orders))


def band_starts(source: FactoredModel, band: Band, build: Builder) -> Starts:
    """Starts from limited Gramians, and from the ordinary ones, which are more often stable.

    With one limited Gramian and one ordinary one, a plain model stays stable. A time limit may
    leave only the ordinary ones.
    """
    ordinary = Starts.of(build(source))
    if not ordinary.is_choice:
        raise InputError(
            "A band needs refinement, which is not done with an option of the LMIs or for a "
            'model this large. Leave those options out, or use method="subsystem".'
        )
    source, order = ordinary.source, source.model.order
    if source.is_sketched or not has_time_for(
        limited_seconds(source.form, band) + _BAND_SECONDS * order**3
    ):
        several = partial(_in_band, "", [], ordinary)
        return Starts(ordinary.analysis, several, is_choice=True)
    limited = LimitedAnalysis(source, band, "subsystem" if source.model.structured else "balanced")
    both, whole = limited.factors, source.factors
    factors = (both, replace(both, Lq=whole.Lq), replace(both, Lp=whole.Lp))
    several = partial(_in_band, limited.method, list(map(limited.balanced_by, factors)), ordinary)
    return Starts(limited, several, is_choice=True)


def _in_band(
    method: str, sides: Sequence[SubsystemAnalysis], ordinary: Starts, orders: Orders, _: bool
) -> list[Candidate]:
    found: list[Candidate] = []
    for side in sides:
        for cut in (side._truncate, side.residualized):
            if found and not has_time_for(_BAND_SECONDS * ordinary.source.model.order**3):
                break
            with suppress(InputError, np.linalg.LinAlgError):
                found.append(replace(cut(orders), method=method))
    return found + [replace(each, lmi=None) for each in ordinary.at(orders, thorough=False)]


def _sketched_starts(source: FactoredModel, **options: Any) -> Starts:
    return default_starts(SketchedNetwork.of(source), **options)


def _build(source: FactoredModel, certify: bool | None = None, **options: Any) -> Analysis | Starts:
    asked = _asked_of_lmis(options)
    if not asked and _is_provable(source):
        return default_starts(source, **options)
    if not asked and certify is False and SketchedNetwork.suits(source.model):
        return _sketched_starts(source, **options)
    analysis = analyze_with_lmis("extended", limits.LMI_WORK, source, **options)
    if not asked:
        if isinstance(analysis, LmiAnalysis):  # whatever followed a failure would take longer
            analysis._planner.be_patient()
        analysis._preface = (
            f"With {source.model.order:,} states the model is too large for a quick dense proof, "
            "so it is not refined, and the bound is that of the LMIs."
            + " certify=False tunes it, for an estimate."
            * SketchedNetwork.suits(source.model),
        )
    return analysis


def _fallback(
    source: FactoredModel, options: Mapping[str, Any], failure: Exception
) -> tuple[Builder, str]:
    """What follows the LMIs: the default's own result, or for a large model a classical one."""
    asked = _asked_of_lmis(options)
    if not asked and _is_provable(source):
        raise failure  # it was not the LMIs that failed
    if _is_provable(source) or SketchedNetwork.suits(source.model):
        starts = default_starts if _is_provable(source) else _sketched_starts
        build = partial(starts, **{n: options[n] for n in options if n not in asked})
        if asked:
            return build, Caution(f"Used the default method in place of 'extended'. {failure}")
        return build, "The LMIs, which alone prove a network of this size, do not serve this one."
    structured = len(source.model.blocks) > 1
    name = "subsystem" if structured else "balanced"
    cost = "gives no bound of its own" if structured else "has a looser bound"
    note = f"Used method={name!r}, which {cost}, in place of 'extended'. {failure}"
    return SubsystemAnalysis if structured else BalancedAnalysis, Caution(note)


def _asked_of_lmis(options: Mapping[str, Any]) -> list[str]:
    """The options by which a call asks for the result of the LMIs."""
    named = [name for name in table.names(table.LMI) if name in options]
    return [name for name in named if not table.is_default(name, options[name])]


def _may_project(options: Mapping[str, Any]) -> bool:
    return not _asked_of_lmis(options)


def _is_provable(source: FactoredModel) -> bool:
    model = source.model
    signals = model.model.n_inputs + model.model.n_outputs
    return model.order <= limits.QUICK_PROOF and fits(model.order, signals)


AUTO = Method(
    "auto",
    _build,
    keeps_structure=True,
    options_of=EXTENDED,
    weighted="cascade",
    limited=band_starts,
    fallback=_fallback,
    may_project=_may_project,
    sees=("certify",),
)

__getattr__ = removed("AllStarts", "BandStarts", "LmisFirst", "_best_start", "_classical")
