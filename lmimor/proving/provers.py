"""The provers, in the order in which they are tried. Nothing else makes a bound certified.

A prover returns the evidence for a case, returns None if the case is not its kind, or raises an
error whose message is the reason why it failed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor import limits
from lmimor.certificates.base import Certificate
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import fits
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.measured import is_within
from lmimor.certificates.network import require_harmless_closing
from lmimor.certificates.residual import ResidualCertificate
from lmimor.errors import CertificateError, ProblemTooLargeError, UnstableError
from lmimor.measures.error_norms import HINF, PERFORMANCE, Band, Linf, Weighted
from lmimor.measures.norms import hinf_norm
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.measures.peak.level_sets import local_peak
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.low_rank import PROJECTION_PART
from lmimor.preprocessing.stand_ins import STAND_IN_PART
from lmimor.proving.bounded_real import PROOF_SLACK
from lmimor.proving.case import Case
from lmimor.proving.certify import is_large_and_sparse, prove_claim
from lmimor.proving.first_order import dense_excess, network_excess
from lmimor.proving.small_gain import has_large_parts, is_close, prove_by_stand_ins
from lmimor.proving.sparse.proof import SparseProver
from lmimor.reduction.candidate import BoundPart, Candidate, Caution
from lmimor.reduction.evidence import Evidence
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.triangular import TriangularModel

# Unasked, a proof is not worth more than so many times the estimate, unless it is still a tiny
# share of the model's gain.
_TOO_LOOSE, _TINY_SHARE = 10.0, 1e-6
# A tight bound leaves at most this share of the error for measuring it, and gets a note if it is
# this many times the error. Neither holds below this share of the gain.
_MOST_CUSHION, _LOOSE, _ROUNDING_SHARE = 0.05, 1.5, 1e-12

Prover = Callable[[Case], Evidence | None]


def prove(
    case: Case, factored: FactoredModel | None = None, residuals: SparseProver | None = None
) -> Evidence:
    """The evidence of the first prover that succeeds, or else an estimate with all their reasons.

    `factored` is the substitute with its factorizations, and `residuals` may know a projection.
    """
    provers: list[Prover]
    if case.wants_tight_bound:
        by_residuals = partial(_by_residuals, residuals or SparseProver())
        provers = [_unchanged, _unstable, _in_band, _swept, _by_stand_ins, by_residuals]
        provers += [_tightly, _about_substitute]
    else:
        provers = [_unchanged, _unbounded, _network, partial(_to_first_order, factored), _as_stated]
    found, reasons = None, []
    for prover in provers:
        try:
            if (found := prover(case)) is not None:
                break
        except (CertificateError, ProblemTooLargeError) as failure:
            reasons.append(str(failure))
    evidence = found or _estimate(case)
    if case.hides_model:  # a certificate would say nothing of the model
        evidence = replace(evidence, certificate=None)
    if reasons and evidence.level not in ("proof", "checked"):
        is_missing = case.certify or (case.inner.is_measured and case.certify is None and not found)
        why = " ".join(dict.fromkeys(reasons))
        evidence = evidence.noting(
            Caution(f"The bounded-real proof is missing. {why}")
            if is_missing and not (case.hides_model and not case.certify)
            else f"The bound is an estimate. {why}"
        )
    if evidence.certificate is not None and evidence.certificate.substitute is not None:
        evidence = evidence.noting(f"The certificate is about {evidence.certificate.substitute}.")
    return evidence


def _unchanged(case: Case) -> Evidence | None:
    """The model itself has no error, and its certificate only says that it is stable."""
    candidate, model = case.candidate, case.claim.original
    if candidate.model is not model.model or case.hides_model or candidate.norm == PERFORMANCE:
        return None
    evidence = Evidence.of(candidate, "proof")
    if case.certify and candidate.stable and not candidate.sampled and candidate.norm == HINF:
        trivial = GramianCertificate(model, model, None, model.blocks, None, 0, 0, 0, 0)
        return replace(evidence, certificate=candidate.certificate or trivial)
    return evidence


def _unstable(case: Case) -> Evidence | None:
    """The error is infinite, which other notes say."""
    infinite = case.candidate.norm.needs_stability and not case.inner.stable
    return Evidence.of(case.candidate) if infinite else None


def _unbounded(case: Case) -> Evidence | None:
    return Evidence.of(case.candidate) if case.candidate.bound is None else None


def _in_band(case: Case) -> Evidence | None:
    """No proof is confined to a band, so the bound is the measured error."""
    if not isinstance(case.candidate.norm, Band):
        return None
    evidence = Evidence.of(case.candidate)
    if evidence.bound is not None:
        evidence = evidence.raised(max(0.0, case.inner.error() - (case.inner.bound or 0.0)))
    note = "The bounded-real proof covers all frequencies, so no proof is given for a band."
    return evidence.noting(Caution(note) if case.certify else note)


def _swept(case: Case) -> Evidence | None:
    """A tuned network of this size has no proof that takes less than many minutes."""
    if not case.inner.sampled or case.certify:
        return None
    size = case.order + case.claim.reduced.order
    model = case.claim.original.model
    tries = " certify=True tries one." * fits(size, model.n_inputs + model.n_outputs)
    why = f"A dense proof for the {size:,} states of both loops would take too long.{tries}"
    return Evidence.of(case.candidate).noting(f"The bound is an estimate. {why}")


def _by_residuals(prover: SparseProver, case: Case) -> Evidence | None:
    """The proof for a large sparse model."""
    candidate = case.candidate
    is_large = is_large_and_sparse(case.claim.original.model)
    if case.hides_model or not (candidate.sampled if _obstacle(case) else is_large):
        return None
    if has_large_parts(case.claim) or candidate.norm == PERFORMANCE:
        return None
    certificate = prover(case.claim)
    _require_worthwhile(case, certificate, "residuals")
    return _with_bound_of(candidate, certificate)


def _by_stand_ins(case: Case) -> Evidence | None:
    """The proof for a loop with large subsystems, where the dense one is slow or is not tried."""
    claim, model = case.claim, case.claim.original.model
    if case.hides_model or not has_large_parts(claim):
        return None
    signals = model.n_inputs + model.n_outputs
    dense_follows = not _obstacle(case) and fits(case.order + claim.reduced.order, signals)
    if dense_follows and case.order <= limits.QUICK_PROOF:
        return None
    try:
        certificate, shares = prove_by_stand_ins(claim, patient=bool(case.certify))
    except UnstableError as failure:
        raise CertificateError(str(failure)) from None
    if dense_follows and not is_close(certificate):
        return None
    _require_worthwhile(case, certificate, "stand-ins")
    evidence = _with_bound_of(case.candidate, certificate)
    parts = dict(evidence.parts) | shares
    return replace(evidence, parts=tuple(map(BoundPart, parts, parts.values())))


def _require_worthwhile(case: Case, certificate: BoundedRealCertificate, means: str) -> None:
    candidate = case.candidate
    small = case.inner.model if has_large_parts(case.claim) else candidate.model
    is_loose = not case.certify and certificate.bound > _TOO_LOOSE * (candidate.bound or np.inf)
    if is_loose and certificate.bound > _TINY_SHARE * hinf_norm(small):
        raise CertificateError(
            f"The {means} prove only {certificate.bound:.3g}, which certify=True would give."
        )


def _tightly(case: Case) -> Evidence:
    """The bounded-real proof of the claim, just above the error."""
    if reason := _obstacle(case):
        raise CertificateError(reason)
    certificate, peak = _tight_proof(case.claim, case.inner)
    evidence = _with_bound_of(case.candidate, certificate)
    return evidence.noting(*_on_looseness(case, certificate.bound, peak))


def _about_substitute(case: Case) -> Evidence | None:
    """The same for the substitute. With the distance of the two, that gives an estimate."""
    inner, given = case.inner, case.substitute
    too_large = case.order > limits.QUICK_PROOF and not case.candidate.sampled
    if not (case.way and (inner.is_measured or too_large)):
        return None
    if any(name.startswith(STAND_IN_PART) for name, _ in case.candidate.parts):
        return Evidence.of(case.candidate)  # their share is too large to ignore, as `verify` would
    if inner.norm == HINF:
        claim = Claim(given, given.like(inner.model, inner.order))
    elif isinstance(inner.norm, Weighted):
        whole, small = (Partitioned.of(inner.norm.around(G)) for G in (given.model, inner.model))
        claim = Claim(whole, small)
    else:
        return None
    certificate = _tight_proof(claim, inner)[0].for_substitute(case.claim, case.way)
    return _with_bound_of(case.candidate, certificate)


def _network(case: Case) -> Evidence | None:
    """Checked sparse Gramians of a whole large network."""
    certificate = case.inner.certificate
    if certificate is None or certificate.bases is None or case.order <= limits.CHEAP_PROOF:
        return None
    if not (case.is_exact or case.is_benign) or (excess := network_excess(certificate)) is None:
        return None
    loops = certificate.original, certificate.reduced
    require_harmless_closing(loops, certificate.proof, certificate.rounding + excess)
    return _widened(Evidence.of(case.candidate, "checked"), excess)


def _to_first_order(factored: FactoredModel | None, case: Case) -> Evidence | None:
    """A theorem's bound on a large model, where double precision plainly suffices."""
    is_plain = case.inner.norm == HINF and case.is_benign and case.certify is not False
    if factored is None or not is_plain or case.order <= limits.CHEAP_PROOF:
        return None
    if (excess := dense_excess(factored, case.inner)) is None:
        return None
    evidence = _widened(Evidence.of(case.candidate, "checked"), excess)
    if isinstance(own := evidence.certificate, GramianCertificate) and not is_within(case.claim):
        require_harmless_closing((own.original, own.reduced), own.proof, own.rounding)
    return evidence if _passes(own) else None


