"""The tagged elements of a MATLAB file of version 5 to 7, walked without loading the data.

SciPy's compiled reader trusts type codes and sizes: a damaged one crashes the interpreter, and a
huge one exhausts the memory. So every element is measured here before a library parses it.
"""

import math
import struct
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, OLD_OBJECT, TEXT, SPARSE, DOUBLE, OBJECT = 1, 2, 3, 4, 5, 6, 17
ARRAY_CLASSES = range(TEXT, 16)
_INT8, _INT32, _UINT32, _UTF8, _UTF16 = 1, 5, 6, 16, 17
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_CHUNK_BYTES, _LONGEST_HEADER = 2**18, 2**24


class Inflated:
    """A compressed element as a stream that only moves forward and holds one chunk at a time."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream, self._left = stream, size
        self._inflater = zlib.decompressobj()
        self._position = 0

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        chunks, end = [], self._position + size
        while self._position < end and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail
            if not packed:
                packed = self._stream.read(min(_CHUNK_BYTES, self._left))
                self._left -= len(packed)
            chunks.append(self._inflater.decompress(packed, end - self._position))
            if not (packed or chunks[-1] or self._inflater.eof):
                raise ValueError("a compressed variable is cut short")
            self._position += len(chunks[-1])
        return b"".join(chunks)

    def seek(self, position: float) -> None:
        """Move on to `position`. Reaching the end of the data verifies their checksum."""
        while self._position < position and not self._inflater.eof:
            self.read(int(min(_CHUNK_BYTES, position - self._position)))


@dataclass(frozen=True)
class Header:
    """What precedes the data of a matrix element, which ends at byte `end`."""

    end: int
    flags: int = DOUBLE
    shape: tuple[int, ...] = (0, 0)
    name: str = ""
    class_name: str = ""
    fields: tuple[str, ...] = ()

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def is_logical(self) -> bool:
        return bool(self.flags & _LOGICAL_FLAG)


@dataclass(frozen=True)
class Elements:
    """A cursor on a sequence of elements."""

    source: BinaryIO | Inflated
    byte_order: str

    def tag(self) -> tuple[int, int, bytes]:
        """The next element's type, the size of what follows the tag, and any data in the tag."""
        raw = self.source.read(8)
        kind, size = struct.unpack(f"{self.byte_order}II", raw)
        # Up to four bytes of data share the tag with their type and size.
        return (kind & 0xFFFF, 0, raw[4 : 4 + (kind >> 16)]) if kind >> 16 else (kind, size, b"")

    def header(self) -> Header:
        kind, size, _ = self.tag()
        if kind != MATRIX:
            raise ValueError(f"an element has the type {kind} where a matrix belongs")
        return self._header(self.source.tell() + size) if size else Header(self.source.tell())

    def measure(self, header: Header) -> float:
        """Check the rest of a matrix element, and estimate the bytes that loading it takes."""
        plain = nested = 0
        need = 8.0 * max(len(header.fields), 2) * (header.kind != SPARSE) * header.count
        while self.source.tell() + 8 <= header.end:
            kind, size, _ = self.tag()
            start = self.source.tell()
            if start + size > header.end:
                raise ValueError("a part of a matrix is cut short")
            if kind == MATRIX and header.kind not in ARRAY_CLASSES:
                nested += 1
                need += 200 + (self.measure(self._header(start + size)) if size else 0)
            elif kind in _PLAIN_TYPES:
                plain += 1
                need += (5 if header.kind == SPARSE else 2) * size
            else:
                raise ValueError(f"a part of a matrix has the unknown type {kind}")
            self.source.seek(start + size + -size % 8)
        if header.kind in ARRAY_CLASSES and header != Header(header.end):
            # Values; two index arrays if sparse; imaginary parts if complex.
            whole = plain >= 1 + 2 * (header.kind == SPARSE) + bool(header.flags & _COMPLEX_FLAG)
        else:
            members = {CELL: header.count, STRUCT: header.count * len(header.fields)}
            whole = nested >= members.get(header.kind, 0)
        if not whole:
            raise ValueError("a matrix lacks one of its parts")
        return need

    def _header(self, end: int) -> Header:
        flags = self._integers()[0]
        kind = flags & 0xFF
        if kind == OBJECT:
            name, _, class_name = self._text(), self._text(), self._text()
            return Header(end, flags, (1, 1), name, class_name)
        shape, name = self._integers(), self._text()
        if not 0 < kind <= OBJECT + 1 or min(shape) < 0:
            raise ValueError(f"a matrix has the class {kind} and the shape {shape}")
        class_name = self._text() if kind == OLD_OBJECT else ""
        fields: tuple[str, ...] = ()
        if kind in (STRUCT, OLD_OBJECT):
            width, text = self._integers()[0], self._text()
            fields = tuple(
                text[i : i + width].split("\0")[0] for i in range(0, len(text), width or 1)
            )
        return Header(end, flags, shape, name, class_name, fields)

    def _part(self) -> bytes:
        kind, size, data = self.tag()
        if kind not in _PLAIN_TYPES or size > _LONGEST_HEADER:
            raise ValueError(f"a header has a part of type {kind} and size {size}")
        return data or self.source.read(size + -size % 8)[:size]

    def _integers(self) -> tuple[int, ...]:
        data = self._part()
        return struct.unpack(f"{self.byte_order}{len(data) // 4}i", data)

    def _text(self) -> str:
        return self._part().decode("latin-1")


