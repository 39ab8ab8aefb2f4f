"""Modal truncation among the poles that a search finds, where not all of them are computed."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor.arrays import EPS, Array
from lmimor.equations.sparse.eigenspaces import pole_range
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.errors import InputError, SolverError
from lmimor.measures.error_norms import HINF, Linf
from lmimor.measures.norms import hinf_error, is_stable
from lmimor.measures.peak.sampling import sampled_error
from lmimor.methods.poles.modal_form import ModalForm
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import BY_MEASUREMENT, Analysis
from lmimor.reduction.candidate import SAMPLING_NOTE, Candidate, Unchanged
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request, StateRanking, lowest_order
from lmimor.systems.descriptor import proper_form
from lmimor.systems.operators import OperatorModel, operator_model
from lmimor.systems.realization import well_scaled
from lmimor.systems.system import System

# An analysis starts with the poles for this order.
_FIRST_SEARCH = 10
# `tol` and `margin` look no farther than this order.
LARGEST_SEARCH = 256


class PoleSearchAnalysis(Analysis):
    """A subclass finds a small sum of the model's modes, and `select` ranks and truncates that."""

    def __init__(self, source: FactoredModel, select: Callable[[FactoredModel], Analysis]) -> None:
        super().__init__(source)
        self._select = select
        self._known: Array | None = None
        self._system = system = source.model.closed_loop()
        # The same model with E = I, where that is cheap and exists.
        self._standard: System | None = None
        if not source.is_low_rank:
            with suppress(InputError, SolverError):
                self._standard = system = well_scaled(proper_form(system))
        try:
            self._operators, self._singular = operator_model(system), False
        except InputError:
            pencil = SparsePencil(system.A, system.E)
            self._operators = OperatorModel(pencil, system.B, system.C, system.D, system.dt)
            self._singular = True

    @abstractmethod
    def _search(self, order: int) -> tuple[System, tuple[str, ...]]:
        """Modes with more states than `order` if there are that many, and notes on the search."""

    def _modes(self, A: Array, B: Array, C: Array) -> System:
        """The modes of (A, B, C) with the model's D and names. Those near the boundary go on it."""
        pencil, _, _, D, dt = self._operators
        found = ModalForm(self._system.replace(A=A, B=B, C=C, D=D, E=None)).system
        if self._singular or not found.order:
            return found
        blur = 8 * EPS * (pole_range(pencil, bool(dt))[1] + bool(dt))
        A, diagonal = found.A.copy(), np.diag(found.A)
        edge = np.sign(diagonal) * bool(dt)
        np.fill_diagonal(A, np.where(np.abs(diagonal - edge) <= blur, edge, diagonal))
        return found.replace(A=A)

    def _values(self) -> list[Array]:
        """Those of the largest search so far."""
        if self._known is None:
            self._ranked(min(_FIRST_SEARCH, self._system.order))
        return [np.asarray(self._known)]

    def _ranked(self, order: int) -> tuple[Analysis, tuple[str, ...]]:
        found, notes = self._search(order)
        inner = self._select(FactoredModel(Partitioned.of(found)))
        if self._known is None or len(self._known) < found.order:
            (self._known,) = inner._values()
        return inner, notes

    def _serve(self, request: Request) -> Candidate:
        """An order needs no search but its own."""
        return super()._serve(request if request.total is None else Request((request.total,)))

    def _lower_bound(self, order: int) -> float | None:
        return None

    def _at(self, orders: Orders) -> Candidate:
        whole = orders == self._source.model.blocks
        return super()._at(orders) if whole else self._truncate(orders)

    def _truncate(self, orders: Orders) -> Candidate:
        (order,) = orders
        inner, notes = self._ranked(order)
        found = inner._source.model
        if found.order < order:
            notes += (f"The order is {found.order}, not {order}: no other pole was found.",)
        return self._from(inner._truncate((min(order, found.order),)), notes)

    def _from(self, inner: Candidate, notes: tuple[str, ...]) -> Candidate:
        """The result for the model, from that for the modes found."""
        G = self._standard
        stable_original = inner.stable and (G is None or is_stable(G))
        sampled = G is None or not stable_original
        if self._singular:
            notes += (
                "E is singular. The part of G that stays or grows at infinite frequency is left "
                'out, apart from D. method="krylov" and "irka" account for it.',
            )
        if inner.stable and not stable_original:
            notes += ("The model has unstable poles that the search did not find.",)
        if sampled:
            notes += (SAMPLING_NOTE,)
        measure = sampled_error if sampled else hinf_error
        original = self._system if G is None else G
        return self._result(
            Partitioned.of(inner.model),
            None,
            values=self._source.shown([np.asarray(inner.values)]),
            norm=HINF if stable_original else Linf(),
            stable=inner.stable,
            sampled=sampled,
            notes=(*inner.notes, *notes),
        ).measured_by(partial(measure, original, inner.model))

    def _meet(self, tol: float, ranking: StateRanking) -> Candidate:
        def attempt(order: int) -> Candidate | None:
            result = self._truncate((order,))
            return result if result.error() <= tol else None

        whole, unstable = self._system.order, int(np.isinf(self._values()[0]).sum())
        best = lowest_order(attempt, unstable, min(whole - 1, LARGEST_SEARCH))
        if best is not None:
            return best.noting(BY_MEASUREMENT)
        reach = f"up to {LARGEST_SEARCH}" if whole > LARGEST_SEARCH + 1 else f"below {whole}"
        return self._itself(f"No order {reach} met tol={tol:g}, so this is the model itself.")

    def _itself(self, note: str) -> Candidate:
        notes: tuple[str, ...] = (Unchanged(note),)
        if self._standard is not None:
            stable = is_stable(self._standard)
        else:
            stable = not np.isinf(self._values()[0]).any()
            notes += ("Its stability is judged by the poles found, which need not be all.",)
        return replace(super()._itself(note), stable=stable, notes=notes)
