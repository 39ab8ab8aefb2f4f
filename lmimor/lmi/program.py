"""What a solver is given and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, Matrix, dense, identity_like, is_sparse, slices, transposed
from lmimor.lmi.definite import has_cholesky
from lmimor.lmi.inequality import Inequality, Unknowns
from lmimor.lmi.pattern import Pattern


class Linear(NamedTuple):
    """An objective cost · x and constraints rows @ x + offsets ≥ 0, for the native solver.

    x holds the patterns' parameters, and then any that are in no matrix. Its parts along the
    orthonormal rows of `fixed` stay those of `start`, which is how equalities are met.
    """

    cost: Array
    rows: Array
    offsets: Array
    fixed: Array
    start: Array


@dataclass(frozen=True)
class Program:
    """Minimize trace(weight · R) over the patterns, subject to M ≥ margin · I.

    `blocks` partitions the states. If the inequality is sparse, its cone is split along them.
    `linear` replaces the objective, and adds its constraints.
    """

    inequality: Inequality
    patterns: Mapping[str, Pattern]
    weight: Matrix
    margin: float
    blocks: tuple[int, ...]
    linear: Linear | None = None

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.inequality.source)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each unknown's parameters lie in the vector of all."""
        counts = [pattern.count for pattern in self.patterns.values()]
        return dict(zip(self.patterns, slices(counts), strict=True))

    def span(self, name: str, layer: int) -> slice:
        """The same for the matrix that one layer of a stack has."""
        start, own = self.spans[name].start, self.patterns[name].span(layer)
        return slice(start + own.start, start + own.stop)

    @property
    def count(self) -> int:
        if self.linear is not None:
            return len(self.linear.cost)
        return sum(pattern.count for pattern in self.patterns.values())

    @cached_property
    def cost(self) -> Array:
        if self.linear is not None:
            return self.linear.cost
        cost = np.zeros(self.count)
        cost[self.spans["R"]] = self.patterns["R"].gradient(self.weight)
        return cost

    @cached_property
    def constant(self) -> Matrix:
        """The part of M - margin · I that does not depend on the unknowns."""
        source = self.inequality.source
        return -(source @ transposed(source)) - self.margin * identity_like(source)

    def values(self, x: Array, *, sparse: bool = False) -> Unknowns:
        return {
            name: pattern.matrix(x[self.spans[name]], sparse=sparse)
            for name, pattern in self.patterns.items()
        }

    def gradient(self, matrices: Unknowns) -> Array:
        total = np.zeros(self.count)
        for name, pattern in self.patterns.items():
            total[self.spans[name]] = pattern.gradient(matrices[name])
        return total

    def is_refuted_by(
        self, Z: Matrix, largest: float, cliques: Sequence[Array] | None = None
    ) -> bool:
        """Whether the dual matrix Z rules out solutions with a mean eigenvalue below `largest`.

        In the scaled states of a program, that of the ordinary Gramian is about 1.

        For Z ≥ 0 and a solution X ≥ 0, 0 ≤ ⟨Z, M⟩ = ⟨Z, constant⟩ + ⟨adjoint(Z), X⟩. So if the
        first part is negative and adjoint(Z) is nearly negative semidefinite, X must be huge.
        A sparse Z needs to be semidefinite only on the `cliques` of a chordal pattern.
        """
        parts = _layers(Z) if cliques is None else [dense(Z[rows][:, rows]) for rows in cliques]
        if not all(np.isfinite(part).all() for part in parts):
            return False
        spectra = [la.eigvalsh(part) for part in parts]
        shift = max(len(values) * EPS * values[-1] - values[0] for values in spectra)
        Z = Z + max(shift, 0) * identity_like(Z)
        deficit = -float((Z * self.constant).sum())
        allowed = deficit / (largest * self.inequality.size * len(_layers(Z)))
        return deficit > 0 and all(
            has_cholesky(allowed * identity_like(G) - layer)
            for name, G in self.inequality.adjoint(Z).items()
            for layer in _layers(self.patterns[name].project(G))
        )


def _layers(matrix: Matrix) -> list[Matrix]:
    return list(matrix) if matrix.ndim > 2 else [matrix]


@dataclass(frozen=True)
class SolverSettings:
    """The solver's name, its relative gap, a `time.monotonic` deadline and its own options.

    `split` tells the native solver to work on the cliques of a sparse inequality. If
    `is_patient`, it goes past the deadline until it has a feasible point. With one, it stops after
    `time_share` of the time that is left. It proves infeasibility up to solutions of the size
    `largest`; by default, a larger one would be lost in rounding.
    """

    name: str = "auto"
    tolerance: float = 1e-7
    deadline: float = np.inf
    options: Mapping[str, Any] = field(default_factory=dict)
    split: bool = False
    is_patient: bool = False
    time_share: float = 1.0
    largest: float = 1e9


@dataclass(frozen=True)
class SolverStatistics:
    """The record of one solve. A figure that the solver does not give is None.

    Attributes:
        solver: "native", "lyapunov", or the lower-case name of a cvxpy solver.
        status: "optimal", "inaccurate", "time limit", "infeasible" (with a checked dual
            certificate) or "failed". No bound rests on it: the matrices are checked afterwards.
        objective: The weighted trace reached.
        gap: The relative duality gap.
        primal_residual, dual_residual: How far the last iterate is from each side's constraints.
    """

    solver: str
    status: str
    seconds: float
    unknowns: int
    objective: float | None = None
    iterations: int | None = None
    gap: float | None = None
    primal_residual: float | None = None
    dual_residual: float | None = None


@dataclass(frozen=True)
class Solution:
    values: Unknowns | None
    statistics: SolverStatistics
    parameters: Array | None = None
