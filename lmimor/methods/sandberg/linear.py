"""A linear objective and linear constraints, read from cvxpy and solved by the native solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, dense, is_sparse, slices, symmetric_part
from lmimor.errors import InputError, OutOfTimeError, SolverError
from lmimor.lmi.gramian import POLYTOPE_MARGIN, GramianLmi
from lmimor.lmi.inequality import Inequality
from lmimor.lmi.pattern import Pattern
from lmimor.lmi.program import Linear, Program, SolverSettings, SolverStatistics
from lmimor.lmi.solvers.native import native_memory, solve_native
from lmimor.resources import require_memory

# Equalities that agree to this share are the same one.
_SAME = 1e-10
# This share of the objective on each state keeps what the objective ignores from growing.
_TRACE_SHARE = 1e-8
# A feasible point with a wider gap is no answer to the user's problem.
_ACCEPTABLE_GAP = 1e-2


@dataclass(frozen=True, eq=False)
class Unknown:
    """A Gramian as the user sees it: `expression` = basis X basis', for the X of `parameters`."""

    side: int
    name: str
    layer: int
    pattern: Pattern
    basis: Array
    parameters: Any
    expression: Any


@dataclass(frozen=True)
class LinearProblem:
    """The least rows[0] · x with rows[1:] @ x + offsets[1:] ≥ 0, or = 0 where `is_equality`.

    x holds the parameters of each of `unknowns`, and then the entries of the user's `variables`,
    in these `units`.
    """

    unknowns: Sequence[Unknown]
    variables: Sequence[Any]
    rows: Array
    offsets: Array
    units: Array
    is_equality: Array

    @classmethod
    def of(
        cls, objective: Any, constraints: Sequence[Any], unknowns: Sequence[Unknown]
    ) -> "LinearProblem | None":
        """None unless all is linear, in these unknowns and in plain or nonnegative variables."""
        import cvxpy as cp

        kinds = cp.constraints.Inequality, cp.constraints.Equality
        if not all(isinstance(each, kinds) for each in constraints):
            return None
        # Plain variables stand in, since the derivative through two dense bases has n⁴ entries.
        plain = {id(each.expression): cp.Variable(each.expression.shape) for each in unknowns}
        own: dict[int, Any] = {}

        def swapped(node: Any) -> Any:
            if id(node) in plain:
                return plain[id(node)]
            if isinstance(node, cp.Variable):
                own[id(node)], plain[id(node)] = node, cp.Variable(node.shape)
                return plain[id(node)]
            return node.copy(list(map(swapped, node.args))) if node.args else node

        sign = -1 if isinstance(objective, cp.Maximize) else 1
        parts = [(swapped(sign * objective.expr), False)]
        parts += [(swapped(-each.expr), isinstance(each, kinds[1])) for each in constraints]
        variables, hidden = list(own.values()), {id(each.parameters) for each in unknowns}
        for X in variables:
            traits = {name for name, value in X.attributes.items() if value not in (None, False)}
            if id(X) in hidden or traits - {"nonneg"}:
                return None
            parts += [(plain[id(X)], False)] * bool(traits)
        if not all(part.is_affine() and part.is_real() for part, _ in parts):
            return None
        for X in plain.values():
            X.value = np.zeros(X.shape)
        count = sum(each.pattern.count for each in unknowns) + sum(X.size for X in variables)
        height = sum(part.size for part, _ in parts)
        require_memory(24.0 * height * count, f"The {height:,} linear constraints", "Give fewer.")
        rows, offsets = [], [np.ravel(part.value, "F") for part, _ in parts]
        if sum(map(len, offsets)) != height:  # some of cvxpy's atoms evaluate to another shape
            return None
        for part, _ in parts:
            slopes = part.grad
            columns = [_slopes(slopes, plain[id(X.expression)], part.size, X) for X in unknowns]
            columns += [_slopes(slopes, plain[id(X)], part.size) for X in variables]
            rows.append(np.hstack(columns))
        equalities = np.repeat([each for _, each in parts], [part.size for part, _ in parts])
        first = count - sum(X.size for X in variables)
        scaled = _equilibrated(np.vstack(rows), np.concatenate(offsets), first)
        return cls(unknowns, variables, *scaled, equalities)

    def solve(
        self, problems: Sequence[GramianLmi], settings: SolverSettings, log: list[SolverStatistics]
    ) -> None:
        """Give every variable its value. The two sides are solved apart unless a row joins them."""
        counts = [each.pattern.count for each in self.unknowns] + [X.size for X in self.variables]
        sides = np.repeat(
            [each.side for each in self.unknowns] + [-1] * len(self.variables), counts
        )
        touched = [self.rows[1:, sides == side].any(axis=1) for side in (0, 1)]
        is_joint = bool(self.variables) or (touched[0] & touched[1]).any()
        x, spans = np.zeros(len(sides)), slices(counts)
        for group in [(0, 1)] if is_joint else [(0,), (1,)]:
            members = [i for i, each in enumerate(self.unknowns) if each.side in group]
            members.sort(key=lambda index: self.unknowns[index].name != "R")
            members += range(len(self.unknowns), len(counts))
            columns = np.concatenate([np.arange(len(x))[spans[index]] for index in members])
            share = replace(settings, time_share=(group[-1] + 1) / 2)
            x[columns] = self._solved([problems[side] for side in group], columns, share, log)
        variables = [*(each.parameters for each in self.unknowns), *self.variables]
        for X, span in zip(variables, spans, strict=True):
            X.value = X.project((x * self.units)[span].reshape(X.shape, order="F"))

    def _solved(
        self,
        problems: Sequence[GramianLmi],
        columns: Array,
        settings: SolverSettings,
        log: list[SolverStatistics],
    ) -> Array:
        each = [problem.inequality.mapped(dense).layers() for problem in problems]
        layers = [layer for side in each for layer in side]
        sides = tuple(index for index, side in enumerate(each) for _ in side)
        owners = {"R": sides, "P": tuple(range(len(layers)))}
        patterns = {
            name: replace(X, owners=owners[name]) for name, X in problems[0].patterns.items()
        }
        order, rows = patterns["R"].size, self.rows[:, columns]
        own = sum(pattern.count for pattern in patterns.values())
        size = native_memory(order, len(columns), len(layers)) + 24.0 * rows.size
        what = f"The LMI on {order:,} states, with {len(columns):,} unknowns,"
        require_memory(size, what, 'Use fewer states, pattern="graph" or method="generalized".')
        # A row without unknowns belongs to both sides, so that a false one is noticed.
        is_missed = np.where(self.is_equality, self.offsets != 0, self.offsets < 0)
        is_ours = rows.any(axis=1) | (is_missed & ~self.rows.any(axis=1))
        is_ours &= (np.arange(len(rows)) > 0) & (self.offsets < np.inf)
        used, equal = is_ours & ~self.is_equality, is_ours & self.is_equality
        # A loose constraint must not lie far beyond the solver's first slack.
        looseness = np.maximum(self.offsets[used], 1.0)
        # An entry of the user's variables that appears nowhere is held at 0.
        idle = np.flatnonzero(~rows.any(axis=0) & (np.arange(len(columns)) >= own))
        held = np.vstack([rows[equal], np.arange(len(columns)) == idle[:, None]])
        fixed = _fixed(held, np.append(self.offsets[equal], np.zeros(len(idle))))
        cost = rows[0] / (np.abs(rows[0]).max() or 1.0)
        trace = np.tile(patterns["R"].single.gradient(np.eye(order)), len(problems))
        cost[: len(trace)] += _TRACE_SHARE * trace
        linear = Linear(
            cost, rows[used] / looseness[:, None], self.offsets[used] / looseness, *fixed
        )
        program = Program(
            Inequality.stacked(layers), patterns, None, POLYTOPE_MARGIN, (order,), linear
        )
        with np.errstate(over="ignore", invalid="ignore"):
            solution = solve_native(program, settings)
        log.append(statistics := solution.statistics)
        if statistics.status == "infeasible":
            raise problems[0].infeasible()
        if solution.parameters is None and statistics.status == "time limit":
            raise OutOfTimeError("The time limit passed before a solution was found. Raise it.")
        is_stalled = statistics.status != "time limit" and (statistics.gap or 0) > _ACCEPTABLE_GAP
        if solution.parameters is None or is_stalled:
            raise SolverError(
                "The native solver found no optimum. The constraints may exclude every Gramian, or "
                'the objective may be unbounded. Relax them, or try solver="clarabel".'
            )
        return solution.parameters


