"""A TOML file that describes an interconnection by subsystem files and named signals."""

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lmimor.errors import InputError
from lmimor.io.text.decoding import excerpt, read_text, unfenced
from lmimor.io.variables import Reading
from lmimor.models.interconnection import as_system
from lmimor.models.wiring import interconnect
from lmimor.systems.system import System
from lmimor.validation import sample_time, signal_names

SUFFIX = ".toml"
VERSION = 1
_KEYS = ("version", "inputs", "outputs", "dt", "ignore", "subsystems", "sums")
_SUBSYSTEM_KEYS = ("file", "inputs", "outputs", "dt", "names")
_SYNONYMS = {"ts": "dt", "path": "file"}


@dataclass(frozen=True)
class Part:
    """The entry of one subsystem. None leaves a setting to its file."""

    name: str
    path: Path
    inputs: list[str] | None
    outputs: list[str] | None
    dt: float | None
    names: dict[str, str] | None


@dataclass(frozen=True)
class Description:
    parts: list[Part]
    inputs: list[str]
    outputs: list[str]
    sums: dict[str, list[str]]
    ignore: list[str]


def parse(path: Path) -> Description:
    """What the file says, checked but with no subsystem read yet."""
    document = _document(read_text(path, exact=True))
    version = document.get("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(
            f"It has version = {version!r}. Write version = {VERSION}, a whole number without "
            "quotes."
        )
    if version > VERSION:
        raise InputError(
            f"It has version = {version!r}, and this lmimor reads up to version = {VERSION}. "
            "Correct that line, or upgrade lmimor."
        )
    _require_known(document, _KEYS)
    entries, sums = _table(document, "subsystems"), _table(document, "sums")
    if not entries:
        raise InputError('It has no subsystems. Add [subsystems.plant] with file = "plant.mat".')
    parts = []
    for name in entries:
        with _inside(name):
            parts.append(_part(name, _table(entries, name), path.parent, _dt(document)))
    return Description(
        parts,
        _signals(document, "inputs"),
        _signals(document, "outputs"),
        {name: _signals(sums, name) for name in sums},
        _signals(document, "ignore") if "ignore" in document else [],
    )


def assemble(description: Description, read: Callable[[Part], Reading]) -> Reading:
    """The interconnection of the subsystems that `read` returns."""
    systems, untimed = [], []
    notes: list[str] = []
    for part in description.parts:
        with _inside(part.name):
            reading = read(part)
            system = _labelled(as_system(reading.model), part)
        systems.append(system)
        notes += [f"{part.name}: {note}" for note in reading.notes]
        if system.order and not reading.timed:
            untimed.append(part.name)
    discrete = next((system for system in systems if system.is_discrete), None)
    if discrete and untimed:
        raise InputError(
            f"{discrete.name} has dt={discrete.dt}, and the file of {untimed[0]} stores no sample "
            f"time. If it is discrete too, give dt under [subsystems.{untimed[0]}]."
        )
    loop = interconnect(
        systems,
        inputs=description.inputs,
        outputs=description.outputs,
        sums=description.sums,
        ignore=description.ignore,
    )
    return Reading(loop, tuple(notes), timed=not untimed)


def _document(text: str) -> dict[str, Any]:
    lines = unfenced(text).split("\n")
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        where = (line for n, line in enumerate(lines, 1) if f"line {n}," in str(error))
        line = next(where, "").strip()
        raise InputError(
            f"It is not valid TOML: {error}{f', in {excerpt(line)}' if line else ''}. Put names "
            "in straight quotes, and write paths with / and numbers with a decimal point."
        ) from None


def _part(name: str, entry: dict[str, Any], folder: Path, dt: float | None) -> Part:
    _require_known(entry, _SUBSYSTEM_KEYS)
    file = entry.get("file")
    if not isinstance(file, str) or not file or not file.isprintable():
        raise InputError(
            f"file is {'missing' if file is None else repr(file)}. Give a path with forward "
            'slashes, as in file = "models/plant.mat".'
        )
    names = _table(entry, "names")
    if not all(isinstance(variable, str) for variable in names.values()):
        raise InputError(f'names is {names}. Give variables in quotes: names = {{ A = "Af" }}.')
    return Part(
        name,
        folder / os.path.expanduser(file.replace("\\", "/")),  # noqa: PTH111  (never raises)
        _signals(entry, "inputs") if "inputs" in entry else None,
        _signals(entry, "outputs") if "outputs" in entry else None,
        _dt(entry) if "dt" in entry else dt,
        names or None,
    )


def _labelled(system: System, part: Part) -> System:
    labels = {}
    for key, given, stored, count in (
        ("inputs", part.inputs, system.input_names, system.n_inputs),
        ("outputs", part.outputs, system.output_names, system.n_outputs),
    ):
        if given is None and stored is None and count:
            raise InputError(f"{part.path.name} names no {key}. Add {key} with {count} name(s).")
        labels[key] = stored if given is None else signal_names(key, given, count)
    return system.replace(
        name=part.name, input_names=labels["inputs"], output_names=labels["outputs"]
    )


def _dt(table: Mapping[str, Any]) -> float | None:
    return sample_time(table["dt"]) if "dt" in table else None


def _signals(table: Mapping[str, Any], key: str) -> list[str]:
    if key not in table:
        raise InputError(f'{key} is missing. Add {key} = ["name"] above the first [section].')
    signals = [table[key]] if isinstance(table[key], str) else table[key]
    if not isinstance(signals, list) or not all(isinstance(name, str) for name in signals):
        raise InputError(f'{key} is {signals!r}. Give signal names, as in {key} = ["r", "d"].')
    return signals


def _table(parent: Mapping[str, Any], key: str) -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(
            f"{key} is {excerpt(str(table))} but must be a table, such as [subsystems.plant], "
            '[sums] or names = { A = "Af" }.'
        )
    return table


def _require_known(table: Mapping[str, Any], keys: Sequence[str]) -> None:
    for key in table:
        if key not in keys:
            close = get_close_matches(_SYNONYMS.get(key.lower(), key.lower()), keys, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"The key {key!r} is unknown.{hint} The keys are {', '.join(keys)}.")


@contextmanager
def _inside(subsystem: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In [subsystems.{subsystem}]: {error}") from error.__cause__
