"""A model in the states in which its LMIs are posed, and the steps between such states."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, block_diagonal, largest_entry, slices
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement, balance_gramians
from lmimor.errors import CertificateError
from lmimor.lmi.gramian import GramianLmi
from lmimor.lmi.inequality import Unknowns
from lmimor.lmi.program import SolverSettings, SolverStatistics
from lmimor.lmi.structure import Links, Structure
from lmimor.progress import stage
from lmimor.reduction.orders import Orders
from lmimor.systems.balancing import merge_close
from lmimor.systems.realization import Basis

# Values this close, relatively, are made equal if the inequalities allow it, so as to count once.
_EQUAL = 1e-6
# The share by which repairs may raise the values for that.
_MERGING_COST = 1e-3
# A skew part below this share of a state's value is taken for the solver's error.
_SKEW = 1e-5
# A network's Gramians that exceed the expected ones by this factor would prove nothing of use.
_USELESS = 1e6


@dataclass(frozen=True)
class Workspace:
    """The working model, with all that its solves share.

    Attributes:
        values: Roughly the diagonal of both Gramians, which sets the scaling.
        bases: The way from the original states to these, for each block.
        proof: Checked Gramians in these states, once there are any.
        log: The statistics of all solves so far. Derived workspaces append to the same list.
    """

    statement: Statement
    values: Array
    bases: Sequence[Basis]
    links: Links | None
    settings: SolverSettings
    log: list[SolverStatistics]
    proof: CheckedGramians | None = None

    @property
    def blocks(self) -> Orders:
        return self.statement.model.blocks

    def structure(self, kept: Orders | None = None) -> Structure:
        corners = len(self.statement.corners) or 1
        return Structure(self.statement.kind, self.blocks, self.links, kept, corners)

    def at_frequency(self, frequency: float | None) -> "Workspace":
        return replace(self, statement=replace(self.statement, frequency=frequency), proof=None)

    def with_tolerance(self, tolerance: float) -> "Workspace":
        return replace(self, settings=replace(self.settings, tolerance=tolerance))

    def problems(self, floor: float, kept: Orders | None = None) -> list[GramianLmi]:
        """The two inequalities, scaled for Gramians of about max(values, floor)."""
        sizes, structure = np.maximum(self.values, floor), self.structure(kept)
        return [
            GramianLmi(pencil, structure, sizes, self.settings, self.log)
            for pencil in self.statement.pencils
        ]

    def diagonal(self, entries: Array) -> Matrix:
        return sp.diags_array(entries, format="csr") if self.statement.sparse else np.diag(entries)

    def trace_weights(self, scales: Sequence[Array]) -> list[Matrix]:
        """The weights that give trace R and trace S in the original states divided by `scales`.

        A state whose scale is NaN is left out of both.
        """
        pairs = list(zip(self.bases, scales, strict=True))
        sides = (
            [basis.right / scale[:, None] for basis, scale in pairs],
            [basis.left * scale[:, None] for basis, scale in pairs],
        )
        sparse = self.statement.sparse
        return [
            block_diagonal([V.T @ V for V in map(np.nan_to_num, side)], sparse=sparse)
            for side in sides
        ]

    def require_feasible(self) -> None:
        """Refute the inequalities in one scale for all states, if they have no solution.

        A network's values fall by orders of magnitude away from its inputs and outputs. In states
        scaled by them, the dual grows too slowly to prove anything before rounding stops it.
        """
        with stage("testing whether the LMIs are feasible"), np.errstate(all="ignore"):
            for problem in self._impatient().problems(self.values.max()):
                problem.require_feasible()

    def minimize(self, weights: Sequence[Matrix], floor: float) -> "Workspace":
        """Minimize the weighted traces of R and S, and balance the two."""
        problems = self.problems(floor)
        return self.balance(problems, _solve_both(problems, weights))

    def balance(self, problems: Sequence[GramianLmi], solutions: Sequence[Unknowns]) -> "Workspace":
        """The workspace in which R = S is diagonal, with a proof on exactly those matrices."""
        unmerged = None
        for gramians in _repairs(problems, solutions):
            balancings = balance_gramians(gramians, self.blocks)
            values = np.concatenate([balancing.values for balancing in balancings])
            if not values.min() > 0:
                continue
            if unmerged is not None:
                allowed = unmerged.values * (1 + _MERGING_COST) + _EQUAL * values.max()
                if np.any(values > allowed):
                    break
            bases = [balancing.basis() for balancing in balancings]
            bases, values = _skew_first(gramians, bases, values)
            moved = replace(
                self,
                statement=self.statement.projected(bases),
                bases=[old.then(new) for old, new in zip(self.bases, bases, strict=True)],
            )
            gramians = gramians.transformed(bases)
            with suppress(CertificateError):
                return moved._proved_diagonal(gramians, merge_close(values, _EQUAL))
            with suppress(CertificateError):
                unmerged = unmerged or moved._proved_diagonal(gramians, values)
        if unmerged is None:
            raise CertificateError(_BEYOND_REPAIR)
        return unmerged

    def tie(self, orders: Orders, kept_weight: float) -> "Workspace":
        """Minimize r and s, where R = r·I and S = s·I on the states that `orders` discards."""
        kept = self.statement.model.kept(orders)
        level = self.values[~kept].max()
        problems = (self._impatient() if self.links else self).problems(level, orders)
        # A small weight keeps the rest of R from growing until it drowns the margin in rounding.
        weight = np.where(
            kept,
            kept_weight / np.maximum(self.values, level) / len(kept),
            1 / level / (~kept).sum(),
        )
        solutions = _solve_both(problems, [self.diagonal(weight)] * 2)
        for gramians in _repairs(problems, solutions):
            R, S = (self._made_equal(X, ~kept) for X in (gramians.R, gramians.S))
            with suppress(CertificateError):
                return replace(
                    self, proof=CheckedGramians(self.statement, self._with(gramians, R, S))
                )
        raise CertificateError(_BEYOND_REPAIR)

    def _impatient(self) -> "Workspace":
        return replace(self, settings=replace(self.settings, largest=_USELESS))

    def _proved_diagonal(self, gramians: Gramians, values: Array) -> "Workspace":
        R = S = self.diagonal(values)
        if (skew := skew_states(gramians, values)).any():
            R, S = (R + np.outer(skew, skew) * (X - X.T) / 2 for X in (gramians.R, gramians.S))
        return replace(
            self, values=values, proof=CheckedGramians(self.statement, self._with(gramians, R, S))
        )

    def _with(self, gramians: Gramians, R: Matrix, S: Matrix) -> Gramians:
        if self.statement.kind == "generalized":
            return Gramians(R, R, S, S)
        return gramians._replace(R=R, S=S)

    def _made_equal(self, X: Matrix, discarded: Array) -> Matrix:
        """X with the entries that scaling left an ulp apart equal again."""
        diagonal = X.diagonal()
        equal = np.where(discarded, diagonal[discarded].max(), diagonal)
        return (X - self.diagonal(diagonal)) + self.diagonal(equal)


_BEYOND_REPAIR = (
    "The Gramians violate their inequalities by more than a small repair can mend, so they prove "
    "no bound. Solve more accurately, or scale the model. Of the solvers, SCS is the least exact."
)


def skew_states(balanced: Gramians, values: Array) -> Array:
    """A mask of the states on which R or S is not symmetric. They cannot be discarded."""
    skew, sizes = abs(balanced.R - balanced.R.T) + abs(balanced.S - balanced.S.T), values**-0.5
    return np.asarray(sizes * (skew @ sizes) > _SKEW)


def _skew_first(gramians: Gramians, bases: list[Basis], values: Array) -> tuple[list[Basis], Array]:
    if not any(largest_entry(X - X.T) for X in (gramians.R, gramians.S)):
        return bases, values
    skew = skew_states(gramians.transformed(bases), values)
    spans = slices([basis.left.shape[1] for basis in bases])
    orders = [np.argsort(~skew[span], kind="stable") for span in spans]
    return (
        [Basis(W[:, order], V[:, order]) for (W, V), order in zip(bases, orders, strict=True)],
        np.concatenate([values[span][order] for span, order in zip(spans, orders, strict=True)]),
    )


def _solve_both(problems: Sequence[GramianLmi], weights: Sequence[Matrix]) -> list[Unknowns]:
    solutions = []
    for count, (problem, weight) in enumerate(zip(problems, weights, strict=True), 1):
        # Iterates may overflow where no solution exists. Whatever comes back is checked.
        with stage(f"solving LMI {count} of 2"), np.errstate(over="ignore", invalid="ignore"):
            # One solution proves nothing without the other, so the first leaves it half the time.
            solutions.append(problem.minimize(weight, time_share=count / 2))
    return solutions


def _repairs(problems: Sequence[GramianLmi], solutions: Sequence[Unknowns]) -> Iterator[Gramians]:
    first, second = (p.repairs(X) for p, X in zip(problems, solutions, strict=True))
    return map(Gramians.of, first, second)
