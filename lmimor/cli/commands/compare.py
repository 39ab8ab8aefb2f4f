"""`lmimor compare`."""

from dataclasses import replace
from typing import Annotated, Any

import typer

import lmimor
from lmimor.cli import arguments
from lmimor.cli.flags import as_flags, method_options, with_method_flags
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem, print_table
from lmimor.errors import InputError
from lmimor.spelling import visible


@with_method_flags
def compare_command(
    source: arguments.ModelArgument,
    order: arguments.OrderOption = None,
    tol: arguments.ToleranceOption = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            "--methods",
            "--method",
            metavar="NAME,...",
            help="The methods to run; by default all, but auto only on a loop.",
        ),
    ] = None,
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    closed_loop: arguments.ClosedLoopOption = False,
    plot: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Draw the methods' errors, as .png, .svg or .pdf."),
    ] = None,
    as_json: arguments.JsonOption = False,
    **flags: Any,
) -> None:
    """Run several methods, and tabulate their orders, bounds, errors, stability and times."""
    options = method_options(flags)
    wanted, limit = arguments.target(order, tol, options)
    chosen = arguments.words(",".join(methods)) if methods else None
    from lmimor.cli.inputs import read_inputs
    from lmimor.cli.outputs import destinations, write_figure

    inputs = compute("Reading", lambda: read_inputs(source, dt, names, options, closed_loop))
    paths = destinations({"--plot": plot}, inputs)
    for note in inputs.notes:
        print_problem("Note", note)
    given = options | inputs.weights
    found = compute(
        "Comparing",
        lambda: lmimor.compare(inputs.model, wanted, tol=limit, methods=chosen, **given),
    )
    rows = tuple(replace(row, reason=row.reason and as_flags(row.reason)) for row in found)
    comparison = replace(found, rows=rows)
    if as_json:
        fields = comparison.to_dict()
        for row in fields["rows"]:
            row["notes"] = [as_flags(note) for note in row["notes"] or ()]
        print_json(fields | inputs.fields())
    else:
        print_lines([("time domain", inputs.time_domain)])
        print()
        print_table(comparison._table())
        for label, text in comparison._remarks():
            print("\n" + visible(f"{label}: {text}"), flush=True)
    if all(row.result is None for row in rows):
        raise InputError("No method gave a result. Each one's reason names a remedy.")
    for path in paths.values():
        write_figure(path, lambda figure: lmimor.plotting.comparison(inputs.model, found, figure))
        if not as_json:
            print()
            print_lines([("plot", str(path))])
