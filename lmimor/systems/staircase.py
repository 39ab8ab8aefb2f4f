"""The staircase form, which splits the infinite eigenvalues off a model of any index."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry, scaled
from lmimor.equations.precision.doubled import (
    Doubled,
    refined_solver,
)
from lmimor.errors import InputError, SolverError
from lmimor.systems.operators import ANY_PENCIL
from lmimor.systems.system import System
from lmimor.validation import counted

# A term in s is rounding noise if a relative change of the data by this much can cancel it.
_NOISE = 1e-12
# The relative change of the transfer function at which the split has failed.
_MISMATCH = 1e-8


class _Staircase(NamedTuple):
    """A block triangular model. Its first `order` states have the finite poles."""

    # All arrays, or all `Doubled`.
    A: Any
    E: Any
    B: Any
    C: Any
    order: int
    steps: int


def finite_part(system: System, A: Array, E: Array) -> System:
    """The proper model, whose dense A and E these are, on the states of its finite poles."""
    rows, columns, rate = natural_units(A, E, system.B, system.C)
    A, E = scaled(rows, A, columns), scaled(rate * rows, E, columns)
    B, C = rows[:, None] * system.B, system.C * columns
    turned = _staircase(A, E)
    degree = _degree(turned._replace(B=turned.B @ B, C=C @ turned.C))
    if degree:
        growth = f"it grows like s^{degree}".removesuffix("^1") + ", so its H∞ norm is infinite"
        if system.is_discrete:
            growth = f"its output depends on the input {counted(degree, 'step')} ahead"
        raise InputError(f"E is singular and the model is improper: {growth}. {ANY_PENCIL}")
    form = _polished(turned, A, E, B, C)
    poles_matrix, inputs, (constant, *_) = _expand(form, refined_solver)
    finite = System(poles_matrix.high, inputs.high, form.C.high[:, : form.order], constant.high)
    _require_match(A, E, B, C, finite)
    D = (Doubled.of(system.D) + constant).high
    return system.replace(A=rate * finite.A, B=rate * finite.B, C=finite.C, D=D, E=None)


def natural_units(A: Array, E: Array, B: Array, C: Array) -> tuple[Array, Array, float]:
    """Powers of two for the rows and columns of [A B; C 0], and one for E, that even them out.

    A least-squares fit of the logarithms does not depend on the units given. Sweeps over the
    largest entries then undo the pull of negligible ones.
    """
    order = len(A)
    fixed = np.abs(np.block([[A, B], [C, np.zeros((len(C), B.shape[1]))]]))
    timed = np.pad(np.abs(E), ((0, len(C)), (0, B.shape[1])))
    in_E = (timed > 0).astype(float)
    count = in_E + (fixed > 0)
    logs_E = np.log2(np.where(timed > 0, timed, 1))
    logs = logs_E + np.log2(np.where(fixed > 0, fixed, 1))
    border = np.r_[in_E.sum(axis=1), in_E.sum(axis=0)][:, None]
    normal = np.block([[np.diag(count.sum(1)), count], [count.T, np.diag(count.sum(0))]])
    normal = np.block([[normal, border], [border.T, in_E.sum(keepdims=True)]])
    normal[np.diag_indices_from(normal)] += 1e-9  # the fit leaves some directions free
    fit = la.cho_solve(la.cho_factor(normal), -np.r_[logs.sum(1), logs.sum(0), logs_E.sum()])
    rows, columns, rate = 2.0 ** fit[: len(fixed)], 2.0 ** fit[len(fixed) : -1], 2.0 ** fit[-1]
    sizes = np.maximum(fixed, rate * timed)
    for _ in range(8):
        current = scaled(rows, sizes, columns)
        for scales, axis in ((rows, 1), (columns, 0)):
            largest = current.max(axis=axis, initial=0.0)
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
    rows, columns, rate = (2.0 ** np.round(np.log2(x)) for x in (rows, columns, rate))
    return rows[:order], columns[:order], float(rate)


def _staircase(A: Array, E: Array) -> _Staircase:
    """Move the algebraic equations last, and the states that they fix; repeat on the others.

    B and C start as I, so they end as the transformations from the left and the right.
    """
    A, E, B, C = A.copy(), E.copy(), np.eye(len(A)), np.eye(len(A))
    order, steps = len(A), 0
    size_A, size_E = float(la.norm(A, 2)), float(la.norm(E, 2))
    rounding = noise = 16 * np.sqrt(order) * EPS
    null = left_null_space(E)
    while null.shape[1]:
        rank = order - null.shape[1]
        U = la.qr(null)[0][:, ::-1]
        for matrix in (A, E, B):
            matrix[:order] = U.T @ matrix[:order]
        _, values, Vt = la.svd(A[rank:order, :order])
        if values[-1] <= noise * size_A:
            raise InputError(
                "The pencil is singular: det(sE - A) is 0 for every s, so the model has no "
                "transfer function and no method applies. Remove the equations that repeat "
                "others and the states that no equation determines."
            )
        for matrix in (A, E, C):
            matrix[:, :order] = matrix[:, :order] @ Vt[::-1].T
        E[rank:order, :order] = A[rank:order, :rank] = 0
        order, steps = rank, steps + 1
        noise += rounding * size_A / values[-1]
        U, values, _ = la.svd(E[:order, :order])
        kept = values > 8 * noise * size_E
        null = U[:, ~kept]
        noise += rounding * size_E / values[kept].min(initial=size_E or 1.0)
    return _Staircase(A, E, B, C, order, steps)


def left_null_space(E: Array) -> Array:
    """Decided in E's own units, in which a small capacitance is not taken for none."""
    used = E.any(axis=1)
    rows, columns, _ = natural_units(E, 0 * E, E[:, :0], E[:0])
    U, values, _ = la.svd(scaled(rows, E, columns)[used])
    rank = int(np.sum(values > 16 * np.sqrt(len(E)) * EPS * values.max(initial=0.0)))
    unit = np.eye(len(E))
    return np.hstack([unit[:, ~used], (unit * rows)[:, used] @ U[:, rank:]])


