"""Hierarchically off-diagonal low-rank (HODLR) matrices, and their formatted arithmetic.

A matrix is halved until its diagonal blocks are small. These are dense, and every block off the
diagonal is a product of thin factors, which each operation truncates again.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.operands import DenseOperand, frobenius_norm, triangular_factor
from lmimor.errors import SolverError
from lmimor.resources import require_memory

# The iteration holds A, an iterate, its inverse and their sum, and the factors being truncated.
_COPIES = 5
# Elimination multiplies the truncation error by about this much before rows are mixed.
_LARGEST_MULTIPLIER = 1e3


class SingularError(SolverError):
    """A hierarchical matrix has no inverse."""


class LowRank(NamedTuple):
    """The block U V'."""

    U: Array
    V: Array

    @property
    def rank(self) -> int:
        return int(self.U.shape[1])

    @property
    def T(self) -> "LowRank":
        return LowRank(self.V, self.U)

    def times(self, block: Array) -> Array:
        return np.asarray(self.U @ (self.V.T @ block))

    def product(self, other: "LowRank") -> "LowRank":
        return LowRank(self.times(other.U), other.V)

    def scaled(self, weight: float) -> "LowRank":
        return LowRank(weight * self.U, self.V)

    def part(self, rows: slice, columns: slice) -> "LowRank":
        return LowRank(self.U[rows], self.V[columns])

    def norm(self) -> float:
        return frobenius_norm(self.U @ triangular_factor(self.V).T) if self.rank else 0.0


class Split(NamedTuple):
    """The matrix [[first, upper], [lower, second]], whose first block has `cut` rows."""

    first: "Tree"
    upper: LowRank
    lower: LowRank
    second: "Tree"

    @property
    def cut(self) -> int:
        return len(self.upper.U)


Tree: TypeAlias = Split | Array


