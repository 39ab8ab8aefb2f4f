"""Confirming a stated bound on the stored models that it names, by a proof where one fits."""

from contextlib import suppress
from typing import Literal

from lmimor import limits
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import GAIN_NORMS, MOST_STATES, require_plain
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.hidden import without_hidden
from lmimor.certificates.matching import differences
from lmimor.certificates.measured import closing_condition, is_within, plain_error, require_within
from lmimor.certificates.substitutes import with_feedback
from lmimor.certificates.verified import Verified
from lmimor.errors import CertificateError, ProblemTooLargeError
from lmimor.measures.error_norms import Performance
from lmimor.measures.low_rank import dense_is_affordable
from lmimor.measures.norms import is_stable
from lmimor.models.ball_system import BallSystem
from lmimor.proving.bounded_real import prove_gain
from lmimor.proving.certify import is_large_and_sparse, prove_claim
from lmimor.proving.sparse.proof import SparseProver

# A proof that stops this little above a bound shows that the measurement can be trusted.
_CLOSE = 2e-3
# Closing a loop may magnify rounding so much, and leave a measurement its nine digits.
_HARMLESS_CLOSING = 1e4
_NO_PROOF = (CertificateError, ProblemTooLargeError)


def confirmed(claim: Claim, bound: float) -> Literal["proof", "checked"]:
    """What shows that the error of the claim's stored models is at most `bound`.

    It is "checked" where the bound is attained, so that a proof ends just above it, and where the
    models are too large for a proof. The error is then measured.

    Raises:
        CertificateError: if the bound is false, or cannot be confirmed.
    """
    with as_failed_check():
        if not 0 <= bound < float("inf"):
            raise CertificateError(f"The bound is {bound!r}. It must be finite, and not negative.")
        if claim.norm != Performance.key and not any(
            differences(claim.reduced.model, claim.original.model)
        ):
            return _without_error(claim)
        if not is_within(claim, limits.QUICK_PROOF if claim.norm in GAIN_NORMS else MOST_STATES):
            return _of_large_models(claim, bound)
        proof, error = prove_claim(claim, at_most=bound)
        if proof.bound <= bound:
            return "proof"
        require_within(error, bound)
        if proof.bound <= bound * (1 + _CLOSE):
            return "checked"
        raise CertificateError(
            f"The bound of {bound:.6g} cannot be confirmed on the stored models: the least that "
            f"could be proven is {proof.bound:.6g}. lmimor.certify(original, reduced) gives that."
        )


def rechecked(certificate: Certificate) -> Verified:
    """The bound that is true of the models which the certificate names.

    Raises:
        CertificateError: with the step that fails.
    """
    if isinstance(certificate, FamilyCertificate):
        return certificate.by_members(rechecked)
    return certificate._floored(_upper(certificate))


def _upper(certificate: Certificate) -> Verified:
    claim = certificate.claim
    proven = certificate.by_kept_proof() if isinstance(certificate, GramianCertificate) else None
    if proven is not None:
        return proven
    if certificate.substitute is None:
        if isinstance(certificate, BoundedRealCertificate) or not is_within(
            claim, limits.QUICK_PROOF
        ):
            return certificate.verify()
        bound = certificate.check()
        return Verified(bound, confirmed(claim, bound))
    bound = certificate.check()
    if claim.norm == Performance.key:  # A substitute's proof is about an error, and shows no norm.
        return Verified(bound, confirmed(claim, bound))
    with suppress(*_NO_PROOF), as_failed_check():
        claim = with_feedback(claim, Claim(certificate.original, certificate.reduced))
        if (proof := _proof(claim, bound)) is not None and proof.bound <= bound:
            return Verified(bound, "proof", proof.caveats)
    return certificate._beyond_substitute(bound)


def _proof(claim: Claim, bound: float) -> BoundedRealCertificate | None:
    if is_within(claim, limits.QUICK_PROOF):
        return prove_claim(claim, at_most=bound)[0]
    return SparseProver()(claim) if is_large_and_sparse(claim.original.model) else None


def _without_error(claim: Claim) -> Literal["proof", "checked"]:
    """A model against itself: all that is left of the claim is stability."""
    model = claim.original.model
    require_plain(claim)
    if claim.hidden is not None:
        _without_error(without_hidden(claim))
        return "checked"
    if claim.norm not in ("hinf", "hinf-alpha"):
        return "proof"
    if is_within(claim, limits.QUICK_PROOF):
        with suppress(CertificateError):
            system = BallSystem.of(model)
            prove_gain(system if claim.alpha is None else system.shifted(claim.alpha), stable=True)
            return "proof"
    if not (is_stable(model) if claim.alpha is None else plain_error(claim) < float("inf")):
        raise CertificateError("The model is unstable, so it has no error in the H∞ norm.")
    return "checked"


def _of_large_models(claim: Claim, bound: float) -> Literal["proof", "checked"]:
    with suppress(*_NO_PROOF):
        if (proof := _proof(claim, bound)) is not None and proof.bound <= bound:
            return "proof"
    require_plain(claim)
    models = claim.original.model, claim.reduced.model
    order = sum(model.order for model in models)
    if claim.norm not in GAIN_NORMS or not dense_is_affordable(order):
        raise CertificateError(
            f"The bound cannot be confirmed: with {order:,} states together, the models are too "
            "large to prove or to measure their error."
        )
    if max(map(closing_condition, models)) > _HARMLESS_CLOSING:
        raise CertificateError(
            "The bound cannot be confirmed: closing an algebraic loop loses too many digits, and "
            f"with {order:,} states together the models are too large for a proof."
        )
    require_within(plain_error(claim), bound)
    return "checked"
