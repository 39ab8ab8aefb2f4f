"""Gramian problems in cvxpy, for objectives and constraints of one's own."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, block_diagonal, dense, largest_entry, slices, symmetric_part
from lmimor.certificates.gramian_check import Gramians
from lmimor.errors import InputError, OutOfTimeError, SolverError
from lmimor.lmi.gramian import POLYTOPE_MARGIN
from lmimor.lmi.pattern import Pattern
from lmimor.lmi.program import SolverSettings, SolverStatistics
from lmimor.lmi.solvers import OWN_NAMES, solver_settings
from lmimor.lmi.solvers.cvxpy_backend import run_problem
from lmimor.measures.weights import Weights
from lmimor.methods.sandberg.bilinear_frequency import checked_frequency
from lmimor.methods.sandberg.linear import LinearProblem, Unknown
from lmimor.methods.sandberg.planner import LmiOptions, Planner
from lmimor.methods.sandberg.polytope import PolytopeAnalysis
from lmimor.methods.sandberg.trace import SCALE_FLOOR, GramianAnalysis
from lmimor.models.family import Family
from lmimor.models.partition import Partitioned
from lmimor.pipeline import Pipeline
from lmimor.preprocessing.cascade import Cascade
from lmimor.preprocessing.route import Route
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredFamily, FactoredModel
from lmimor.reduction.orders import Order, Request, StateRanking
from lmimor.reduction.starts import Starts
from lmimor.resources import blas_threads
from lmimor.validation import choice, real_matrix, shaped


class GramianProblem:
    """The two Gramian inequalities of a model or a `Family`, as cvxpy objects.

    Pass an objective and constraints to `solve`. Or solve with cvxpy, and call `analyze`.

    Args:
        model, blocks, frequency, input_weight, output_weight: As for `lmimor.reduce`. The states
            of any weights follow the model's, those of the input weight first.
        method: "extended" or "generalized".
        pattern: "full" for a full P, "graph" for one that follows the coupling graph, or "auto".
        kept: An order, as for `lmimor.reduce`. In the balanced states of the ordinary Gramians, R
            and S are then diagonal on the others, and free on the kept ones: not even symmetric.

    Attributes:
        R, S: The Gramians that are balanced, as cvxpy expressions in the model's own states. They
            are block diagonal if the model is structured. The variables behind them are scaled.
        P, Q: The other two unknowns of the extended inequalities; R and S if generalized. For a
            family, each of the extended ones is a tuple with one for each member.
        discarded: With `kept`, the two vectors of the diagonals of R and S on the other states.
    """

    def __init__(
        self,
        model: Any,
        method: str = "extended",
        *,
        blocks: Sequence[int] | None = None,
        frequency: float | None = None,
        input_weight: Any = None,
        output_weight: Any = None,
        pattern: str = "full",
        kept: Order = None,
    ) -> None:
        self._kind = choice("method", method, ["extended", "generalized"])
        pattern = choice("pattern", pattern, ["full", "graph", "auto"])
        self._route = _route(model, blocks, input_weight, output_weight)
        source = self._route.end
        if source.model.order == 0:
            raise InputError(
                "The model has no states, so it has no Gramians. Pass one with states."
            )
        if source.corners and pattern == "graph":
            raise InputError('A family\'s LMIs have a full P. Leave out pattern="graph".')
        frequency = checked_frequency(source.model, frequency)
        pattern = "full" if source.corners else pattern
        self._planner = Planner(
            source, LmiOptions(self._kind, SolverSettings(), frequency, pattern)
        )
        with blas_threads():
            self._space = self._planner.whole_workspace()
        floor = SCALE_FLOOR * self._space.values.max()
        self._problems = self._space.problems(floor)
        self._sizes = np.maximum(self._space.values, floor)
        self._kept = None if kept is None else self._kept_states(kept)
        self._unknowns, self._scaled = list[Unknown](), dict[tuple[int, str, int], Any]()
        self.discarded: tuple[Any, ...] = ()
        sides = [self._side(side) for side in (0, 1)]
        self.P, self.R, self.Q, self.S = Gramians.of(*sides)

    @cached_property
    def constraints(self) -> list[Any]:
        """The inequalities for cvxpy, with a small margin: two, or two for each member."""
        remedy = "Pass a linear objective to solve(), which needs far less, or use fewer states."
        self._space.structure().size().require_memory("clarabel", remedy)
        found = []
        for side, problem in enumerate(self._problems):
            for index, layer in enumerate(problem.inequality.mapped(dense).layers()):
                values = {X: self._scaled[side, X, index * (X == "P")] for X in problem.patterns}
                found.append(layer.evaluate(values) >> POLYTOPE_MARGIN * np.eye(layer.size))
        return found

    def solve(
        self,
        objective: Any,
        constraints: Sequence[Any] = (),
        *,
        solver: str = "auto",
        time_limit: float | None = None,
    ) -> Analysis:
        """Minimize a cvxpy expression under the inequalities and `constraints`, and `analyze`.

        If all of those are linear, "auto" takes the native solver, and Clarabel otherwise or as a
        second opinion. They may hold variables of your own. `objective` may also be a
        `cvxpy.Minimize` or `Maximize`.

        Raises:
            InfeasibleError, SolverError: if no Gramians were found.
        """
        import cvxpy as cp

        settings = solver_settings(solver, time_limit, None)
        objective, given = self._posed(objective, constraints)
        self._space, linear = replace(self._space, log=[]), None
        if settings.name in OWN_NAMES and self._kept is None:
            linear = LinearProblem.of(objective, given, self._unknowns)
        if linear is not None:
            try:
                linear.solve(self._problems, settings, self._space.log)
                return self.analyze()
            except SolverError as error:
                solvers = self._space.structure().size().solvers(settings.name)
                if "clarabel" not in solvers or isinstance(error, OutOfTimeError):
                    raise
        elif settings.name == "native":
            raise InputError(
                "The native solver takes a linear objective and linear constraints, and no kept=. "
                "Leave out the solver."
            )
        problem = cp.Problem(objective, self.constraints[: self._inequalities] + given)
        name = "clarabel" if settings.name == "auto" else settings.name
        self._space.log.append(_solved(problem, replace(settings, name=name)))
        return self.analyze()

    def analyze(self, *, R: Any = None, S: Any = None, P: Any = None, Q: Any = None) -> Analysis:
        """Check, repair if slightly off, and balance the solved Gramians, or the matrices given.

        P and Q default to R and S when those are given. In the extended inequalities R and S may
        have a part that is not symmetric, on states that are then always kept.

        Raises:
            CertificateError: if they are too far from satisfying the inequalities.
        """
        if R is None and S is None and P is None and Q is None:
            if self.R.value is None or self.S.value is None:
                raise InputError(
                    "The Gramians have no values. Solve a cvxpy problem that includes both "
                    "constraints, and check that it was feasible."
                )
            P, R, Q, S = (
                [each.value for each in X] if isinstance(X, tuple) else X.value
                for X in (self.P, self.R, self.Q, self.S)
            )
        elif R is None or S is None:
            raise InputError("Only some Gramians are given. Give both R and S, or no matrix.")
        R, S = self._slack("R", R), self._slack("S", S)
        gramians = Gramians(self._full("P", P, R), R, self._full("Q", Q, S), S)
        if self._space.statement.sparse:
            gramians = Gramians(*map(sp.csr_array, gramians))
        with blas_threads():
            working = gramians.transformed(list(self._space.bases))
            space = self._space.balance(self._problems, working.sides(self._kind))
        if isinstance(self._planner.source, FactoredFamily):
            return PolytopeAnalysis(self._planner, None, space)
        return Pipeline(self._route, Starts(GramianAnalysis(self._planner, space, "custom")))

    @property
    def _inequalities(self) -> int:
        return 2 * (len(self._space.statement.corners) or 1)

    def _posed(self, objective: Any, constraints: Sequence[Any]) -> tuple[Any, list[Any]]:
        """The checked objective, and the user's constraints with any added to `constraints`."""
        import cvxpy as cp

        held = vars(self).get("constraints", [])
        ours = {id(each) for each in held[: self._inequalities]}
        try:
            given = list({id(x): x for x in (*held, *constraints) if id(x) not in ours}.values())
            if not isinstance(objective, cp.Minimize | cp.Maximize):
                objective = cp.Minimize(objective + 0)
            problem = cp.Problem(objective, given)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"Give a scalar cvxpy expression and a list of constraints. {error}"
            ) from None
        if not problem.is_dcp():
            raise InputError("The problem is not convex by cvxpy's rules (DCP). Reformulate it.")
        for leaf in (*problem.parameters(), *problem.constants()):
            if leaf.value is None or np.isnan(largest_entry(leaf.value)):
                raise InputError(
                    "A parameter has no value, or a constant is NaN. Give it a number."
                )
        return objective, given

    def _kept_states(self, order: Order) -> Array:
        if self._kind != "extended":
            raise InputError(
                'Generalized Gramians are symmetric. For kept=, use method="extended".'
            )
        try:
            request = self._route.there(Request.of(self._route.start.model, order, None))
        except InputError as error:
            words = str(error).replace("order is", "kept is").partition(" For an error tol")[0]
            raise InputError(words) from None
        model = self._space.statement.model
        if request.orders is None:
            ranking = StateRanking(model.split(self._space.values), request.untouched)
            return model.kept(ranking.orders(request.total or 0))
        return model.kept(request.orders)

    def _side(self, side: int) -> dict[str, Any]:
        """The unknowns of one inequality, as the user sees them."""
        import cvxpy as cp

        V = block_diagonal([basis[1 - side] for basis in self._space.bases]) * np.sqrt(self._sizes)
        shown: dict[str, Any] = {}
        for name, pattern in self._problems[side].patterns.items():
            for layer in range(pattern.copies):
                if name == "R" and self._kept is not None:
                    x, X = None, self._unsymmetric(self._kept)
                else:
                    X = _matrix(pattern.single, x := cp.Variable(pattern.single.count))
                self._scaled[side, name, layer] = X
                # cvxpy's trace would take a bare product apart, and `solve` must find it whole.
                expression = cp.reshape(V @ X @ V.T, V.shape, order="F")
                self._unknowns.append(Unknown(side, name, layer, pattern.single, V, x, expression))
            own = tuple(each.expression for each in self._unknowns[-pattern.copies :])
            shown[name] = own if len(own) > 1 else own[0]
        return shown

    def _unsymmetric(self, kept: Array) -> Any:
        import cvxpy as cp

        identity, model = sp.eye_array(len(kept), format="csc"), self._space.statement.model
        owners = np.repeat(np.arange(len(model.blocks)), model.blocks)
        parts = [identity[:, kept & (owners == index)] for index in np.unique(owners[kept])]
        total: Any = sum(E @ cp.Variable((E.shape[1],) * 2) @ E.T for E in parts)
        if kept.all():
            return total
        rest, E = cp.Variable(int((~kept).sum())), identity[:, ~kept]
        self.discarded += (cp.multiply(self._sizes[~kept], rest),)
        return total + E @ cp.diag(rest) @ E.T

    def _matrix(self, name: str, value: Any) -> Array:
        order = self._planner.source.model.order
        return dense(shaped(name, real_matrix(name, value), order, order, "one per state"))

    def _slack(self, name: str, value: Any) -> Array:
        X, blocks = self._matrix(name, value), self._planner.source.model.blocks
        is_symmetric = self._kind == "generalized" or _agrees(X, symmetric_part(X))
        expected = symmetric_part(X) if is_symmetric else X
        expected = block_diagonal([expected[span, span] for span in slices(blocks)])
        if not _agrees(X, expected):
            shape = f"{'symmetric and ' * is_symmetric}block diagonal, with blocks of {blocks}"
            raise InputError(f"{name} must be {shape}. Solve for it with that structure.")
        return np.asarray(expected)

    def _full(self, name: str, value: Any, slack: Array) -> Array:
        """P or Q. That of a family is a stack, with one matrix for all or one for each member."""
        count = self._problems[0].patterns.get("P", self._problems[0].patterns["R"]).copies
        is_several = count > 1 and np.ndim(value) == 3 and len(value) == count
        given = value if is_several else [symmetric_part(slack) if value is None else value] * count
        matrices = [self._matrix(name, X) for X in given]
        if not all(_agrees(X, symmetric_part(X)) for X in matrices):
            raise InputError(f"{name} must be symmetric. Solve for it with that structure.")
        return np.asarray(symmetric_part(np.array(matrices) if count > 1 else matrices[0]))


