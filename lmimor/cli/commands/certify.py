"""`lmimor certify`."""

import time
from typing import Annotated, Any

import typer

import lmimor
from lmimor.cli import arguments
from lmimor.cli.commands.verify import EVIDENCE, certificate_fields
from lmimor.cli.flags import FLAGS
from lmimor.cli.process import tidy_on_interrupt
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem


def _model(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, show_default=False, help=help)


def _weight(name: str) -> Any:
    return typer.Option(metavar="MODEL", help=FLAGS[name].help)


def certify_command(
    full: Annotated[str, _model("FULL", "The original model: a file, a folder or an example.")],
    reduced: Annotated[str, _model("REDUCED", "The reduced model, made by any program.")],
    certificate: Annotated[
        str | None,
        typer.Option(
            "-o", "--certificate", metavar="FILE", help="Save the proof, for `lmimor verify`."
        ),
    ] = None,
    input_weight: Annotated[str | None, _weight("input_weight")] = None,
    output_weight: Annotated[str | None, _weight("output_weight")] = None,
    alpha: Annotated[
        str | None,
        typer.Option(metavar="X", help="Bound the error on and beyond this real part or modulus."),
    ] = None,
    goal: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="What to bound: error, or performance, the reduced loop's own norm.",
        ),
    ] = "error",
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    reduced_names: arguments.ReducedNamesOption = None,
    closed_loop: arguments.ClosedLoopOption = False,
    family: arguments.FamilyOption = False,
    as_json: arguments.JsonOption = False,
) -> None:
    """Prove that a reduced model is stable, and a tight bound on its error."""
    shift = None if alpha is None else arguments.number("--alpha", alpha)
    from lmimor.cli.inputs import read_inputs, read_reduced
    from lmimor.cli.outputs import destinations

    sources = {"input_weight": input_weight, "output_weight": output_weight}
    weights = {name: source for name, source in sources.items() if source is not None}
    inputs = compute(
        "Reading", lambda: read_inputs(full, dt, names, weights, closed_loop, family=family)
    )
    small = compute("Reading", lambda: read_reduced(reduced, dt, reduced_names, inputs, family))
    inputs.files += small.files
    inputs.notes += small.notes
    path = destinations({"--certificate": certificate}, inputs).get("--certificate")
    for note in inputs.notes:
        print_problem("Note", note)

    certify, start = lmimor.certify, time.perf_counter()
    options: dict[str, Any] = {"alpha": shift, "goal": goal, **inputs.weights}
    found = compute("Certifying", lambda: certify(inputs.whole, small.whole, **options))
    seconds = time.perf_counter() - start
    if path is not None:
        with tidy_on_interrupt():
            lmimor.save(path, found)
    if as_json:
        fields = certificate_fields(found) | inputs.fields(found.caveats)
        print_json({"certified": True, "evidence": "proof"} | fields | {"seconds": seconds})
        return
    lines = [("time domain", inputs.time_domain), *found.summary("certified")]
    lines += [("evidence", EVIDENCE["proof"]), ("time", f"{seconds:.2f} s")]
    print_lines(lines + ([] if path is None else [("saved to", str(path))]))
