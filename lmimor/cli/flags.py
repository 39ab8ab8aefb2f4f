"""The options of the methods as flags, and messages reworded to speak of those flags."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import typer

from lmimor.cli.arguments import integers, literal, members, number, numbers, pairs, properties
from lmimor.errors import InputError

Command = TypeVar("Command", bound=Callable[..., None])


class Flag(NamedTuple):
    """`read` takes the flag and its text. A flag without it passes the text on."""

    panel: str
    metavar: str
    help: str
    read: Callable[[str, str], Any] | None = None


_STRUCTURE, _UNSTABLE, _LMI, _OTHER = "Structure", "Unstable models", "LMI methods", "Methods"
_REFINEMENT = "Refinement"
WEIGHTS = ("input_weight", "output_weight")
FLAGS = {
    "blocks": Flag(_STRUCTURE, "N,N...", "Sizes of the groups of states to keep apart.", integers),
    "untouched": Flag(
        _STRUCTURE, "NAME,...", "Subsystems to leave alone, by name or position from 0.", members
    ),
    "preserve": Flag(
        _REFINEMENT, "NAME,...", "Keep exactly: feedthrough, dc, integrators; or none.", properties
    ),
    "unstable": Flag(_UNSTABLE, "NAME", "keep (default), alpha, coprime, mirror or error."),
    "alpha": Flag(
        _UNSTABLE, "X", "Shift the poles: a number, eigenvalues, arnoldi or gershgorin.", literal
    ),
    "boundary": Flag(
        _UNSTABLE, "X", "Keep the poles on and beyond this real part or modulus.", number
    ),
    "objective": Flag(_LMI, "NAME", "What to minimize: tight (default) or trace."),
    "solver": Flag(_LMI, "NAME", "auto, native, or a cvxpy solver such as clarabel or scs."),
    "effort": Flag(
        _REFINEMENT, "X", "Above 1 buys a tighter bound with time; below 1 saves it.", number
    ),
    "frequency": Flag(_LMI, "G", "Frequency of the bilinear map, in place of a search.", number),
    "time_limit": Flag(_REFINEMENT, "SECONDS", "Stop then, and keep the best result.", number),
    "basis": Flag(
        _LMI, "NAME", "States to start from: auto, balanced, subsystem, trace or model.", literal
    ),
    "gramians": Flag(
        _OTHER, "NAME", "auto, dense, or for a large sparse model adi or a subspace's name."
    ),
    "band": Flag(_OTHER, "LOW,HIGH", "Be accurate between these frequencies, in rad/s.", numbers),
    "input_weight": Flag(_OTHER, "MODEL", "A frequency weight on the inputs."),
    "output_weight": Flag(_OTHER, "MODEL", "A frequency weight on the outputs."),
}
# Keywords of the Python functions that the commands declare as flags themselves.
_ARGUMENTS = ("order", "tol", "method", "methods", "names", "engine")
# Options that are on or off, and are passed on only when given.
SWITCHES = {
    "certify": "Prove a tight bound on the error of the reduced model, whatever the method.",
    "refine": "Tune the reduced matrices to lower the error. The default method does.",
}
_GENERAL_HELP = "Any other option of the method, such as gamma=2. May be repeated."

# name=value, or name="one" or "other", unless it is part of a path or already follows a flag.
_KEYWORD = re.compile(
    r"""(?<![^\s(])(?<!--option\ )(?P<name>[a-z_]+)=
    (?P<value>"[^"\s]*"|'[^'\s]*'|\{[^{}]*\}|True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|)
    (?P<others>(?:(?:,|,?\ or|,?\ and)\ "[\w-]+")*)
    (?![^\s.,;:)]|[.,]\w)""",
    re.VERBOSE,
)
# Two remedies are not written as keywords. In a message, dt=0.1 only describes a model.
_PHRASES = {"give dt.": "give --dt.", "pass the closed_loop()": "pass --closed-loop"}


def with_method_flags(command: Command) -> Command:
    """Declare `FLAGS` and --option to Typer, which then passes them as the command's **flags."""
    declared = {
        name: (str, typer.Option(metavar=flag.metavar, help=flag.help, rich_help_panel=flag.panel))
        for name, flag in FLAGS.items()
    }
    general = typer.Option(metavar="NAME=VALUE", help=_GENERAL_HELP, rich_help_panel=_OTHER)
    annotations: dict[str, Any] = {name: Annotated[entry] for name, entry in declared.items()}
    for name, text in SWITCHES.items():
        switch = typer.Option(f"--{name}/--no-{name}", help=text, show_default=False)
        annotations[name] = Annotated[bool | None, switch]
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
    for given, text in pairs("--option", flags["option"] or [], "gamma=2").items():
        name = given.replace("-", "_")
        if name in (*_ARGUMENTS, "dt", "model"):
            where = "MODEL" if name == "model" else _flag(name)
            raise InputError(f"{name} is not an option of a method. Give it as {where}.")
        if name in texts or (name in SWITCHES and flags[name] is not None):
            raise InputError(f"The option {name} is given twice. Leave one out.")
        texts[name] = text
    options = {name: flags[name] for name in SWITCHES if flags[name] is not None}
    for name, text in texts.items():
        read = FLAGS[name].read if name in FLAGS else literal
        label = _flag(name) if name in FLAGS else f"--option {name}"
        options[name] = text if read is None else read(label, text)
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
    from lmimor.api import METHODS

    if any(name in method.options for method in METHODS.values()):
        return f"--option {name}={_bare(value)}{others}"
    return match[0]


def _bare(value: str) -> str:
    return value.lower() if value in ("True", "False", "None") else value.strip("\"'")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
