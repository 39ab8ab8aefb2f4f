"""The last steps of every reduction: prove its bound, and say plainly if the result is bad."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmimor.certificates.base import Certificate
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.residual import ResidualCertificate
from lmimor.errors import CertificateError, ProblemTooLargeError, warn
from lmimor.measures.norms import hinf_norm, is_stable
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.low_rank import PROJECTION_PART, without_estimate
from lmimor.preprocessing.substitution import Substitution
from lmimor.proving.bounded_real import PROOF_SLACK
from lmimor.proving.certify import is_large_and_sparse, prove
from lmimor.proving.coprime import measured_anew
from lmimor.proving.first_order import vouched_excess
from lmimor.proving.sparse.proof import SparseProver
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.result import BoundPart, Caution, Reduction
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary

# Up to this order, the model's own norm and poles are cheap enough to find for a remark.
_CHEAP_ORDER = 500
# Up to these orders the bounded-real proof takes a fraction of a second, and a few minutes.
_CHEAP_PROOF, QUICK_PROOF_ORDER = 100, 2000
# Unasked, a proof is not worth more than so many times the estimate, unless it is still a tiny
# share of the model's gain.
_TOO_LOOSE, _TINY_SHARE = 10.0, 1e-6
_NO_PROOF = (CertificateError, ProblemTooLargeError)


@dataclass(frozen=True)
class Conclusion:
    """What follows the way back to the user's model.

    Attributes:
        certify: The user's wish for the bounded-real proof. None leaves it to the method, and
            False skips every check.
        notes: What was decided on the way to the method.
        measures: Whether the method's bounds come from measuring and proving, as the default's do.
    """

    source: FactoredModel
    weights: Weights | None
    certify: bool | None
    notes: tuple[str, ...] = ()
    measures: bool = False

    def proven(
        self, result: Reduction, inner: Reduction, steps: Sequence[Substitution]
    ) -> Reduction:
        """`result` with its proof. `inner` is that for the substitute that `steps` lead to."""
        given = self.source.model
        reduced = given.like(result.model, result.order)
        details = result.alpha, self.weights, result._beta, result._feedback
        claim = Claim(given, reduced, result.norm, *details)
        result = measured_anew(result, claim)
        substitute = ", ".join(step.name for step in steps)
        if steps and isinstance(result.certificate, GramianCertificate):
            result = replace(
                result, certificate=result.certificate.for_substitute(claim, substitute)
            )
        wanted = inner._unproven if self.certify is None else self.certify
        if wanted and (result.model is not given.model or result.certificate is None):
            result = self._tightened(result, claim, inner, steps)
        elif self.measures and self.certify is None and _is_whole_projection(result, inner, steps):
            try:
                result = self._proven_by_residuals(result, claim)
            except _NO_PROOF as failure:
                result = _as_estimate(result, str(failure))
        if result.certified and not isinstance(result.certificate, BoundedRealCertificate):
            result = self._confirmed(result, claim, inner, steps)
        if result.certificate is not None and result.certificate.substitute is not None:
            result = result.noting(f"The certificate is about {result.certificate.substitute}.")
        return replace(result, _unproven=False, _weights=self.weights)

    def announced(self, result: Reduction) -> Reduction:
        """The final result with its remarks. Those that are cautions are issued as warnings."""
        result = replace(result, notes=(*self.notes, *result.notes, *self._verdict(result)))
        for note in result.notes:
            if isinstance(note, Caution):
                warn(str(note))
        return result

    def _tightened(
        self, result: Reduction, claim: Claim, inner: Reduction, steps: Sequence[Substitution]
    ) -> Reduction:
        """The result with the bounded-real proof: of the claim, or else about the substitute."""
        if not inner.stable and result.norm in ("hinf", "weighted", "hinf-alpha"):
            return result  # the error is infinite, which other notes say
        if result.norm == "band":
            return self._measured_in_band(result, inner)
        if result.model is claim.original.model:
            return self._with_trivial_proof(result, claim)
        reason, unmet = _obstacle(result, claim, self.certify, steps), ""
        if is_large_and_sparse(claim.original.model) if reason is None else result.sampled:
            try:
                return self._proven_by_residuals(result, claim)
            except _NO_PROOF as failure:
                unmet = str(failure)
        if reason is None:
            try:
                return _with_proof(result, _proof(claim, inner))
            except _NO_PROOF as failure:
                reason = str(failure)
        reason = f"{unmet} {reason}".strip()
        too_large = claim.original.order > QUICK_PROOF_ORDER and not result.sampled
        if steps and (inner._unproven or too_large) and inner.norm in ("hinf", "weighted"):
            given = steps[-1].substitute.model
            try:
                certificate = _proof(self._substitute_claim(given, inner), inner)
            except _NO_PROOF as failure:
                reason = str(failure)
            else:
                about = certificate.for_substitute(claim, ", ".join(step.name for step in steps))
                result = _with_proof(result, about)
                if not self.certify:
                    return _as_estimate(result, reason) if reason else result
        return result.noting(Caution(f"The bounded-real proof is missing. {reason}".strip()))

    @cached_property
    def _sparse_prover(self) -> SparseProver:
        return SparseProver()

    def _proven_by_residuals(self, result: Reduction, claim: Claim) -> Reduction:
        certificate = self._sparse_prover(claim)
        is_loose = not self.certify and certificate.bound > _TOO_LOOSE * (result.bound or np.inf)
        if is_loose and certificate.bound > _TINY_SHARE * hinf_norm(result.model):
            raise CertificateError(
                f"The residuals prove only {certificate.bound:.3g}, which certify=True would give."
            )
        return without_estimate(_with_proof(result, certificate))

    def _measured_in_band(self, result: Reduction, inner: Reduction) -> Reduction:
        if result.bound is not None and result.model is not self.source.model.model:
            result = _raised(result, max(0.0, inner.error() - (inner.bound or 0.0)))
        note = "The bounded-real proof covers all frequencies, so no proof is given for a band."
        if result.bound == 0 and not self.certify:
            return result
        return replace(result.noting(Caution(note) if self.certify else note), certified=False)

    def _substitute_claim(self, given: Partitioned, inner: Reduction) -> Claim:
        """In the H∞ norm, so any weights become part of the two models."""
        if self.weights is None:
            return Claim(given, given.like(inner.model, inner.order))
        whole, small = (self.weights.around(model) for model in (given.model, inner.model))
        return Claim(Partitioned.of(whole), Partitioned.of(small))

    def _confirmed(
        self, result: Reduction, claim: Claim, inner: Reduction, steps: Sequence[Substitution]
    ) -> Reduction:
        """A method's own bound: confirmed on the delivered model, raised, or made an estimate."""
        if result.model is claim.original.model or _is_proven_network(inner):
            return result
        if self.certify is False:
            return _as_estimate(result, "Nothing was checked, since certify=False.")
        assert result.bound is not None
        if claim.original.order > _CHEAP_PROOF:
            benign = inner.norm == "hinf" and all(step.is_benign for step in steps)
            end = steps[-1].substitute if steps else self.source
            if benign and (excess := vouched_excess(end, inner)) is not None:
                return result if inner.certificate is not None else _raised(result, excess)
            if claim.original.order > QUICK_PROOF_ORDER:
                why = f"A proof for {claim.original.order:,} states would take minutes or more."
                advice = " certify=True tries one, if need be about a smaller substitute."
                return _as_estimate(result, why + advice * (not self.certify))
        cushion = _cushion(inner)
        if result.certificate is None:  # that of the LMIs has its own
            result = _raised(result, cushion)
        if (reason := _obstacle(result, claim, self.certify, steps)) is not None:
            return _as_estimate(result, reason)
        promised = result.bound or 0.0
        try:
            certificate, peak = prove(claim, at_most=promised)
        except _NO_PROOF as failure:
            result = _as_estimate(result, str(failure))
            return result if _verifies(result) else replace(result, certificate=None)
        if certificate.bound <= promised and _verifies(result):
            return result
        if peak > 1.01 * promised and cushion < 0.1 * promised:
            result = result.noting(
                f"Rounding makes the error larger than the {promised:.3g} of exact arithmetic. "
                "The bound allows for that."
            )
        if certificate.bound > promised:
            result = _raised(result, certificate.bound - promised + cushion, certificate.bound)
        if (own := _gramian(result.certificate)) is None:
            return result
        rounding = own.rounding + (result.bound or 0.0) - promised
        if _verifies(widened := replace(result, certificate=replace(own, rounding=rounding))):
            return widened
        return replace(result, certificate=replace(certificate, lmi=_gramian(result.certificate)))

    def _with_trivial_proof(self, result: Reduction, claim: Claim) -> Reduction:
        """The model itself has no error, and its certificate only says that it is stable."""
        if not result.stable or result.sampled or result.norm != "hinf":
            return result
        model = claim.original
        certificate = GramianCertificate(model, model, None, model.blocks, None, 0, 0, 0, 0)
        return replace(result, certificate=certificate)

    def _verdict(self, result: Reduction) -> list[str]:
        model = self.source.model
        cheap = model.order <= _CHEAP_ORDER
        if model.structured and not result.stable:
            if result.norm == "hinf-alpha" and not (cheap and is_stable(model.model)):
                return []
            return [
                Caution("The reduced closed loop is unstable: do not use it. Raise the orders.")
            ]
        if not (cheap and result.bound and result.norm == "hinf"):
            return []
        # The norm is at least the error of any model without states.
        if result.bound <= self.source.known_gain or result.bound <= (
            norm := hinf_norm(model.model)
        ):
            return []
        return [
            f"The bound is above the model's own norm, {norm:.4g}, so it does not show that this "
            "model is any better than zero."
        ]


