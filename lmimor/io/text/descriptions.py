"""A TOML file that describes an interconnection by subsystem files and their wiring."""

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lmimor.errors import InputError
from lmimor.io.text.decoding import excerpt, read_text, unfenced
from lmimor.io.variables import Reading
from lmimor.models.connections import lft
from lmimor.models.family import about_member
from lmimor.models.interconnection import as_system
from lmimor.models.wiring import interconnect
from lmimor.systems.system import System
from lmimor.validation import sample_time, signal_names

SUFFIX = ".toml"
VERSION = 2
_KEYS = ("version", "inputs", "outputs", "dt", "ignore", "subsystems", "sums", "lft")
_SUBSYSTEM_KEYS = ("file", "inputs", "outputs", "dt", "names", "family", "first", "last")
_SINCE_2 = ("lft", "family", "first", "last")
_SYNONYMS = {"ts": "dt", "path": "file"}


@dataclass(frozen=True)
class Part:
    """The entry of one subsystem. None leaves a setting to its file."""

    name: str
    paths: list[Path]
    inputs: list[str] | None
    outputs: list[str] | None
    dt: float | None
    names: dict[str, str] | None
    family: bool
    first: int | None
    last: int | None


@dataclass(frozen=True)
class Description:
    parts: list[Part]
    inputs: list[str]
    outputs: list[str]
    sums: dict[str, list[str]]
    ignore: list[str]
    is_lft: bool = False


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
    _require_known(document, _KEYS, version)
    entries, sums = _table(document, "subsystems"), _table(document, "sums")
    if not entries:
        raise InputError('It has no subsystems. Add [subsystems.plant] with file = "plant.mat".')
    parts = []
    for name in entries:
        with _inside(name):
            _require_known(_table(entries, name), _SUBSYSTEM_KEYS, version)
            parts.append(_part(name, _table(entries, name), path.parent, _dt(document)))
    if "lft" in document:
        return Description(_lft_parts(document, parts), [], [], {}, [], is_lft=True)
    return Description(
        parts,
        _signals(document, "inputs"),
        _signals(document, "outputs"),
        {name: _signals(sums, name) for name in sums},
        _signals(document, "ignore") if "ignore" in document else [],
    )


def _lft_parts(document: Mapping[str, Any], parts: list[Part]) -> list[Part]:
    """The generalized plant, and then the controller."""
    order, names = document["lft"], [part.name for part in parts]
    if len(names) != 2 or order not in (names, names[::-1]):
        raise InputError(
            f"lft is {order!r}, and the subsystems are {', '.join(names)}. Give two subsystems, "
            'and name the generalized plant first, as in lft = ["plant", "controller"].'
        )
    for key in ("inputs", "outputs", "sums", "ignore"):
        if key in document:
            raise InputError(f"lft does the wiring, so {key} has no effect. Leave one of them out.")
    return parts if order == names else parts[::-1]


def assemble(description: Description, read: Callable[[Part, Path], Reading]) -> Reading:
    """The interconnection of the subsystems that `read` returns, or one for each member."""
    found = []
    for part in description.parts:
        with _inside(part.name):
            found.append(_members(part, [read(part, path) for path in part.paths]))
    pairs = list(zip(description.parts, found, strict=True))
    sizes = {part.name: len(members) for part, members in pairs if part.family}
    if len(set(sizes.values())) > 1:
        raise InputError(
            f"The families differ in size: {', '.join(f'{k} has {n}' for k, n in sizes.items())}. "
            "Give each as many members, with first and last."
        )
    loops = []
    for index in range(max(sizes.values(), default=1)):
        with about_member(index) if sizes else nullcontext():
            own = [members[index if part.family else 0] for part, members in pairs]
            loops.append(_loop(description, own))
    return Reading.joined(loops) if sizes else loops[0]


def _members(part: Part, readings: list[Reading]) -> list[Reading]:
    if not part.family and readings[0].family is not None:
        raise InputError(f"{part.paths[0].name} holds a family. Add family = true.")
    members = [member for each in readings for member in each.members]
    first, last = part.first or 1, part.last or len(members)
    if not first <= last <= len(members):
        raise InputError(
            f"first is {first} and last is {last}, of {len(members)} members. Give numbers from 1 "
            f"to {len(members)}, in rising order."
        )
    return members[first - 1 : last]


def _loop(description: Description, readings: list[Reading]) -> Reading:
    systems, untimed = [], []
    notes: list[str] = []
    for part, reading in zip(description.parts, readings, strict=True):
        with _inside(part.name):
            system = _labelled(as_system(reading.model), part, not description.is_lft)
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
    if description.is_lft:
        return Reading(lft(*systems), tuple(notes), timed=not untimed)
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
    file, family = entry.get("file"), entry.get("family", False)
    if not isinstance(family, bool):
        raise InputError(f"family is {family!r}. Write family = true, without quotes.")
    for key in ("first", "last"):
        if key in entry and not (family and type(entry[key]) is int and entry[key] > 0):
            raise InputError(
                f"{key} is {entry[key]!r}. Give a member's number, from 1, beside family = true."
            )
    files: list[Any] = file if family and file and isinstance(file, list) else [file]
    if not all(isinstance(each, str) and each and each.isprintable() for each in files):
        raise InputError(
            f"file is {'missing' if file is None else repr(file)}. Give a path with forward "
            'slashes, as in file = "models/plant.mat", or a list of paths with family = true.'
        )
    names = _table(entry, "names")
    if not all(isinstance(variable, str) for variable in names.values()):
        raise InputError(f'names is {names}. Give variables in quotes: names = {{ A = "Af" }}.')
    return Part(
        name,
        # Unlike Path's, this expanduser never raises.
        [folder / os.path.expanduser(each.replace("\\", "/")) for each in files],  # noqa: PTH111
        _signals(entry, "inputs") if "inputs" in entry else None,
        _signals(entry, "outputs") if "outputs" in entry else None,
        _dt(entry) if "dt" in entry else dt,
        names or None,
        family,
        entry.get("first"),
        entry.get("last"),
    )


def _labelled(system: System, part: Part, needs_names: bool) -> System:
    labels = {}
    for key, given, stored, count in (
        ("inputs", part.inputs, system.input_names, system.n_inputs),
        ("outputs", part.outputs, system.output_names, system.n_outputs),
    ):
        if given is None and stored is None and count and needs_names:
            raise InputError(
                f"{part.paths[0].name} names no {key}. Add {key} with {count} name(s)."
            )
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


def _require_known(table: Mapping[str, Any], keys: Sequence[str], version: int) -> None:
    for key in table:
        if key in keys and key in _SINCE_2 and version < 2:
            raise InputError(f"The key {key!r} came with version 2. Write version = 2.")
        if key not in keys:
            close = get_close_matches(_SYNONYMS.get(key.lower(), key.lower()), keys, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"The key {key!r} is unknown.{hint} The keys are {', '.join(keys)}.")


@contextmanager
def _inside(subsystem: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = str(error).replace("family=True", "family = true")
        raise InputError(f"In [subsystems.{subsystem}]: {cause}") from error.__cause__
