"""The system's ScaLAPACK through ctypes, and the grid of ranks that it works on.

Reference: Blackford et al., ScaLAPACK Users' Guide (1997), as cited by Benner and Quintana-Ortí.
"""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes.util import find_library
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.engines.scalapack.ranks import INSTALL, mpi, together
from lmimor.errors import InputError


@cache
def library() -> ctypes.CDLL:
    """`LMIMOR_SCALAPACK` if set, else the system's build for the MPI that mpi4py uses."""
    flavour = "openmpi" if mpi().get_vendor()[0] == "Open MPI" else "mpich"
    path = os.environ.get("LMIMOR_SCALAPACK")
    path = path or find_library(f"scalapack-{flavour}") or find_library("scalapack")
    try:
        loaded = ctypes.CDLL(path or "libscalapack.so")
        _ = loaded.pdgetri_, loaded.blacs_gridinit_
    except (OSError, AttributeError) as error:
        raise InputError(
            f'engine="scalapack" cannot load ScaLAPACK ({error}). {INSTALL} Or set '
            "LMIMOR_SCALAPACK to the path of the library."
        ) from None
    return loaded


def call(routine: str, *arguments: Array | str | float) -> None:
    """Call Fortran: everything by address, and the length of each string at the end."""
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            passed.append(ctypes.c_void_p(value.ctypes.data))
        elif isinstance(value, str):
            passed.append(value.encode())
        else:
            number = ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value)
            passed.append(ctypes.byref(number))
    lengths = [ctypes.c_size_t(len(value)) for value in arguments if isinstance(value, str)]
    getattr(library(), f"{routine}_")(*passed, *lengths)


def integers(count: int) -> Array:
    return np.zeros(count, dtype=np.intc)


def grid_shape(ranks: int) -> tuple[int, int]:
    """As square as possible, and wide rather than tall, since pivoting searches down a column."""
    rows = max(side for side in range(1, math.isqrt(ranks) + 1) if ranks % side == 0)
    return rows, ranks // rows


@dataclass(frozen=True)
class Grid:
    """Square blocks of side `block`, dealt in turn to the rows and to the columns of the grid."""

    comm: Any
    context: int
    shape: tuple[int, int]
    block: int

    def owned(self, axis: int, count: int) -> Array:
        """Which of a matrix's `count` rows (axis 0) or columns (axis 1) this rank holds."""
        place = divmod(self.comm.rank, self.shape[1])[axis]
        return np.flatnonzero(np.arange(count) // self.block % self.shape[axis] == place)

    def descriptor(self, rows: int, columns: int) -> Array:
        leading = max(1, len(self.owned(0, rows)))
        fields = [1, self.context, rows, columns, self.block, self.block, 0, 0, leading]
        return np.array(fields, dtype=np.intc)


@contextmanager
def open_grid(comm: Any, block: int) -> Iterator[Grid]:
    """All ranks of `comm` as a grid, on a copy of it, so that the user's messages stay apart."""
    with together(comm):
        library()
    own, shape = comm.Dup(), grid_shape(comm.size)
    # The Fortran interface takes a communicator as an integer under every MPI.
    context = np.array([own.py2f()], dtype=np.intc)
    call("blacs_gridinit", context, "R", *shape)
    try:
        yield Grid(own, int(context[0]), shape, block)
    finally:
        call("blacs_gridexit", context)
        own.Free()