def truncated(tolerance: float, *terms: LowRank, floor: float = 0.0) -> LowRank:
    """The sum, less what is below `tolerance` times the largest of it, its terms and `floor`."""
    U, V = np.hstack([term.U for term in terms]), np.hstack([term.V for term in terms])
    if not U.shape[1]:
        return LowRank(U, V)
    (Qu, Ru), (Qv, Rv) = (la.qr(X, mode="economic", check_finite=False) for X in (U, V))
    core = Ru @ Rv.T
    if not np.isfinite(core).all():
        raise SingularError("The entries of a hierarchical matrix overflowed.")
    try:
        left, values, right = np.linalg.svd(core, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = la.svd(core, full_matrices=False, lapack_driver="gesvd")
    # Where terms cancel, what is left below their own accuracy is noise of high rank.
    size = max(values[0], floor, (np.abs(Ru).max(axis=0) * np.abs(Rv).max(axis=0)).max())
    rank = np.count_nonzero(values > max(tolerance * size, np.finfo(float).tiny ** 0.9))
    return LowRank(Qu @ (left[:, :rank] * values[:rank]), Qv @ right[:rank].T)


def require_room(size: float, rank: int) -> None:
    """Refuse a hierarchical matrix of `size` bytes that the iteration could not hold."""
    require_memory(
        _COPIES * size,
        f"The hierarchical iteration, whose off-diagonal ranks have grown to {rank},",
        "Raise rank_tolerance, or number the states so that neighbours are close. For a sparse "
        "model, above all in 2-D or 3-D, leave out engine= to use low-rank ADI.",
    )


@dataclass(frozen=True)
class Hodlr:
    """An `Operand` whose results are truncated to `rank_tolerance`, block by block.

    Two operands must have been split alike, as are any two of the same order and leaf size.
    """

    tree: Tree
    rank_tolerance: float

    @property
    def order(self) -> int:
        tree = self.tree
        return tree.cut + len(tree.lower.U) if isinstance(tree, Split) else len(tree)

    @property
    def rank(self) -> int:
        """The largest rank of a block off the diagonal."""
        return max((x.rank for x in _blocks(self.tree) if isinstance(x, LowRank)), default=0)

    @property
    def nbytes(self) -> int:
        blocks = _blocks(self.tree)
        return sum(x.U.nbytes + x.V.nbytes if isinstance(x, LowRank) else x.nbytes for x in blocks)

    def inverted(self) -> tuple["Hodlr", float]:
        require_room(self.nbytes, self.rank)
        inverse, log_determinant = _inverse(self.tree, self.rank_tolerance)
        return Hodlr(inverse, self.rank_tolerance), log_determinant

    def combined(self, weight: float, other: "Hodlr", other_weight: float) -> "Hodlr":
        require_room(other.nbytes, other.rank)
        # As an iterate nears -I its other blocks fade, and their noise must not be resolved.
        floor = (abs(weight * self._diagonal()) + abs(other_weight * other._diagonal())).min()
        total = _sum(weight, self.tree, other_weight, other.tree, self.rank_tolerance, floor)
        return Hodlr(total, self.rank_tolerance)

    def product(self, other: "Hodlr") -> "Hodlr":
        require_room(self.nbytes, self.rank)
        return Hodlr(_product(self.tree, other.tree, self.rank_tolerance), self.rank_tolerance)

    def squared(self) -> "Hodlr":
        return self.product(self)

    def norm(self) -> float:
        blocks = _blocks(self.tree)
        sizes = [x.norm() if isinstance(x, LowRank) else frobenius_norm(x) for x in blocks]
        return frobenius_norm(np.array(sizes))

    def times(self, block: Array) -> Array:
        return _times(self.tree, block)

    def transposed_times(self, block: Array) -> Array:
        return _times(_transposed(self.tree), block)

    def _diagonal(self) -> Array:
        leaves = [x for x in _blocks(self.tree) if not isinstance(x, LowRank)]
        return np.concatenate([leaf.diagonal() for leaf in leaves])


def _blocks(A: Tree) -> list[LowRank | Array]:
    return (
        [*_blocks(A.first), A.upper, A.lower, *_blocks(A.second)] if isinstance(A, Split) else [A]
    )


def _transposed(A: Tree) -> Tree:
    if not isinstance(A, Split):
        return A.T
    return Split(_transposed(A.first), A.lower.T, A.upper.T, _transposed(A.second))


def _times(A: Tree, block: Array) -> Array:
    if not isinstance(A, Split):
        return np.asarray(A @ block)
    top, bottom = block[: A.cut], block[A.cut :]
    return np.concatenate(
        [
            _times(A.first, top) + A.upper.times(bottom),
            A.lower.times(top) + _times(A.second, bottom),
        ]
    )


def _before(A: Tree, block: LowRank) -> LowRank:
    """A · block."""
    return LowRank(_times(A, block.U), block.V)


def _after(block: LowRank, A: Tree) -> LowRank:
    """block · A."""
    return LowRank(block.U, _times(_transposed(A), block.V))


def _updated(A: Tree, term: LowRank, tolerance: float) -> Tree:
    """A + term."""
    if not term.rank:
        return A
    if not isinstance(A, Split):
        return np.asarray(A + term.U @ term.V.T)
    top, bottom = slice(A.cut), slice(A.cut, None)
    return Split(
        _updated(A.first, term.part(top, top), tolerance),
        truncated(tolerance, A.upper, term.part(top, bottom)),
        truncated(tolerance, A.lower, term.part(bottom, top)),
        _updated(A.second, term.part(bottom, bottom), tolerance),
    )


def _sum(a: float, A: Tree, b: float, B: Tree, tolerance: float, floor: float) -> Tree:
    if not (isinstance(A, Split) and isinstance(B, Split)):
        return np.asarray(a * np.asarray(A) + b * np.asarray(B))
    return Split(
        _sum(a, A.first, b, B.first, tolerance, floor),
        truncated(tolerance, A.upper.scaled(a), B.upper.scaled(b), floor=floor),
        truncated(tolerance, A.lower.scaled(a), B.lower.scaled(b), floor=floor),
        _sum(a, A.second, b, B.second, tolerance, floor),
    )


def _product(A: Tree, B: Tree, tolerance: float) -> Tree:
    if not (isinstance(A, Split) and isinstance(B, Split)):
        return np.asarray(np.asarray(A) @ np.asarray(B))
    return Split(
        _updated(_product(A.first, B.first, tolerance), A.upper.product(B.lower), tolerance),
        truncated(tolerance, _before(A.first, B.upper), _after(A.upper, B.second)),
        truncated(tolerance, _after(A.lower, B.first), _before(A.second, B.lower)),
        _updated(_product(A.second, B.second, tolerance), A.lower.product(B.upper), tolerance),
    )


def _inverse(A: Tree, tolerance: float) -> tuple[Tree, float]:
    """The inverse and log |det|, by block elimination."""
    if not isinstance(A, Split):
        try:
            leaf, log_determinant = DenseOperand(A).inverted()
        except SolverError:
            raise SingularError("A hierarchical matrix is singular.") from None
        return leaf.matrix, log_determinant
    try:
        pivot = _inverse(A.first, tolerance)
        usable = _after(A.lower, pivot[0]).norm() <= _LARGEST_MULTIPLIER
    except SingularError:
        usable = False
    if usable:
        return _eliminated(A, *pivot, tolerance)
    # Exchanging rows would ruin the format. Adding the lower rows to the upper ones, as in
    # T A with T = [[I, W], [0, I]], mends the pivot as well, and a W of low rank will do.
    rank = min(A.upper.rank, A.lower.rank)
    if not rank:
        return _eliminated(A, *_inverse(A.first, tolerance), tolerance)
    Q, Z = (np.linalg.qr(block.U)[0] for block in (A.upper, A.lower))
    left, _, right = la.svd(
        np.random.default_rng(0).standard_normal((Q.shape[1], Z.shape[1])), full_matrices=False
    )
    W = LowRank(Q @ left, Z @ right.T)
    mixed = A._replace(
        first=_updated(A.first, W.product(A.lower), tolerance),
        upper=truncated(tolerance, A.upper, _after(W, A.second)),
    )
    X, log_determinant = _eliminated(mixed, *_inverse(mixed.first, tolerance), tolerance)
    inverse = X._replace(
        upper=truncated(tolerance, X.upper, _before(X.first, W)),
        second=_updated(X.second, X.lower.product(W), tolerance),
    )
    return inverse, log_determinant


def _eliminated(A: Split, X: Tree, log_determinant: float, tolerance: float) -> tuple[Split, float]:
    """As `_inverse`, given those of the first block."""
    right, below = _before(X, A.upper), _after(A.lower, X)
    complement = _updated(A.second, A.lower.product(right).scaled(-1), tolerance)
    second, rest = _inverse(complement, tolerance)
    upper = truncated(tolerance, _after(right, second).scaled(-1))
    lower = truncated(tolerance, _before(second, below).scaled(-1))
    first = _updated(X, upper.product(below).scaled(-1), tolerance)
    return Split(first, upper, lower, second), log_determinant + rest
