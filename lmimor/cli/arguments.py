"""Arguments that several subcommands share, and the reading of values from text."""

import ast
import json
from contextlib import suppress
from typing import Annotated, Any

import typer

from lmimor.errors import InputError

_KEEP = ("keep", "-")
_WORDS = {"true": True, "false": False, "none": None}
_MODEL_PANEL = "Reading the model"
_Orders = int | tuple[int | None, ...] | dict[int | str, int | None]

ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        show_default=False,
        help="A model's file or folder, or an example such as example:feedback-loop.",
    ),
]
OrderOption = Annotated[
    str | None,
    typer.Option(
        "--order",
        metavar="N[,N...]",
        help="States to keep: a total, or one number per block, where 'keep' or '-' leaves a "
        "block untouched. By name, as K=3, the other subsystems stay untouched.",
    ),
]
ToleranceOption = Annotated[
    str | None,
    typer.Option(
        "--tol",
        metavar="X",
        help="Keep the fewest states whose bound is at most X, or X% of the model's norm.",
    ),
]
SampleTimeOption = Annotated[
    str | None,
    typer.Option(
        "--dt",
        metavar="DT",
        help="Sample time, in place of the file's: 0 for continuous time, a period, "
        "or 'true' for an unknown period.",
        rich_help_panel=_MODEL_PANEL,
    ),
]
NamesOption = Annotated[
    str | None,
    typer.Option(
        "--names",
        metavar="A=Af,B=Bf",
        help="What the file calls the matrices.",
        rich_help_panel=_MODEL_PANEL,
    ),
]
ReducedNamesOption = Annotated[
    str | None,
    typer.Option(
        "--reduced-names",
        metavar="A=Ar,B=Br",
        help="What the reduced model's file calls the matrices.",
        rich_help_panel=_MODEL_PANEL,
    ),
]
ClosedLoopOption = Annotated[
    bool,
    typer.Option(
        "--closed-loop",
        help="Take an interconnection as one model, and let its subsystems be mixed.",
        rich_help_panel=_MODEL_PANEL,
    ),
]
FamilyOption = Annotated[
    bool,
    typer.Option(
        "--family",
        help="Read a MATLAB array of models as one family.",
        rich_help_panel=_MODEL_PANEL,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def target(
    order: str | None, tol: str | None, options: dict[str, Any]
) -> tuple[_Orders | None, float | str | None]:
    """The values of --order and --tol. One is needed, unless a margin chooses the order."""
    if order is not None and tol is not None:
        raise InputError("Both --order and --tol are given. Leave one out.")
    if order is None and tol is None and options.get("margin") is None:
        raise InputError(
            "Neither --order nor --tol is given. Give one, such as --order 10 or --tol 1e-3; "
            "`lmimor info` suggests orders."
        )
    limit = tol if tol is None or "%" in tol else number("--tol", tol)
    return None if order is None else _orders(order), limit


def _orders(text: str) -> _Orders:
    """A total, or the orders in "keep,2" or "K=2", with None for a block that is left untouched."""
    named = pairs("--order", words(text), "plant=4,K=3") if "=" in text else {}
    try:
        entries = named.values() or words(text)
        parts = [None if part.lower() in _KEEP else int(part) for part in entries]
    except ValueError:
        raise InputError(
            f"--order is {text!r}. Give a whole number, or one for each block, such as 4,2 or "
            "plant=4,K=2. 'keep' or '-' leaves a block untouched."
        ) from None
    if named:
        return dict(zip(members("--order", ",".join(named)), parts, strict=True))
    return parts[0] if len(parts) == 1 and parts[0] is not None else tuple(parts)


def integers(option: str, text: str) -> tuple[int, ...]:
    """The numbers in "4,2"."""
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"{option} is {text!r}. Give a whole number, or several with commas, such as 4,2."
        ) from None


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} is {text!r}. Give a number, such as 0.5 or 1e-3.") from None


def numbers(option: str, text: str) -> tuple[float, ...]:
    """The numbers in "10,1e3"."""
    return tuple(number(option, part) for part in words(text))


def members(option: str, text: str) -> tuple[int | str, ...]:
    """The positions and names in "0,controller"."""
    return tuple(int(part) if part.isdecimal() else part for part in words(text))


def properties(option: str, text: str) -> tuple[str, ...]:
    """The names in "dc,feedthrough", or no name for "none"."""
    return tuple(word for word in words(text) if word.lower() not in ("", "none"))


def words(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def literal(option: str, text: str) -> Any:
    """true, false, none, a number, a list or mapping as in JSON or Python, "1,2j", or a word."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in (int, float, complex):
        with suppress(ValueError):
            return read(text)
    if not text.startswith(("[", "{", "(", '"', "'")):
        return [literal(option, part) for part in words(text) if part] if "," in text else text
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError):
        return ast.literal_eval(text)
    raise InputError(
        f'{option} is {text!r}. Write a list as [1, 2], and a mapping as {{"name": 1}}, with '
        "single quotes around it for the shell."
    )


def pairs(option: str, entries: list[str], example: str) -> dict[str, str]:
    """The entries "NAME=VALUE" as a mapping."""
    found: dict[str, str] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise InputError(f"{option} has {entry!r}. Write NAME=VALUE, as in {option} {example}.")
        if name in found:
            raise InputError(f"{option} gives {name} twice. Leave one out.")
        found[name] = value
    return found
