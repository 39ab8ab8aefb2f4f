"""Block Krylov spaces of a pencil at several points, and the moments that they match."""

from collections.abc import Iterator, Sequence
from itertools import cycle, repeat

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve
from lmimor.resources import require_memory

# A vector is dependent if orthogonalization leaves less than this share of it.
_DEFLATION = 1e-13


class DensePencil(PencilOperators):
    """Two dense matrices. E is the identity if None, and may be singular."""

    def __init__(self, A: Array, E: Array | None = None) -> None:
        self.order, self.is_symmetric = len(A), False
        self._A, self._E = A, np.eye(len(A)) if E is None else E

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        terms = ((a, self._A), (e, self._E))
        return np.asarray(sum((M.T if transpose else M) @ X * c for c, M in terms if c))

    def factor(self, a: complex, e: complex) -> Solve:
        matrix = a * self._A + e * self._E
        getrf = la.lapack.zgetrf if np.iscomplexobj(matrix) else la.lapack.dgetrf
        lu, pivots, info = getrf(matrix)
        if info:
            raise SingularPencilError(f"({a:.6g}) A + ({e:.6g}) E is singular.")
        return lambda X, flip: la.lu_solve((lu, pivots), X, 1 if flip else 0, check_finite=False)


class Expansion:
    """G - D = C Σ Mᵏ X (point - s)ᵏ, with K = point E - A, M = K⁻¹E and X = K⁻¹B.

    At infinity it is C Σ Mᵏ X s⁻ᵏ⁻¹, with K = E and M = E⁻¹A. K is factored once, for both sides.

    Raises:
        SingularPencilError: if K is singular to rounding.
    """

    def __init__(self, pencil: PencilOperators, point: complex) -> None:
        self.point, self._pencil = point if point.imag else point.real, pencil
        self._K: tuple[complex, complex] = (0, 1) if np.isinf(point) else (-1, self.point)
        self._other = (1, 0) if np.isinf(point) else (0, 1)
        self.solve = pencil.factor(*self._K)
        # Rounding hides most zero pivots, but a step of refinement then changes the solution.
        probe = np.random.default_rng(0).standard_normal((pencil.order, 3))
        with np.errstate(all="ignore"):
            X = self.solve(probe, False)
            correction = self.solve(probe - self.shifted(X), False)
            if not np.abs(correction).max() < 1e-3 * np.abs(X).max():
                raise SingularPencilError(f"The pencil is singular to rounding at {point:.6g}.")

    def shifted(self, X: Array, transpose: bool = False) -> Array:
        """K X."""
        return self._pencil.apply(*self._K, X, transpose)

    def step(self, X: Array, transpose: bool = False) -> Array:
        """M X, or the same for the transposed pencil."""
        return self.solve(self._pencil.apply(*self._other, X, transpose), transpose)

    def moments(self, B: Array, C: Array) -> Iterator[tuple[Array, float]]:
        """Each C Mᵏ X / ‖Mᵏ X‖, with the logarithm of that norm, which itself would overflow."""
        X, logarithm = self.solve(B, False), 0.0
        while True:
            size = float(np.linalg.norm(X)) or 1.0
            X, logarithm = X / size, logarithm + np.log(size)
            yield C @ X, logarithm
            X = self.step(X)


class KrylovBasis:
    """A real orthonormal basis that grows by one block at each expansion in turn.

    Each point runs its own block Arnoldi process, so deflation at one cannot cost another a moment.

    Attributes:
        exhausted: Whether the space is invariant, so that it holds all moments at all points.
    """

    def __init__(self, turns: Sequence[Expansion], start: Array, transpose: bool) -> None:
        self._turns = cycle(turns)
        self._blocks = {each: _arnoldi(each, start, transpose) for each in turns}
        self._sizes: dict[Expansion, list[int]] = {each: [] for each in turns}
        self._span = _Span(len(start), float)
        self.exhausted = False

    def leading(self, count: int) -> Array:
        """The first `count` vectors, or all if the space has fewer."""
        while self._span.size < count and not self.exhausted:
            expansion = next(self._turns)
            block = next(self._blocks[expansion])
            for vector in block.T:
                # Both parts count against the whole vector: one of them may be only rounding.
                for part in (vector.real, vector.imag) if expansion.point.imag else (vector,):
                    self._span.add(part, 1.0)
            self._sizes[expansion].append(self._span.size)
            self.exhausted = not block.size
        return self._span.vectors[:, :count]

    def blocks_within(self, expansion: Expansion, count: int) -> int:
        """How many whole blocks at this point the first `count` vectors span."""
        return sum(size <= count for size in self._sizes[expansion])


def _arnoldi(expansion: Expansion, start: Array, transpose: bool) -> Iterator[Array]:
    """Orthonormal blocks, which shrink by deflation and are empty once the space is invariant."""
    span = _Span(len(start), complex if expansion.point.imag else float)
    block = expansion.solve(start, transpose)
    while True:
        known = span.size
        for vector in block.T:
            span.add(vector, float(np.linalg.norm(vector)))
        block = span.vectors[:, known:]
        yield from [block] if block.size else repeat(block)
        block = expansion.step(block, transpose)


class _Span:
    """Orthonormal columns, by Gram-Schmidt with reorthogonalization."""

    def __init__(self, length: int, dtype: type) -> None:
        self._store: Array = np.empty((length, 0), dtype)
        self.size = 0

    @property
    def vectors(self) -> Array:
        return self._store[:, : self.size]

    def add(self, vector: Array, scale: float) -> None:
        Q = self.vectors
        for _ in range(2):
            vector = vector - Q @ (vector.conj() @ Q).conj()
        remainder = np.linalg.norm(vector)
        if remainder <= _DEFLATION * scale or self.size == len(Q):
            return
        if self.size == self._store.shape[1]:
            width = min(len(Q), 8 + self.size * 3 // 2)
            what = f"A Krylov basis of {width} vectors"
            require_memory(Q.itemsize * len(Q) * width, what, "Ask for a lower order.")
            self._store = np.empty((len(Q), width), Q.dtype, order="F")
            self._store[:, : self.size] = Q
        self._store[:, self.size] = vector / remainder
        self.size += 1
