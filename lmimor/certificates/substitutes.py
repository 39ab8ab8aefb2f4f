"""Whether a bound that was proven for a substitute is true of the user's own models.

A substitute's name is no evidence. So the user's claim is measured, and the bound is raised by
what rounding on the way to the substitute has cost. A larger gap shows that it is unrelated.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import GAIN_NORMS, require_plain
from lmimor.certificates.hidden import hidden_caveats, without_hidden
from lmimor.certificates.matching import differences
from lmimor.certificates.measured import accurate_error, is_within, needs_stability, plain_error
from lmimor.certificates.verified import Evidence, Verified
from lmimor.equations.schur import boundary_distance
from lmimor.errors import CertificateError
from lmimor.measures.error_norms import Performance, zero_like
from lmimor.measures.norms import hinf_norm, is_stable, poles
from lmimor.measures.peak.sampling import sampled_error
from lmimor.models.interconnection import Model, as_system, parts_of
from lmimor.models.partition import Partitioned
from lmimor.systems.coprime import right_coprime_factors
from lmimor.systems.descriptor import is_singular_only_to_rounding, proper_form
from lmimor.systems.operators import is_large
from lmimor.systems.realization import standard_form
from lmimor.systems.shifting import shifted
from lmimor.systems.splitting import BoundarySplit, split_at_boundary
from lmimor.systems.system import System

# What a substitution may add to the error, as shares of the bound and of the model's gain.
_OF_BOUND, _OF_GAIN = 1e-2, 1e-4
# Room above a measured error that becomes the bound.
_MEASUREMENT_ROOM = 1e-6

BOUNDARY_ONLY = "The bound is on the peak gain over frequency. Stability is not proven."
_KEPT = (
    "The gain is infinite at a pole on the stability boundary, so the bound is on the distance of "
    "the two stable parts. The other parts agree to rounding."
)
_AS_SINGULAR = (
    "The bound is only an estimate for the stored original, whose E is singular only to rounding. "
    "It holds if that E is taken as singular."
)
_SAMPLED = (
    "The bound is about a substitute, {}, and is only an estimate for the models themselves. They "
    "are too large to confirm it: their error was only sampled."
)


def linked(
    claim: Claim, proved: Claim, name: str, bound: float, covers: Callable[[Claim], bool]
) -> Verified:
    """What is true of `claim`, given that `bound` holds for its substitute `proved`.

    `covers` tells whether the same proof holds for another pair of models.

    Raises:
        CertificateError: if the substitute does not belong to the claim's models.
    """
    require_plain(claim)
    if (plain := without_hidden(claim)) is not claim:
        inner = linked(plain, proved, name, bound, covers)
        return Verified(inner, inner.evidence, (*hidden_caveats(claim), *inner.notes))
    room = _OF_BOUND * bound + _OF_GAIN * _gain(proved.reduced.model)
    found = np.inf
    # What is measured between a model and itself is rounding.
    is_itself = claim.norm == "hinf" and not any(
        differences(claim.reduced.model, claim.original.model)
    )
    for error, evidence, notes in _errors(claim, proved, name, bound, covers):
        if error <= bound + room * is_itself:
            return Verified(bound, evidence, notes)
        if error <= bound + room:
            raised = f"The substitute's bound of {bound:.6g} was raised to cover the models' own."
            return Verified(error * (1 + _MEASUREMENT_ROOM), evidence, (*notes, raised))
        found = min(found, error)
    raise CertificateError(
        f"The proof is about a substitute, {name}, that does not belong to the certificate's "
        f"models: their error is {found:.6g}, and its bound is {bound:.6g}."
    )


def with_feedback(claim: Claim, proved: Claim) -> Claim:
    """A claim on coprime factors, with the feedback that makes the reduced substitute."""
    if claim.norm != "coprime" or claim.feedback is not None:
        return claim
    outputs = claim.original.model.n_outputs
    full, small = (standard_form(side.closed_loop()) for side in (proved.original, proved.reduced))
    turn = la.polar(full.D[outputs:])[0].T
    return replace(claim, feedback=(-small.C[outputs:], small.D[outputs:] @ turn))


def _errors(
    claim: Claim, proved: Claim, name: str, bound: float, covers: Callable[[Claim], bool]
) -> Iterator[tuple[float, Evidence, tuple[str, ...]]]:
    """The error of the claim as it is stored, and then as a substitution may have meant it."""
    if claim.norm == "coprime":
        claim = _of_factors(with_feedback(claim, proved))
    if claim.norm not in GAIN_NORMS:
        raise CertificateError(f"No substitute can stand for a claim in the norm {claim.norm!r}.")
    if not is_within(claim):
        if covers(plain := _as_hinf(claim)):
            yield bound, "checked", ()
        if any(map(is_large, parts_of(claim.original.model))):
            error = sampled_error(plain.original.model, plain.reduced.model)
            yield error, "estimate", (_SAMPLED.format(name),)
            return
    evidence: Evidence = "checked"
    notes: tuple[str, ...] = ()
    peak_only = () if claim.norm == "linf" or needs_stability(claim) else (BOUNDARY_ONLY,)
    yield _error(claim), evidence, peak_only
    if any(map(is_singular_only_to_rounding, parts_of(claim.original.model))):
        claim, evidence, notes = _each(claim, _proper), "estimate", (_AS_SINGULAR,)
        yield _error(claim), evidence, (*notes, *peak_only)
    if claim.norm in ("linf", "weighted") and not is_stable(claim.original.model):
        full, small = (
            split_at_boundary(proper_form(side.closed_loop()))
            for side in (claim.original, claim.reduced)
        )
        if full.marginal and _keep_the_same(full, small):
            inner = _between(claim, full.inner, small.inner)
            yield _error(inner), evidence, (*notes, _KEPT)


def _error(claim: Claim) -> float:
    with suppress(CertificateError):
        return accurate_error(claim) if is_within(claim) else plain_error(claim)
    return np.inf


def _gain(model: Model) -> float:
    """The H∞ norm, or for a large model a lower estimate of it."""
    if model.order <= 500:
        return hinf_norm(model)
    return float(np.linalg.norm(as_system(model).dc_gain(), 2))


def _of_factors(claim: Claim) -> Claim:
    """The claim as one on the H∞ distance of the two models' coprime factors."""
    if claim.feedback is None or claim.beta is not None:
        raise CertificateError("No substitute can stand for coprime factors with a β.")
    (K, W), G = claim.feedback, standard_form(claim.reduced.closed_loop())
    C, D = np.vstack([G.C - G.D @ K, -K]), np.vstack([G.D @ W, W])
    full = right_coprime_factors(proper_form(claim.original.closed_loop()))
    turn = la.polar(full.D[G.n_outputs :])[0].T
    full = full.replace(B=full.B @ turn, D=full.D @ turn)
    return Claim(
        Partitioned.of(full), Partitioned.of(System(G.A - G.B @ K, G.B @ W, C, D, dt=G.dt))
    )


