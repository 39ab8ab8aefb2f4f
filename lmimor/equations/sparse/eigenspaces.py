"""The eigenvalues of a large pencil that lie nearest to s = 0, or to z = 1, by shift-invert."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from lmimor.arrays import Array, largest_entry
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve
from lmimor.errors import InputError, SolverError
from lmimor.resources import require_memory

# Eigenvalues whose distances from the shift differ by less, relatively, are taken or left together.
_GAP = 1e-5
_RESTARTS = 300


def pole_range(pencil: PencilOperators, discrete: bool) -> tuple[float, float]:
    """Rough sizes of the slowest and the fastest pole, as distances from 0, or 1 if `discrete`."""
    x = np.random.default_rng(0).standard_normal((pencil.order, 1))
    sizes = largest_entry(pencil.apply(1, -discrete, x)), largest_entry(pencil.apply(0, 1, x))
    fast = sizes[0] / sizes[1] if all(sizes) else 1.0
    slow = floor = 1e-10 * fast
    solve, _ = factor_near(pencil, discrete, floor)
    for _ in range(4):
        x = solve(pencil.apply(0, 1, x), False)
        slow = 1 / (largest_entry(x) or 1 / fast)
        x = x * slow
    return float(np.clip(slow, floor, fast)), fast


def factor_near(pencil: PencilOperators, point: complex, offset: float) -> tuple[Solve, complex]:
    """Solves with sE - A, and s: `point + offset`, or a little farther if that is a pole."""
    for shift in _shifts(point, offset):
        try:
            return pencil.factor(-1, shift), shift
        except SingularPencilError:
            continue
    raise InputError(
        f"The pencil is singular: sE - A has no inverse at any s tried near {point:.3g}, so the "
        "model has no transfer function. Remove the equations that repeat others and the states "
        "that no equation determines."
    )


def _shifts(point: complex, offset: float) -> Iterator[complex]:
    return (point + offset * 37.3**step for step in range(6))


def nearest_eigenspaces(pencil: PencilOperators, count: int, discrete: bool) -> tuple[Array, Array]:
    """Real bases of the left and right eigenspaces of about `count` eigenvalues."""
    require_memory(
        80.0 * pencil.order * count, f"A search for {count} poles", "Ask for a lower order."
    )
    solve, _ = factor_near(pencil, discrete, 0.37 * pole_range(pencil, discrete)[0])
    values, right = _largest(pencil, solve, count, False)
    others, left = (values, right) if pencil.is_symmetric else _largest(pencil, solve, count, True)
    sizes = np.abs(values)
    # The last may lack its conjugate or its twin, and the two runs may differ from some point on.
    agree = np.logical_and.accumulate(np.isclose(sizes, np.abs(others), rtol=_GAP, atol=0))
    finite = sizes > 1e-13 * sizes[0]
    cuts = np.flatnonzero((agree & finite)[:-1] & (sizes[1:] < (1 - _GAP) * sizes[:-1])) + 1
    if not len(cuts):
        raise SolverError(
            f"The {count} slowest poles cannot be told apart: they coincide, or rounding moves "
            'them too much. Raise the order, or use method="balanced" or "krylov".'
        )
    kept = int(cuts[-1])
    return _real_span(left[:, :kept]), _real_span(right[:, :kept])


def _largest(
    pencil: PencilOperators, solve: Solve, count: int, transpose: bool
) -> tuple[Array, Array]:
    n = pencil.order
    product: Any = partial(_shift_invert, pencil, solve, transpose)
    start = product(product(np.random.default_rng(0).standard_normal(n)))
    # ARPACK's test of convergence is absolute for small eigenvalues.
    gain = largest_entry(product(start)) / largest_entry(start)
    operator: Any = LinearOperator((n, n), matvec=product, dtype=float)
    try:
        values, vectors = eigs(
            operator * (1 / gain), count, v0=start / largest_entry(start), maxiter=_RESTARTS
        )
    except ArpackError:
        raise SolverError(
            f"The sparse eigensolver did not find {count} poles in {_RESTARTS} restarts: they lie "
            'too close together. Use method="dominant-poles", "balanced" or "krylov".'
        ) from None
    order = np.argsort(-np.abs(values))
    return gain * values[order], vectors[:, order]


def _shift_invert(pencil: PencilOperators, solve: Solve, transpose: bool, x: Array) -> Array:
    return solve(pencil.apply(0, 1, x.reshape(-1, 1), transpose), transpose).ravel()


def _real_span(vectors: Array) -> Array:
    """An orthonormal basis of real vectors and conjugate pairs: a ± ib gives a + b and a - b."""
    return np.asarray(la.qr(vectors.real + vectors.imag, mode="economic")[0])
