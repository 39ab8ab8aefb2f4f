"""`verify`: rechecking a certificate, its file, or a result."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from lmimor.arrays import EPS
from lmimor.certificates.base import Certificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.matching import differences
from lmimor.certificates.verified import Verified, weakest
from lmimor.errors import CertificateError, InputError, warn
from lmimor.io.files import HOW_TO_GET_ONE, load_certificate
from lmimor.models.control_loops import as_interconnection, is_control_loop
from lmimor.models.family import Family, about_member
from lmimor.models.interconnection import Interconnection, as_model
from lmimor.proving.recheck import confirmed, rechecked
from lmimor.reduction.result import Reduction

ONLY_CHECKED = "The bound was checked in floating point, and not proven."


def verify(
    certificate: str | os.PathLike[str] | Certificate | Reduction,
    *,
    original: Any = None,
    reduced: Any = None,
) -> Verified:
    """Recheck a certificate without a solver, and return a bound on the error of its models.

    The bound is a float in the certificate's `norm`. Its attribute `evidence` is "proof" if every
    rounding error was bounded, "checked" if a step ran in floating point, and "estimate" if it
    could be confirmed only for a substitute. An `LmimorWarning` comes with all but a proof in the
    plain H∞ norm. If the certificate holds a floor, that is rechecked too, and is the attribute
    `floor`.

    Args:
        certificate: A `Certificate`, a file that holds one, or a certified result.
        original, reduced: Models that the claim must be about, with the same matrices and sample
            time. Names, dense or sparse storage, and E = I for no E make no difference. For a
            family they are `Family`s, which must match member by member.

    Raises:
        CertificateError: naming the step that fails or the matrix that differs, or if the file
            was altered.
        InputError: if there is nothing to check.
    """
    claim, bound, norm = _verified(certificate, original, reduced)
    # A bare number would pass for a proven bound on the H∞ error.
    remarks = [*bound.notes, *[ONLY_CHECKED] * (bound.evidence == "checked")]
    if claim.norm != "hinf":
        remarks.insert(0, f"The certificate's norm is {norm}, not the plain H∞ norm.")
    if remarks:
        warn(" ".join(remarks))
    return bound


def _verified(given: object, original: Any, reduced: Any) -> tuple[Claim, Verified, str]:
    """The claim, its bound and the name of its norm."""
    if not isinstance(given, Reduction) or given.certificate is not None:
        found = _certificate_of(given)
        require_about(found, original, reduced)
        return found.claim, rechecked(found), found._norm_name
    if not given.members:
        claim, stated = _claim_of(given)
        _require_models(claim, original, reduced)
        return claim, Verified(stated, confirmed(claim, stated)), claim.norm_name
    pairs, bounds = _member_pairs(len(given.members), original, reduced), []
    models = _members("reduced", given, len(pairs))
    for index, (member, model, pair) in enumerate(zip(given.members, models, pairs, strict=True)):
        with about_member(index):
            claim, bound, norm = _verified(member, *pair)
            _require_unchanged(replace(given, model=model), claim, bound)
        bounds.append(bound)
    return claim, weakest(bounds), norm


def _member_pairs(count: int, original: Any, reduced: Any) -> list[tuple[Any, Any]]:
    both = _members("original", original, count), _members("reduced", reduced, count)
    return list(zip(*both, strict=True))


def _members(name: str, given: Any, count: int) -> Sequence[Any]:
    family = given.model if isinstance(given, Reduction) else given
    if family is None:
        return [None] * count
    if not isinstance(family, Family) or len(family) != count:
        what = f"has {len(family)}" if isinstance(family, Family) else "is no Family"
        raise CertificateError(
            f"The certificate is about a family of {count}, and the {name} model that was given "
            f"{what}. Pass the family that it was made for, or certify this one."
        )
    return family


def require_about(certificate: Certificate, original: Any, reduced: Any) -> None:
    """Refuse a certificate whose claim is about other models. None stands for any model."""
    if isinstance(certificate, FamilyCertificate):
        for index, pair in enumerate(_member_pairs(len(certificate.members), original, reduced)):
            with about_member(index):
                require_about(certificate.members[index], *pair)
        return
    caveats = certificate.caveats if _is_unrecorded(certificate) else ()
    _require_models(certificate.claim, original, reduced, caveats)


def _require_models(
    claim: Claim, original: Any, reduced: Any, caveats: tuple[str, ...] = ()
) -> None:
    pairs = {"original": (original, claim.original), "reduced": (reduced, claim.reduced)}
    for name, (given, held) in pairs.items():
        if given is None:
            continue
        model = as_model(given.model if isinstance(given, Reduction) else given)
        if is_control_loop(given) and isinstance(held.model, Interconnection):
            model = as_interconnection(given)
        if clauses := list(islice(differences(model, held.model), 5)):
            raise CertificateError(
                f"The certificate is not about the {name} model that was given: "
                f"{'; '.join(clauses)}. Pass the model that it was made for, or certify this one."
                + "".join(f" {caveat}" for caveat in caveats)
            )


def _is_unrecorded(certificate: Certificate) -> bool:
    return isinstance(certificate, GramianCertificate) and certificate.unrecorded


def _certificate_of(given: object) -> Certificate:
    if isinstance(given, str | os.PathLike):
        return load_certificate(given)
    if isinstance(given, Certificate):
        return given
    if not isinstance(given, Reduction) or given.certificate is None:
        raise InputError(
            f"Cannot verify a {type(given).__name__}. Pass a certificate, its file or a "
            f"result that has one. {HOW_TO_GET_ONE}"
        )
    certificate = given.certificate
    pairs = [(given, certificate)]
    if isinstance(certificate, FamilyCertificate):
        models = _members("reduced", given, len(certificate.members))
        own = (replace(given, model=model) for model in models)
        pairs = list(zip(own, certificate.members, strict=True))
    for result, each in pairs:
        _require_unchanged(result, each.claim, each.bound, _is_unrecorded(each))
    return certificate


def _claim_of(result: Reduction) -> tuple[Claim, float]:
    """What a certified result without a certificate states."""
    claim = result._claim
    if claim is None or not result.certified or result.bound is None:
        raise InputError(f"This result of {result.method!r} has no certificate. {HOW_TO_GET_ONE}")
    _require_unchanged(result, claim, 0.0)
    return claim, result.bound


def _require_unchanged(
    result: Reduction, claim: Claim, bound: float, any_norm: bool = False
) -> None:
    if (
        isinstance(result.model, Family)
        or any(differences(result.model, claim.reduced.model))
        or not (any_norm or (result.norm, result.alpha) == (claim.norm, claim.alpha))
        or result.bound is None
        or not result.bound >= bound * (1 - 4 * EPS)
    ):
        raise CertificateError(
            "The result's model, norm or bound is not that of its certificate. Verify the result "
            "as `reduce` returned it, or its `certificate` alone."
        )