def _as_stated(case: Case) -> Evidence:
    """The bounded-real proof of a theorem's bound, or of one as little above it as can be."""
    candidate, cushion = case.candidate, _cushion(case.inner)
    if case.certify is False:
        raise CertificateError("Nothing was checked, since certify=False.")
    if reason := _obstacle(case):
        raise CertificateError(reason)
    if case.order > limits.QUICK_PROOF:
        raise ProblemTooLargeError(
            f"A proof for {case.order:,} states would take minutes or more. certify=True tries "
            "one, if need be about a smaller substitute."
        )
    evidence = Evidence.of(candidate, "proof")
    if candidate.certificate is None:  # that of the LMIs has its own
        evidence = evidence.raised(cushion)
    promised = evidence.bound or 0.0
    proof, peak = prove_claim(case.claim, at_most=promised)
    excess = proof.bound - promised + cushion if proof.bound > promised else 0.0
    evidence = _widened(evidence, excess, proof.bound)
    if peak > 1.01 * promised and cushion < 0.1 * promised:
        evidence = evidence.noting(
            f"Rounding makes the error larger than the {promised:.3g} of exact arithmetic. "
            "The bound allows for that."
        )
    own = evidence.certificate
    if isinstance(own, GramianCertificate) and _passes(own):
        rigorous = None if proof.factors else (proof.bound, proof.storage)
        return replace(evidence, certificate=replace(own, rigorous=rigorous))
    return replace(evidence, certificate=replace(proof, lmi=candidate.certificate))


