"""Reading and writing a model that has one matrix to a file."""

import gzip
import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from lmimor.arrays import Matrix
from lmimor.errors import InputError, is_out_of_memory
from lmimor.io.atomic import atomic_write_all, require_writable
from lmimor.io.mapped import read_array
from lmimor.io.steady import steadily
from lmimor.io.text import abaqus, delimited, market
from lmimor.io.text.decoding import read_text
from lmimor.io.text.delimited import Comma, Table
from lmimor.io.text.labels import aligned
from lmimor.io.text.set_members import (
    ARRAY_ENDING,
    Member,
    find_set,
    members_of,
    overlooked,
    split_ending,
    variable_names,
)
from lmimor.io.variables import SAMPLE_TIME_NAMES, Reading, model_from_variables
from lmimor.models.interconnection import as_system
from lmimor.systems.system import System

VERSION = 1
MARKET_ENDINGS = (".mtx", ".mtx.gz")
# A is first: a set without it is refused, so it is what makes a written set valid.
_WRITTEN = ("A", "B", "C", "D", "E", "dt")
_LABELS = ("name", "input_names", "output_names")
_RECORD = re.compile(r"^% lmimor (\{.*)", re.MULTILINE)

# One reading of each file, by the name of its variable.
Choice = dict[str, Table]


def read(path: Path, names: Mapping[str, str] | None = None) -> Reading:
    folder = path if _is_folder(path) else path.parent
    return steadily(partial(_read, path, names), partial(sources, path, names), folder)


def _read(path: Path, names: Mapping[str, str] | None) -> Reading:
    names = variable_names(names)
    members = find_set(path, names)
    roles = _roles(members, names)
    # Beside M and K, the damping is E or else D.
    square = {"A", "E"} if "A" in roles else {"M", "K", "E" if "E" in roles else "D"}
    readings, stored, notes = _contents(members, roles, square)

    def build(choice: Choice) -> Reading:
        return model_from_variables(
            stored | {k: table.matrix for k, table in choice.items()}, names
        )

    choice, reading, remarks = _settled(readings, build, members)
    tables, signals, reordering = aligned(
        {
            role: choice[m.variable]
            for role, m in roles.items()
            if choice[m.variable].matrix.ndim == 2
        },
        {role: member.path.name for role, member in roles.items()},
        square,
    )
    if reordering:
        reading = build(choice | {roles[role].variable: table for role, table in tables.items()})
    notes += [*reading.notes, *remarks, *reordering]
    notes += [f"{file.name} is not read as part of the model." for file in overlooked(members)]
    return replace(reading, model=_named(as_system(reading.model), signals), notes=tuple(notes))


def stored_sample_time(folder: Path) -> tuple[float | None, list[Path]]:
    """The sample time in a folder's dt or Ts file, and that file, with no matrix read."""
    members = [m for m in members_of(folder, "") if m.variable in SAMPLE_TIME_NAMES]
    readings = _contents(members, {}, set())[0]
    times = {name: min((t.matrix for t in found), key=np.size) for name, found in readings.items()}
    reading = model_from_variables(dict.fromkeys("ABC", np.ones((1, 1))) | times)
    return reading.model.dt if reading.timed else None, [member.path for member in members]


def _roles(members: list[Member], names: Mapping[str, str]) -> dict[str, Member]:
    """The file of each matrix: the one that is mapped to it, or has its name, or a small letter."""
    held = {member.variable: member for member in members}
    free = {name: member for name, member in held.items() if name not in names.values()}
    roles = {name.upper(): member for name, member in free.items() if name in set("abcde")}
    roles |= {name: member for name, member in free.items() if name not in set("abcde")}
    roles |= {role: held[name] for role, name in names.items() if name in held}
    unused = {role for role, name in names.items() if not name}
    if names.get("M") or names.get("K"):
        unused.add("A")
    return {role: member for role, member in roles.items() if role not in unused}


