"""The entries of a reduced loop that may change, as one matrix [A B; C D]."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, block_diagonal, slices
from lmimor.systems.balancing import Balancing
from lmimor.systems.system import System

# Above this order a full A has far more entries than effect, and three diagonals of it are used.
_FULL_ORDER = 12
# Modal states are used while their transformation loses no more than this factor of accuracy.
WORST_CONDITION = 1e5


class Freedom(NamedTuple):
    """What stays fixed in one subsystem: the dynamics of its leading `integrators`, and its D."""

    integrators: int = 0
    keeps_D: bool = False


class Parameters:
    """The tuned subsystems side by side, in `matrix`. Its `entries` are free.

    `parts` and `freedoms` are keyed by the subsystems' places in their loop.
    """

    def __init__(self, parts: Mapping[int, System], freedoms: Mapping[int, Freedom]) -> None:
        self.parts, self.freedoms = dict(parts), freedoms
        self.order = sum(part.order for part in parts.values())
        A, B, C, D = (
            block_diagonal([getattr(part, name) for part in parts.values()]) for name in "ABCD"
        )
        self.matrix = np.block([[A, B], [C, D]])

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of the free entries."""
        masks = [_mask(part, self.freedoms[index]) for index, part in self.parts.items()]
        A, B, C, D = (block_diagonal(side) for side in zip(*masks, strict=True))
        rows, columns = np.nonzero(np.block([[A, B], [C, D]]))
        return rows, columns

    def moved(self, step: Array) -> Array:
        """The matrix with `step` added to its free entries."""
        matrix = self.matrix.copy()
        matrix[self.entries] += step
        return matrix

    def at(self, matrix: Array) -> "Parameters":
        (A, B, C, D), parts = blocks(matrix, self.order), self.parts.values()
        sizes = zip(*((part.order, part.n_inputs, part.n_outputs) for part in parts), strict=True)
        spans = zip(self.parts.items(), *map(slices, sizes), strict=True)
        moved = {
            index: part.replace(A=A[x, x], B=B[x, u], C=C[y, x], D=D[y, u])
            for (index, part), x, u, y in spans
        }
        return Parameters(moved, self.freedoms)

    def balanced(self, driven: Array, seen: Array, *, modal: bool) -> "Parameters":
        """In states where the Gramians `driven` and `seen` have equal diagonal blocks.

        With `modal`, a large subsystem gets modal states with equal diagonal entries instead.
        """
        parts = {}
        spans = slices([part.order for part in self.parts.values()])
        for (index, part), span in zip(self.parts.items(), spans, strict=True):
            P, Q, pinned = driven[span, span], seen[span, span], self.freedoms[index].integrators
            parts[index] = part
            with suppress(np.linalg.LinAlgError, ValueError):
                parts[index] = _balanced(part, P, Q, pinned, modal)
        return Parameters(parts, self.freedoms)


def blocks(matrix: Array, n: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of a matrix [A B; C D] with n states."""
    return matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]


def _mask(part: System, freedom: Freedom) -> tuple[Array, Array, Array, Array]:
    """A modal A is tridiagonal. Its neighbouring real poles can still join to a complex pair."""
    pinned = freedom.integrators
    rest = part.A[pinned:, pinned:]
    banded = len(rest) > _FULL_ORDER and not (np.triu(rest, 2).any() or np.tril(rest, -2).any())
    offsets = np.abs(np.subtract.outer(*[np.arange(len(rest))] * 2))
    A = np.pad(offsets <= (1 if banded else len(rest)), (pinned, 0))
    D = np.full(part.D.shape, not freedom.keeps_D)
    return A, np.ones(part.B.shape), np.ones(part.C.shape), D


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
