"""A claim about two loops without their hidden modes, as `models.hidden_modes` defines them."""

from dataclasses import replace

from lmimor.certificates.claim import Claim
from lmimor.errors import CertificateError
from lmimor.measures.error_norms import Hinf, Visible, Weighted
from lmimor.models.hidden_modes import have_same_poles, poles_of, visible, written
from lmimor.models.partition import Partitioned
from lmimor.validation import counted


def without_hidden(claim: Claim) -> Claim:
    """The claim as an ordinary one, in floating point, after checking what is taken out.

    Raises:
        CertificateError: unless that is the same hidden modes on the boundary, in both models.
    """
    if claim.hidden is None and claim.norm != Visible.key:
        return claim
    if claim.hidden is None or claim.norm not in (Visible.key, Weighted.key):
        raise CertificateError(
            f"Hidden modes must be listed in the norm {Visible.key!r}, may be in the norm "
            f"{Weighted.key!r}, and have no place in another."
        )
    pairs = zip((claim.original, claim.reduced), claim.hidden, strict=True)
    original, reduced = (Partitioned.of(visible(side.model, modes)) for side, modes in pairs)
    if not have_same_poles(*claim.hidden):
        raise CertificateError("The two models do not have the same hidden poles.")
    norm = Hinf.key if claim.norm == Visible.key else claim.norm
    return replace(claim, original=original, reduced=reduced, norm=norm, hidden=None)


def hidden_caveats(claim: Claim) -> tuple[str, ...]:
    if claim.hidden is None:
        return ()
    poles = poles_of(claim.hidden[0])
    return (
        f"The bound is for the two loops without {counted(len(poles), 'pole')} on the stability "
        f"boundary, at {', '.join(dict.fromkeys(map(written, poles)))}, which the outputs do not "
        "show or the inputs do not reach, to rounding. It is no H∞ bound on the whole loops.",
    )