def _contents(
    members: list[Member], roles: Mapping[str, Member], square: set[str]
) -> tuple[dict[str, list[Table]], dict[str, Any], list[str]]:
    """The readings of each variable, the names that `write` stored, and notes."""
    readings, stored, headerless = {}, {}, {}
    leads = [roles.get(role) for role in ("A", "M", "K") if role in square]
    for member in members:
        if member.ending == ARRAY_ENDING:
            readings[member.variable] = [Table(read_array(member.path))]
            continue
        try:
            text = read_text(member.path)
            if market.has_banner(text):
                readings[member.variable] = [Table(market.parse(text))]
                stored.update(_stored_labels(text))
            elif member.ending in MARKET_ENDINGS:
                headerless[member.path.name] = abaqus.parse(text)
            else:
                readings[member.variable] = delimited.parse(text, square=member in leads)
        except (InputError, OSError) as error:
            if is_out_of_memory(error):
                raise
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            raise InputError(f"{member.path.name}: {cause}") from None
    known = [readings[m.variable][0].matrix for m in leads if m and m.variable in readings]
    matrices, notes = abaqus.assemble(
        headerless,
        dict.fromkeys(headerless, "") | {m.path.name: role for role, m in roles.items()},
        square,
        max((matrix.shape[0] for matrix in known if matrix.ndim), default=0),
    )
    readings |= {
        m.variable: [Table(matrices[m.path.name])] for m in members if m.path.name in matrices
    }
    return readings, stored, notes


def _named(system: System, signals: Mapping[str, tuple[str, ...]]) -> System:
    counts = {"input_names": system.n_inputs, "output_names": system.n_outputs}
    changes: dict[str, Any] = {
        key: labels
        for key, labels in signals.items()
        if getattr(system, key) is None and len(set(labels)) == len(labels) == counts[key]
    }
    return system.replace(**changes) if changes else system


def sources(path: Path, names: Mapping[str, str] | None = None) -> list[Path]:
    return [member.path for member in find_set(path, variable_names(names))]


def _settled(
    readings: dict[str, list[Table]], build: Callable[[Choice], Reading], members: list[Member]
) -> tuple[Choice, Reading, list[str]]:
    """The one model that the files give, and notes. Shapes decide, and then a common style."""
    files = {member.variable: member.path.name for member in members}
    choices = [dict(zip(readings, choice, strict=True)) for choice in product(*readings.values())]
    choices.sort(key=_is_mixed)
    notes = []
    fitting, errors = _fitting(choices, build)
    if not fitting:
        # pandas numbers the columns in a header, in every file if in any.
        headed = [{k: table.below_column_numbers() for k, table in c.items()} for c in choices]
        numbered = [files[k] for k in files if headed[0][k] is not choices[0][k]]
        if len(numbered) >= len(files.keys() - SAMPLE_TIME_NAMES):
            fitting, _ = _fitting(headed, build)
            notes.append(f"The first row of {', '.join(numbered)} is taken for column numbers.")
    if not fitting:
        raise errors[0]
    fitting = [entry for entry in fitting if not _is_mixed(entry[0])] or fitting
    (choice, reading), *rivals = fitting
    if rivals:
        name = next(k for k in choice if choice[k].matrix.shape != rivals[0][0][k].matrix.shape)
        raise InputError(
            f"{files[name]} is ambiguous: it has one column if its commas are decimal commas, and "
            "two if they are separators, and both fit the other matrices. Add the first line "
            "sep=; for one column or sep=, for two."
        )
    if any(table.doubt for table in choice.values()):
        choice = {k: _undoubted(files[k], table, choice) for k, table in choice.items()}
        reading = build(choice)
    if _is_mixed(choice):
        notes += [
            f"The commas in {files[name]} are read as {table.comma.value}, since only then do the "
            "shapes fit."
            for name, table in choice.items()
            if table.comma and len(readings[name]) > 1
        ]
    return choice, reading, notes


