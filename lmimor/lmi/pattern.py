"""Which entries of a symmetric unknown are free."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, is_sparse


@dataclass(frozen=True)
class Pattern:
    """The symmetric matrices Σ x[a] (eᵢeⱼ' + eⱼeᵢ') + t·diag(tied), i = rows[a] ≤ j = columns[a].

    The parameter t comes last, and exists only if `tied` does. In a stack, `owners` says which
    of several such matrices each layer has. Their parameters follow one another.
    """

    size: int
    rows: Array
    columns: Array
    tied: Array | None = None
    owners: tuple[int, ...] = (0,)

    @classmethod
    def of(
        cls,
        size: int,
        groups: Sequence[Array],
        links: Iterable[tuple[int, int]] = (),
        tied: Array | None = None,
    ) -> "Pattern":
        """Free diagonal blocks on the index `groups`, and free blocks between `links` of them."""
        keys = [np.zeros(0, int)]
        for first, second in [*((index, index) for index in range(len(groups))), *links]:
            i, j = groups[first][:, None], groups[second][None, :]
            keys.append((np.minimum(i, j) * size + np.maximum(i, j)).ravel())
        rows, columns = np.divmod(np.unique(np.concatenate(keys)), size)
        return cls(size, rows, columns, tied)

    @property
    def count(self) -> int:
        """The number of parameters."""
        return (len(self.rows) + (self.tied is not None)) * self.copies

    @property
    def copies(self) -> int:
        return max(self.owners) + 1

    @property
    def single(self) -> "Pattern":
        return replace(self, owners=(0,))

    def span(self, layer: int) -> slice:
        """Where the parameters of a layer's matrix lie."""
        each, owner = self.count // self.copies, self.owners[layer if self.copies > 1 else 0]
        return slice(owner * each, (owner + 1) * each)

    def matrix(self, x: Array, *, sparse: bool = False) -> Matrix:
        if self.copies > 1:
            return np.array([self.single.matrix(x[self.span(i)]) for i in range(len(self.owners))])
        free = x[: len(self.rows)]
        if sparse:
            half = sp.csr_array((free, (self.rows, self.columns)), shape=(self.size, self.size))
            X = half + half.T
            return X if self.tied is None else sp.csr_array(X + sp.diags_array(x[-1] * self.tied))
        upper = np.zeros((self.size, self.size))
        upper[self.rows, self.columns] = free
        return (
            upper + upper.T if self.tied is None else upper + upper.T + np.diag(x[-1] * self.tied)
        )

    def entries(self) -> tuple[Array, ...]:
        """(row, column, parameter, coefficient) of every entry of one copy's basis matrices."""
        free = np.arange(len(self.rows))
        ones = np.ones(len(free))
        parts = [(self.rows, self.columns, free, ones), (self.columns, self.rows, free, ones)]
        if self.tied is not None:
            tied = np.flatnonzero(self.tied)
            parts.append((tied, tied, np.full(len(tied), len(free)), self.tied[tied]))
        return tuple(np.concatenate(part) for part in zip(*parts, strict=True))

    def gradient(self, G: Matrix) -> Array:
        """The derivative of ⟨G, matrix(x)⟩ with respect to x, for symmetric G."""
        if G.ndim > 2:
            total, single = np.zeros(self.count), self.single
            for index, layer in enumerate(G):
                total[self.span(index)] += single.gradient(layer)
            return total
        if is_sparse(G):
            G = sp.csr_array(G)
        free = 2 * np.asarray(G[self.rows, self.columns]) if len(self.rows) else np.zeros(0)
        return free if self.tied is None else np.append(free, self.tied @ G.diagonal())

    def project(self, G: Matrix) -> Matrix:
        """The matrix of this pattern nearest to the symmetric G, or to the sum of its layers."""
        norms = np.where(self.rows == self.columns, 4.0, 2.0)
        if self.tied is not None:
            norms = np.append(norms, self.tied @ self.tied)
        return self.matrix(self.gradient(G) / np.tile(norms, self.copies), sparse=is_sparse(G))