def _with_proof(result: Reduction, certificate: BoundedRealCertificate) -> Reduction:
    """The proof covers the whole error, which `parts` lists as truncation, but for a projection."""
    lmi = _gramian(result.certificate)
    if result._lmi is not None and result._lmi.result is not None:
        lmi = result._lmi()
    parts = dict(result.parts)
    if whole := certificate.substitute is None:
        parts = dict.fromkeys(parts, 0.0)
    parts["truncation"] = certificate.truncation
    if isinstance(certificate, ResidualCertificate):
        parts[PROJECTION_PART] = certificate.prereduction
    return replace(
        result,
        bound=certificate.bound if whole else sum(parts.values()),
        parts=tuple(map(BoundPart, parts, parts.values())),
        certified=whole,
        certificate=replace(certificate, lmi=lmi, deferred=result._lmi),
    )


def _raised(result: Reduction, excess: float, at_least: float = 0.0) -> Reduction:
    parts = dict(result.parts)
    parts["rounding"] = parts.get("rounding", 0.0) + excess
    bound = max(at_least, (result.bound or 0.0) + excess)
    return replace(result, bound=bound, parts=tuple(map(BoundPart, parts, parts.values())))


def _as_estimate(result: Reduction, reason: str) -> Reduction:
    return replace(result.noting(f"The bound is an estimate. {reason}"), certified=False)


