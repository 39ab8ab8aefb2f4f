"""What the interpolation methods share: projecting any regular pencil, and choosing the order."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, dense, is_sparse, read_only
from lmimor.equations.sparse.moments import DensePencil
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.errors import InputError, SolverError
from lmimor.measures.error_norms import HINF, Linf
from lmimor.measures.norms import hinf_error, is_stable
from lmimor.measures.peak.sampling import sampled_error
from lmimor.models.partition import Partitioned
from lmimor.progress import report
from lmimor.reduction.analysis import BY_MEASUREMENT, NOTHING_REMOVED, Analysis, BadCutError
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request, lowest_order
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.operators import OperatorModel, is_large, operator_model
from lmimor.systems.realization import Basis, rescale, standard_form, state_scales
from lmimor.systems.system import System

# Up to this order a sparse model is quicker as a dense one.
_SMALL_ORDER = 100
# Above this order, the poles of a sparse model would cost far more than its reduction.
_MODERATE_ORDER = 500
# A singular value of a projected matrix below this share of its scale is rounding.
_ROUNDING = 16 * EPS


class BreakdownError(BadCutError, SolverError):
    """The projected pencil is singular where it must interpolate. Other orders may work."""


class ProjectionAnalysis(Analysis):
    """A method with no singular values and no bound, whose `tol` is met by measuring."""

    # The search for `tol` ends here.
    _highest_order: int

    # The bases of the latest projection, in the model's states, and the scales of the operators'.
    _last_bases: Sequence[Basis] = ()
    _scales: Array | float = 1.0

    def __init__(self, source: FactoredModel, *, keep_states: bool = False) -> None:
        super().__init__(source)
        self._system = source.model.closed_loop()
        self._operators = self._as_operators(keep_states)

    @property
    def values(self) -> Array:
        """Empty: interpolation ranks no states."""
        return np.asarray(read_only(np.zeros(0)))

    def __repr__(self) -> str:
        return (
            f"{self.method} analysis of {self._system!r}\n"
            f"{'values':<13}none: call .reduce() with an order or tol"
        )

    def _values(self) -> Sequence[Array]:
        return [self.values]

    def _lower_bound(self, order: int) -> None:
        return None

    @abstractmethod
    def _interpolant(self, order: int) -> tuple[System, list[str]]:
        """A model of at most this positive order, and the notes on it."""

    def _as_operators(self, keep_states: bool) -> OperatorModel:
        """The model without its algebraic part where that can be split off, else as it is."""
        G = self._system
        if is_sparse(G.A) and G.order > _SMALL_ORDER:
            with suppress(InputError):
                return operator_model(G)
            return OperatorModel(SparsePencil(G.A, G.E), G.B, G.C, G.D, G.dt)
        if self._proper is not None:
            G = self._proper
            if not keep_states:
                self._scales = state_scales(G := standard_form(G))[:, None]
                G = rescale(G, self._scales[:, 0])
        pencil = DensePencil(dense(G.A), None if G.E is None else dense(G.E))
        return OperatorModel(pencil, G.B, G.C, G.D, G.dt)

    @cached_property
    def _proper(self) -> System | None:
        """The model with an invertible E, or None if it is large or has no such form."""
        if not is_costly(self._system):
            with suppress(InputError, SolverError):
                return proper_form(self._system)
        return None

    @cached_property
    def _model_is_stable(self) -> bool | None:
        """None for a large or improper model, whose poles are costly to find."""
        return None if self._proper is None else is_stable(self._proper)

    def _project(self, W: Array, V: Array) -> System:
        """(W'AV, W'B, CV, D, W'EV) for orthonormal bases, without its E if it is proper."""
        pencil, B, C, D, _ = self._operators
        if not V.size:
            return self._system.replace(A=[], B=[], C=[], D=D, E=None)
        AV, EV = pencil.apply(1, 0, V), pencil.apply(0, 1, V)
        size_A, size_E = (float(la.norm(np.abs(W).T @ np.abs(X), 2)) or 1.0 for X in (AV, EV))
        A, E, B, C = W.T @ AV, W.T @ EV, W.T @ B, C @ V
        # Above the minimal order, A and E share null vectors that carry nothing.
        left, rows, _ = la.svd(np.hstack([A / size_A, E / size_E]), full_matrices=False)
        _, columns, right = la.svd(np.vstack([A / size_A, E / size_E]), full_matrices=False)
        order = int(np.sum(np.minimum(rows, columns) > _ROUNDING))
        if order < len(A):
            left, right = left[:, :order].T, right[:order].T
            W, V = W @ left.T, V @ right
            A, E, B, C = left @ A @ right, left @ E @ right, left @ B, C @ right
        U, values, Vt = la.svd(E)
        kept = values > _ROUNDING * size_E
        # In these states E holds ones and zeros, and only a scaling has made it so.
        scales = np.where(kept, values, size_E) ** -0.5
        left, right = (U * scales).T, Vt.T * scales
        reduced = self._system.replace(A=left @ A @ right, B=left @ B, C=C @ right, D=D, E=None)
        self._last_bases = [Basis(W @ left.T / self._scales, V @ right * self._scales)]
        return reduced if kept.all() else _with_algebraic(reduced, int(kept.sum()), size_A / size_E)

    def _serve(self, request: Request) -> Candidate:
        with blas_threads():
            if request.tol is not None:
                return self._search(request.tol)
            return self._at(request.orders or (request.total or 0,))

    def _at(self, orders: Orders) -> Candidate:
        if orders == self._source.model.blocks:
            return self._itself(NOTHING_REMOVED)
        return self._truncate(orders)

    def _itself(self, note: str) -> Candidate:
        if is_large(self._system):
            raise InputError(
                f"order is {self._system.order}, which removes no state of this large model, and "
                f"method={self.method!r} cannot tell whether it is stable. Give a lower order."
            )
        return replace(
            super()._itself(note), stable=_has_stable_poles(self._proper or self._system)
        )

    def _truncate(self, orders: Orders) -> Candidate:
        G, (order,) = self._system, orders
        nothing = np.zeros((0, 0))
        if order and self._operators.pencil.order and G.D.size:
            reduced, notes = self._interpolant(order)
        else:
            reduced, notes = self._project(nothing, nothing), []
        if reduced.order < order:
            notes.append(
                f"The order is {reduced.order}, not {order}: the other states are algebraic, "
                "or add nothing beyond rounding."
            )
        if reduced.E is not None:
            notes.append(
                "The reduced E is singular, and the model may be improper. `stable` speaks of its "
                "finite poles."
            )
        stable = _has_stable_poles(reduced)
        if not stable:
            notes.append("The reduced model is unstable. Interpolation does not keep stability.")
        # An unstable model may have poles on the boundary, which only sampling copes with.
        unstable_model = self._model_is_stable is False
        sampled = self._proper is None or unstable_model or reduced.E is not None
        measure = partial(sampled_error, G) if sampled else partial(hinf_error, self._proper)
        return self._result(
            Partitioned.of(reduced),
            None,
            norm=Linf() if unstable_model or (sampled and not stable) else HINF,
            sampled=sampled,
            stable=stable,
            notes=tuple(notes),
            bases=self._last_bases,
        ).measured_by(partial(measure, reduced))

    def _search(self, tol: float) -> Candidate:
        limit, errors = min(self._system.order - 1, self._highest_order), [np.inf]

        def attempt(order: int) -> Candidate | None:
            with suppress(BreakdownError):
                result = self._truncate((order,))
                if result.stable or self._model_is_stable is False:
                    errors.append(result.error())
                    report(f"order {order}, error {errors[-1]:.3g}")
                    return result if errors[-1] <= tol else None
            return None

        best, least = lowest_order(attempt, 0, limit), min(errors)
        if best is not None:
            return best.noting(BY_MEASUREMENT)
        missed = f"No order that was tried, up to {limit}, meets tol={tol:g}"
        if is_large(self._system):
            raise SolverError(
                f"{missed}: the least error of a stable result was {least:.3g}. Raise tol, give "
                'an order or other points, or use method="balanced".'
            )
        return self._itself(f"{missed}, so this is the model itself.")


def is_costly(system: System) -> bool:
    """Whether finding all poles would take far longer than interpolation."""
    return is_sparse(system.A) and system.order > _MODERATE_ORDER


def _with_algebraic(system: System, order: int, size_A: float) -> System:
    """The model with E = diag(I, 0), on its first `order` states alone if its index is 1."""
    A = system.A.copy()
    U, values, Vt = la.svd(A[order:, order:])
    values[values <= 64 * _ROUNDING * size_A] = 0
    A[order:, order:] = U * values @ Vt
    system = system.replace(A=A, E=np.diag(np.arange(len(A)) < order))
    with suppress(InputError, SolverError):
        return proper_form(system) if values.all() else system
    return system


def _has_stable_poles(system: System) -> bool:
    """Whether every finite pole is stable."""
    with suppress(InputError, SolverError):
        # Without its inputs, any model is proper.
        return is_stable(proper_form(system.replace(B=0 * system.B)))
    A, E = dense(system.A), dense(system.E)
    alpha, beta = la.eigvals(A, E, homogeneous_eigvals=True)
    # Rounding moves a double pole at infinity by its square root.
    finite = np.abs(beta) * la.norm(A) > np.sqrt(EPS) * np.abs(alpha) * la.norm(E)
    poles = alpha[finite] / beta[finite]
    return bool(np.all(np.abs(poles) < 1 if system.is_discrete else poles.real < 0))
