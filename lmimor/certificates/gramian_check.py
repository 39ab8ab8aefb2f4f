"""A model together with Gramians that satisfy its two inequalities."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import (
    Array,
    Matrix,
    block_diagonal,
    dense,
    is_sparse,
    largest_entry,
    slices,
    symmetric_part,
    transposed,
)
from lmimor.errors import CertificateError
from lmimor.lmi.definite import holds_strictly
from lmimor.lmi.inequality import INEQUALITIES, Pencil, Unknowns
from lmimor.models.partition import Partitioned
from lmimor.systems.balancing import Balancing, twice_the_tail
from lmimor.systems.realization import Basis


class Gramians(NamedTuple):
    """(P, R) for controllability and (Q, S) for observability. Generalized: P is R, Q is S."""

    P: Matrix
    R: Matrix
    Q: Matrix
    S: Matrix

    @classmethod
    def of(cls, first: Unknowns, second: Unknowns) -> "Gramians":
        return cls(
            first.get("P", first["R"]), first["R"], second.get("P", second["R"]), second["R"]
        )

    def sides(self, kind: str) -> tuple[Unknowns, Unknowns]:
        if kind == "generalized":
            return {"R": self.R}, {"R": self.S}
        return {"R": self.R, "P": self.P}, {"R": self.S, "P": self.Q}

    def transformed(self, bases: list[Basis]) -> "Gramians":
        """The Gramians in new states (Proposition 3 of Sandberg's paper)."""
        sparse = is_sparse(self.R)
        left, right = (block_diagonal(side, sparse=sparse) for side in zip(*bases, strict=True))
        return Gramians(*map(congruent, self, (left, left, right, right)))


def congruent(X: Matrix, T: Matrix) -> Matrix:
    """T' X T, exactly symmetric if X is."""
    moved = T.T @ X @ T
    return moved if largest_entry(X - transposed(X)) else symmetric_part(moved)


@dataclass(frozen=True)
class Statement:
    """The pair of inequalities for a model in standard form.

    Attributes:
        kind: "generalized" or "extended".
        frequency: The g of the bilinear map for a continuous model; None for a discrete one.
        sparse: Whether the matrices are held sparse, as for a network.
        corners: Those of a polytope, if it is one. `model` is the first, and P and Q are stacks.
    """

    model: Partitioned
    kind: str
    frequency: float | None
    sparse: bool
    corners: tuple[Partitioned, ...] = ()

    @cached_property
    def pencils(self) -> tuple[Pencil, Pencil]:
        A, B, C = self.model.matrices(sparse=self.sparse)
        if self.corners:
            A, B, C = map(
                np.array, zip(*(G.matrices(sparse=False) for G in self.corners), strict=True)
            )
        rest = self.frequency, self.model.blocks
        return Pencil.of(A, B, *rest), Pencil.of(transposed(A), transposed(C), *rest)

    @property
    def matching_point(self) -> float | None:
        """Where the discarded states are residualized; None if they are simply dropped.

        The continuous generalized inequality is the same for every g, so g = ∞ serves, and keeps D.
        """
        return self.frequency if self.kind == "extended" else None

    def is_satisfied_by(self, gramians: Gramians) -> bool:
        return all(
            holds_strictly(INEQUALITIES[self.kind](pencil), values)
            for pencil, values in zip(self.pencils, gramians.sides(self.kind), strict=True)
        )

    def projected(self, bases: list[Basis]) -> "Statement":
        corners = tuple(each.project(bases) for each in self.corners)
        return replace(self, model=self.model.project(bases), corners=corners)


@dataclass(frozen=True, eq=False)
class CheckedGramians:
    """Gramians that have been checked against a statement: no other can be constructed."""

    statement: Statement
    gramians: Gramians

    def __post_init__(self) -> None:
        flaw = _flaw(self.statement, self.gramians)
        if flaw is not None:
            raise CertificateError(flaw)

    @property
    def values(self) -> Array:
        """√(Rᵢᵢ Sᵢᵢ): the singular value of each state that is coupled to no other in R and S."""
        return np.asarray(np.sqrt(self.gramians.R.diagonal()) * np.sqrt(self.gramians.S.diagonal()))

    def bound(self, orders: tuple[int, ...]) -> float:
        """Twice the sum of the distinct discarded values (Theorem 2 of Sandberg's paper)."""
        discarded = ~self.statement.model.kept(orders)
        require_decoupled(self.gramians, discarded)
        return twice_the_tail(self.values[discarded])

    def proves_decay(self, rate: float, sides: Callable[[Iterable[bool]], bool] = any) -> bool:
        """Whether the poles, or their bilinear images, are shown to lie within 1 / (1 + rate).

        With `sides=all`, each of the two Gramians must show it.
        """
        kind = self.statement.kind
        return sides(
            holds_strictly(INEQUALITIES[kind](Pencil(p.N, (1 + rate) * p.F, 0 * p.B)), values)
            for p, values in zip(self.statement.pencils, self.gramians.sides(kind), strict=True)
        )

    def truncated(self, orders: tuple[int, ...]) -> Partitioned:
        return self.statement.model.truncate(orders, self.statement.matching_point)


def require_decoupled(gramians: Gramians, discarded: Array) -> None:
    for X in (gramians.R, gramians.S):
        if any(np.any((X != 0).sum(axis=axis)[discarded] != 1) for axis in (0, 1)):
            raise CertificateError("R or S couples a discarded state to another state.")


def _flaw(statement: Statement, gramians: Gramians) -> str | None:
    """Why the Gramians prove nothing about the statement, or None if they do."""
    kind, frequency, order = statement.kind, statement.frequency, statement.model.order
    if kind not in INEQUALITIES:
        return f"The kind of inequality is {kind!r}, not one of {', '.join(INEQUALITIES)}."
    discrete = statement.model.model.is_discrete
    if not (frequency is None if discrete else 0 < (frequency or 0) < np.inf):
        return f"The frequency {frequency} does not fit the time domain."
    for name, X in zip(gramians._fields, gramians, strict=True):
        is_slack = kind == "extended" and name in "RS"  # which need not be symmetric
        stack = (len(statement.corners),) * bool(statement.corners and kind == "extended")
        if X.shape != (*(() if is_slack else stack), order, order) or X.dtype != float:
            return f"The Gramian {name} is {X.shape} of {X.dtype}, not real of order {order}."
        if not (
            np.isfinite(largest_entry(X)) and (is_slack or largest_entry(X - transposed(X)) == 0)
        ):
            return f"The Gramian {name} is not finite and symmetric."
    P, R, Q, S = gramians
    if kind == "generalized" and (largest_entry(P - R) or largest_entry(Q - S)):
        return "The Gramians are generalized, but P is not R or Q is not S."
    if not statement.is_satisfied_by(gramians):
        return f"The Gramians do not satisfy the strict {kind} inequalities."
    return None


def balance_gramians(gramians: Gramians, blocks: tuple[int, ...]) -> list[Balancing]:
    """Balance the positive definite diagonal blocks of R and S."""
    return [
        Balancing.of(
            *(
                la.cholesky(symmetric_part(dense(X[span, span])), lower=True)
                for X in (gramians.R, gramians.S)
            )
        )
        for span in slices(blocks)
    ]