def _gramian(certificate: Certificate | None) -> GramianCertificate | None:
    return certificate if isinstance(certificate, GramianCertificate) else None


def _is_whole_projection(
    result: Reduction, inner: Reduction, steps: Sequence[Substitution]
) -> bool:
    """Whether the order is so high that a large model's projection was not reduced any further."""
    return result.sampled and bool(steps) and inner.model is steps[-1].substitute.model.model


def _is_proven_network(result: Reduction) -> bool:
    """Whether checked sparse Gramians of the whole model prove the bound, and it is large."""
    certificate = _gramian(result.certificate)
    return (
        certificate is not None
        and certificate.bases is not None
        and certificate.original.order > _CHEAP_PROOF
    )


def _verifies(result: Reduction) -> bool:
    try:
        if result.certificate is not None:
            result.certificate.verify()
    except CertificateError:
        return False
    return True


def _obstacle(
    result: Reduction, claim: Claim, asked: bool | None, steps: Sequence[Substitution]
) -> str | None:
    """Why no proof about the user's models is tried. It is empty if another note says so."""
    if not asked and (result.sampled or not all(step.is_provable for step in steps)):
        return ""
    if result.norm in ("linf", "weighted") and not result.stable:
        models = (result.model, claim.original.model)[: 1 if result.sampled else 2]
        if any(split_at_boundary(proper_form(as_system(model))).marginal for model in models):
            return (
                "A pole on the stability boundary cancels only to rounding, so the stored models "
                "have no finite distance to prove."
            )
    return None


def _proof(claim: Claim, inner: Reduction) -> BoundedRealCertificate:
    """The tight proof, or near rounding one that leaves room for measuring the error."""
    cushion = _cushion(inner)
    near_rounding = inner._unproven and (inner.bound or 0.0) * PROOF_SLACK < cushion
    return prove(claim, at_most=(inner.bound or 0.0) + cushion if near_rounding else None)[0]


def _cushion(inner: Reduction) -> float:
    """What evaluating the error in double precision may add, so that users see it within bounds."""
    if not inner.stable or inner.norm != "hinf":
        return 0.0
    return rounding_allowance(as_system(inner.model).replace(D=None))
