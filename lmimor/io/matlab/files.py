"""MATLAB files: every version is read, and version 7 is written."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO

from lmimor.arrays import is_sparse
from lmimor.errors import InputError
from lmimor.io.matlab import v4, v5, v73
from lmimor.io.matlab.objects import OTHER_MODELS, add_objects, refuse_object
from lmimor.io.matlab.tags import text_variable
from lmimor.io.matlab.workspace import Workspace, scipy_matlab, undamaged
from lmimor.io.selection import candidates
from lmimor.io.variables import Reading, model_from_variables
from lmimor.models.interconnection import Model, as_system

_HDF5_VERSION = 2
_OCTAVE_FORMATS = {
    b"# ": "Octave's text format",
    b"Octave-1-": "Octave's binary format",
    b"\x89HDF": "plain HDF5, as from Octave's save -hdf5",
    b"\x1f\x8b": "gzip format, as from Octave's save -zip",
}


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    with open_workspace(stream) as workspace:
        if not names and not candidates(workspace):
            for path, class_name in workspace.objects.items():
                if class_name in OTHER_MODELS:
                    refuse_object(path, class_name)
        return model_from_variables(workspace, names)


@contextmanager
def open_workspace(stream: BinaryIO) -> Iterator[Workspace]:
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
            yield _with_objects(workspace, stream)
    else:
        with undamaged():
            workspace = (v5 if version else v4).index(stream)
        yield _with_objects(workspace, stream)


def _with_objects(workspace: Workspace, stream: BinaryIO) -> Workspace:
    if workspace.objects:
        add_objects(workspace, stream.name)
    return workspace


def write(stream: BinaryIO, model: Model) -> None:
    system = as_system(model)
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
