"""Array types, and the few operations that dense and sparse matrices spell differently."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from lmimor.resources import require_memory

Array: TypeAlias = npt.NDArray[Any]
# A NumPy array or a SciPy sparse array. Their operators agree, but their stubs share no type.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)


def is_sparse(matrix: Matrix) -> bool:
    """`scipy.sparse.issparse`, without narrowing the type to a base class that has no methods."""
    return bool(sp.issparse(matrix))


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array, refused if that cannot fit."""
    if not is_sparse(matrix):
        return np.asarray(matrix)
    rows, columns = matrix.shape
    require_memory(
        8 * rows * columns, f"A dense copy of a {rows}×{columns} matrix", "Use a smaller model."
    )
    return np.asarray(matrix.toarray())


def identity_like(matrix: Matrix) -> Matrix:
    """An identity with as many rows as `matrix`, sparse if that is."""
    size = matrix.shape[-2]
    return sp.eye_array(size, format="csr") if is_sparse(matrix) else np.eye(size)


def block_diagonal(blocks: Sequence[Matrix], *, sparse: bool = False) -> Matrix:
    """Blocks of any shape, empty ones too, along the diagonal."""
    if sparse:
        return sp.csr_array(sp.block_diag([sp.coo_array(block) for block in blocks]))
    rows = slices([block.shape[0] for block in blocks])
    columns = slices([block.shape[1] for block in blocks])
    height, width = rows[-1].stop, columns[-1].stop
    require_memory(8 * height * width, f"A dense {height}×{width} matrix", "Use a smaller model.")
    result = np.zeros((height, width))
    for block, row, column in zip(blocks, rows, columns, strict=True):
        result[row, column] = dense(block)
    return result


def scaled(left: Array, matrix: Matrix, right: Array) -> Matrix:
    """diag(left) @ matrix @ diag(right)."""
    if is_sparse(matrix):
        return sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right))
    return left[:, None] * matrix * right


def transposed(matrix: Matrix) -> Matrix:
    """The transpose, or that of each matrix in a stack."""
    return matrix.mT if matrix.ndim > 2 else matrix.T


def symmetric_part(matrix: Matrix) -> Matrix:
    return (matrix + transposed(matrix)) / 2


def largest_entry(matrix: Matrix) -> float:
    """The largest modulus of an entry, and 0 for an empty matrix."""
    entries = sp.coo_array(matrix).data if is_sparse(matrix) else matrix
    return float(np.abs(entries).max(initial=0.0))


def largest_gains(matrices: Array) -> Array:
    """The largest singular value of each matrix in a stack."""
    if min(matrices.shape[1:]) <= 1:
        entries = np.abs(matrices).reshape(len(matrices), -1)
        return np.asarray(np.hypot.reduce(entries, axis=1, initial=0.0))
    return np.asarray(np.linalg.svd(matrices, compute_uv=False)[:, 0])


def slices(sizes: Sequence[int]) -> list[slice]:
    """The index ranges of consecutive blocks."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def read_only(matrix: Matrix) -> Matrix:
    """Lock a matrix that nobody else holds."""
    parts = (matrix.data, matrix.indices, matrix.indptr) if is_sparse(matrix) else (matrix,)
    for part in parts:
        part.setflags(write=False)
    return matrix
