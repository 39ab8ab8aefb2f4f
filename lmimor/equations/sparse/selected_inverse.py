"""Solves with many sparse matrices of one pattern, and the entries of their inverses on it.

All matrices are eliminated together, so each operation runs along the last axis. Pivots are taken
from the diagonal, many unrelated ones at a time. What is left once the pattern has filled in goes
to LAPACK. Reference: Takahashi, Fagan and Chen (1973), for the entries of the inverse.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array

# So few unknowns, or ones that are each coupled to this share of the others, are left to LAPACK.
_FEW, _FILLED = 6, 0.5


class _Scatter(NamedTuple):
    """Sums of rows, some of which have the same target."""

    targets: Array
    sums: sp.csr_array

    @classmethod
    def to(cls, places: Array, ignored: int) -> "_Scatter":
        sources = np.flatnonzero(places != ignored)
        targets, rows = np.unique(places.ravel()[sources], return_inverse=True)
        shape = len(targets), places.size
        return cls(targets, sp.csr_array((np.ones(len(rows)), (rows, sources)), shape))

    def subtract(self, total: Array, terms: Array) -> None:
        if terms.size:
            rows = np.ascontiguousarray(terms).reshape(self.sums.shape[1], -1).view(float)
            total[self.targets] -= (self.sums @ rows).view(complex).reshape(-1, *total.shape[1:])


class _Round(NamedTuple):
    """Pivots of which none is another's neighbour, and the slots of the entries around each."""

    pivots: Array
    neighbours: Array
    diagonal: Array
    column: Array
    row: Array
    block: Array
    into_block: _Scatter
    into_neighbours: _Scatter


class Elimination:
    """The order of elimination for one pattern, by least degree. Each entry has a *slot*.

    Slot 0 and the unknown `size` are padding, and hold zeros.

    Attributes:
        count: The number of slots.
        work: Roughly the multiplications of one factorization.
    """

    def __init__(self, size: int, entries: Iterable[tuple[int, int]]) -> None:
        self.size, self.rounds = size, list[_Round]()
        self._slots: dict[tuple[int, int], int] = {}
        graph: dict[int, set[int]] = {index: set() for index in range(size)}
        for i, j in entries:
            if i != j:
                graph[i].add(j)
                graph[j].add(i)
        while len(graph) > _FEW and (least := min(map(len, graph.values()))) < _FILLED * len(graph):
            self.rounds.append(self._round(graph, max(least + 1, 4) + least // 6))
        self.core = np.array(list(graph), int)
        self.core_slots = self.slots(self.core[:, None], self.core)
        self.count = len(self._slots) + 1
        self.work = sum(each.block.size for each in self.rounds) + len(graph) ** 3 // 8

    def slots(self, rows: Array, columns: Array) -> Array:
        rows, columns = np.broadcast_arrays(rows, columns)
        known, pairs = (
            self._slots,
            zip(rows.ravel().tolist(), columns.ravel().tolist(), strict=True),
        )
        found = [
            0 if self.size in pair else known.setdefault(pair, len(known) + 1) for pair in pairs
        ]
        return np.array(found, int).reshape(rows.shape)

    def _round(self, graph: dict[int, set[int]], most: int) -> _Round:
        chosen: dict[int, set[int]] = {}
        touched: set[int] = set()
        for pivot in sorted(graph, key=lambda index: len(graph[index])):
            if pivot not in touched and len(graph[pivot]) <= most:
                chosen[pivot] = around = graph.pop(pivot)
                touched |= around
                for other in around:
                    graph[other] = (graph[other] | around) - {other, pivot}
        width = max(map(len, chosen.values()))
        padded = [sorted(each) + [self.size] * (width - len(each)) for each in chosen.values()]
        pivots, near = np.array(list(chosen)), np.array(padded, int)
        block = self.slots(near[:, :, None], near[:, None])
        sides = self.slots(near, pivots[:, None]), self.slots(pivots[:, None], near)
        scatters = _Scatter.to(block, 0), _Scatter.to(near, self.size)
        return _Round(pivots, near, self.slots(pivots, pivots), *sides, block, *scatters)


class Factors:
    """L D U of complex matrices. `values` has a row for each slot, and is overwritten."""

    def __init__(self, plan: Elimination, values: Array) -> None:
        self._plan, self._steps = plan, list[tuple[Array, Array, Array]]()
        for step in plan.rounds:
            inverse, column = 1 / values[step.diagonal], values[step.column]
            upper = values[step.row] * inverse[:, None]
            step.into_block.subtract(values, column[:, :, None] * upper[:, None])
            self._steps.append((inverse, column * inverse[:, None], upper))
        self._core = np.linalg.inv(np.moveaxis(values[plan.core_slots], 2, 0))

    def solve(self, right: Array, which: Array | slice, transposed: bool = False) -> Array:
        """For the matrices `which`. Both sides have the shape (matrices, unknowns, columns)."""
        plan, core = self._plan, self._core[which]
        x = np.zeros((plan.size + 1, right.shape[2], len(core)), complex)
        x[:-1] = right.transpose(1, 2, 0)
        steps = [
            (step, d[:, None, which], *((U, L) if transposed else (L, U)))
            for step, (d, L, U) in zip(plan.rounds, self._steps, strict=True)
        ]
        for step, _, L, _ in steps:
            step.into_neighbours.subtract(x, L[:, :, None, which] * x[step.pivots][:, None])
        inner = (core.mT if transposed else core) @ x[plan.core].transpose(2, 0, 1)
        x[plan.core] = inner.transpose(1, 2, 0)
        for step, inverse, _, U in reversed(steps):
            known = (U[:, :, None, which] * x[step.neighbours]).sum(axis=1)
            x[step.pivots] = x[step.pivots] * inverse - known
        return x[:-1].transpose(2, 0, 1)

    @cached_property
    def inverse(self) -> Array:
        """The entries of the inverses, with a row for each slot."""
        plan = self._plan
        found = np.zeros((plan.count, len(self._core)), complex)
        found[plan.core_slots] = np.moveaxis(self._core, 0, 2)
        for step, (inverse, L, U) in zip(plan.rounds[::-1], self._steps[::-1], strict=True):
            block = found[step.block]
            found[step.column] = column = np.einsum("kijf,kjf->kif", block, -L)
            found[step.row] = np.einsum("kijf,kif->kjf", block, -U)
            found[step.diagonal] = inverse - (U * column).sum(axis=1)
        return found
