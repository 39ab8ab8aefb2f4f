"""`lmimor verify`."""

import time
from typing import Annotated

import typer

from lmimor.cli import arguments
from lmimor.cli.terminal import compute, print_json, print_lines
from lmimor.errors import CertificateError


def verify_command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", show_default=False, help="A certificate, as .npz.")
    ],
    as_json: arguments.JsonOption = False,
) -> None:
    """Recheck a certificate without a solver, and print the bound that it proves."""
    from lmimor.certificates.gramian import PARTS
    from lmimor.formatting import rounded_up
    from lmimor.io import load_certificate

    start = time.perf_counter()
    try:
        certificate = compute("Reading", lambda: load_certificate(file))
        bound = compute("Verifying", certificate.verify)
    except CertificateError as failure:
        if as_json:
            print_json({"verified": False, "bound": None, "reason": str(failure)})
        raise
    seconds = time.perf_counter() - start
    if as_json:
        fields = {
            "verified": True,
            "bound": bound,
            "norm": "hinf",
            "parts": {name: getattr(certificate, name) for name in PARTS},
            "original_order": certificate.original.order,
            "reduced_order": certificate.reduced.order,
            "seconds": seconds,
        }
        print_json(fields)
        return
    print_lines(
        [
            ("original", repr(certificate.original.model)),
            ("reduced", repr(certificate.reduced.model)),
            ("bound", f"{rounded_up(bound)} (H∞, verified)"),
            ("time", f"{seconds:.2f} s"),
        ]
    )
