"""Checks on the arguments of the public equation solvers."""

from typing import Any

import numpy as np

from lmimor.arrays import Array, dense
from lmimor.equations.schur import require_dense_memory
from lmimor.errors import InputError
from lmimor.validation import real_matrix, shaped


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A dense, real, finite copy. A scalar or vector takes the shape that fits."""
    entries = dense(real_matrix(name, value))
    return np.asarray(shaped(name, entries, rows, columns, "it must fit the other matrices"))


def square(name: str, value: Any) -> Array:
    result = matrix(name, value)
    if len(result) != result.shape[1]:
        raise InputError(f"{name} has shape {result.shape}. Pass a square matrix.")
    require_dense_memory(len(result))
    return result
