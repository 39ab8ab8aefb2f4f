"""`lmimor margins`."""

from typing import Annotated

import typer

import lmimor
from lmimor.cli import arguments
from lmimor.cli.terminal import compute, print_json, print_problem


def margins_command(
    source: arguments.ModelArgument,
    subsystem: Annotated[
        str,
        typer.Argument(
            metavar="SUBSYSTEM", show_default=False, help="Its name, or its position from 0."
        ),
    ],
    dt: arguments.SampleTimeOption = None,
    as_json: arguments.JsonOption = False,
) -> None:
    """Show a loop's disk, gain and phase margins at a subsystem's inputs and outputs."""
    from lmimor.cli.inputs import chosen_subsystem, read_inputs

    inputs = compute("Reading", lambda: read_inputs(source, dt, None))
    for note in inputs.notes:
        print_problem("Note", note)
    index = chosen_subsystem(source, inputs.model, subsystem)[0]
    found = compute("Examining", lambda: lmimor.margins(inputs.model, index))
    if as_json:
        print_json(found.to_dict() | inputs.fields())
    else:
        print(found, flush=True)
