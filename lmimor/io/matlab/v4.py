"""The index of a MATLAB file of version 4: a row of headers, each followed by its matrix."""

import os
import struct
from functools import partial
from io import BytesIO
from typing import Any, BinaryIO

from lmimor.io.matlab.workspace import MatlabVariables, require_room, scipy_matlab

_HEADER_BYTES = 20
_ITEM_BYTES = (8, 4, 4, 2, 2, 1)
_SPARSE = 2


def index(stream: BinaryIO) -> MatlabVariables:
    workspace, start, length = MatlabVariables(), 0, stream.seek(0, os.SEEK_END)
    while start < length:
        stream.seek(start)
        raw = stream.read(_HEADER_BYTES)
        byte_order = "<" if int.from_bytes(raw[:4], "little") < 1000 else ">"
        code, rows, columns, imaginary, letters = struct.unpack(f"{byte_order}5I", raw)
        if code >= 2000 or code % 1000 // 10 >= len(_ITEM_BYTES):
            raise ValueError(f"the matrix at byte {start} has the unknown type {code}")
        count = rows * columns * (2 if imaginary and code % 10 != _SPARSE else 1)
        size = _HEADER_BYTES + letters + count * _ITEM_BYTES[code % 1000 // 10]
        if start + size > length:
            raise ValueError(f"the matrix at byte {start} is cut short")
        name = stream.read(letters).decode("latin-1").strip("\0")
        workspace.loaders[name] = partial(_load, stream, name, start, size)
        start += size
    return workspace


def _load(stream: BinaryIO, name: str, start: int, size: int) -> Any:
    require_room(3 * size, name)
    stream.seek(start)
    return scipy_matlab().loadmat(BytesIO(stream.read(size)), spmatrix=False)[name]
