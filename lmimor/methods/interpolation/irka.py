"""The iterative rational Krylov algorithm, which seeks a stationary point of the H2 error."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from lmimor.arrays import EPS, Array
from lmimor.equations.sparse.moments import DensePencil, Expansion, KrylovBasis
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError
from lmimor.errors import InputError, SolverError
from lmimor.measures.norms import h2_norm, is_stable
from lmimor.methods.balancing.balanced import BALANCED
from lmimor.methods.interpolation.base import BreakdownError, ProjectionAnalysis, is_costly
from lmimor.methods.interpolation.krylov import expansion_near_dc, typical_rate
from lmimor.methods.method import Method
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.preprocessing.route import Route
from lmimor.preprocessing.unstable.keep import StablePart
from lmimor.progress import report, stage
from lmimor.reduction.analysis import Analysis, BadCutError
from lmimor.reduction.candidate import Caution
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.resources import require_memory
from lmimor.systems.descriptor import has_singular_E
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System
from lmimor.validation import counted, is_count, positive_number

# Up to this order the start comes from the model's own Gramians.
_DIRECT_ORDER = 500
# With the optimality conditions met this closely, only rounding still moves the poles.
_EXACT = 1e-12
# Those of A and of E.
_Weights = tuple[complex, complex]


def irka(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    max_iterations: int = 100,
    convergence: float = 1e-6,
    **common: Unpack[CommonOptions],
) -> Reduction:
    """The iterative rational Krylov algorithm, tangential for several inputs and outputs.

    With Gr = D + Σ c bᵀ / (s - λ), the next Gr interpolates G b, cᵀG and cᵀG'b at each σ = -λ, or
    1 / λ in discrete time. A stable fixed point meets the first-order conditions for the least H2
    error. The start is a balanced truncation, of a Krylov model if G is large. If the iteration
    does not converge, it warns and returns the stable iterate with the least H2 error.

    Assumes: a regular pencil. The result is H2-optimal only for a stable, proper G. Unstable poles
    are split off and kept, unless G is large or E is singular.
    Bound: none, and Gr can be unstable.
    Reference: the iterative rational Krylov algorithm, as in pyMOR's `IRKAReductor`.

    Args:
        max_iterations: The most projections, each with one factorization for a pole or a pair.
        convergence: Stop once the relative change of the poles and the residual are this small.
    """
    options = {"max_iterations": max_iterations, "convergence": convergence}
    return IRKA.reduce(model, order, tol, {**options, **common})


class _Sweep(NamedTuple):
    """What the solves at the mirror images of one iterate's poles give.

    Attributes:
        poles: Its poles, with the unstable ones reflected.
        residual: The largest residual of the optimality conditions, relative to the most that a
            model of its H2 norm can have there.
        cost: Its squared H2 error less ‖G‖², and infinite if it is unstable.
    """

    poles: Array
    residual: float
    cost: float
    W: Array
    V: Array


class IrkaAnalysis(ProjectionAnalysis):
    method = "irka"
    _highest_order = 100

    def __init__(
        self, source: FactoredModel, *, max_iterations: int = 100, convergence: float = 1e-6
    ) -> None:
        if not is_count(max_iterations) or max_iterations < 1:
            raise InputError(f"max_iterations is {max_iterations!r}. Give a whole number from 1.")
        self._max_iterations = int(max_iterations)
        self._convergence = positive_number("convergence", convergence)
        super().__init__(source)

    def _interpolant(self, order: int) -> tuple[System, list[str]]:
        size = 48 * self._operators.pencil.order * order
        require_memory(size, f"IRKA at order {order}", "Ask for a lower order.")
        with stage("choosing first interpolation points"):
            start = self._start(order)
        if not start.order:
            return start, []
        with stage("moving the interpolation points"):
            reduced, note = self._iterate(start)
        notes = [note]
        if self._operators.pencil.order == self._system.order and has_singular_E(self._system):
            notes.append(
                "The part of G at infinity is not split off. Unless it is D, the H2 error is "
                "infinite and the result only interpolates."
            )
        elif self._model_is_stable is False:
            notes.append("The model is unstable and has no H2 norm: the result only interpolates.")
        return reduced, notes

    def _iterate(self, model: System) -> tuple[System, str]:
        best, before, change = None, None, np.inf
        for count in range(self._max_iterations + 1):
            try:
                sweep = self._sweep(model)
            except (SingularPencilError, np.linalg.LinAlgError):
                ending = f"it broke down in iteration {count}, at a pole or a singular pencil"
                break
            if before is not None:
                change = _relative_change(before, sweep.poles, model.is_discrete)
            report(f"iteration {count}, residual {sweep.residual:.1e}")
            residual = f"the optimality conditions have a relative residual of {sweep.residual:.1e}"
            # The cost is a difference of squares, so it resolves no less than this.
            if best is None or sweep.cost <= best[0] + 1e-13 * abs(best[0]):
                best = sweep.cost, model, f"iterate {count}, where {residual}"
                bases = self._last_bases
            settled = change if np.isinf(sweep.cost) else max(change, sweep.residual)
            if settled <= self._convergence or sweep.residual <= _EXACT:
                if np.isfinite(sweep.cost) or sweep.residual <= _EXACT:
                    return model, f"IRKA converged in {counted(count, 'iteration')}: {residual}."
                ending = f"it settled on an unstable model in iteration {count}"
                break
            ending = f"the poles still change by {change:.1e} after {counted(count, 'iteration')}"
            before, model = sweep.poles, self._project(sweep.W, sweep.V)
            if model.E is not None or not np.array_equal(model.D, self._operators.D):
                ending = f"a pole ran off to infinity in iteration {count + 1}"
                break
        if best is None:
            raise BreakdownError(
                f'IRKA has no result: {ending}. Change the order, or use method="krylov".'
            )
        self._last_bases = bases
        which = "the stable one with the least H2 error" if best[0] < np.inf else "the last"
        return best[1], Caution(
            f"IRKA did not converge: {ending}. The result is not H2-optimal. "
            f"It is {best[2]}: {which}. Raise max_iterations, or change the order."
        )

    def _sweep(self, model: System) -> _Sweep:
        pencil, B, C, D, dt = self._operators
        if model.E is not None or not model.order:
            raise SingularPencilError("The iterate has poles at infinity.")
        poles, X = la.eig(model.A)
        inputs, outputs = np.linalg.solve(X, model.B), (model.C @ X).T
        stable = np.abs(poles) < 1 if dt else poles.real < 0
        mirrored = poles.copy()
        mirrored[~stable] = 1 / poles[~stable].conj() if dt else -poles[~stable].conj()
        small = DensePencil(model.A)
        left, right, residual, cost = [], [], 0.0, 0.0
        norm = h2_norm(model.replace(D=None)) if stable.all() else 0.0
        for pole, b, c, is_mirrored in zip(mirrored, inputs, outputs, ~stable, strict=True):
            if pole.imag < 0:
                continue
            if not pole.imag:
                pole, b, c = pole.real, b.real, c.real
            # E - λA in place of E/λ - A, so that a discrete pole may be 0.
            shift, slope = ((-pole, 1), (1, 0)) if dt else ((-1, -pole), (0, 1))
            v, w, true_data = _tangents(pencil, B, C, b, c, shift, slope)
            if not (np.isfinite(v).all() and np.isfinite(w).all()):
                raise SingularPencilError("A point is a pole.")
            right += [v.real, v.imag] if pole.imag else [v]
            left += [w.real, w.imag] if pole.imag else [w]
            if is_mirrored:  # the point is then that pole, where the iterate has no value
                continue
            own_data = _tangents(small, model.B, model.C, b, c, shift, slope)[2]
            limits = np.zeros(3)
            if 0 < norm < np.inf:
                depth = 1 - abs(pole) ** 2 if dt else -2 * pole.real
                size_b, size_c = np.linalg.norm(b), np.linalg.norm(c)
                limits = np.array([size_b, size_c, size_b * size_c / depth]) * norm / np.sqrt(depth)
            for own, true, limit in zip(own_data, true_data, limits, strict=True):
                scale = max(np.linalg.norm(true), np.linalg.norm(own), limit) or 1.0
                residual = max(residual, float(np.linalg.norm(true - own) / scale))
            cost += (2 if pole.imag else 1) * (c @ (own_data[0] - 2 * true_data[0])).real.item()
        W, V = (la.qr(np.hstack(side), mode="economic")[0] for side in (left, right))
        # A start from a singular reduced E has another D.
        if not (stable.all() and np.array_equal(model.D, D)):
            residual = max(residual, 1.0)
        return _Sweep(mirrored, residual, cost if stable.all() else np.inf, W, V)

    def _start(self, order: int) -> System:
        """A balanced truncation of the model or of a Krylov model; failing that, a projection."""
        with suppress(InputError, SolverError):
            balanced = self._own_balancing or _balancing(self._surrogate(order))
            most = min(order, len(balanced.values))
            with suppress(BadCutError):
                start = balanced._truncate((most,)).model
                if isinstance(start, System) and start.E is None:
                    return start
        V = KrylovBasis([expansion_near_dc(self._operators)], self._operators.B, False)
        return self._project(V.leading(order), V.leading(order))

    @cached_property
    def _own_balancing(self) -> Analysis | None:
        if self._system.order <= _DIRECT_ORDER and self._proper is not None:
            with suppress(InputError, SolverError):
                return _balancing(self._proper)
        return None

    def _surrogate(self, order: int) -> System:
        """A one-sided model, well above `order`, from both sides' spaces across the spectrum."""
        operators = self._operators
        pencil, B, C, _, dt = operators
        first = expansion_near_dc(operators)
        X = first.solve(np.random.default_rng(0).standard_normal((pencil.order, 1)), False)
        for _ in range(4):
            X = first.step(X / (np.linalg.norm(X) or 1.0))
        fast = typical_rate(operators)
        slow = 1 / max(float(np.linalg.norm(X)), 1 / fast)
        count = int(np.clip(np.log10(fast / slow) + 1, 2, 8))
        width = max(20, 3 * order) // count + 1
        spaces = []
        # One factorization at a time, so that a large model never holds them all.
        for offset in np.geomspace(slow, fast, count):
            with suppress(SingularPencilError):
                turn = [Expansion(pencil, bool(dt) + 1.01 * offset)]
                for start, transpose in ((B, False), (C.T, True)):
                    basis = KrylovBasis(turn, start, transpose)
                    spaces.append(basis.leading(max(width, min(start.shape[1], order))))
        V = la.orth(np.hstack([B[:, :0], *spaces]), 1e-12)
        return self._project(V, V)


