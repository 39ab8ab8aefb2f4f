"""HODLR matrices from a sparse matrix or from entries on demand, without the dense matrix."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmimor.arrays import EPS, Array, Matrix
from lmimor.engines.hodlr.matrix import Hodlr, LowRank, Split, Tree, require_room, truncated
from lmimor.equations.operands import frobenius_norm

LEAF_SIZE = 128
_STRIP_ROWS = 32
_RANDOM_SAMPLES = 16

Entries = Callable[[Array, Array], Array]
# Called with a rank before a block of that rank is allocated.
Reserve = Callable[[int], None]


def bisection_order(pattern: Matrix, leaf_size: int = LEAF_SIZE) -> Array:
    """A numbering with few edges across each cut: reverse Cuthill-McKee, again in each half."""

    def ordered(graph: Matrix) -> Array:
        if graph.shape[0] <= leaf_size:
            return np.arange(graph.shape[0])
        band = reverse_cuthill_mckee(graph, symmetric_mode=True)
        halves = np.split(band, [len(band) // 2])
        return np.concatenate([half[ordered(graph[half][:, half])] for half in halves])

    return ordered(sp.csr_array(abs(pattern) + abs(pattern.T)))


def from_sparse(matrix: Matrix, rank_tolerance: float, leaf_size: int = LEAF_SIZE) -> Hodlr:
    """The matrix exactly. A block's rank is its number of non-zero rows, or columns if fewer."""
    matrix = sp.csr_array(matrix)

    def low_rank(rows: Array, columns: Array, reserve: Reserve) -> LowRank:
        block = matrix[rows][:, columns]
        used_rows, used_columns = map(np.unique, block.nonzero())
        flip = len(used_rows) < len(used_columns)
        block, used = (block.T, used_rows) if flip else (block, used_columns)
        reserve(len(used))
        selector = np.zeros((block.shape[1], len(used)))
        selector[used, np.arange(len(used))] = 1
        found = LowRank(block @ selector, selector)
        return found.T if flip else found

    def leaf(rows: Array, columns: Array) -> Array:
        return np.asarray(matrix[rows][:, columns].toarray(), dtype=float)

    return Hodlr(_assembled(matrix.shape[0], leaf_size, leaf, low_rank), rank_tolerance)


def from_entries(
    entries: Entries,
    order: int,
    rank_tolerance: float,
    leaf_size: int = LEAF_SIZE,
    *,
    check_every_entry: bool = False,
) -> Hodlr:
    """By cross approximation, checked on sampled rows and columns, or on all of them in strips."""
    # An error in A itself is never made good, and stiffness magnifies it.
    tolerance = max(rank_tolerance / 100, 4 * EPS)

    def low_rank(rows: Array, columns: Array, reserve: Reserve) -> LowRank:
        crosses = _Crosses(entries, rows, columns, tolerance, reserve)
        while (row := crosses.missed_row(check_every_entry)) is not None:
            crosses.extend(row)
        return truncated(tolerance, crosses.found)

    return Hodlr(_assembled(order, leaf_size, entries, low_rank), rank_tolerance)


