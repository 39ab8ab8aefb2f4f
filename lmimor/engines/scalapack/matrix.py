"""A block-cyclic matrix. All ranks of its grid call each operation, and all get its errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lmimor.arrays import EPS, Array
from lmimor.engines.scalapack.grid import Grid, call, integers
from lmimor.engines.scalapack.ranks import mpi, together
from lmimor.equations.operands import frobenius_norm
from lmimor.errors import InputError, SolverError

_PANEL_ENTRIES = 2**17
_BALANCING_SWEEPS = 40


class BlockCyclic:
    """`local` holds the entries where this rank's `rows` and `columns` cross, at first zeros."""

    def __init__(self, grid: Grid, order: int, width: int | None = None) -> None:
        self.grid, self.order = grid, order
        self.width = order if width is None else width
        with together(grid.comm):
            self.rows, self.columns = grid.owned(0, order), grid.owned(1, self.width)
            self.local = np.zeros((len(self.rows), len(self.columns)), order="F")

    @classmethod
    def read(
        cls, grid: Grid, order: int, entries: Callable[[Array, Array], Array]
    ) -> "BlockCyclic":
        """Each rank asks `entries` for its own part alone, a panel at a time."""
        matrix = cls(grid, order)
        with together(grid.comm):
            for panel in matrix._panels():
                matrix.local[panel] = entries(matrix.rows[panel].copy(), matrix.columns.copy())
        return matrix

    def inverted(self) -> tuple["BlockCyclic", float]:
        inverse = self.combined(1.0, self, 0.0)
        pivots = inverse._factor()
        if pivots is None:
            raise SolverError("The sign iteration met a singular matrix.")
        _, *diagonal = np.intersect1d(self.rows, self.columns, return_indices=True)
        own = float(np.log(np.abs(inverse.local[tuple(diagonal)])).sum())
        inverse._with_workspace("pdgetri", self.order, *inverse._whole, pivots)
        return inverse, self.grid.comm.allreduce(own)

    def combined(self, weight: float, other: "BlockCyclic", other_weight: float) -> "BlockCyclic":
        total = BlockCyclic(self.grid, self.order)
        with together(self.grid.comm), np.errstate(all="ignore"):
            np.multiply(self.local, weight, out=total.local)
            # In strips, so that no further copy of the local part is made.
            for start in range(0, len(self.columns) if other_weight else 0, 64):
                strip = np.s_[:, start : start + 64]
                total.local[strip] += other_weight * other.local[strip]
        return total

    def squared(self) -> "BlockCyclic":
        square, n = BlockCyclic(self.grid, self.order), self.order
        call("pdgemm", "N", "N", n, n, n, 1.0, *self._whole, *self._whole, 0.0, *square._whole)
        return square

    def norm(self) -> float:
        own = frobenius_norm(self.local) if self.local.size else 0.0
        return math.hypot(*self.grid.comm.allgather(own))

    def product(self, block: Array | None, transposed: bool = False) -> Array | None:
        """This matrix or its transpose times a thin block. Both thin blocks are on rank 0."""
        comm = self.grid.comm
        width = comm.bcast(None if block is None else block.shape[1])
        with together(comm):
            shared = np.empty((self.order, width)) if block is None else np.array(block, order="C")
        comm.Bcast(shared)
        with together(comm), np.errstate(all="ignore"):
            read, written = (self.rows, self.columns) if transposed else (self.columns, self.rows)
            part = (self.local.T if transposed else self.local) @ shared[read]
            shared.fill(0.0)
            shared[written] = part
        if comm.rank:
            comm.Reduce(shared, None)
            return None
        comm.Reduce(mpi().IN_PLACE, shared)
        return shared

    def divide_by(self, E: "BlockCyclic", B: Array) -> tuple[Array, Array]:
        """Overwrite this A with S⁻¹E⁻¹AS, and E with rubble. Returns S⁻¹E⁻¹B and diag(S)."""
        # Units of equations and states must not pass for ill conditioning.
        down = _power_of_two(1 / E._largest(0))
        E._scale(down, np.ones(self.order))
        across = _power_of_two(1 / E._largest(1))
        E._scale(np.ones(self.order), across)
        self._scale(down, across)
        size = self.grid.comm.bcast(E._sums()[1].max())
        pivots, rcond = E._factor(), np.zeros(1)
        if pivots is not None:
            E._with_workspace("pdgecon", "1", self.order, *E._whole, float(size), rcond)
        if pivots is None or not self.grid.comm.bcast(rcond[0]) > self.order * EPS:
            raise InputError(
                'E is singular to rounding, and engine="scalapack" needs its inverse. Eliminate '
                "the algebraic equations, or leave the engine out."
            )
        thin = BlockCyclic(self.grid, *B.shape)
        own = np.ix_(thin.rows, thin.columns)
        with together(self.grid.comm):
            thin.local[:] = (down[:, None] * B)[own]
            solved = np.zeros(B.shape)
        for side in (self, thin):
            arguments = ("N", self.order, side.width, *E._whole, pivots, *side._whole)
            call("pdgetrs", *arguments, integers(1))
        solved[own] = thin.local
        self.grid.comm.Allreduce(mpi().IN_PLACE, solved)
        return solved, across

    def balance(self) -> Array:
        """Overwrite A with S⁻¹AS, whose rows and columns are of like size. Returns diag(S)."""
        scales = np.ones(self.order)
        for _ in range(_BALANCING_SWEEPS):
            rows, columns = self._sums()
            usable = (rows > 0) & (columns > 0) & np.isfinite(rows + columns)
            ratio = np.log2(np.where(usable, rows, 1.0)) - np.log2(np.where(usable, columns, 1.0))
            # Half of Osborne's step, since all states move at once. Rank 0 settles any rounding.
            step = self.grid.comm.bcast(np.exp2(np.round(ratio / 4)))
            if (step == 1).all():
                break
            self._scale(1 / step, step)
            scales *= step
        return scales

    @property
    def _whole(self) -> tuple[Array, int, int, Array]:
        return self.local, 1, 1, self.grid.descriptor(self.order, self.width)

    def _panels(self) -> list[slice]:
        if not self.local.size:
            return []
        height = max(1, _PANEL_ENTRIES // len(self.columns))
        return [slice(start, start + height) for start in range(0, len(self.rows), height)]

    def _factor(self) -> Array | None:
        """Overwrite with the LU factors. Returns the pivots, or None for a singular matrix."""
        pivots, status = integers(self.order + self.grid.block), integers(1)
        call("pdgetrf", self.order, self.order, *self._whole, pivots, status)
        return None if any(self.grid.comm.allgather(int(status[0]))) else pivots

    def _with_workspace(self, routine: str, *arguments: Any) -> None:
        reals, whole, status = np.zeros(1), integers(1), integers(1)
        call(routine, *arguments, reals, -1, whole, -1, status)
        with together(self.grid.comm):
            spare = self.order + self.grid.block
            reals, whole = np.zeros(int(reals[0]) + spare), integers(int(whole[0]) + spare)
        call(routine, *arguments, reals, len(reals), whole, len(whole), status)
        with together(self.grid.comm):
            if status[0]:
                raise SolverError(f"ScaLAPACK's {routine} failed with status {status[0]}.")

    def _scale(self, down: Array, across: Array) -> None:
        with together(self.grid.comm), np.errstate(all="ignore"):
            self.local *= down[self.rows, None]
            self.local *= across[self.columns]

    def _sums(self) -> Array:
        """The 1-norms of all rows, and of all columns."""
        return self._reduced(np.add, mpi().SUM)

    def _largest(self, axis: int) -> Array:
        """The largest modulus in each row (axis 0) or column, or 1 where all are zero."""
        largest = self._reduced(np.maximum, mpi().MAX)[axis]
        return np.where(largest > 0, largest, 1.0)

    def _reduced(self, join: np.ufunc, operation: Any) -> Array:
        with together(self.grid.comm), np.errstate(all="ignore"):
            sizes = np.zeros((2, self.order))
            for panel in self._panels():
                moduli = np.abs(self.local[panel])
                sizes[0, self.rows[panel]] = join.reduce(moduli, axis=1)
                sizes[1, self.columns] = join(sizes[1, self.columns], join.reduce(moduli, axis=0))
        self.grid.comm.Allreduce(mpi().IN_PLACE, sizes, operation)
        return sizes


def _power_of_two(values: Array) -> Array:
    return np.asarray(np.exp2(np.round(np.log2(values))))
