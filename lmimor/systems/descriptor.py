"""A proper model with a singular E as a standard one, without its algebraic part."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, dense, scaled
from lmimor.equations.precision.doubled import (
    Doubled,
    refined_solver,
    refined_sparse_solver,
    require_doubled_memory,
    sparse_product,
)
from lmimor.resources import blas_threads
from lmimor.systems.operators import is_invertible, is_large, is_semi_explicit
from lmimor.systems.realization import factor_regular, standard_form
from lmimor.systems.staircase import finite_part, left_null_space, natural_units
from lmimor.systems.system import System

# Small enough for a product of two residues to fit in 64 bits.
_PRIME = 2_147_483_629
# Columns that are eliminated at once from a large sparse model.
_BATCH = 16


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
        return finite_part(system, dense(system.A), dense(system.E))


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
    rank = len(E) - len(left_null_space(E).T)
    return rank < min(core.shape) and rank < _least_rank(core)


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
