"""A loop in a MATLAB file: its wiring, and its subsystems as a row of structs."""

from collections.abc import Mapping
from io import BytesIO
from itertools import count, takewhile
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import Matrix, dense, is_sparse
from lmimor.errors import InputError
from lmimor.io.forms import stored_matrix
from lmimor.io.matlab.tags import compressed, struct_row, text_matrix, text_variable
from lmimor.io.matlab.workspace import LOOP_KEY, SUBSYSTEMS, MatlabVariables, scipy_matlab
from lmimor.io.npz import require_version
from lmimor.io.variables import Reading, stored_sample_time, stored_texts
from lmimor.models.interconnection import Interconnection, wiring_matrices
from lmimor.systems.system import System

VERSION = 1
_WIRING = ("coupling", "inputs", "outputs")
_SIGNAL_NAMES = ("input_names", "output_names")
_FIELDS = ("name", "A", "B", "C", "D", "E", "Ts", *_SIGNAL_NAMES)
# The bytes of a file before the only member of its only cell, if that has a name of one letter.
_BEFORE_MEMBER = 128 + 48


def write(stream: BinaryIO, loop: Interconnection) -> None:
    wiring = wiring_matrices(loop)
    if not is_sparse(loop.coupling):
        wiring["direct"] = dense(wiring["direct"]) if loop.direct is None else loop.direct
    variables = {LOOP_KEY: float(VERSION)} | {name: X.copy() for name, X in wiring.items()}
    scipy_matlab().savemat(stream, variables, do_compression=True)
    for field in _SIGNAL_NAMES:
        if getattr(loop, field):
            stream.write(text_variable(field, getattr(loop, field)))
    # These go last: a copy cut short between two variables then has none, and is refused.
    members = [[_member(part, field) for field in _FIELDS] for part in loop.subsystems]
    stream.write(compressed(struct_row(SUBSYSTEMS, _FIELDS, members)))


def _member(part: System, field: str) -> bytes:
    if field == "name" or field in _SIGNAL_NAMES:
        return text_matrix("", getattr(part, field) or ("" if field == "name" else ()))
    value: Any = (
        (-1.0 if part.dt is True else float(part.dt)) if field == "Ts" else getattr(part, field)
    )
    cell, file = np.empty(1, object), BytesIO()
    cell[0] = np.zeros((0, 0)) if value is None else value.copy() if is_sparse(value) else value
    scipy_matlab().savemat(file, {"x": cell})
    return file.getvalue()[_BEFORE_MEMBER:]


def read(variables: MatlabVariables) -> Reading:
    version = variables[LOOP_KEY]
    if version.size == 1 and version.dtype.kind in "fiu" and float(version.item()).is_integer():
        version = np.array(int(np.clip(version.item(), -1e9, 1e9)))
    require_version({LOOP_KEY: version}, LOOP_KEY, VERSION)
    row = (f"{SUBSYSTEMS}({number})." for number in count(1))
    scopes = list(takewhile(lambda scope: any(scope + name in variables for name in _FIELDS), row))
    parts = [_subsystem(variables, scope) for scope in scopes or [f"{SUBSYSTEMS}."]]
    K, H, F = (_required(variables, name) for name in _WIRING)
    names: Any = _signal_names(variables, "")
    return Reading(Interconnection(parts, K, H, F, _optional(variables, "direct"), **names))


def _subsystem(variables: Mapping[str, Any], scope: str) -> System:
    A, B, C, D, period = (_required(variables, scope + name) for name in (*"ABCD", "Ts"))
    name = stored_texts(variables.get(f"{scope}name"))
    names: Any = _signal_names(variables, scope) | {"name": name[0] or None if name else None}
    E, dt = _optional(variables, f"{scope}E"), stored_sample_time(f"{scope}Ts", period)
    try:
        return System(A, B, C, D, E, dt, **names)
    except InputError as error:
        raise InputError(f"In {scope[:-1]}: {error}") from None


def _signal_names(variables: Mapping[str, Any], scope: str) -> dict[str, list[str] | None]:
    """MATLAB's models have empty names for signals that have none."""
    found = {field: stored_texts(variables.get(scope + field)) for field in _SIGNAL_NAMES}
    return {field: texts if any(texts) else None for field, texts in found.items()}


def _required(variables: Mapping[str, Any], path: str) -> Matrix:
    if path not in variables:
        raise InputError(
            f"It has {LOOP_KEY}, which marks a loop, but no matrix {path}. A loop needs "
            f"{', '.join(_WIRING)}, and {SUBSYSTEMS} as an array of structs with A, B, C, D and "
            "Ts. Save them all, or choose one model with names={'A': ...}."
        )
    return stored_matrix(path, variables[path])


def _optional(variables: Mapping[str, Any], path: str) -> Matrix | None:
    """MATLAB writes [] for a matrix that has its default value."""
    matrix = _required(variables, path) if path in variables else None
    return None if matrix is None or 0 in matrix.shape else matrix