def _polished(turned: _Staircase, *model: Array) -> _Staircase:
    """The staircase of `model` in doubled precision. B and C of `turned` are its transformations.

    They leave rounding errors below the leading block, which one Newton step removes.
    """

    def transformed(left: Array, right: Array, *matrices: Doubled) -> list[Doubled]:
        (A, E, B, C), S, T = matrices, Doubled.of(left), Doubled.of(right)
        return [S @ A @ T, S @ E @ T, S @ B, C @ T]

    one, two = slice(turned.order), slice(turned.order, None)
    matrices = transformed(turned.B, turned.C, *map(Doubled.of, model))
    A, E = (matrix.high for matrix in matrices[:2])
    poles_matrix, trailing = _solver(E[one, one])(A[one, one]), _solver(A[two, two])
    left, right = np.eye(len(A)), np.eye(len(A))
    for _ in range(turned.steps):  # the trailing pencil is nilpotent, so this many are exact
        right[two, one] = trailing(E[two] @ right[:, one] @ poles_matrix - A[two, one])
    left[two, one] = -_solver(E[one, one].T)((E[two] @ right[:, one]).T).T
    return _Staircase._make([*transformed(left, right, *matrices), turned.order, turned.steps])


def _solver(matrix: Array) -> Callable[[Array], Array]:
    return partial(la.lu_solve, la.lu_factor(matrix))


