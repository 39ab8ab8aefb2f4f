"""Sparse matrices as Abaqus exports them: lines of positions and a value, with no header.

FORMAT=COORDINATE writes row, column, value. FORMAT=MATRIX INPUT writes node, degree of freedom,
node, degree of freedom, value. No file states its size, so a model's files are read together.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix
from lmimor.errors import InputError
from lmimor.io.text.decoding import NUMBER, excerpt, unfenced
from lmimor.io.text.market import number_rows
from lmimor.resources import require_memory

_COMMENT = re.compile(r"^[^\S\n]*(?:\*\*|%|#(?=\s)|\*MATRIX\b).*", re.MULTILINE | re.IGNORECASE)
# What Abaqus puts on the diagonal of the stiffness for a boundary condition.
_FIXED = 1e36
_LARGEST_INDEX = 2**53


def parse(text: str) -> Array:
    """A row of three or five numbers for each entry."""
    text = _COMMENT.sub("", unfenced(text))
    first = re.search(r"\S.*", text)
    if first is None:
        raise InputError("It is empty. Export it again, or remove it.")
    # Beside semicolons or tabs, a comma without a blank after it is a decimal mark.
    separator = next((mark for mark in (";", ",\t", "\t") if mark in first[0]), ",")[0]
    text = text.replace(separator, " ").replace('"', " ")
    words = first[0].replace(separator, " ").replace('"', " ").split()
    if len(words) not in (3, 5) or not NUMBER.fullmatch(words[0]):
        raise InputError(
            f"It starts with {excerpt(first[0])} and not with %%MatrixMarket, nor with Abaqus's "
            "row, column, value or node, dof, node, dof, value. Export it again, or give a plain "
            "table of numbers the extension .txt."
        )
    entries = number_rows(text, 0, len(words))
    places = entries[:, :-1]
    # Internal nodes have negative numbers.
    counted = places if len(words) == 3 else places[:, 1::2]
    valid = ((places == np.floor(places)) & (abs(places) < _LARGEST_INDEX)).all(axis=1)
    valid &= (counted >= 1).all(axis=1)
    if not valid.all():
        raise InputError(
            f"It has no header, and entry {valid.argmin() + 1} has the position "
            f"{places[valid.argmin()].tolist()}. Count positions from 1, or give a plain table of "
            "numbers the extension .txt."
        )
    if len(words) == 3 and entries[0, 2] == len(entries) - 1 > 0 and (places <= places[0]).all():
        raise InputError(
            f"It starts with {excerpt(first[0])}, which looks like a line of sizes, and not with "
            "%%MatrixMarket. Add the line %%MatrixMarket matrix coordinate real general, or "
            "symmetric, above it."
        )
    return entries


def assemble(
    files: Mapping[str, Array], roles: Mapping[str, str], square: Collection[str], size: int
) -> tuple[dict[str, Matrix], list[str]]:
    """The matrix of each file, and notes.

    Args:
        files: The entries, by the file's name.
        roles: Which of the model's matrices each file holds.
        square: The roles that have a row and a column for each degree of freedom.
        size: The number of those that the model's other files show, or 0.
    """
    notes: list[str] = []
    if any(entries.shape[1] == 5 for entries in files.values()):
        for file, entries in files.items():
            if entries.shape[1] != 5 or roles[file] not in square:
                raise InputError(
                    f"{file} does not fit the numbering by node and dof, which is for square "
                    "matrices and must be that of all. Export them with FORMAT=COORDINATE."
                )
        files = _numbered(files)
        notes.append("The rows of B and the columns of C are taken to go by node, and then by dof.")
    extents = [int(e[:, :2].max()) for file, e in files.items() if roles[file] in square]
    size = max([size, *extents])
    matrices = {}
    for file, entries in files.items():
        role = roles[file]
        rows, columns = (int(last) for last in entries[:, :2].max(axis=0))
        if role in square or role == "B":
            rows = max(rows, size)
        if role in square or role.startswith("C"):
            columns = max(columns, size)
        require_memory(
            64 * (rows + columns), f"The {rows}×{columns} matrix in {file}", "Check its positions."
        )
        row, column = entries[:, :2].T.astype(np.int64) - 1
        matrix = sp.csr_array((entries[:, 2], (row, column)), shape=(rows, columns))
        if matrix.nnz < len(entries):
            raise InputError(
                f"{file} has no header and gives a position twice. Export the assembled matrix, "
                "or give a plain table of numbers the extension .txt."
            )
        if role in square and (row < column).any() != (row > column).any():
            matrix = sp.csr_array(matrix + (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T)
            notes.append(f"{file} holds one triangle, and is taken as symmetric.")
        if role in ("M", "K") and (absent := rows - int((row == column).sum())):
            notes.append(
                f"{file} lacks {absent} of {rows} diagonal entries, which are taken as zero. "
                "Check that it is not truncated."
            )
        if role == "K" and (fixed := int((matrix.diagonal() >= _FIXED).sum())):
            notes.append(
                f"{file} has {fixed} diagonal entries of 1e36, Abaqus's mark for a fixed degree of "
                "freedom. They are kept, and make the model very stiff."
            )
        matrices[file] = matrix
    return matrices, notes


def _numbered(files: Mapping[str, Array]) -> dict[str, Array]:
    """Three columns for five: the pairs of node and dof in any file, numbered in rising order."""
    pairs = np.concatenate([entries[:, :4].reshape(-1, 2) for entries in files.values()])
    # Complex numbers sort by the real part first, and far faster than rows do.
    numbers = np.unique(pairs[:, 0] + 1j * pairs[:, 1], return_inverse=True)[1].reshape(-1, 2) + 1
    parts = np.split(numbers, np.cumsum([len(entries) for entries in files.values()])[:-1])
    return {
        file: np.column_stack([part, entries[:, 4]])
        for (file, entries), part in zip(files.items(), parts, strict=True)
    }