def _estimate(case: Case) -> Evidence:
    evidence = Evidence.of(case.candidate)
    is_moot = bool(case.obstacle) or case.certify is False or case.order > limits.QUICK_PROOF
    try:
        if evidence.certificate is not None and not is_moot:
            evidence.certificate.verify()
    except CertificateError:
        return replace(evidence, certificate=None)
    return evidence


def _with_bound_of(candidate: Candidate, certificate: BoundedRealCertificate) -> Evidence:
    """The proof covers the whole error, which `parts` lists as truncation, but for a projection."""
    solve, is_whole = candidate.lmi, certificate.substitute is None
    lmi = candidate.certificate if solve is None or solve.result is None else solve()
    parts = {name: 0.0 if is_whole else value for name, value in candidate.parts}
    parts["truncation"] = certificate.truncation
    if isinstance(certificate, ResidualCertificate):
        parts[PROJECTION_PART] = certificate.prereduction
    return Evidence(
        "proof" if is_whole else "estimate",
        certificate.bound if is_whole else sum(parts.values()),
        tuple(map(BoundPart, parts, parts.values())),
        replace(certificate, lmi=lmi, deferred=solve),
    )


def _widened(evidence: Evidence, excess: float, at_least: float = 0.0) -> Evidence:
    """With more allowed for rounding, in the bound and in any Gramian certificate."""
    wider, own = evidence.raised(excess, at_least), evidence.certificate
    if not isinstance(own, GramianCertificate):
        return wider
    wider = replace(wider, certificate=(own := replace(own, rounding=own.rounding + excess)))
    # The two sums round differently, and the result's must not be the lower.
    return replace(wider, bound=max(wider.bound or 0.0, own.bound))


