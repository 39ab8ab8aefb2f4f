"""Gramian problems in cvxpy, for objectives and constraints of one's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, block_diagonal, dense, slices, symmetric_part
from lmimor.certificates.gramian_check import Gramians
from lmimor.errors import InputError
from lmimor.lmi.program import SolverSettings
from lmimor.methods.sandberg.bilinear_frequency import checked_frequency
from lmimor.methods.sandberg.planner import LmiOptions, Planner
from lmimor.methods.sandberg.trace import SCALE_FLOOR, GramianAnalysis
from lmimor.models.partition import Partitioned
from lmimor.pipeline import Pipeline
from lmimor.preprocessing.route import Route
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.starts import Starts
from lmimor.resources import blas_threads
from lmimor.validation import choice, real_matrix, shaped

_MARGIN = 1e-8


class GramianProblem:
    """The two Gramian inequalities of a model, as cvxpy objects.

    Add an objective and constraints, solve with cvxpy, and call `analyze`.

    Args:
        model, blocks, frequency: As for `lmimor.reduce`.
        method: "extended" or "generalized".

    Attributes:
        R, S: The Gramians that are balanced, as cvxpy expressions in the model's own states. They
            are block diagonal if the model is structured. The variables behind them are scaled.
        P, Q: The other two unknowns of the extended inequalities; R and S if generalized.
        constraints: The two inequalities, with a small margin.
    """

    def __init__(
        self,
        model: Any,
        method: str = "extended",
        *,
        blocks: Sequence[int] | None = None,
        frequency: float | None = None,
    ) -> None:
        import cvxpy as cp

        self._kind = choice("method", method, ["extended", "generalized"])
        source = FactoredModel(Partitioned.of(model, blocks))
        if source.model.order == 0:
            raise InputError(
                "The model has no states, so it has no Gramians. Pass one with states."
            )
        frequency = checked_frequency(source.model, frequency)
        # The size is judged for a general conic solver, since the user's solve goes through cvxpy.
        options = LmiOptions(self._kind, SolverSettings("clarabel"), frequency, pattern="full")
        Planner(source, options).require_affordable(source.model.blocks)
        self._planner = Planner(source, replace(options, settings=SolverSettings()))
        with blas_threads():
            self._space = self._planner.whole_workspace()
        floor = SCALE_FLOOR * self._space.values.max()
        self._problems = self._space.problems(floor)
        scales = np.sqrt(np.maximum(self._space.values, floor))
        left, right = (block_diagonal(side) for side in zip(*self._space.bases, strict=True))
        self.constraints: list[Any] = []
        sides = []
        for problem, V in zip(self._problems, (right * scales, left * scales), strict=True):
            unknowns = {"R": _block_diagonal_variable(source.model.blocks)}
            if self._kind == "extended":
                unknowns["P"] = cp.Variable(V.shape, symmetric=True)
            M = problem.inequality.evaluate(unknowns)
            self.constraints.append(M >> _MARGIN * np.eye(problem.inequality.size))
            sides.append({name: V @ X @ V.T for name, X in unknowns.items()})
        self.P, self.R, self.Q, self.S = Gramians.of(*sides)

    def analyze(self, *, R: Any = None, S: Any = None, P: Any = None, Q: Any = None) -> Analysis:
        """Check, repair if slightly off, and balance the solved Gramians, or the matrices given.

        P and Q default to R and S when those are given.

        Raises:
            CertificateError: if they are too far from satisfying the inequalities.
        """
        if R is None and S is None and P is None and Q is None:
            P, R, Q, S = (X.value for X in (self.P, self.R, self.Q, self.S))
            if R is None or S is None:
                raise InputError(
                    "The Gramians have no values. Solve a cvxpy problem that includes both "
                    "constraints, and check that it was feasible."
                )
        elif R is None or S is None:
            raise InputError("Only some Gramians are given. Give both R and S, or no matrix.")
        R, S = self._checked("R", R, structured=True), self._checked("S", S, structured=True)
        P = R if P is None else self._checked("P", P, structured=False)
        Q = S if Q is None else self._checked("Q", Q, structured=False)
        with blas_threads():
            working = Gramians(P, R, Q, S).transformed(list(self._space.bases))
            space = self._space.balance(self._problems, working.sides(self._kind))
        starts = Starts(GramianAnalysis(self._planner, space, "custom"))
        return Pipeline(Route(starts.source, []), starts)

    def _checked(self, name: str, value: Any, *, structured: bool) -> Array:
        model = self._planner.source.model
        X = dense(shaped(name, real_matrix(name, value), model.order, model.order, "one per state"))
        expected = symmetric_part(X)
        if structured:
            expected = block_diagonal([expected[span, span] for span in slices(model.blocks)])
        sizes = np.sqrt(np.abs(np.diagonal(X)))
        if np.any(np.abs(X - expected) > 1e-6 * np.outer(sizes, sizes)):
            shape = f" and block diagonal, with blocks of {model.blocks}" if structured else ""
            raise InputError(f"{name} must be symmetric{shape}. Solve for it with that structure.")
        return np.asarray(expected)


def _block_diagonal_variable(blocks: Sequence[int]) -> Any:
    import cvxpy as cp

    identity = sp.eye_array(sum(blocks), format="csc")
    parts = [identity[:, span] for span in slices(blocks) if span.stop > span.start]
    return sum(E @ cp.Variable((E.shape[1],) * 2, symmetric=True) @ E.T for E in parts)
