"""The entries of a reduced loop that may change, as one matrix [A B; C D]."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import Array, block_diagonal, slices
from lmimor.systems.balancing import Balancing
from lmimor.systems.system import System

# Above this order a full A has far more entries than effect, and three diagonals of it are used.
_FULL_ORDER = 12
# Modal states are used while their transformation loses no more than this factor of accuracy.
WORST_CONDITION = 1e5


class Freedom(NamedTuple):
    """What stays fixed in one subsystem: the dynamics of its leading `integrators`, and its D.

    If it is the `twin` of an earlier subsystem, the two share their unknowns.
    """

    integrators: int = 0
    keeps_D: bool = False
    twin: int | None = None


class Place(NamedTuple):
    """Where one subsystem's states and signals lie among all, and its [A B; C D] in the matrix."""

    states: slice
    outputs: slice
    inputs: slice
    rows: Array
    columns: Array

    @property
    def order(self) -> int:
        return int(self.states.stop - self.states.start)

    @property
    def entries(self) -> tuple[Array, Array]:
        return self.rows[:, None], self.columns


class Parameters:
    """The tuned subsystems side by side, in `matrix`. Its `entries` are free.

    `parts`, `freedoms`, `places` and `leaders` are keyed by the subsystems' positions in their
    loop. A subsystem's leader is itself, or the first of its twins.
    """

    def __init__(self, parts: Mapping[int, System], freedoms: Mapping[int, Freedom]) -> None:
        self.parts, self.freedoms = dict(parts), freedoms
        A, B, C, D = (
            block_diagonal([getattr(part, name) for part in parts.values()]) for name in "ABCD"
        )
        self.matrix, self.order, self.shape = np.block([[A, B], [C, D]]), len(A), D.shape
        sizes = zip(*((part.order, *part.D.shape) for part in parts.values()), strict=True)
        self.places = {
            index: Place(x, y, u, *(np.r_[x, len(A) + np.r_[side]].astype(int) for side in (y, u)))
            for index, x, y, u in zip(parts, *map(slices, sizes), strict=True)
        }
        twins = ((index, freedoms[index].twin) for index in parts)
        self.leaders = {index: index if twin is None else twin for index, twin in twins}
        self.members: dict[int, list[int]] = {}
        for index, leader in self.leaders.items():
            self.members.setdefault(leader, []).append(index)

    @cached_property
    def own_entries(self) -> dict[int, tuple[Array, Array]]:
        """The rows and columns of each leader's free entries, in its own [A B; C D]."""
        masks = {index: _mask(self.parts[index], self.freedoms[index]) for index in self.members}
        return {index: (np.nonzero(mask)[0], np.nonzero(mask)[1]) for index, mask in masks.items()}

    @cached_property
    def unknowns(self) -> dict[int, slice]:
        """Those of each leader, among all."""
        counts = [len(rows) for rows, _ in self.own_entries.values()]
        return dict(zip(self.members, slices(counts), strict=True))

    @property
    def count(self) -> int:
        return sum(len(rows) for rows, _ in self.own_entries.values())

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of all free entries in the matrix."""
        own = [(place, self.own_entries[self.leaders[i]]) for i, place in self.places.items()]
        rows = np.concatenate([place.rows[free[0]] for place, free in own])
        return rows, np.concatenate([place.columns[free[1]] for place, free in own])

    @cached_property
    def _owners(self) -> Array:
        """The unknown behind each free entry."""
        return np.concatenate([np.r_[self.unknowns[leader]] for leader in self.leaders.values()])

    @property
    def has_twins(self) -> bool:
        return len(self.members) < len(self.parts)

    def folded(self, slopes: Array) -> Array:
        """Derivatives by the free entries, along the last axis, as those by the unknowns."""
        if not self.has_twins:
            return slopes
        size = len(self._owners)
        ties = sp.csr_array((np.ones(size), (self._owners, np.arange(size))), (self.count, size))
        return np.asarray(ties @ slopes.T).T

    def moved(self, step: Array) -> Array:
        """The matrix with `step` added to the unknowns."""
        matrix = self.matrix.copy()
        matrix[self.entries] += step[self._owners.astype(int)]
        return matrix

    def at(self, matrix: Array) -> "Parameters":
        moved = {}
        for index, place in self.places.items():
            A, B, C, D = blocks(matrix[place.entries], place.order)
            moved[index] = self.parts[index].replace(A=A, B=B, C=C, D=D)
        return Parameters(moved, self.freedoms)

    def balanced(self, driven: Array, seen: Array, *, modal: bool) -> "Parameters":
        """In states where the Gramians `driven` and `seen` have equal diagonal blocks.

        With `modal`, a large subsystem gets modal states with equal diagonal entries instead.
        """
        parts = dict(self.parts)
        for leader, members in self.members.items():
            spans = [self.places[index].states for index in members]
            P, Q = (np.sum([X[span, span] for span in spans], axis=0) for X in (driven, seen))
            with suppress(np.linalg.LinAlgError, ValueError):
                new = _balanced(parts[leader], P, Q, self.freedoms[leader].integrators, modal)
                parts |= {i: parts[i].replace(A=new.A, B=new.B, C=new.C) for i in members}
        return Parameters(parts, self.freedoms)


def blocks(matrix: Array, n: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of a matrix [A B; C D] with n states."""
    return matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]


