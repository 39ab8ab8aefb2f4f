"""What `lmimor info` finds out about a model: stability, norms, and orders worth trying."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.errors import LmimorError, UnstableError
from lmimor.measures.accurate_schur import accurate_form
from lmimor.measures.low_rank import LowRankModel, dense_is_affordable, suits_low_rank
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.level_sets import local_peak, peak_gain
from lmimor.models.interconnection import Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import expect, stage
from lmimor.reduction.factorizations import DENSE_SECONDS
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.hidden import hidden_poles_hint
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

_ACCURACIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
# Above this order, the dense route takes too long to stand in for a failed low-rank one.
_QUICK_DENSE_ORDER = 1500
# Above this order, the level sets that confirm a peak take several times as long as all the rest.
_LEVEL_SET_ORDER = 600


class Suggestion(NamedTuple):
    """For an H∞ `error` that is `accuracy` times the norm: no model has fewer states than `least`,
    and balanced truncation needs at most `order`."""

    accuracy: float
    error: float
    least: int
    order: int


@dataclass
class Facts:
    """None stands for what was not found; `notes` say why. With unstable poles, the norms and
    values are those of the stable part, and the suggested orders include those poles."""

    stable: bool | None = None
    unstable_poles: int | None = None
    algebraic_states: int | None = None
    hinf_norm: float | None = None
    h2_norm: float | None = None
    estimated: bool = False
    hankel_values: list[float] = field(default_factory=list)
    suggestions: list[Suggestion] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def examine(model: Model) -> Facts:
    """As much as can be found quickly. A step that fails leaves a note, and the facts before it."""
    facts, system = Facts(), as_system(model)
    try:
        if suits_low_rank(model):
            try:
                _examine_sparse(system, facts)
                return facts
            except LmimorError:
                if system.order > _QUICK_DENSE_ORDER:
                    raise
                facts = Facts()
        if dense_is_affordable(system.order):
            _examine_dense(system, facts)
        else:
            facts.notes.append(
                f"Poles and norms would need dense matrices of {system.order:,} states, and were "
                'not computed. To reduce it, try method="krylov" or gramians="adi".'
            )
    except UnstableError as error:
        facts.stable = False
        facts.notes.append(f"{error} To reduce it, pass alpha= a number beyond all poles.")
    except LmimorError as error:
        facts.notes.append(f"The rest was not computed. {error}")
    return facts


def _examine_sparse(system: System, facts: Facts) -> None:
    with stage("checking stability"):
        facts.stable = is_stable(system)
    if not facts.stable:
        raise UnstableError("The model is unstable, and too large to split off its stable part.")
    facts.unstable_poles, facts.estimated = 0, True
    with blas_threads():
        low_rank = LowRankModel(Partitioned.of(system))
        facts.algebraic_states = system.order - low_rank.operators.pencil.order
        _measure(TriangularModel(as_system(low_rank.substitute.model)), facts)
    facts.notes.append("Norms, values and orders are estimates from low-rank Gramians.")


def _examine_dense(system: System, facts: Facts) -> None:
    work = f"Examining dense matrices of {system.order:,} states"
    expect(DENSE_SECONDS * system.order**3, work, "--size-only skips that.")
    with blas_threads(system.order):
        with stage("finding the poles"):
            proper = proper_form(system)
            facts.algebraic_states = system.order - proper.order
            form = accurate_form(proper, TriangularModel(proper))
            facts.stable, facts.unstable_poles = form.is_stable, 0
        if not facts.stable:
            split = split_at_boundary(form.system)
            facts.unstable_poles, form = split.outer.order, TriangularModel(split.inner)
            if hint := hidden_poles_hint(proper):
                facts.notes.append(hint.strip())
            if not split.inner.order:
                facts.notes.append("No pole is stable, so there are no norms or Hankel values.")
                return
        _measure(form, facts)


def _measure(form: TriangularModel, facts: Facts) -> None:
    G = form.system
    with stage("computing the Gramians"):
        Lp, Lq = form.controllability_factor, form.observability_factor
        values = la.svdvals(Lq.T @ Lp)
    facts.hankel_values = values.tolist()
    unbounded = G.D.any() and not G.is_discrete
    facts.h2_norm = np.inf if unbounded else float(la.norm(np.append(G.C @ Lp, G.D)))
    with stage("finding the H∞ norm"):
        quick = G.order > _LEVEL_SET_ORDER
        facts.hinf_norm = norm = float((local_peak if quick else peak_gain)(form))
    if quick and not facts.estimated:
        facts.notes.append(
            "The H∞ norm is the highest peak found near the poles, which is a lower estimate."
        )
    if len(values) and norm > 0:
        kept = facts.unstable_poles or 0
        facts.suggestions = [_suggestion(values, share, norm, kept) for share in _ACCURACIES]


def _suggestion(values: Array, accuracy: float, norm: float, kept: int) -> Suggestion:
    error, bounds = accuracy * norm, 2 * np.cumsum(values[::-1])
    least, enough = (kept + int(np.sum(each > error)) for each in (values, bounds))
    return Suggestion(accuracy, error, least, enough)