def _expand(form: _Staircase, solver: Callable[[Any], Any] = _solver) -> tuple[Any, Any, list[Any]]:
    """Â, B̂ and the P with G = C₁ (sI - Â)⁻¹ B̂ + Σ sᵏ Pₖ."""
    A, E, B, C, order, steps = form
    one, two = slice(order), slice(order, None)
    # The algebraic states are Σ sᵏ Xₖ u, which drive the others through Σ sᵏ forcesₖ u.
    trailing, leading = solver(A[two, two]), solver(E[one, one])
    X = [-trailing(B[two])]
    for _ in range(steps - 1):
        X.append(trailing(E[two, two] @ X[-1]))
    forces = [B[one] + A[one, two] @ X[0]]
    forces += [A[one, two] @ x - E[one, two] @ before for before, x in pairwise(X)]
    forces.append(-E[one, two] @ X[-1])
    poles_matrix = leading(A[one, one])
    # Horner's division by sI - Â leaves B̂ as the remainder.
    carry, polynomial = leading(forces.pop()), []
    for x, force in zip(X[::-1], forces[::-1], strict=True):
        polynomial.append(C[:, one] @ carry + C[:, two] @ x)
        carry = poles_matrix @ carry + leading(force)
    return poles_matrix, carry, polynomial[::-1]


def _degree(form: _Staircase) -> int:
    """The highest power of s whose coefficient survives small changes of the data."""
    rng, polynomial = np.random.default_rng(0), _expand(form)[2]

    def changed(matrix: Array, axis: int | None = None) -> Array:
        size = np.abs(matrix).max(axis=axis, keepdims=True)
        return np.asarray(matrix + _NOISE * size * rng.standard_normal(matrix.shape))

    noise = np.zeros_like(polynomial)
    for _ in range(4):
        A, E, B, C = changed(form.A), changed(form.E), changed(form.B, 0), changed(form.C, 1)
        other = _expand(form._replace(A=A, E=E, B=B, C=C))[2]
        noise = np.maximum(noise, np.abs(np.subtract(other, polynomial)))
    return int(np.flatnonzero((np.abs(polynomial) > noise).any(axis=(1, 2))).max(initial=0))


def _require_match(A: Array, E: Array, B: Array, C: Array, finite: System) -> None:
    """Compare the transfer functions across the poles, and far above, where one may be lost."""
    moduli = np.abs(la.eigvals(finite.A))
    moduli = np.append(moduli[moduli > 1e-12 * moduli.max(initial=0.0)], 1.0)
    across, above = np.geomspace(moduli.min(), moduli.max(), 5), np.logspace(2, 18, 9)
    floor = 0.0
    for s in np.append(across, moduli.max() * above) * np.exp(1.1j):  # poles gather on the axes
        pencil = s * E - A
        try:
            right, left = np.linalg.solve(pencil, B), np.linalg.solve(pencil.T, C.T).T
        except np.linalg.LinAlgError:
            continue  # far above its poles, a pencil of high index is singular to rounding
        states = np.linalg.solve(s * np.eye(finite.order) - finite.A, finite.B)
        value = finite.C @ states
        # Where G rolls off, the rounding of the new B, C and D outlasts it.
        floor = max(floor, 100 * EPS * largest_entry(C) * largest_entry(states))
        gap = largest_entry(C @ right - value - finite.D)
        residual = np.abs(B - pencil @ right) + EPS * np.abs(pencil) @ np.abs(right)
        doubt = 100 * largest_entry(np.abs(left) @ residual + EPS * np.abs(C) @ np.abs(right))
        if doubt > 1e-2 * largest_entry(C @ right):
            continue  # the data do not determine G here
        allowed = _MISMATCH * (largest_entry(value) + largest_entry(finite.D)) + doubt + floor
        if gap > allowed and _is_regular_to_rounding(pencil):
            raise SolverError(
                "E is singular, and rounding does not let the algebraic part be split off: the "
                f"transfer function would change by {gap:.3g}. {ANY_PENCIL}"
            )


def _is_regular_to_rounding(matrix: Array) -> bool:
    """Whether rounding its entries leaves it far from singular, as a first-order doubt assumes."""
    growth = np.abs(np.linalg.inv(matrix)) @ np.abs(matrix)
    return bool(np.isfinite(growth).all() and EPS * np.abs(la.eigvals(growth)).max() < 1e-2)