def _undoubted(file: str, table: Table, choice: Choice) -> Table:
    try:
        return delimited.with_common_marks(table, list(choice.values()))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _fitting(
    choices: list[Choice], build: Callable[[Choice], Reading]
) -> tuple[list[tuple[Choice, Reading]], list[InputError]]:
    """The choices that give a model with the fewest remarks, such as that an E is ignored."""
    built, errors = [], []
    for choice in choices:
        try:
            built.append((choice, build(choice)))
        except InputError as error:
            errors.append(error)
    fewest = min((len(reading.notes) for _, reading in built), default=0)
    return [entry for entry in built if len(entry[1].notes) == fewest], errors


def _is_mixed(choice: Choice) -> bool:
    return {table.comma for table in choice.values()} >= set(Comma)


def _stored_labels(text: str) -> dict[str, Any]:
    """The names in the comment that `write` leaves, as the variables of a MATLAB file."""
    comment = _RECORD.search(text)
    if comment is None:
        return {}
    try:
        record = json.loads(comment[1])
    except (ValueError, RecursionError):
        raise InputError("Its comment '% lmimor' is damaged. Remove that line.") from None
    if record.get("version") != VERSION:
        raise InputError(
            f"It has format version {record.get('version')}, and this lmimor reads up to version "
            f"{VERSION}. Upgrade lmimor."
        )
    labels = {}
    for key in record.keys() & _LABELS:
        texts = record[key] if isinstance(record[key], list) else [record[key]]
        labels[key] = np.fromiter((np.array([str(text)]) for text in texts), dtype=object)
    return labels


def is_destination(path: Path) -> bool:
    return split_ending(path.name)[1] in MARKET_ENDINGS or _is_folder(path)


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112  (Path's raises for a name that is too long)


def targets(path: Path) -> dict[str, Path]:
    """The file of each variable: plant_A.mtx for plant.mtx, and A.mtx inside a folder."""
    if _is_folder(path):
        return {name: path / f"{name}.mtx" for name in _WRITTEN}
    stem = split_ending(path.name)[0]
    return {name: path.with_name(f"{stem}_{name}{path.name[len(stem) :]}") for name in _WRITTEN}


def require_savable(path: Path) -> None:
    """Refuse a path from which `read` would not return what was written."""
    files = list(targets(path).values())
    for file in files:
        require_writable(file)
    if files[0].name.startswith((".", "~$")):
        raise InputError(f"Cannot write {path}: hidden files are not read. Choose another name.")
    stem = "" if path.is_dir() else split_ending(path.name)[0]
    strangers = [m.path for m in members_of(files[0].parent, stem) if m.path not in files]
    if path.is_file():
        strangers.append(path)
    if strangers:
        raise InputError(
            f"Cannot write {path} as {files[0].name}, {files[1].name} and so on: loading it would "
            f"read the existing {strangers[0].name}. Choose another name, or remove that file."
        )


def write(path: Path, system: System) -> None:
    matrices = {name: getattr(system, name) for name in "ABCDE"}
    matrices["dt"] = np.array([[-1.0 if system.dt is True else float(system.dt)]])
    labels = {key: getattr(system, key) for key in _LABELS if getattr(system, key) is not None}
    record = f"lmimor {json.dumps({'version': VERSION, **labels})}"
    atomic_write_all(
        {
            file: None
            if matrices[name] is None
            else partial(_write_matrix, file, matrices[name], [record] if name == "A" else [])
            for name, file in targets(path).items()
        }
    )


def _write_matrix(file: Path, matrix: Matrix, comments: list[str], stream: BinaryIO) -> None:
    if file.suffix.lower() != ".gz":
        market.write(stream, matrix, comments)
        return
    with gzip.GzipFile(file.name, "wb", compresslevel=6, fileobj=stream, mtime=0) as packed:
        market.write(cast(BinaryIO, packed), matrix, comments)
