"""The Gramian inequalities. Every solver and the certificate check read this one statement.

For several models at once each dense matrix is a stack, with a layer for each model. An unknown
that they share may be a single matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import (
    Array,
    Matrix,
    block_diagonal,
    dense,
    identity_like,
    is_sparse,
    scaled,
    slices,
    transposed,
)

# Values of the symmetric unknowns by name: "R", and "P" in the extended inequality.
Unknowns = dict[str, Matrix]


@dataclass(frozen=True)
class Pencil:
    """The discrete-time state equation N x⁺ = F x + B u, all dense or all sparse."""

    N: Matrix
    F: Matrix
    B: Matrix

    @classmethod
    def of(cls, A: Matrix, B: Matrix, frequency: float | None, blocks: Sequence[int]) -> "Pencil":
        """The pair (A, B) itself, or for a continuous one its bilinear image at `frequency` g.

        The image is (gI - A) x⁺ = (gI + A) x + √(2g) B u. It is multiplied from the left by the
        inverse of gI - A, or only by that of its diagonal blocks if A is to stay sparse.
        """
        identity = identity_like(A) if A.ndim == 2 else np.broadcast_to(identity_like(A), A.shape)
        if frequency is None:
            return cls(identity, A, B)
        N, F, B = identity - A / frequency, identity + A / frequency, np.sqrt(2 / frequency) * B
        if not is_sparse(A):
            inverse = np.linalg.inv(N)
            return cls(identity, 2 * inverse - identity, inverse @ B)
        inverses = [np.linalg.inv(dense(N[block, block])) for block in slices(blocks)]
        inverse = block_diagonal(inverses, sparse=True)
        return cls(inverse @ N, inverse @ F, inverse @ B)

    def rescaled(self, scales: Array) -> "Pencil":
        """The pencil in the states x / scales."""
        N, F = (scaled(1 / scales, matrix, scales) for matrix in (self.N, self.F))
        return Pencil(N, F, scaled(1 / scales, self.B, np.ones(self.B.shape[-1])))


class Term(NamedTuple):
    """weight · (U X V' + V X U'), where X is an unknown and U and V are numbered factors."""

    unknown: str
    left: int
    right: int
    weight: float


@dataclass(frozen=True)
class Inequality:
    """The matrix M = (sum of the terms) - source source', which must be positive definite."""

    factors: tuple[Matrix, ...]
    terms: tuple[Term, ...]
    source: Matrix

    @property
    def size(self) -> int:
        return int(self.source.shape[-2])

    def linear_part(self, values: Mapping[str, Any]) -> Any:
        """The sum of the terms, for arrays or cvxpy expressions."""
        half: Any = sum(
            self.factors[left] @ (weight * values[unknown]) @ transposed(self.factors[right])
            for unknown, left, right, weight in self.terms
        )
        return half + transposed(half)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        return self.linear_part(values) - self.source @ transposed(self.source)

    def adjoint(self, Z: Matrix) -> Unknowns:
        """Symmetric G with ⟨Z, linear_part(X)⟩ = Σ ⟨G[name], X[name]⟩, for symmetric Z."""
        halves: Unknowns = {}
        for unknown, left, right, weight in self.terms:
            product = weight * (transposed(self.factors[left]) @ (Z @ self.factors[right]))
            halves[unknown] = halves[unknown] + product if unknown in halves else product
        return {name: half + transposed(half) for name, half in halves.items()}

    def mapped(self, change: Callable[[Matrix], Matrix]) -> "Inequality":
        """The inequality with `change` applied to each factor and to the source."""
        return Inequality(tuple(map(change, self.factors)), self.terms, change(self.source))

    def layers(self) -> list["Inequality"]:
        """The inequality of each model in a stack, or else this one."""
        if self.source.ndim == 2:
            return [self]
        return [self.mapped(itemgetter(index)) for index in range(len(self.source))]

    @classmethod
    def stacked(cls, layers: Sequence["Inequality"]) -> "Inequality":
        """Dense inequalities of one kind and size, as a stack."""
        factors = map(np.array, zip(*(layer.factors for layer in layers), strict=True))
        width = max(layer.source.shape[1] for layer in layers)
        sources = [np.pad(x.source, ((0, 0), (0, width - x.source.shape[1]))) for x in layers]
        return cls(tuple(factors), layers[0].terms, np.array(sources))

    def magnitude(self, values: Mapping[str, Matrix]) -> Matrix:
        """M with every product taken in absolute value: the scale of its rounding errors."""
        terms = tuple(term._replace(weight=abs(term.weight)) for term in self.terms)
        source = abs(self.source)
        absolute = Inequality(tuple(map(abs, self.factors)), terms, source)
        linear = absolute.linear_part({name: abs(X) for name, X in values.items()})
        return linear + source @ transposed(source)


def generalized_inequality(pencil: Pencil) -> Inequality:
    """N R N' - F R F' - B B' > 0: the Lyapunov inequality, (2) in Sandberg's paper."""
    terms = (Term("R", 0, 0, 0.5), Term("R", 1, 1, -0.5))
    return Inequality((pencil.N, pencil.F), terms, pencil.B)


def extended_inequality(pencil: Pencil) -> Inequality:
    """[P - BB', F R N'; N R' F', N (R + R') N' - P] > 0: Sandberg's (5)."""
    N, F, B = pencil.N, pencil.F, pencil.B
    identity = identity_like(N) if N.ndim == 2 else np.broadcast_to(identity_like(N), N.shape)
    zero = 0 * identity

    def stack(top: Matrix, bottom: Matrix) -> Matrix:
        if not is_sparse(N):
            return np.concatenate([top, bottom], axis=-2)
        stacked = sp.csr_array(sp.vstack([top, bottom]))
        stacked.eliminate_zeros()
        return stacked

    factors = (stack(F, N), stack(zero, N), stack(identity, zero), stack(zero, identity))
    terms = (Term("R", 0, 1, 1.0), Term("P", 2, 2, 0.5), Term("P", 3, 3, -0.5))
    return Inequality(factors, terms, stack(B, 0 * B))


INEQUALITIES = {"generalized": generalized_inequality, "extended": extended_inequality}
