"""One projection for a `Family` of plain models with the same states."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmimor.arrays import Array, block_diagonal, slices
from lmimor.deadline import time_limit
from lmimor.errors import warn
from lmimor.measures.error_norms import HINF
from lmimor.measures.norms import is_stable
from lmimor.models.family import about_member
from lmimor.preprocessing.route import Route
from lmimor.progress import stage
from lmimor.proving.case import Case
from lmimor.proving.provers import prove
from lmimor.reduction.analysis import Analysis, candidate_of
from lmimor.reduction.candidate import BoundPart, Candidate, Caution, Measurement
from lmimor.reduction.factorizations import FactoredFamily
from lmimor.reduction.family import joined
from lmimor.reduction.orders import Orders, Request, StateRanking
from lmimor.reduction.result import Reduction
from lmimor.refinement.orders import SLACK
from lmimor.refinement.projection import CommonProjection
from lmimor.resources import blas_threads
from lmimor.systems.realization import Basis

# The bases may lean towards as many discarded states as give this many unknowns, or the fewest.
_MOST_UNKNOWNS, _FEWEST_STATES = 900, 4
_UNSTABLE = Caution(
    "No projection was found that keeps every member stable, so there is no bound. Try another "
    'order, or method="extended", which keeps them stable if its inequalities are feasible.'
)


class FamilyAnalysis(Analysis):
    """A method that gives all members' models at once. The search for an order sees the worst."""

    _source: FactoredFamily
    # The options `certify` and `time_limit`.
    certify: bool | None = None
    seconds: float | None = None

    def __init__(self, source: FactoredFamily) -> None:
        super().__init__(source)
        self._found: dict[object, Sequence[Candidate]] = {}

    @abstractmethod
    def _members(self, orders: Orders) -> Sequence[Candidate]: ...

    def _concluded(self, result: Reduction, worst: Candidate) -> Reduction:
        """The result with what is known beyond its members."""
        return result

    def _values(self) -> Sequence[Array]:
        return [balancing.values for balancing in self._source.balancings]

    def _truncate(self, orders: Orders) -> Candidate:
        members = self._members(orders)
        worst = max(members, key=lambda each: np.inf if each.bound is None else each.bound)
        self._found[worst.model] = members
        return replace(worst, notes=())

    def _answer(self, request: Request) -> Reduction:
        members, notes = self._source.members, list(request.notes)
        if request.percent is not None:
            largest = max(HINF.reference(each.model.model) for each in members)
            tol, note = largest.tolerance(request.percent)
            request, notes = replace(request, tol=tol, percent=None), [*notes, note]
        with time_limit(self.seconds), blas_threads():
            worst, results = self._serve(request), []
            found = self._found.get(worst.model) or [
                replace(worst, model=each.model.model, notes=(), measurement=Measurement())
                for each in members
            ]
            with stage("proving each member"):
                for index, (source, own) in enumerate(zip(members, found, strict=True)):
                    with about_member(index):
                        case = Case.of(Route(source, []), own, request, self.certify)
                        results.append(Reduction._of(own, case.claim, prove(case, source)))
            result = self._concluded(joined(results), worst).noting(*notes, *worst.notes)
        self._found.clear()
        if request.tol is not None and (result.bound or 0.0) > request.tol:
            above = f"Rounding has raised the proven bound above tol={request.tol:g}."
            result = result.noting(Caution(f"{above} Give a higher order."))
        for note in result.notes:
            if isinstance(note, Caution):
                warn(str(note))
        return result


class ProjectedFamily(FamilyAnalysis):
    """Balanced truncation by the mean of the members' Gramians, tuned unless `effort` is 0.

    Assumes: stable members. The reduced ones need not be stable without tuning.
    Bound: the largest measured error of a member, which is then proven.
    """

    _optimism = 1.5

    def __init__(self, source: FactoredFamily, effort: float) -> None:
        super().__init__(source)
        self.method, self._effort = "subsystem" if source.model.structured else "balanced", effort

    @cached_property
    def _tuning(self) -> CommonProjection:
        return CommonProjection([each.standard.closed_loop() for each in self._source.members])

    def _predicted(self, values: Array) -> Array:
        return values

    def _members(self, orders: Orders) -> list[Candidate]:
        (bases, start_error), found = self._bases(orders), []
        note = "One projection serves all members, so the reduced ones share their states."
        for source in self._source.members:
            reduced = source.standard.project(bases)
            own = candidate_of(
                source.model,
                reduced,
                None,
                HINF,
                method=self.method,
                values=self.values,
                lower_bound=source.lower_bound(reduced.order),
                stable=is_stable(reduced.model),
                bases=bases,
                is_measured=True,
                start_error=start_error,
                notes=(
                    note + " It was tuned on them and their midpoints." * (start_error is not None),
                ),
            )
            if own.stable:
                found.append(replace(own, parts=(BoundPart("truncation", SLACK * own.error()),)))
            else:
                found.append(own.in_norm(HINF, source.model.model, own.lower_bound))
        return found

    def _concluded(self, result: Reduction, worst: Candidate) -> Reduction:
        return result if result.stable else result.noting(_UNSTABLE)

    def _bases(self, orders: Orders) -> tuple[list[Basis], float | None]:
        """Those of each block, and if they are tuned the error before that."""
        blocks, balancings = self._source.model.blocks, self._source.balancings
        whole = [
            Basis(np.eye(size), np.eye(size)) if order == size else X.basis(X.count_above())
            for X, order, size in zip(balancings, orders, blocks, strict=True)
        ]
        kept = [min(order, basis.left.shape[1]) for order, basis in zip(orders, whole, strict=True)]
        rest = [
            X.values[count : basis.left.shape[1] * bool(count)]
            for X, count, basis in zip(balancings, kept, whole, strict=True)
        ]
        if not (self._effort and sum(map(len, rest))):
            return [basis.leading(count) for basis, count in zip(whole, kept, strict=True)], None
        widest = max(count for count, values in zip(kept, rest, strict=True) if len(values))
        more = max(_FEWEST_STATES, _MOST_UNKNOWNS // (2 * widest))
        sizes = np.add(kept, StateRanking(rest, frozenset()).orders(more))
        spaces = (basis.leading(size) for basis, size in zip(whole, sizes, strict=True))
        is_kept = [np.arange(size) < count for size, count in zip(sizes, kept, strict=True)]
        free = block_diagonal([np.outer(~mask, mask[mask]) for mask in is_kept]) > 0
        space = Basis(*map(block_diagonal, zip(*spaces, strict=True)))
        with stage("tuning the projection"), np.errstate(all="ignore"):
            (W, V), before = self._tuning.tuned(space, np.concatenate(is_kept), free, self._effort)
        return [
            Basis(W[i, j], V[i, j]) for i, j in zip(slices(blocks), slices(kept), strict=True)
        ], before