def _assembled(
    order: int, leaf_size: int, leaf: Entries, low_rank: Callable[[Array, Array, Reserve], LowRank]
) -> Tree:
    size, largest = 4.0 * order * min(order, leaf_size), 0

    def block(rows: Array, columns: Array) -> LowRank:
        nonlocal size, largest
        rank_bytes = 8 * (len(rows) + len(columns))
        found = low_rank(
            rows, columns, lambda rank: require_room(size + rank * rank_bytes, max(rank, largest))
        )
        size, largest = size + found.rank * rank_bytes, max(largest, found.rank)
        return found

    def tree(states: Array) -> Tree:
        if len(states) <= leaf_size:
            return leaf(states, states)
        top, bottom = np.split(states, [len(states) // 2])
        upper, lower = block(top, bottom), block(bottom, top)
        return Split(tree(top), upper, lower, tree(bottom))

    return tree(np.arange(order))


class _Crosses:
    """Adaptive cross approximation of one block, of which a strip at most is held at a time."""

    def __init__(
        self, entries: Entries, rows: Array, columns: Array, tolerance: float, reserve: Reserve
    ) -> None:
        self._entries, self._rows, self._columns, self._reserve = entries, rows, columns, reserve
        # A row may have its share of the block's error, or what rounding leaves in it.
        self._share = max(tolerance / np.sqrt(len(rows)), 16 * EPS)
        self._size = 0.0
        self._pivots: tuple[list[int], list[int]] = [], []
        self._settled = np.zeros(len(rows), dtype=bool)
        self._rng = np.random.default_rng(0)
        self.found = LowRank(np.zeros((len(rows), 0)), np.zeros((len(columns), 0)))

    def extend(self, row: int) -> None:
        """Add crosses, from this row on, until one is negligible."""
        while not self._settled[row]:
            across = self._row_errors(np.array([row]))[0]
            if frobenius_norm(across) <= self._share * self._size:
                self._settled[row] = True
                return
            column = int(np.abs(across).argmax())
            down = self._column_errors(np.array([column]))[:, 0]
            # The pivot is the largest of its column, so that no cross magnifies the error.
            if (best := int(np.abs(down).argmax())) != row and not self._settled[best]:
                row, across = best, self._row_errors(np.array([best]))[0]
            self._settled[row] = True
            if not down[row]:
                return
            self._reserve(self.found.rank + 1)
            down = down / down[row]
            self._size = max(self._size, frobenius_norm(down) * frobenius_norm(across))
            U, V = self.found
            self.found = LowRank(np.column_stack([U, down]), np.column_stack([V, across]))
            self._pivots[0].append(row)
            self._pivots[1].append(column)
            row = int(np.where(self._settled, -1, np.abs(down)).argmax())

    def missed_row(self, check_every_entry: bool) -> int | None:
        """A row that the crosses do not reproduce, if the check finds one."""
        limit = self._share * self._size
        for rows in _strips(self._samples(len(self._rows), self._pivots[0])):
            if (row := self._worst(rows, self._row_errors(rows), limit)) is not None:
                return row
        everyone = np.arange(len(self._rows))
        for columns in _strips(self._samples(len(self._columns), self._pivots[1])):
            if (row := self._worst(everyone, self._column_errors(columns), limit)) is not None:
                return row
        for rows in _strips(everyone[~self._settled]) if check_every_entry else ():
            if (row := self._worst(rows, self._row_errors(rows), limit)) is not None:
                return row
        return None

    def _worst(self, rows: Array, errors: Array, limit: float) -> int | None:
        scale = np.abs(errors).max() or 1.0
        sizes = np.where(self._settled[rows], 0, scale * np.linalg.norm(errors / scale, axis=1))
        return int(rows[sizes.argmax()]) if sizes.max() > limit else None

    def _samples(self, count: int, pivots: list[int]) -> Array:
        """Kernels peak at a block's corners, and bands go on next to the pivots."""
        steps, used = 2 ** np.arange(count.bit_length()), np.array(pivots, dtype=int)
        anywhere = self._rng.integers(count, size=_RANDOM_SAMPLES)
        chosen = np.concatenate([steps - 1, count - steps, used - 1, used + 1, anywhere])
        return np.unique(chosen.clip(0, count - 1))

    def _row_errors(self, rows: Array) -> Array:
        U, V = self.found
        return np.asarray(self._entries(self._rows[rows], self._columns) - U[rows] @ V.T)

    def _column_errors(self, columns: Array) -> Array:
        U, V = self.found
        return np.asarray(self._entries(self._rows, self._columns[columns]) - U @ V[columns].T)


def _strips(indices: Array) -> Iterator[Array]:
    return (indices[start : start + _STRIP_ROWS] for start in range(0, len(indices), _STRIP_ROWS))