def matrix_start(byte_order: str, flags: int, shape: Sequence[int], name: str, size: int) -> bytes:
    """The tag and header of a matrix element whose other parts take `size` bytes."""
    header = (
        _element(byte_order, _UINT32, struct.pack(f"{byte_order}2i", flags, 0))
        + _element(byte_order, _INT32, struct.pack(f"{byte_order}{len(shape)}i", *shape))
        + _element(byte_order, _INT8, name.encode())
    )
    return struct.pack(f"{byte_order}II", MATRIX, len(header) + size) + header


def text_variable(name: str, texts: str | Sequence[str]) -> bytes:
    """A string, or a column of cells with one each, in UTF-16 as MATLAB writes it.

    SciPy writes UTF-8, of which Octave reads one byte for each letter and so cuts θ in half.
    """
    return compressed(text_matrix(name, texts))


def compressed(matrix: bytes) -> bytes:
    packed = zlib.compress(matrix)
    return struct.pack("=II", COMPRESSED, len(packed)) + packed


def struct_row(name: str, fields: Sequence[str], members: Sequence[Sequence[bytes]]) -> bytes:
    """A row of structs, each from a matrix element without a name for every field."""
    width = max(map(len, fields)) + 1
    names = b"".join(field.encode().ljust(width, b"\0") for field in fields)
    # Readers expect the width in the short form of an element.
    parts = struct.pack("=Ii", 4 << 16 | _INT32, width) + _element("=", _INT8, names)
    parts += b"".join(matrix for member in members for matrix in member)
    return matrix_start("=", STRUCT, (1, len(members)), name, len(parts)) + parts


def text_matrix(name: str, texts: str | Sequence[str]) -> bytes:
    if not isinstance(texts, str):
        cells = b"".join(text_matrix("", text) for text in texts)
        return matrix_start("=", CELL, (len(texts), 1), name, len(cells)) + cells
    wide = texts.encode(f"utf-16-{sys.byteorder[0]}e", "replace")
    # SciPy, which others read these files with, fails on a letter of two units of UTF-16.
    kind, data = (
        (_UTF16, wide) if len(wide) == 2 * len(texts) else (_UTF8, texts.encode(errors="replace"))
    )
    letters = _element("=", kind, data)
    return matrix_start("=", TEXT, (min(len(texts), 1), len(texts)), name, len(letters)) + letters


def _element(byte_order: str, kind: int, data: bytes) -> bytes:
    return struct.pack(f"{byte_order}II", kind, len(data)) + data + bytes(-len(data) % 8)