def _as_hinf(claim: Claim) -> Claim:
    """The claim with its weights, its shift or its goal made part of the two models."""
    if claim.norm == Performance.key:
        return Claim(Partitioned.of(zero_like(claim.original.model)), claim.reduced)
    if claim.weights is not None:
        claim = _each(claim, claim.weights.around)
    if (alpha := claim.alpha) is not None:
        discrete = claim.original.model.is_discrete
        claim = _each(claim, lambda model: _partwise(model, lambda G: shifted(G, alpha, discrete)))
    return Claim(claim.original, claim.reduced)


def _keep_the_same(full: BoundarySplit, small: BoundarySplit) -> bool:
    """Whether the parts on and beyond the boundary agree beside each of their poles."""
    if full.outer.order != small.outer.order:
        return False
    depths = boundary_distance(poles(full.inner), full.outer.is_discrete)
    step = (depths.min() if depths.size else 1.0) * np.exp(0.7j)
    for point in np.concatenate([full.poles, small.poles]) + step:
        first, second = (
            G.C @ np.linalg.solve(point * np.eye(G.order) - G.A, G.B)
            for G in (full.outer, small.outer)
        )
        if not la.norm(first - second) <= np.sqrt(EPS) * la.norm(first):
            return False
    return True


def _proper(model: Model) -> Model:
    return _partwise(model, proper_form)


def _partwise(model: Model, change: Callable[[System], System]) -> Model:
    if isinstance(model, System):
        return change(model)
    return model.replace(subsystems=[change(part) for part in model.subsystems])


def _each(claim: Claim, change: Callable[[Model], Model]) -> Claim:
    return _between(claim, change(claim.original.model), change(claim.reduced.model))


def _between(claim: Claim, original: Model, reduced: Model) -> Claim:
    return replace(claim, original=Partitioned.of(original), reduced=Partitioned.of(reduced))
