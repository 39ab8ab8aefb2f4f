"""A proper model with a singular E as a standard one, without its algebraic part."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, dense, largest_entry, scaled
from lmimor.equations.doubled import (
    Doubled,
    refined_solver,
    refined_sparse_solver,
    require_doubled_memory,
    sparse_product,
)
from lmimor.errors import InputError, SolverError
from lmimor.resources import blas_threads
from lmimor.systems.operators import ANY_PENCIL, is_invertible, is_large, is_semi_explicit
from lmimor.systems.realization import factor_regular, standard_form
from lmimor.systems.system import System
from lmimor.validation import counted

# A term in s is rounding noise if a relative change of the data by this much can cancel it.
_NOISE = 1e-12
# The relative change of the transfer function at which the split has failed.
_MISMATCH = 1e-8
# Small enough for a product of two residues to fit in 64 bits.
_PRIME = 2_147_483_629
# Columns that are eliminated at once from a large sparse model.
_BATCH = 16


class _Staircase(NamedTuple):
    """A block triangular model. Its first `order` states have the finite poles."""

    # All arrays, or all `Doubled`.
    A: Any
    E: Any
    B: Any
    C: Any
    order: int
    steps: int


def proper_form(system: System) -> System:
    """The model itself if E is None or safe to invert, and otherwise an equivalent one with no E.

    A semi-explicit model of index 1 keeps its differential states. Any other has its infinite
    eigenvalues split off by orthogonal transformations, in units chosen from the data alone.
    Either way it is formed in doubled precision. An E that is nearly singular, but by more than
    the rounding of its entries, keeps all its states, in coordinates that set the fast ones apart.

    Raises:
        InputError: The transfer function grows with s, or the pencil is singular.
        SolverError: Rounding does not let the finite poles be told from the infinite ones.
    """
    if system.E is None or not has_singular_E(system):
        return system
    if is_large(system) and is_semi_explicit(system):
        return _eliminate(system)
    require_doubled_memory(system.order)
    with blas_threads(system.order):
        system = _with_small_masses_apart(system, dense(system.E))
        if system.E is None or not has_singular_E(system):
            return standard_form(system)
        if is_semi_explicit(system):
            return _eliminate(system)
        return _split(system, dense(system.A), dense(system.E))


def has_singular_E(system: System) -> bool:
    """Whether E is singular, or so nearly that only `proper_form` can remove it."""
    if system.E is None or not system.order:
        return False
    if is_large(system):
        return not is_invertible(system.E)
    return factor_regular(dense(system.E)) is None


def is_singular_only_to_rounding(system: System) -> bool:
    """Whether `proper_form` takes equations for algebraic that, as they are stored, are not."""
    if system.E is None or not has_singular_E(system):
        return False
    if is_large(system) and is_semi_explicit(system):
        return False
    E = dense(system.E)
    if _with_small_masses_apart(system, E) is not system:
        return False
    core = E[E.any(axis=1)][:, E.any(axis=0)]
    rank = len(E) - len(_left_null_space(E).T)
    return rank < min(core.shape) and rank < _least_rank(core)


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


def _least_rank(matrix: Array) -> int:
    """The rank modulo a prime: never above the exact rank, and almost never below it."""
    fractions, exponents = np.frexp(matrix)
    powers = np.array([pow(2, k, _PRIME) for k in range(np.ptp(exponents) + 1)])
    rest = np.ldexp(fractions, 53).astype(np.int64) % _PRIME
    rest, rank = rest * powers[exponents - exponents.min()] % _PRIME, 0
    while rest.size:
        row, rest = rest[0], rest[1:]
        if row.any():
            pivot, rank = row.argmax(), rank + 1
            touched = np.flatnonzero(rest[:, pivot])
            part = rest[touched]
            rest[touched] = (part * row[pivot] - np.outer(part[:, pivot], row)) % _PRIME
    return rank


def _with_small_masses_apart(system: System, E: Array) -> System:
    """The model with a nearly diagonal E, if its own is nearly singular but not to rounding.

    That is, apart from zero rows and columns. E⁻¹A in the given states would spread the fast poles
    over all entries, whose rounding then hides the slow ones. Any other model is returned itself.
    """
    used = np.ix_(E.any(axis=1), E.any(axis=0))
    core = E[used]
    if not core.size or len(core) != len(core.T) or factor_regular(core) is not None:
        return system
    rows, columns, _ = natural_units(core, 0 * core, core[:, :0], core[:0])
    even = scaled(rows, core, columns)
    U, _, Vt = la.svd(even)
    diagonal = (Doubled.of(U.T) @ Doubled.of(even) @ Doubled.of(Vt.T)).high
    if factor_regular(diagonal) is None:
        return system
    # No relative change of the entries below 1 / ρ(|E⁻¹| |E|) makes E singular, in any units.
    growth = np.abs(Vt.T @ np.linalg.solve(diagonal, U.T)) @ np.abs(even)
    if not np.isfinite(growth).all() or 2 * EPS * np.abs(la.eigvals(growth)).max() >= 1:
        return system
    (equations, states), masses = (index.ravel() for index in used), np.zeros_like(E)
    whole = np.block([[dense(system.A), system.B], [system.C, system.D]])
    left, right = np.eye(len(whole)), np.eye(len(whole.T))
    left[np.ix_(equations, equations)], right[np.ix_(states, states)] = U.T, Vt.T
    whole[equations] *= rows[:, None]
    whole[:, states] *= columns
    whole, n = (Doubled.of(left) @ Doubled.of(whole) @ Doubled.of(right)).high, len(E)
    masses[used] = diagonal
    return system.replace(A=whole[:n, :n], B=whole[:n, n:], C=whole[n:, :n], E=masses)


def _eliminate(system: System) -> System:
    """A semi-explicit model of index 1 on its differential states. A large one stays sparse."""
    assert system.E is not None
    E = sp.csr_array(system.E)
    rows, columns = abs(E).sum(axis=1) > 0, abs(E).sum(axis=0) > 0
    order = int(rows.sum())
    require_doubled_memory(order)
    blocks = [[system.A, system.B], [system.C, system.D]]
    whole = sp.block_array([[sp.csr_array(M) for M in row] for row in blocks], format="csr")
    kept_rows = np.pad(rows, (0, system.n_outputs), constant_values=True)
    kept_columns = np.pad(columns, (0, system.n_inputs), constant_values=True)
    upper, lower = whole[kept_rows], whole[~kept_rows]
    outer, inner = upper[:, ~kept_columns], lower[:, ~kept_columns]
    if is_large(system):
        solve, times, width = refined_sparse_solver(inner), sparse_product(outer), _BATCH
    else:
        solve, times = refined_solver(Doubled.of(dense(inner))), Doubled.of(dense(outer)).__matmul__
        width = len(kept_columns)
    kept, parts = np.flatnonzero(kept_columns), []
    for batch in np.split(kept, range(width, len(kept), width)):
        own, driving = (Doubled.of(dense(M[:, batch])) for M in (upper, lower))
        parts.append(own - times(solve(driving)))
    rest = Doubled(*(np.hstack([getattr(x, name) for x in parts]) for name in ("high", "low")))
    rates = refined_solver(Doubled.of(dense(E[rows][:, columns])))(rest[:order]).high
    (A, B), (C, D) = np.hsplit(rates, [order]), np.hsplit(rest.high[order:], [order])
    return system.replace(A=A, B=B, C=C, D=D, E=None)


def _split(system: System, A: Array, E: Array) -> System:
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


def _staircase(A: Array, E: Array) -> _Staircase:
    """Move the algebraic equations last, and the states that they fix; repeat on the others.

    B and C start as I, so they end as the transformations from the left and the right.
    """
    A, E, B, C = A.copy(), E.copy(), np.eye(len(A)), np.eye(len(A))
    order, steps = len(A), 0
    size_A, size_E = float(la.norm(A, 2)), float(la.norm(E, 2))
    rounding = noise = 16 * np.sqrt(order) * EPS
    null = _left_null_space(E)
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


def _left_null_space(E: Array) -> Array:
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
