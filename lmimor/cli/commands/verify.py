"""`lmimor verify`."""

import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lmimor.cli import arguments
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem
from lmimor.errors import CertificateError, InputError

if TYPE_CHECKING:
    from lmimor.certificates.base import Certificate

EVIDENCE = {
    "proof": "proof, with every rounding error bounded",
    "checked": "checked in floating point, and not proven",
    "estimate": "estimate, for the original and the reduced model",
}


def _model(which: str) -> Any:
    return typer.Option(metavar="MODEL", help=f"Also check that this is the {which} model.")


def verify_command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", show_default=False, help="A certificate, as .npz.")
    ],
    original: Annotated[str | None, _model("original")] = None,
    reduced: Annotated[str | None, _model("reduced")] = None,
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    reduced_names: arguments.ReducedNamesOption = None,
    closed_loop: arguments.ClosedLoopOption = False,
    family: arguments.FamilyOption = False,
    as_json: arguments.JsonOption = False,
) -> None:
    """Recheck a certificate without a solver, and print its bound and what that rests on."""
    for flag, value, needed, model in (
        ("--dt", dt, "--original or --reduced", original or reduced),
        ("--family", family, "--original or --reduced", original or reduced),
        ("--names", names, "--original", original),
        ("--closed-loop", closed_loop, "--original", original),
        ("--reduced-names", reduced_names, "--reduced", reduced),
    ):
        if value and model is None:
            raise InputError(f"{flag} says how to read {needed}. Give that, or leave {flag} out.")
    from lmimor.cli.inputs import read_inputs, read_reduced
    from lmimor.formatting import rounded_up
    from lmimor.io.files import load_certificate
    from lmimor.io.verification import require_about
    from lmimor.proving.recheck import rechecked

    full = small = None
    if original is not None:
        full = compute(
            "Reading", lambda: read_inputs(original, dt, names, None, closed_loop, family=family)
        )
    if reduced is not None:
        small = compute("Reading", lambda: read_reduced(reduced, dt, reduced_names, full, family))
    given = {name: each for name, each in (("original", full), ("reduced", small)) if each}
    for note in (note for each in given.values() for note in each.notes):
        print_problem("Note", note)

    start = time.perf_counter()
    try:
        certificate = compute("Reading", lambda: load_certificate(file))
        require_about(certificate, full and full.whole, small and small.whole)
        bound = compute("Verifying", lambda: rechecked(certificate))
    except CertificateError as failure:
        if as_json:
            print_json({"verified": False, "bound": None, "reason": str(failure)})
        raise
    seconds = time.perf_counter() - start
    # What a substitute left open is settled now, or is among the bound's own notes.
    notes = [*(certificate.caveats if certificate.substitute is None else ()), *bound.notes]
    notes = list(dict.fromkeys(notes))
    if as_json:
        found = {
            "bound": float(bound),
            "evidence": bound.evidence,
            "notes": notes,
            "floor": bound.floor,
        }
        fields = certificate_fields(certificate) | found
        print_json({"verified": True} | fields | {"matched": list(given), "seconds": seconds})
        return
    lines = [line for line in certificate.summary("verified") if line[0] != "note"]
    if certificate.substitute is not None and bound.evidence != "estimate":
        stated = f"{rounded_up(bound)} (verified for the original and the reduced model)"
        lines = [(label, stated if label == "bound" else text) for label, text in lines]
    lines += [("evidence", EVIDENCE[bound.evidence]), *(("note", note) for note in notes)]
    if given:
        lines.append(("matches", " and ".join(f"--{name}" for name in given)))
    lines.append(("time", f"{seconds:.2f} s"))
    print_lines(sorted(lines, key=lambda line: line[0] == "note"))


def certificate_fields(certificate: "Certificate") -> dict[str, Any]:
    """What the JSON of `verify` and of `certify` says about a certificate."""
    from lmimor.certificates.family import FamilyCertificate
    from lmimor.certificates.gramian import PARTS
    from lmimor.formatting import plain_values

    if isinstance(certificate, FamilyCertificate):
        members = [certificate_fields(each) for each in certificate.members]
        own: dict[str, Any] = {"kind": certificate.kind, "notes": list(certificate.caveats)}
        own["members"] = members
        own |= {"bound": certificate.bound, "covers": certificate.covers}
        return certificate_fields(certificate._worst) | own | {"substitute": certificate.substitute}
    fields = {
        "bound": certificate.bound,
        "norm": certificate.norm,
        "alpha": certificate.alpha,
        "substitute": certificate.substitute,
        "kind": certificate.kind,
        "parts": {name: getattr(certificate, name) for name in PARTS},
        "original_order": certificate.original.order,
        "reduced_order": certificate.reduced.order,
        "notes": certificate.caveats,
    }
    return {name: plain_values(value) for name, value in fields.items()}
