"""The index of a MATLAB file of version 5 to 7. SciPy parses one array at a time."""

import math
import os
import struct
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import product
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import is_sparse
from lmimor.io.encoding import checked_sparse
from lmimor.io.matlab import tags
from lmimor.io.matlab.tags import Elements, Header, Inflated
from lmimor.io.matlab.workspace import (
    DEEPEST,
    MatlabVariables,
    mat_io,
    member_path,
    require_room,
    scipy_matlab,
)

_HEADER_BYTES = 128
# MATLAB keeps the contents of all objects in one variable without a name.
_OBJECT_STORE = ""


def index(stream: BinaryIO) -> MatlabVariables:
    return _File(stream).workspace


class _File:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream, length = stream, stream.seek(0, os.SEEK_END)
        stream.seek(0)
        self._preamble = stream.read(_HEADER_BYTES)
        self._byte_order = "<" if self._preamble.endswith(b"IM") else ">"
        self._starts: dict[str, int] = {}
        self.workspace = MatlabVariables()
        start = _HEADER_BYTES
        while start < length:
            elements, end = self._open(start)
            position, header = elements.source.tell(), elements.header()
            self._starts[header.name] = start
            path = None if header.name == _OBJECT_STORE else header.name
            self._enter(elements, header, path, start, position, 0)
            if isinstance(elements.source, Inflated):
                # Without the checksum, a damaged name would drop a D or an E.
                elements.source.seek(math.inf)
            else:
                end = stream.tell()
            if not start < end <= length:
                raise ValueError(f"the variable at byte {start} is cut short")
            start = end
        if _OBJECT_STORE in self._starts:
            self.workspace.object_memory = self._object_memory

    def _open(self, start: int) -> tuple[Elements, int]:
        """A cursor on the variable at byte `start`, and the byte at which it ends."""
        elements = Elements(self._stream, self._byte_order)
        self._stream.seek(start)
        kind, size, _ = elements.tag()
        if kind == tags.COMPRESSED:
            elements = Elements(Inflated(self._stream, size), self._byte_order)
        else:
            self._stream.seek(start)
        return elements, start + 8 + size

    def _enter(
        self,
        elements: Elements,
        header: Header,
        path: str | None,
        start: int,
        position: int,
        depth: int,
    ) -> None:
        """Record the element whose header was just read, and its members, and move past it."""
        source = elements.source
        if path is not None and header.kind in (tags.OBJECT, tags.OLD_OBJECT):
            self.workspace.objects[path] = header.class_name
        elif path is not None and (header.kind == tags.CELL or header.kind in tags.ARRAY_CLASSES):
            self.workspace.loaders[path] = partial(self._load, path, start, position)
        searched = self.workspace.is_searched(path, header.count) and depth < DEEPEST
        if path is not None and header.kind in (tags.CELL, tags.STRUCT) and searched:
            fields = [None] if header.kind == tags.CELL else header.fields
            for number, field in product(range(header.count), fields):
                position, member = source.tell(), elements.header()
                inner = member_path(path, number, header.count, field)
                listed = field is not None or member.kind != tags.TEXT
                self._enter(elements, member, inner if listed else None, start, position, depth + 1)
        elif header.kind == tags.TEXT and source.tell() < header.end:
            # Octave overstates the size of some short texts, and so of whatever holds them.
            size = elements.tag()[1]
            source.seek(source.tell() + size + -size % 8)
        else:
            source.seek(header.end)

    def _at(self, start: int, position: int | None = None) -> tuple[Elements, Header]:
        elements, _ = self._open(start)
        if position is not None:
            elements.source.seek(position)
        return elements, elements.header()

    def _load(self, path: str, start: int, position: int) -> Any:
        elements, header = self._at(start, position)
        if not header.count and header.kind != tags.SPARSE:
            return np.empty(header.shape)
        require_room(8 * header.count * (header.kind != tags.SPARSE), path)
        require_room(elements.measure(header), path)
        elements, header = self._at(start, position)
        # The array alone, as a file of its own and under a name, which a struct's fields lack.
        size = header.end - elements.source.tell()
        front = tags.matrix_start(self._byte_order, header.flags, header.shape, "x", size)
        alone = BytesIO(self._preamble + front + elements.source.read(size))
        if header.kind in (tags.TEXT, tags.CELL):
            return self._text(alone)
        value = self._parsed(alone)
        if is_sparse(value):
            return checked_sparse(value)
        # Only MATLAB's own type tells a sample time of true from a period of 1.
        return np.asarray(value, dtype=bool if header.is_logical else None)

    def _parsed(self, alone: BytesIO) -> Any:
        codec = "utf-16-le" if self._byte_order == "<" else "utf-16-be"
        options = {"variable_names": ["x"], "spmatrix": False, "uint16_codec": codec}
        return scipy_matlab().loadmat(alone, **options)["x"]

    def _text(self, alone: BytesIO) -> Any:
        """SciPy fails on letters of two units of UTF-16, and mat-io cuts SciPy's UTF-8 short."""
        with suppress(TypeError, ValueError):
            if "\ufffd" not in str((value := self._parsed(alone)).tolist()):
                return value
        reader = mat_io().v5.matreader5.MatFile5Reader(alone, self._byte_order)
        return reader.get_variables(["x"])["x"]

    def _object_memory(self, name: str) -> float:
        elements, header = self._at(self._starts[name])
        need = elements.measure(header)
        (declared,) = struct.unpack(f"{self._byte_order}116xQ4x", self._preamble)
        if declared != self._starts.get(_OBJECT_STORE):
            raise ValueError("the contents of its objects are misplaced")
        elements, header = self._at(declared)
        # The store's bytes are a MATLAB file again, with a preamble of eight bytes.
        elements.tag()
        elements.source.read(8)
        return need + 2 * header.count + elements.measure(elements.header())
