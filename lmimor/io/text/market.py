"""One matrix in the Matrix Market exchange format.

The reader of SciPy 1.17 is not used: it takes `1.0D+03` for 1, and allocates whatever a header
declares.
"""

import io
import re
from collections.abc import Iterable, Iterator
from math import isfinite
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, is_sparse
from lmimor.errors import InputError
from lmimor.io.text.decoding import NUMBER, excerpt, python_spelling
from lmimor.resources import require_memory

_BANNER = re.compile(r"\s*%+ *MatrixMarket(.*)", re.IGNORECASE)
_CONTENT_LINE = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)
_VALUE_COLUMNS = {"real": 1, "double": 1, "integer": 1, "complex": 2}
# The sign with which the stored triangle is mirrored. Only real matrices get further than here.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_WRITTEN_AT_ONCE = 2**16


def has_banner(text: str) -> bool:
    return _BANNER.match(text) is not None


def parse(text: str) -> Matrix:
    """The matrix in a file's text: sparse for the coordinate layout, dense for the array layout."""
    sparse, values, mirror = _banner(text)
    size_line = _CONTENT_LINE.search(text)
    if size_line is None:
        raise InputError("It ends before the line of sizes, so it is truncated. Copy it again.")
    rows, columns, count = _sizes(size_line[1], sparse, mirror)
    require_memory(
        16 * (rows + columns) + (64 * count if sparse else 32 * rows * columns),
        f"The {rows}×{columns} matrix of {count} entries that a Matrix Market header declares",
        "Check its line of sizes.",
    )
    entries = number_rows(text, size_line.end(), values + 2 * sparse)
    if len(entries) != count:
        raise InputError(
            f"It declares {count} entries and holds {len(entries)}, so it is "
            f"{'truncated' if len(entries) < count else 'damaged'}. Copy or export it again."
        )
    data = entries[:, -1] if values == 1 else entries[:, -2] + 1j * entries[:, -1]
    if sparse:
        return _coordinate_matrix(entries[:, :2], data, (rows, columns), mirror)
    if not mirror:
        return data.reshape((rows, columns), order="F")
    matrix = np.zeros((rows, columns), data.dtype)
    column, row = np.triu_indices(rows, k=int(mirror < 0))
    matrix[column, row] = mirror * data
    matrix[row, column] = data
    return matrix


def write(stream: BinaryIO, matrix: Matrix, comments: Iterable[str] = ()) -> None:
    """Write each number with the fewest digits that give it back exactly."""
    if is_sparse(matrix):
        matrix = sp.coo_array(matrix)
        layout, sizes = "coordinate", (*matrix.shape, matrix.nnz)
        columns = [matrix.row + 1, matrix.col + 1, matrix.data]
    else:
        layout, sizes, columns = "array", matrix.shape, [matrix.ravel(order="F")]
    header = [f"%%MatrixMarket matrix {layout} real general", *(f"% {line}" for line in comments)]
    stream.write("\n".join([*header, " ".join(map(str, sizes)), ""]).encode())
    for start in range(0, len(columns[0]), _WRITTEN_AT_ONCE):
        parts = (map(repr, column[start : start + _WRITTEN_AT_ONCE].tolist()) for column in columns)
        stream.write(("\n".join(map(" ".join, zip(*parts, strict=True))) + "\n").encode())


def _banner(text: str) -> tuple[bool, int, int]:
    """Whether the layout is sparse, the numbers in one value, and the mirror's sign."""
    banner = _BANNER.match(text)
    words = banner[1].strip() if banner else ""
    match words.lower().split():
        case ["matrix", _, "pattern", *_]:
            raise InputError("It is a pattern, with positions but no values. Export the values.")
        case ["matrix", "coordinate" | "array" as layout, field, symmetry, *_] if (
            field in _VALUE_COLUMNS and symmetry in _MIRRORS
        ):
            return layout == "coordinate", _VALUE_COLUMNS[field], _MIRRORS[symmetry]
    raise InputError(
        f"Its first line declares {words[:80]!r}. It needs four words: matrix; "
        f"coordinate or array; {' or '.join(_VALUE_COLUMNS)}; {' or '.join(_MIRRORS)}."
    )


def _sizes(line: str, sparse: bool, mirror: int) -> tuple[int, int, int]:
    """The numbers of rows, columns and stored entries."""
    words = line.split()
    if len(words) != 2 + sparse or not all(re.fullmatch(r"\d{1,30}", word) for word in words):
        raise InputError(
            f"Its line of sizes is {excerpt(line)}. It needs the numbers of "
            f"{'rows, columns and entries' if sparse else 'rows and columns'}."
        )
    rows, columns, *stored = map(int, words)
    if mirror and rows != columns:
        raise InputError(f"It declares a symmetry but is {rows}×{columns}. Declare it general.")
    if sparse:
        return rows, columns, stored[0]
    return rows, columns, rows * (rows + mirror) // 2 if mirror else rows * columns


def number_rows(text: str, start: int, width: int) -> Array:
    """A row for each line from `start` on."""
    if not _CONTENT_LINE.search(text, start):
        return np.zeros((0, width))
    try:
        body = io.BytesIO(python_spelling(text[start:]).encode())
        entries = np.loadtxt(body, comments="%", ndmin=2, encoding="utf-8")
        if entries.shape[1] == width and np.isfinite(entries).all():
            return entries
    except ValueError:
        pass
    line, content = next(_bad_lines(text, start, width))
    raise InputError(
        f"Line {line} is {excerpt(content)} but needs {width} finite number{'s' * (width > 1)}, "
        "so the file is truncated or damaged. Correct the line, or export the file again."
    )


def _bad_lines(text: str, start: int, width: int) -> Iterator[tuple[int, str]]:
    for line in _CONTENT_LINE.finditer(text, start):
        words = line[1].split()
        if len(words) != width or not all(map(_is_finite, words)):
            yield text.count("\n", 0, line.start(1)) + 1, line[1]


def _is_finite(word: str) -> bool:
    return bool(word.isascii() and NUMBER.fullmatch(word)) and isfinite(
        float(python_spelling(word))
    )


def _coordinate_matrix(places: Array, data: Array, shape: tuple[int, int], mirror: int) -> Matrix:
    valid = ((places >= 1) & (places <= shape) & (places == np.floor(places))).all(axis=1)
    if not valid.all():
        first = int(valid.argmin())
        raise InputError(
            f"Entry {first + 1} has row {places[first, 0]:.15g} and column "
            f"{places[first, 1]:.15g}, which a {shape[0]}×{shape[1]} matrix does not have. "
            "Matrix Market counts both from 1."
        )
    row, column = places.T.astype(sp.get_index_dtype(maxval=max(shape))) - 1
    if mirror:
        if (row < column).any() and (row > column).any():
            raise InputError(
                "It declares a symmetry but has entries on both sides of the diagonal. "
                "Store one triangle, or declare it general."
            )
        off = row != column
        row, column = np.append(row, column[off]), np.append(column, row[off])
        data = np.append(data, mirror * data[off])
    return sp.csr_array((data, (row, column)), shape=shape)
