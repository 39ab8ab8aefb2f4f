"""`lmimor info`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lmimor.cli import arguments
from lmimor.cli.flags import as_flags
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem, print_table
from lmimor.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmimor.cli.facts import Facts
    from lmimor.cli.inputs import Inputs
    from lmimor.models.family import Family
    from lmimor.models.interconnection import Model

_SHOWN, _JSON_VALUES = 8, 50
_STABILITY = {True: "yes", False: "no", None: "unknown"}


def info_command(
    source: arguments.ModelArgument,
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    family: arguments.FamilyOption = False,
    size_only: Annotated[
        bool, typer.Option("--size-only", help="Skip stability, norms and orders.")
    ] = False,
    plot: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Draw the errors possible at each order, as .png, .svg or .pdf."
        ),
    ] = None,
    as_json: arguments.JsonOption = False,
) -> None:
    """Show a model's size, time domain, stability and norms, and suggest orders."""
    from lmimor.cli.facts import Facts, examine
    from lmimor.cli.inputs import read_inputs
    from lmimor.cli.outputs import destinations, write_figure
    from lmimor.io.files import CONTINUOUS_ASSUMED

    if size_only and plot is not None:
        raise InputError("--plot needs the values that --size-only skips. Leave one of them out.")
    inputs = compute("Reading", lambda: read_inputs(source, dt, names, family=family))
    if inputs.family is not None and plot is not None:
        raise InputError(f"--plot draws one model, and {source} holds a family. Leave it out.")
    paths = destinations({"--plot": plot}, inputs)
    for note in inputs.notes:
        if note != CONTINUOUS_ASSUMED:  # the line on the time domain follows at once
            print_problem("Note", note)
    if inputs.family is not None:
        _show_family(inputs, inputs.family, size_only, as_json)
        return
    size = _size(inputs.model)
    if not as_json:  # at once, as the rest takes a while on a large model
        print_lines([*_size_lines(size), ("time domain", inputs.time_domain)])
    facts = Facts() if size_only else compute("Examining", lambda: examine(inputs.model))
    if facts.suggestions and size["subsystems"]:
        facts.notes.append(
            "All figures are those of the closed loop. Keeping the subsystems apart may take "
            "more states than balanced truncation of the whole."
        )
    if facts.stable is False and not inputs.timed:
        facts.notes.append("If the model is discrete, give its sample time with --dt.")
    facts.notes = [as_flags(note) for note in facts.notes]
    if as_json:
        print_json(_fields(size, facts) | inputs.fields(facts.notes))
    elif not size_only:
        _print_facts(facts)
    for path in paths.values():
        if not facts.suggestions:
            raise InputError(
                f"{path} was not written, as this model has no Hankel singular values to draw. "
                "Leave --plot out."
            )
        write_figure(path, lambda figure: _draw(figure, source, facts))
        if not as_json:
            print()
            print_lines([("plot", str(path))])


def _fields(size: dict[str, Any], facts: "Facts") -> dict[str, Any]:
    fields = size | asdict(facts)
    fields["hankel_values"] = facts.hankel_values[:_JSON_VALUES]
    fields["suggestions"] = [each._asdict() for each in facts.suggestions]
    return fields | {name: None for name, value in fields.items() if value == math.inf}


def _show_family(inputs: "Inputs", family: "Family", size_only: bool, as_json: bool) -> None:
    from lmimor.cli.facts import Facts, examine

    facts = compute("Examining", lambda: [Facts() if size_only else examine(G) for G in family])
    if as_json:
        members = [_fields(_size(G), each) for G, each in zip(family, facts, strict=True)]
        print_json({"members": members, "shared": list(family.shared)} | inputs.fields())
        return
    size = _size(family[0])
    lines = [("members", f"{len(family)}; the sizes are those of member 0"), *_size_lines(size)]
    if size["subsystems"]:
        shared = [size["subsystems"][index]["name"] or str(index) for index in family.shared]
        lines.append(("shared", _first(shared) or "none"))
    print_lines([*lines, ("time domain", inputs.time_domain)])
    if not size_only:
        table = [["member", "states", "stable", "H∞ norm"]]
        for index, (G, each) in enumerate(zip(family, facts, strict=True)):
            norm = "unknown" if each.hinf_norm is None else f"{each.hinf_norm:.6g}"
            norm += " (estimate)" * each.estimated + " (of the stable part)" * bool(
                each.unstable_poles
            )
            table.append([str(index), str(G.order), _STABILITY[each.stable], norm])
        print()
        print_table(table)


def _draw(figure: "Figure", source: str, facts: "Facts") -> None:
    import numpy as np

    from lmimor.plotting.canvas import axes, figure_or_new, literal
    from lmimor.plotting.choices import draw_order_chart

    ax = axes(figure_or_new(figure, (8, 5.5)).add_subplot())
    values, kept = np.array(facts.hankel_values), facts.unstable_poles or 0
    draw_order_chart(ax, values, facts.hinf_norm or 0.0, kept)
    figure.suptitle(literal(Path(source).name + " (estimates)" * facts.estimated))


def _size(model: "Model") -> dict[str, Any]:
    from lmimor.arrays import is_sparse

    subsystems = getattr(model, "subsystems", ())
    parts: Any = subsystems or [model]
    return {
        "order": model.order,
        "inputs": model.n_inputs,
        "outputs": model.n_outputs,
        "sparse": any(is_sparse(part.A) for part in parts),
        "descriptor": any(part.E is not None for part in parts),
        "subsystems": [{"name": part.name, "order": part.order} for part in subsystems],
    }


def _size_lines(size: dict[str, Any]) -> list[tuple[str, str]]:
    kind = ("sparse" if size["sparse"] else "dense") + (", with E" if size["descriptor"] else "")
    lines = [("states", f"{size['order']} ({kind})")]
    lines += [(name, str(size[name])) for name in ("inputs", "outputs")]
    parts = [
        f"{part['name'] or index} ({part['order']} states)"
        for index, part in enumerate(size["subsystems"])
    ]
    return [*lines, ("subsystems", f"{len(parts)}: {_first(parts)}")] if parts else lines


def _print_facts(facts: "Facts") -> None:
    from lmimor.validation import counted

    stability = _STABILITY[facts.stable]
    part = ""
    if facts.unstable_poles:
        stability += f": {counted(facts.unstable_poles, 'pole')} on or beyond the boundary"
        part = " (of the stable part)"
    lines = (
        [("algebraic", counted(facts.algebraic_states, "state"))] if facts.algebraic_states else []
    )
    lines.append(("stable", stability))
    for label, norm in (("H∞ norm", facts.hinf_norm), ("H2 norm", facts.h2_norm)):
        if norm is not None:
            lines.append((label, f"{norm:.6g}{part}"))
    if facts.hankel_values:
        values = _first([f"{value:.3g}" for value in facts.hankel_values])
        lines.append(("Hankel values", values + part))
    print_lines(lines + [("note", note) for note in facts.notes])
    if facts.suggestions:
        kept = ", unstable poles included" if facts.unstable_poles else ""
        print(f"\nSuggested orders{kept}:", flush=True)
        table = [["share of H∞ norm", "error", "no model has fewer", "balanced needs at most"]]
        table += [
            [f"{100 * accuracy:g}%", f"{error:.3g}", str(least), str(order)]
            for accuracy, error, least, order in facts.suggestions
        ]
        print_table(table)


def _first(entries: list[str]) -> str:
    return ", ".join(entries[:_SHOWN] + ["…"] * (len(entries) > _SHOWN))
