"""`lmimor reduce`."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lmimor
from lmimor.cli import arguments
from lmimor.cli.flags import as_flags, method_options, with_method_flags
from lmimor.cli.process import tidy_on_interrupt
from lmimor.cli.ranks import is_heard
from lmimor.cli.terminal import compute, print_json, print_lines, print_problem
from lmimor.errors import CertificateError, InputError, LmimorError

if TYPE_CHECKING:
    from lmimor.cli.inputs import Inputs

_CERTIFYING = ("auto", "extended", "generalized")
# A tuned result gets its floor if that takes so many seconds, however quick the tuning was.
_BLINK = 0.6
_METHOD_HELP = (
    "auto, extended, generalized, subsystem, balanced, singular-perturbation, hankel, stochastic, "
    "lqg, hinf, positive-real, bounded-real, cross-gramian, modal, dominant-poles, krylov or irka."
)
_ENGINE_HELP = (
    "For a large dense model: scalapack (under mpirun) or hierarchical. MODEL may then be a folder "
    "of A.npy, B.npy and C.npy, which is read by blocks."
)


def _file(*names: str, help: str) -> Any:
    return typer.Option(*names, metavar="FILE", help=help, rich_help_panel="Files to write")


@with_method_flags
def reduce_command(
    source: arguments.ModelArgument,
    order: arguments.OrderOption = None,
    tol: arguments.ToleranceOption = None,
    method: Annotated[str, typer.Option(metavar="NAME", help=_METHOD_HELP)] = "auto",
    engine: Annotated[str | None, typer.Option(metavar="NAME", help=_ENGINE_HELP)] = None,
    dt: arguments.SampleTimeOption = None,
    names: arguments.NamesOption = None,
    closed_loop: arguments.ClosedLoopOption = False,
    family: arguments.FamilyOption = False,
    output: Annotated[str | None, _file("-o", "--output", help="The reduced model.")] = None,
    subsystems: Annotated[
        str | None, _file(help="Each reduced subsystem: small.mat gives small_plant.mat and so on.")
    ] = None,
    certificate: Annotated[
        str | None, _file(help="The proof of the bound, for `lmimor verify`.")
    ] = None,
    plot: Annotated[str | None, _file(help="A figure, as .png, .svg or .pdf.")] = None,
    bode: Annotated[
        str | None, _file(help="Bode plots of both models, in the same formats.")
    ] = None,
    sign_off: Annotated[
        str | None,
        _file(help="For a loop: each reduced part's Bode plot, poles, loop gain and sensitivity."),
    ] = None,
    report: Annotated[str | None, _file(help="Summary and figure, as one .html page.")] = None,
    as_json: arguments.JsonOption = False,
    skip_error: Annotated[
        bool, typer.Option("--no-error", help="Do not measure the error, which can be slow.")
    ] = False,
    side_effects: Annotated[
        bool,
        typer.Option(
            "--side-effects", help="For a loop: each reduced part's margins, before and after."
        ),
    ] = False,
    floor: Annotated[
        bool | None,
        typer.Option(
            "--floor/--no-floor",
            help="Prove how little error any model of this order can have. By default, if quick.",
            show_default=False,
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Reduce a model, and print its orders, error bound and measured error."""
    options = method_options(flags)
    wanted, limit = arguments.target(order, tol, options)
    if certificate is not None and method.lower() not in _CERTIFYING:
        if options.get("certify") is False:
            raise InputError(
                f"With --no-certify, --method {method} gives no certificate. Leave out "
                "--no-certify or --certificate."
            )
        options.setdefault("certify", True)
    from lmimor.cli.inputs import read_inputs
    from lmimor.cli.outputs import destinations
    from lmimor.engines.choice import ENGINES, on_all_ranks
    from lmimor.validation import choice

    engine = None if engine is None else choice("--engine", engine, ENGINES)
    files = {"-o": output, "--subsystems": subsystems, "--certificate": certificate}
    files |= {"--plot": plot, "--bode": bode, "--sign-off": sign_off, "--report": report}
    with on_all_ranks(engine):
        inputs = compute(
            "Reading", lambda: read_inputs(source, dt, names, options, closed_loop, engine, family)
        )
        if engine is not None:
            _require_possible_with_engine(files, inputs)
        if (side_effects or sign_off) and not isinstance(inputs.model, lmimor.Interconnection):
            raise InputError(
                f"{'--side-effects' if side_effects else '--sign-off'} needs an interconnection, "
                "and this is one system. Leave it out."
            )
        paths = destinations(files, inputs) if is_heard(engine) else {}
    # At once, as they may explain a failure.
    for note in inputs.notes:
        print_problem("Note", note)

    reduce: Callable[..., lmimor.Reduction] = lmimor.reduce
    start = time.perf_counter()
    model, given = inputs.mapped or inputs.whole, options | inputs.weights
    result = compute(
        "Reducing", lambda: reduce(model, wanted, tol=limit, method=method, engine=engine, **given)
    )
    if not is_heard(engine):
        return
    seconds = time.perf_counter() - start
    if skip_error:
        result = _without_sampling_note(result)
    patience = max(seconds, _BLINK * result.to_dict()["refined"])
    if floor or (floor is None and result._floor_seconds() <= patience):
        compute("Proving the floor", result.floor)
    written = _save(paths, result)
    error = None if skip_error else _measured_error(result)
    lines = _summary(inputs, result, error, seconds)
    try:
        settings = {"method": method, "order": order, "tol": tol, "dt": dt, "names": names}
        settings["engine"] = engine
        settings["closed_loop"] = "yes" if closed_loop else None
        settings["family"] = "yes" if family else None
        written += _draw(paths, source, inputs, result, lines, settings | options, written)
    finally:  # the result must not be lost over its picture
        if as_json:
            effects = _side_effects(result, side_effects, lambda found: found.to_dict())
            print_json(_fields(inputs, result, error, seconds) | {"side_effects": effects})
        else:
            print_lines(sorted(lines + written, key=lambda line: line[0] == "note"))
            if side_effects and (table := _side_effects(result, True, repr)):
                which = f"Member {result._worst_member}, the worst:\n" if result.members else ""
                print(f"\n{which}{table}", flush=True)
    if certificate is not None and result.certificate is None:
        raise CertificateError(
            f"{certificate} was not written: this result of {result.method!r} has no "
            "certificate. Its notes say why."
        )


