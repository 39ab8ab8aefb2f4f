"""The last steps of every reduction: prove its bound, and say plainly if the result is bad."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.gramian import GramianCertificate
from lmimor.errors import CertificateError, ProblemTooLargeError, warn
from lmimor.measures.norms import hinf_norm, is_stable
from lmimor.measures.weights import Weights
from lmimor.models.partition import Partitioned
from lmimor.reduction.certify import prove
from lmimor.reduction.result import BoundPart, Caution, Reduction
from lmimor.reduction.source import Source
from lmimor.reduction.substitution import Substitution

# Up to this order, the model's own norm and poles are cheap enough to find for a remark.
_CHEAP_ORDER = 500
_NO_PROOF = (CertificateError, ProblemTooLargeError)


@dataclass(frozen=True)
class Conclusion:
    """What follows the way back to the user's model.

    Attributes:
        certify: The user's wish for the bounded-real proof, or None to leave it to the method.
        notes: What was decided on the way to the method.
    """

    source: Source
    weights: Weights | None
    certify: bool | None
    notes: tuple[str, ...] = ()

    def proven(
        self, result: Reduction, inner: Reduction, steps: Sequence[Substitution]
    ) -> Reduction:
        """`result` with its proof. `inner` is the result for the substitute that `steps` lead to."""
        claim = Claim(
            self.source.model,
            _like(self.source.model, result),
            result.norm,
            result.alpha,
            self.weights,
        )
        substitute = ", ".join(step.name for step in steps)
        if result.model is not self.source.model.model and (self.certify or inner._unproven):
            result = self._tightened(result, claim, inner, steps)
        if substitute and isinstance(result.certificate, GramianCertificate):
            result = replace(
                result, certificate=result.certificate.for_substitute(claim, substitute)
            )
        if result.certificate is not None and result.certificate.substitute is not None:
            result = result.noting(f"The certificate is about {result.certificate.substitute}.")
        return replace(result, _unproven=False)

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
        if self.certify is False or (not result.stable and result.norm in ("hinf",)):
            return result
        why = None
        if self.certify or not result.sampled:
            try:
                return _with_proof(result, prove(claim)[0])
            except _NO_PROOF as failure:
                why = failure
        return result.noting(Caution(f"No tight proof. {why}"))

    def _verdict(self, result: Reduction) -> list[str]:
        model = self.source.model
        if model.structured and not result.stable and self._was_stable(result):
            return [
                Caution(
                    "The reduced closed loop is UNSTABLE, so its error is infinite. Do not use it: "
                    "raise the orders."
                )
            ]
        if result.bound is None or result.norm != "hinf" or model.order > _CHEAP_ORDER:
            return []
        values = result.values
        known = not isinstance(values, tuple) and result.method == "balanced" and len(values)
        if result.bound <= (values[0] if known else 0.0):
            return []
        norm = hinf_norm(model.model)
        if result.bound <= norm:
            return []
        return [
            f"The bound is above the model's own norm, {norm:.4g}, so it does not show that this "
            "model is any better than zero."
        ]

    def _was_stable(self, result: Reduction) -> bool:
        model = self.source.model
        return result.norm != "hinf-alpha" or (
            model.order <= _CHEAP_ORDER and is_stable(model.model)
        )


def _like(original: Partitioned, result: Reduction) -> Partitioned:
    return Partitioned.of(result.model, result.order if original.structured else None)


def _with_proof(result: Reduction, certificate: BoundedRealCertificate) -> Reduction:
    """The proof covers the whole error, which `parts` lists as truncation."""
    lmi = result.certificate if isinstance(result.certificate, GramianCertificate) else None
    if result._lmi is not None:
        lmi = None if result._lmi.result is None else result._lmi()
    parts = dict.fromkeys(dict(result.parts), 0.0) | {"truncation": certificate.bound}
    return replace(
        result,
        bound=certificate.bound,
        parts=tuple(map(BoundPart, parts, parts.values())),
        certified=True,
        certificate=replace(certificate, lmi=lmi, deferred=result._lmi),
    )
