"""MATLAB files: every version is read, and version 7 is written."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

from lmimor.arrays import is_sparse
from lmimor.errors import InputError
from lmimor.io.matlab import loops, v4, v5, v73
from lmimor.io.matlab.lti import READERS
from lmimor.io.matlab.objects import OTHER_MODELS, Objects, refuse_object
from lmimor.io.matlab.tags import text_variable
from lmimor.io.matlab.workspace import LOOP_KEY, MatlabVariables, scipy_matlab, undamaged
from lmimor.io.selection import candidates, checked_names, listing
from lmimor.io.variables import Reading, model_from_variables
from lmimor.models.interconnection import Interconnection, Model
from lmimor.systems.system import System

_HDF5_VERSION = 2
_OCTAVE_FORMATS = {
    b"# ": "Octave's text format",
    b"Octave-1-": "Octave's binary format",
    b"\x89HDF": "plain HDF5, as from Octave's save -hdf5",
    b"\x1f\x8b": "gzip format, as from Octave's save -zip",
}


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    names = checked_names(names)
    with open_workspace(stream) as workspace:
        if LOOP_KEY in workspace and not names:
            return loops.read(workspace)
        notes = _offer_objects(workspace, stream.name, names) if workspace.objects else ()
        reading = model_from_variables(workspace, names)
    return replace(reading, notes=(*reading.notes, *notes))


def read_array(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    """An array of model objects, structs or cells as a family, in MATLAB's order of elements."""
    names = checked_names(names)
    with open_workspace(stream) as workspace:
        objects = Objects(workspace, stream.name)
        arrays = {} if LOOP_KEY in workspace else _arrays(workspace, objects, names)
        if len(arrays) > 1:
            raise InputError(
                f"It holds {len(arrays)} arrays of models: {listing(list(arrays))}. Choose one, as "
                f"in names={{'A': '{min(arrays)}.A'}}."
            )
        for members in arrays.values():
            chosen = [{**names, lead: path} for lead, path in members]
            objects.offer_members(path for _, path in members)
            return Reading.joined([model_from_variables(workspace, each) for each in chosen])
    stream.seek(0)
    return read(stream, names)


def _arrays(
    workspace: MatlabVariables, objects: Objects, names: Mapping[str, str]
) -> dict[str, list[tuple[str, str]]]:
    """For each array that the names allow, the leading matrix of each member and its variable."""
    wanted, _, field = (names.get("A") or "").rpartition(".")
    found = {
        path: [("A", f"{path}({number}).A") for number in range(1, size + 1)]
        for path, size in objects.arrays().items()
    }
    leads = {path: "A" for path in workspace if field and path.endswith(f".{field}")}
    numbered = [
        (match[1], int(match[2]), lead, path)
        for path, lead in (leads or candidates(workspace, names, sure=True)).items()
        if (match := re.fullmatch(r"(.+)[({](\d+)[)}]\.\w+", path))
    ]
    for array, _, lead, path in sorted(numbered):
        found.setdefault(array, []).append((lead, path))
    return {path: each for path, each in found.items() if wanted in ("", path)}


def _offer_objects(
    workspace: MatlabVariables, file: str, names: Mapping[str, str]
) -> tuple[str, ...]:
    """Add the objects to the variables, and return a note on those that are passed over.

    Beside a state-space model, a tf or a pid is mostly its controller, and is read only by name.
    """
    objects = Objects(workspace, file)
    classes = workspace.objects
    others = [path for path in classes if classes[path] in READERS and classes[path] != "ss"]
    wanted = [stored for stored in names.values() if stored]
    objects.offer_members(wanted)
    models = candidates(workspace, names, sure=True)
    held = [f".{path}" for path in workspace if path not in others]
    if not models or not all(any(p.endswith(f".{stored}") for p in held) for stored in wanted):
        for path in others:
            objects.offer(path)
    elif others and not wanted and "A" not in models:
        return (
            f"The model is read from {min(models).removesuffix('.A')}, and not from "
            f"{listing(others)}. To choose, give names={{'A': '{others[0]}.A'}}.",
        )
    if not names and not candidates(workspace):
        for path, class_name in classes.items():
            if class_name in OTHER_MODELS:
                refuse_object(path, class_name)
    return ()


@contextmanager
def open_workspace(stream: BinaryIO) -> Iterator[MatlabVariables]:
    """The variables of an open file, which can be loaded until the block ends."""
    start = stream.read(16)
    for mark, description in _OCTAVE_FORMATS.items():
        if start.startswith(mark):
            raise InputError(
                f"It is not a MATLAB file but in {description}. In Octave, load it and save it "
                "again with save -v7."
            )
    with undamaged():
        version = scipy_matlab().matfile_version(stream)[0]
    if version == _HDF5_VERSION:
        with v73.indexed(stream) as workspace:
            yield workspace
    else:
        with undamaged():
            workspace = (v5 if version else v4).index(stream)
        yield workspace


def write(stream: BinaryIO, model: Model) -> None:
    if isinstance(model, Interconnection):
        loops.write(stream, model)
    else:
        _write_system(stream, model)


def _write_system(stream: BinaryIO, system: System) -> None:
    scipy_matlab().savemat(
        stream, {"Ts": -1.0 if system.dt is True else float(system.dt)}, do_compression=True
    )
    for field in ("input_names", "output_names", "name"):
        if getattr(system, field) not in (None, ()):
            stream.write(text_variable(field, getattr(system, field)))
    # A goes last: a copy cut short between two variables then has no A, and is refused.
    matrices = {
        field: value.copy() if is_sparse(value) else value
        for field in "EDCBA"
        if (value := getattr(system, field)) is not None
    }
    # SciPy appends to a stream that is not at its start.
    scipy_matlab().savemat(stream, matrices, do_compression=True)