def _tangents(
    pencil: PencilOperators,
    B: Array,
    C: Array,
    b: Array,
    c: Array,
    shift: _Weights,
    slope: _Weights,
) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The right and left basis vectors at one point, and the data Gb, c'G and c'G'b there."""
    solve = pencil.factor(*shift)
    v, w = solve((B @ b)[:, None], False), solve((c @ C)[:, None], True)
    return v, w, (C @ v, B.T @ w, w.T @ pencil.apply(*slope, v))


def _balancing(system: System) -> Analysis:
    """Balanced truncation without the check of its bounds, which a start does not need."""
    return BALANCED.pipeline(Partitioned.of(system), {})


def _relative_change(old: Array, new: Array, discrete: bool) -> float:
    """Of the poles, once they are paired. A discrete pole is measured from z = 1."""
    if len(old) != len(new):
        return np.inf
    changes = np.abs(old[:, None] - new) / np.maximum(np.abs(new - discrete), EPS**2)
    return float(changes[linear_sum_assignment(changes)].max())


def _route(source: FactoredModel) -> Route:
    """An unstable model has no H2 norm, so only its stable part is reduced."""
    system = source.model.closed_loop()
    if is_costly(system) or has_singular_E(system) or is_stable(system):
        return Route(source, [])
    return Route(source, [StablePart(source, split_at_boundary(system))])


IRKA = Method("irka", IrkaAnalysis, absolute=False, takes_singular_E=True, route=_route)