def _require_possible_with_engine(files: dict[str, str | None], inputs: "Inputs") -> None:
    if files["--certificate"] is not None:
        raise InputError("With --engine the bound is an estimate. Leave --certificate out.")
    for flag in ("--plot", "--bode", "--report"):
        if files[flag] is not None and inputs.mapped is not None:
            raise InputError(f"{flag} needs the whole model, whose A stays on disk. Leave it out.")


def _save(paths: dict[str, Path], result: "lmimor.Reduction") -> list[tuple[str, str]]:
    """Write the model, its subsystems and the certificate, and return a line on each."""
    from lmimor.cli.outputs import subsystem_files
    from lmimor.io.atomic import together

    files: list[tuple[str, Path, object]] = []
    if "-o" in paths:
        files.append(("saved to", paths["-o"], result.model))
    if "--subsystems" in paths:
        parts = subsystem_files(paths["--subsystems"], result.model)
        files += [("subsystem", file, part) for file, part in parts.items()]
    if "--certificate" in paths and result.certificate is not None:
        files.append(("certificate", paths["--certificate"], result.certificate))
    with tidy_on_interrupt(), together():
        for _, file, content in files:
            lmimor.save(file, content)
    return [(label, str(file)) for label, file, _ in files]


def _draw(
    paths: dict[str, Path],
    source: str,
    inputs: "Inputs",
    result: "lmimor.Reduction",
    summary: list[tuple[str, str]],
    settings: dict[str, Any],
    saved: list[tuple[str, str]],
) -> list[tuple[str, str]]:
    """Write the plots and the report, and return a line on each."""
    from lmimor.cli.outputs import drawn, rendered, write_together
    from lmimor.cli.report import page

    flags: list[str] = [flag for flag in ("--plot", "--report") if flag in paths]

    def contents() -> list[bytes]:
        figure = lmimor.plotting.overview(inputs.whole, result)
        lines = summary + [("note", as_flags(note)) for note in inputs.notes]
        given = [(name, str(value)) for name, value in settings.items() if value is not None]
        return [
            rendered(figure, paths[flag].suffix)
            if flag == "--plot"
            else page(source, inputs.whole, result, lines, given, rendered(figure, ".svg"))
            for flag in flags
        ]

    def draw(plot: Callable[..., object], figure: object) -> None:
        plot(inputs.whole, result, figure=figure)

    made = dict(zip(flags, compute("Drawing", contents) if flags else [], strict=True))
    for flag, plot in (("--bode", "bode"), ("--sign-off", "sign_off")):
        if flag in paths:
            made[flag] = drawn(partial(draw, getattr(lmimor.plotting, plot)), paths[flag].suffix)
    write_together({paths[flag]: made[flag] for flag in made}, [file for _, file in saved])
    return [(flag.removeprefix("--"), str(paths[flag])) for flag in made]


def _summary(
    inputs: "Inputs", result: "lmimor.Reduction", error: float | None, seconds: float
) -> list[tuple[str, str]]:
    lines = [("time domain", inputs.time_domain)]
    for label, text in compute("Summing up", result.summary):
        lines.append((label, as_flags(text).replace("result.side_effects", "--side-effects")))
    if error is not None:
        kind = " (sampled, a lower estimate)" if result.sampled else ""
        lines.append(
            (
                "measured norm" if result.norm == "performance" else "measured error",
                f"{error:.4g}{kind}",
            )
        )
    lines.append(("time", f"{seconds:.2f} s"))
    return sorted(lines, key=lambda line: line[0] == "note")


def _fields(
    inputs: "Inputs", result: "lmimor.Reduction", error: float | None, seconds: float
) -> dict[str, Any]:
    finite = error if error is not None and math.isfinite(error) else None
    return result.to_dict() | inputs.fields(result.notes) | {"error": finite, "seconds": seconds}


def _side_effects(
    result: "lmimor.Reduction", is_asked: bool, written: Callable[["lmimor.SideEffects"], Any]
) -> Any:
    """None if they are not asked for and would take long, or with a warning if they fail."""
    if not (is_asked or result.side_effects._is_quick(whole=True)):
        return None
    try:
        return compute("Finding the side effects", lambda: written(result.side_effects))
    except LmimorError as failure:
        print_problem("Warning", f"The side effects were not found. {failure}")
        return None


def _without_sampling_note(result: "lmimor.Reduction") -> "lmimor.Reduction":
    from lmimor.reduction.candidate import SAMPLING_NOTE

    notes = (note.replace(SAMPLING_NOTE, "").strip() for note in result.notes)
    return replace(result, notes=tuple(filter(None, notes)))


def _measured_error(result: "lmimor.Reduction") -> float | None:
    """The error, or None with a warning: a result must not be lost over its measurement."""
    try:
        return compute("Measuring the error", result.error)
    except LmimorError as failure:
        print_problem("Warning", f"The error was not measured. {failure}")
        return None