def _mask(part: System, freedom: Freedom) -> Array:
    """A modal A is tridiagonal. Its neighbouring real poles can still join to a complex pair."""
    pinned = freedom.integrators
    rest = part.A[pinned:, pinned:]
    banded = len(rest) > _FULL_ORDER and not (np.triu(rest, 2).any() or np.tril(rest, -2).any())
    offsets = np.abs(np.subtract.outer(*[np.arange(len(rest))] * 2))
    A = np.pad(offsets <= (1 if banded else len(rest)), (pinned, 0))
    D = np.full(part.D.shape, not freedom.keeps_D)
    return np.block([[A, np.ones(part.B.shape)], [np.ones(part.C.shape), D]])


def _balanced(part: System, P: Array, Q: Array, pinned: int, modal: bool) -> System:
    """The integrators are only scaled, by powers of two, so that they stay exact."""
    rest = slice(pinned, None)
    scales = _equalizing(P, Q)
    A = part.A / scales[:, None] * scales
    B, C = part.B / scales[:, None], part.C * scales
    P, Q = (P / np.outer(scales, scales))[rest, rest], (Q * np.outer(scales, scales))[rest, rest]
    if len(P):
        V = _balancing(P, Q)
        dynamics = np.linalg.solve(V, A[rest, rest] @ V)
        if modal and len(P) > _FULL_ORDER and (found := _modal(dynamics)) is not None:
            V, dynamics = V @ found[0], found[1]
        A[rest, rest], B[rest], C[:, rest] = dynamics, np.linalg.solve(V, B[rest]), C[:, rest] @ V
    return part.replace(A=A, B=B, C=C)


def _equalizing(P: Array, Q: Array) -> Array:
    p, q = np.diagonal(P), np.diagonal(Q)
    known = (p > 0) & (q > 0)
    exponents = (np.log2(np.where(known, p, 1)) - np.log2(np.where(known, q, 1))) / 4
    return np.asarray(2.0 ** np.round(exponents))


def _balancing(P: Array, Q: Array) -> Array:
    """A floor under both Gramians keeps states that hardly matter from ruining the others."""
    Lp, Lq = (
        la.cholesky(X + np.diag(1e-9 * np.diagonal(X) + 1e-16 * np.trace(X)), lower=True)
        for X in (P, Q)
    )
    return Balancing.of(Lp, Lq, complete=True).basis().right


def _modal(A: Array) -> tuple[Array, Array] | None:
    """Real modal states, with the real poles first and side by side, and A in them."""
    poles, vectors = np.linalg.eig(A)
    if not np.linalg.cond(vectors) < WORST_CONDITION:
        return None
    columns, blocks = [], []
    for index in np.lexsort((np.abs(poles), poles.imag != 0)):
        pole, vector = complex(poles[index]), vectors[:, index]
        if pole.imag > 0:
            columns += [vector.real, vector.imag]
            blocks.append(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
        elif pole.imag == 0:
            columns.append(vector.real)
            blocks.append(np.array([[pole.real]]))
    return np.column_stack(columns), block_diagonal(blocks)