def _route(model: Any, blocks: Sequence[int] | None, *weights: Any) -> Route:
    is_weighted = any(weight is not None for weight in weights)
    if isinstance(model, Family) and is_weighted:
        raise InputError(
            "A family takes no weights. Put them in series with each member, and give their "
            "states blocks of their own, which you leave untouched."
        )
    if isinstance(model, Family):
        return Route(FactoredFamily.of(model, blocks), [])
    source = FactoredModel(Partitioned.of(model, blocks))
    steps = [Cascade(source, Weights.of(source.model.model, *weights))] if is_weighted else []
    return Route(source, list(steps))


def _matrix(pattern: Pattern, parameters: Any) -> Any:
    import cvxpy as cp

    (rows, columns, places, values), n = pattern.entries(), pattern.size
    spread = sp.csr_array((values, (rows * n + columns, places)), shape=(n * n, pattern.count))
    return cp.reshape(spread @ parameters, (n, n), order="C")


def _agrees(X: Array, expected: Array) -> bool:
    sizes = np.sqrt(np.abs(np.diagonal(X)))
    return not np.any(np.abs(X - expected) > 1e-6 * np.outer(sizes, sizes))


def _solved(problem: Any, settings: SolverSettings) -> SolverStatistics:
    start = time.monotonic()
    if not run_problem(problem, settings, split=False):
        raise SolverError(
            f"{settings.name} found no Gramians: it ended as {problem.status or 'failed'!r}. Relax "
            "the constraints, bound the objective, or try another solver."
        )
    status = "optimal" if problem.status == "optimal" else "inaccurate"
    unknowns = sum(variable.size for variable in problem.variables())
    return SolverStatistics(
        settings.name, status, time.monotonic() - start, unknowns, problem.value
    )
