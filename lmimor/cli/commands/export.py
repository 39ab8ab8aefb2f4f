"""`lmimor export`."""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lmimor
from lmimor.cli import arguments
from lmimor.cli.process import tidy_on_interrupt
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem, print_table
from lmimor.errors import InputError

if TYPE_CHECKING:
    from lmimor.models.interconnection import Model

_FORMS = ("ss", "modal", "zpk", "sos")
_FORM_HELP = (
    "ss (the matrices as they are), modal (real modal form), or for each channel zpk (zeros, poles "
    "and gain) or sos (second-order sections)."
)


def export_command(
    source: arguments.ModelArgument,
    form: Annotated[str, typer.Option(metavar="NAME", help=_FORM_HELP)] = "ss",
    subsystem: Annotated[
        str | None, typer.Option(metavar="NAME", help="One part of a loop, by name or position.")
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="FILE", help="Save the ss or modal form."),
    ] = None,
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    closed_loop: arguments.ClosedLoopOption = False,
    as_json: arguments.JsonOption = False,
) -> None:
    """Print or save a model, or one part of a loop, in the form that its implementation needs."""
    from lmimor.cli.inputs import chosen_subsystem, read_inputs
    from lmimor.cli.outputs import destinations
    from lmimor.validation import choice

    form = choice("--form", form, _FORMS)
    if output is not None and form in ("zpk", "sos"):
        raise InputError(
            f"-o saves matrices, and --form {form} has none. Leave -o out, and send the output to "
            "a file, as in --json > controller.json."
        )
    inputs = compute("Reading", lambda: read_inputs(source, dt, names, None, closed_loop))
    if subsystem is not None:
        inputs.model = chosen_subsystem(source, inputs.model, subsystem)[1]
    elif isinstance(inputs.model, lmimor.Interconnection) and (form != "ss" or output is None):
        raise InputError(
            f"{source} is a loop. Choose a part with --subsystem, or the whole with --closed-loop, "
            "or save it with its wiring by -o alone."
        )
    path = destinations({"-o": output}, inputs).get("-o")
    for note in inputs.notes:
        print_problem("Note", note)
    model: Model = inputs.model
    if form == "modal":
        model = compute("Converting", lambda: lmimor.modal_realization(inputs.model))
    fields: dict[str, Any] = {}
    if path is not None:
        with tidy_on_interrupt():
            lmimor.save(path, model)
    elif form in ("ss", "modal"):
        fields = _matrices(lmimor.as_system(model))
    else:
        fields["channels"] = compute("Converting", lambda: list(_channels(model, form)))
    if as_json:
        print_json({"form": form} | fields | inputs.fields())
        return
    print_lines([("time domain", inputs.time_domain), *[("saved to", str(path))] * bool(path)])
    for channel in fields.pop("channels", ()):
        _print_channel(channel)
    for name, rows in fields.items():
        print(f"\n{name}")
        print_table([list(map(repr, row)) for row in rows])


def _matrices(system: "lmimor.System") -> dict[str, Any]:
    from lmimor.arrays import dense

    matrices = {name: getattr(system, name) for name in "ABCDE"}
    return {name: dense(X).tolist() for name, X in matrices.items() if X is not None}


def _channels(model: "Model", form: str) -> Iterator[dict[str, Any]]:
    for row, column in product(range(model.n_outputs), range(model.n_inputs)):
        fields: dict[str, Any] = {
            "output": model.output_names[row] if model.output_names else row,
            "input": model.input_names[column] if model.input_names else column,
        }
        if form == "sos":
            yield fields | {"sections": lmimor.to_sos(model[row, column]).tolist()}
            continue
        *both, gain = lmimor.to_zpk(model[row, column])
        zeros, poles = ([[root.real, root.imag] for root in roots.tolist()] for roots in both)
        yield fields | {"zeros": zeros, "poles": poles, "gain": gain}


def _print_channel(channel: dict[str, Any]) -> None:
    """With all digits, since the figures are to be copied."""
    print()
    print_lines([("channel", f"from input {channel['input']} to output {channel['output']}")])
    if "sections" in channel:
        heading = ["b0", "b1", "b2", "a0", "a1", "a2"]
        print_table([heading, *(list(map(repr, row)) for row in channel["sections"])])
        return
    lines = [("gain", repr(channel["gain"]))]
    for kind in ("zeros", "poles"):
        texts = [f"{x!r}" + f" ± {y!r}j" * (y > 0) for x, y in channel[kind] if y >= 0]
        lines += [("" if index else kind, text) for index, text in enumerate(texts or ["none"])]
    print_lines(lines)