def _passes(certificate: Certificate | None) -> bool:
    try:
        if isinstance(certificate, GramianCertificate):
            certificate.check()
    except CertificateError:
        return False
    return True


def _obstacle(case: Case) -> str:
    """Why no dense proof about the user's models is tried, if there is a reason."""
    candidate = case.candidate
    if case.obstacle and (case.hides_model or not case.certify):
        return case.obstacle
    if isinstance(candidate.norm, Linf | Weighted) and not candidate.stable:
        models = (candidate.model, case.claim.original.model)[: 1 if candidate.sampled else 2]
        if any(split_at_boundary(proper_form(as_system(model))).marginal for model in models):
            return (
                "A pole on the stability boundary cancels only to rounding, so the stored models "
                "have no finite distance to prove."
            )
    return ""


def _tight_proof(claim: Claim, inner: Candidate) -> tuple[BoundedRealCertificate, float]:
    """As `prove_claim`. Near rounding, the bound leaves some room for measuring the error."""
    expected = inner.bound or 0.0
    if not (inner.is_measured and expected * PROOF_SLACK < (cushion := _cushion(inner))):
        return prove_claim(claim)
    # Beside a barely damped pole the cushion can dwarf an error that is known to many digits.
    cushion = min(cushion, max(_MOST_CUSHION * expected, _negligible(inner)))
    return prove_claim(claim, at_most=expected + cushion)


def _on_looseness(case: Case, bound: float, peak: float) -> list[str]:
    """A note if a bound that should be tight is not. `peak` is the proof's own measurement."""
    if bound <= _LOOSE * min(peak, case.inner.bound or np.inf):
        return []
    if bound <= 2 * _negligible(case.inner) or bound <= _LOOSE * (error := case.candidate.error()):
        return []
    return [
        f"The bound of {bound:.3g} is far above the measured error of {error:.3g}. Rounding allows "
        "no tighter proof in any coordinates that were tried: the error is too small beside the "
        "model's entries, or a pole is too near the stability boundary."
    ]


def _negligible(inner: Candidate) -> float:
    """An error that is rounding beside the gain of a stable reduced model."""
    if not inner.stable:
        return 0.0
    gain = float(local_peak(TriangularModel(proper_form(as_system(inner.model)))))
    return _ROUNDING_SHARE * gain if np.isfinite(gain) else 0.0


def _cushion(inner: Candidate) -> float:
    """What evaluating the error in double precision may add, so that users see it within bounds."""
    if not inner.stable or inner.norm != HINF:
        return 0.0
    return rounding_allowance(as_system(inner.model).replace(D=None))
