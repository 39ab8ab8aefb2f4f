"""Balancing from a pair of Gramian factors: the one routine behind every balancing method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, slices
from lmimor.equations.iterations import IteratedFactors
from lmimor.equations.schur import STRUCTURED_ORDER
from lmimor.systems.realization import Basis
from lmimor.systems.triangular import TriangularModel


@dataclass(frozen=True)
class Balancing:
    """The square-root method: Lq' Lp = U diag(values) V' for Gramians Lp Lp' and Lq Lq'.

    Attributes:
        noise: The size of the rounding error in each value.
    """

    values: Array
    noise: float
    _factors: tuple[Array, Array]
    _vectors: tuple[Array, Array]

    @classmethod
    def of(
        cls,
        Lp: Array,
        Lq: Array,
        scales: Array | None = None,
        *,
        error: float = 0.0,
        complete: bool = False,
    ) -> "Balancing":
        """From factors in the states x / scales. The bases then apply to the states x.

        `error` is what the factors' own errors may add to each value, beyond rounding.
        With `complete`, square factors give a square basis: no value stays below EPS of the first.
        """
        order = len(Lp)
        if not complete:
            Lp, Lq = _narrowed(Lp), _narrowed(Lq)
        product = Lq.T @ Lp
        try:
            U, values, Vt = la.svd(product, full_matrices=False)
        except np.linalg.LinAlgError:
            U, values, Vt = la.svd(product, full_matrices=False, lapack_driver="gesvd")
        if complete:
            values = np.maximum(values, EPS * values[0])
        cancellation = _cancellation(Lp, Lq)
        noise = float(EPS * (4 * cancellation + np.sqrt(order) * values.max(initial=0.0)))
        if scales is not None:
            Lp, Lq = Lp * scales[:, None], Lq / scales[:, None]
        return cls(np.pad(values, (0, order - len(values))), noise + error, (Lq, Lp), (U, Vt.T))

    def count_above(self, threshold: float = 0.0) -> int:
        """How many values exceed both `threshold` and rounding."""
        return int(np.count_nonzero(self.values > max(threshold, self.noise)))

    def compression(self, share: float = 0.0) -> tuple[Basis, float]:
        """The states above rounding, less a tail within `share` of the first value, and 2 Σ σ."""
        tails = 2 * np.cumsum(self.values[::-1])[::-1]
        count = min(int(np.count_nonzero(tails > share * self.values[0])), self.count_above())
        return self.basis(count), 2 * float(self.values[count:].sum())

    def basis(self, count: int | None = None) -> Basis:
        """The first `count` states in which both Gramians are diag(values)."""
        root = np.sqrt(self.values[:count])
        pairs = zip(self._factors, self._vectors, strict=True)
        return Basis(*(L @ vectors[:, : len(root)] / root for L, vectors in pairs))


@dataclass(frozen=True)
class GramianFactors:
    """P = Lp Lp' and Q = Lq Lq' in the states x / scales, by any route. They may be thin.

    Attributes:
        error: What compression and residuals may add to a Hankel singular value, beyond rounding.
    """

    Lp: Array
    Lq: Array
    scales: Array
    error: float = 0.0

    @classmethod
    def of(cls, form: TriangularModel) -> "GramianFactors":
        """By Hammarling's method, for a stable model."""
        return cls(form.controllability_factor, form.observability_factor, form.scales)

    @classmethod
    def iterated(cls, found: IteratedFactors, scales: Array) -> "GramianFactors":
        # The loss may be spread over all values of a tail, whose sum is then √n times as large.
        compression = max(4.0, np.sqrt(len(scales))) * found.loss
        inexactness = 8 * found.residual * _cancellation(found.Lp, found.Lq)
        return cls(found.Lp, found.Lq, scales, float(compression + inexactness))

    def balance(self, blocks: Sequence[int], padding: float = 0.0) -> list[Balancing]:
        """As `balance_blocks`."""
        return balance_factors((self.Lp, self.Lq), blocks, self.scales, padding, self.error)


def balance_blocks(
    form: TriangularModel, blocks: Sequence[int], padding: float = 0.0
) -> list[Balancing]:
    """Balance each diagonal block of the Gramians of a stable model.

    With `padding`, that share of each factor's size is added in every direction, so that states
    that are not controllable or not observable get a place in the basis too.
    """
    return GramianFactors.of(form).balance(blocks, padding)


def balance_factors(
    factors: Sequence[Array],
    blocks: Sequence[int],
    scales: Array,
    padding: float = 0.0,
    error: float = 0.0,
) -> list[Balancing]:
    balancings = []
    sizes = [float(la.norm(L)) or 1.0 for L in factors] if padding else []
    for span in slices(blocks):
        parts = [L[span] for L in factors]
        for side, size in enumerate(sizes):
            floor = padding * max(float(la.norm(parts[side])), padding * size)
            parts[side] = np.hstack([parts[side], floor * np.eye(len(parts[side]))])
        balancings.append(Balancing.of(parts[0], parts[1], scales[span], error=error))
    return balancings


def merge_close(values: Array, tolerance: float) -> Array:
    """The values, with each raised to the largest of those within a relative `tolerance` of it."""
    merged, leader = values.copy(), np.inf
    for index in np.argsort(-values):
        if values[index] < leader * (1 - tolerance):
            leader = values[index]
        merged[index] = leader
    return merged


def twice_the_tail(discarded: Array) -> float:
    """2 Σ σ over the distinct values σ: each repeated one counts once."""
    return float(2 * np.unique(discarded).sum())


def _cancellation(Lp: Array, Lq: Array) -> float:
    """How large Lq' Lp would be if nothing cancelled in it."""
    return float(np.vdot(np.linalg.norm(Lp, axis=1), np.linalg.norm(Lq, axis=1)))


def _narrowed(L: Array) -> Array:
    """An at most square factor. A large one loses the columns that are below rounding."""
    if len(L) >= STRUCTURED_ORDER and L.size:
        # All that goes changes no row by more than eps / 4 of its length, which `noise` covers.
        floor = EPS / 4 / np.sqrt(L.shape[1]) * np.abs(L).max(axis=1, keepdims=True)
        L = L[:, (np.abs(L) > floor).any(axis=0)]
    return L if L.shape[1] <= len(L) else np.asarray(np.linalg.qr(L.T, mode="r")).T
