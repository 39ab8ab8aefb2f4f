"""The options of the methods as flags, and messages reworded to speak of those flags."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

from lmimor.cli.arguments import integers, literal, members, number, numbers, pairs, properties
from lmimor.errors import InputError
from lmimor.options import GENERAL, LMI, OPTIONS, OWN, REFINEMENT, names

Command = TypeVar("Command", bound=Callable[..., None])


# How the text of each kind of option is read. That of any other is a literal, such as 2 or True.
_READERS: dict[str, Callable[[str, str], Any]] = {
    "integers": integers,
    "members": members,
    "choices": properties,
    "numbers": numbers,
    "number": number,
    "positive": number,
    **dict.fromkeys(("choice", "name", "model"), lambda flag, text: text),
}
WEIGHTS = tuple(name for name, option in OPTIONS.items() if option.kind == "model")
FLAGS = {name: each for name, each in OPTIONS.items() if each.help and each.metavar}
# Options that are on or off, and are passed on only when given.
SWITCHES = {name: each.help for name, each in OPTIONS.items() if each.help and name not in FLAGS}
# Keywords of the Python functions that the commands declare as flags themselves.
_ARGUMENTS = ("order", "tol", "method", "methods", "names", "engine")
_LIMITS_HELP = "Guards of your own, such as margin=1.1,noise_gain=none. See lmimor.Guard."
_GENERAL_HELP = "Any other option of the method, such as gamma=2. May be repeated."

# name=value, or name="one" or "other", unless it is part of a path or already follows a flag.
_KEYWORD = re.compile(
    r"""(?<![^\s(])(?<!--option\ )(?P<name>[a-z_]+)=
    (?P<value>"[^"\s]*"|'[^'\s]*'|\{[^{}]*\}|True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|)
    (?P<others>(?:(?:,|,?\ or|,?\ and)\ "[\w-]+")*)
    (?![^\s.,;:)]|[.,]\w)""",
    re.VERBOSE,
)
# These remedies are not written as keywords. In a message, dt=0.1 only describes a model.
_PHRASES = {
    "give dt.": "give --dt.",
    "pass the closed_loop()": "pass --closed-loop",
    "read all with family=True": "give --family to `lmimor reduce`",
}


def with_method_flags(command: Command) -> Command:
    """Declare `FLAGS` and --option to Typer, which then passes them as the command's **flags."""
    declared = {
        name: (str, typer.Option(metavar=flag.metavar, help=flag.help, rich_help_panel=flag.group))
        for name, flag in FLAGS.items()
    }
    general = typer.Option(metavar="NAME=VALUE", help=_GENERAL_HELP, rich_help_panel=GENERAL)
    annotations: dict[str, Any] = {name: Annotated[entry] for name, entry in declared.items()}
    for name, text in SWITCHES.items():
        switch = typer.Option(f"--{name}/--no-{name}", help=text, show_default=False)
        annotations[name] = Annotated[bool | None, switch]
    limits = typer.Option(metavar="NAME=X,...", help=_LIMITS_HELP, rich_help_panel=REFINEMENT)
    annotations["limits"] = Annotated[str, limits]
    annotations["option"] = Annotated[list[str], general]
    *own, _ = inspect.signature(command).parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in annotations.items()
    ]
    vars(command)["__signature__"] = inspect.Signature([*own, *added])
    return command


def method_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments that the flags stand for. A weight is still the name of its model."""
    texts = {name: flags[name] for name in FLAGS if flags[name] is not None}
    for written, text in pairs("--option", flags["option"] or [], "gamma=2").items():
        name = written.replace("-", "_")
        if name in (*_ARGUMENTS, "dt", "model"):
            where = "MODEL" if name == "model" else _flag(name)
            raise InputError(f"{name} is not an option of a method. Give it as {where}.")
        if name in texts or (name in SWITCHES and flags[name] is not None):
            raise InputError(f"The option {name} is given twice. Leave one out.")
        texts[name] = text
    options = {name: flags[name] for name in SWITCHES if flags[name] is not None}
    if flags["limits"] is not None:
        if options.get("guard") is False or "guard" in texts:
            raise InputError("--limits sets the guards. Leave out --no-guard and --option guard.")
        given = pairs("--limits", flags["limits"].split(","), "margin=1.1").items()
        options["guard"] = {key.replace("-", "_"): literal("--limits", x) for key, x in given}
    for name, text in texts.items():
        read = _READERS.get(FLAGS[name].kind, literal) if name in FLAGS else literal
        label = _flag(name) if name in FLAGS else f"--option {name}"
        options[name] = read(label, text)
    return options


def as_flags(message: str) -> str:
    """The message with each keyword argument written as on the command line.

    unstable="alpha" becomes --unstable alpha, and gamma=2, which has no flag, --option gamma=2.
    """
    for python, command in _PHRASES.items():
        message = message.replace(python, command)
    return _KEYWORD.sub(_reworded, message)


def _reworded(match: re.Match[str]) -> str:
    name, value = match["name"], match["value"]
    others = match["others"].replace('"', "")
    if name in SWITCHES and value in ("True", "False"):
        return f"--{name}" if value == "True" else f"--no-{name}"
    if name in FLAGS or name in _ARGUMENTS:
        if value.startswith("{"):
            value = re.sub(r"""[{}"'\s]""", "", value).replace(":", "=")
        return f"{_flag(name)} {_bare(value)}{others}".rstrip()
    if name in names(LMI, OWN):
        return f"--option {name}={_bare(value)}{others}"
    return match[0]


def _bare(value: str) -> str:
    return value.lower() if value in ("True", "False", "None") else value.strip("\"'")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