def _equilibrated(rows: Array, offsets: Array, first: int) -> tuple[Array, Array, Array]:
    """Rows of unit length, their offsets, and the units that make columns from `first` as large."""
    units, sizes = np.ones(rows.shape[1]), np.linalg.norm(rows[:, :first], axis=1)
    for column in range(first, len(units)):
        shared = np.flatnonzero(sizes[1:] * rows[1:, column]) + 1
        if len(shared):
            units[column] = np.max(sizes[shared] / np.abs(rows[shared, column]))
    rows *= units
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    return rows / lengths[:, None], offsets / lengths, units


def _fixed(rows: Array, offsets: Array) -> tuple[Array, Array]:
    """Orthonormal rows for the equalities rows @ x + offsets = 0, and their least solution."""
    U, values, Vt = np.linalg.svd(rows, full_matrices=False)
    kept = values > _SAME
    start = -(offsets @ U[:, kept] / values[kept]) @ Vt[kept]
    if np.linalg.norm(rows @ start + offsets) > 100 * _SAME * np.linalg.norm(offsets):
        raise InputError("The equality constraints contradict each other. Leave one of them out.")
    return Vt[kept], start


def _slopes(slopes: Any, variable: Any, count: int, unknown: Unknown | None = None) -> Array:
    """The derivatives of `count` entries by a variable, or by the parameters of an unknown."""
    if variable not in slopes:
        return np.zeros((count, variable.size if unknown is None else unknown.pattern.count))
    found: Any = slopes[variable]
    rows = sp.csr_array(found.T if is_sparse(found) else np.reshape(found, (-1, count)).T)
    if unknown is None:
        return dense(rows)
    V = unknown.basis
    weights = (rows[[index]].reshape(variable.shape, order="F") for index in range(count))
    # Taking the symmetric part first leaves an exact zero where a constraint says nothing.
    return np.array([unknown.pattern.gradient(V.T @ (symmetric_part(W) @ V)) for W in weights])
