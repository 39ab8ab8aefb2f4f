"""A model as the sum of two with different poles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.schur import SchurForm, boundary_distance, nearest_points
from lmimor.equations.spectral import InvariantPart, split_spectrum
from lmimor.resources import blas_threads
from lmimor.systems.realization import well_scaled
from lmimor.systems.system import System

# The error in A that is put down to rounding, relative to its norm.
_ROUNDING = 32 * EPS


def split_poles(
    system: System, select: Callable[[Array], Array], *, absorb: float = 0.0
) -> tuple[System, System]:
    """G1 + G2 = G, where G1 has the poles in the mask `select(poles)` and G2 has the rest and D.

    `absorb` is as for `split_spectrum`.
    """
    system = well_scaled(system)
    with blas_threads(system.order):
        return _summands(system, split_spectrum(system.A, select, absorb=absorb))


@dataclass(frozen=True)
class BoundarySplit:
    """G = outer + inner, where `inner` has D and the poles that are clearly inside a boundary.

    Attributes:
        poles: Those of `outer`.
        marginal: Whether rounding can put one of them on the imaginary axis or unit circle.
        rounding: How far outer + inner may be from G on that axis or circle. If `marginal`, the
            gain of `outer` is unbounded there, and this covers `inner` alone.
    """

    outer: System
    inner: System
    poles: Array
    marginal: bool
    rounding: float


def split_at_boundary(system: System, boundary: float | None = None) -> BoundarySplit:
    """Split at the real part or modulus `boundary`, by default that of stability."""
    system = well_scaled(system)
    discrete = system.is_discrete
    depth = 0.0 if boundary is None else float(boundary_distance(np.array(boundary), discrete))
    noise = _ROUNDING * max(np.abs(system.A).sum(axis=0).max(initial=0.0), float(discrete))
    margin = noise
    with blas_threads(system.order):
        while True:
            select = partial(_within, depth + margin, discrete)
            parts = split_spectrum(system.A, select, absorb=np.inf)
            forms = [SchurForm.of(part.block) for part in parts]
            # A large projector magnifies rounding: the split has cut through a multiple pole.
            doubt = noise * max(1.0, float(la.norm(parts[0].left, axis=0).max(initial=0.0)))
            if doubt <= margin or not _within(depth + doubt, discrete, forms[1].eigenvalues).any():
                break
            margin = doubt
        marginal = touches_boundary(forms[0], discrete, doubt)
        first = 1 if marginal else 0
        rounding = _rounding(system, list(parts)[first:], forms[first:])
    return BoundarySplit(*_summands(system, parts), forms[0].eigenvalues, marginal, rounding)


def _within(depth: float, discrete: bool, poles: Array) -> Array:
    return boundary_distance(poles, discrete) <= depth


def _summands(system: System, parts: Sequence[InvariantPart]) -> tuple[System, System]:
    first, second = (
        system.replace(A=block, B=left.T @ system.B, C=system.C @ right)
        for block, left, right in parts
    )
    return first.replace(D=np.zeros(system.D.shape)), second


def touches_boundary(form: SchurForm, discrete: bool, doubt: float) -> bool:
    """Whether a change of size `doubt` can move an eigenvalue onto the stability boundary."""
    size = len(form.T)
    for point in nearest_points(form.eigenvalues, discrete) if size else ():
        shifted = point * np.eye(size, dtype=complex) - form.T
        if la.lapack.ztrcon(shifted)[0] * la.norm(shifted, 1) <= doubt:
            return True
    return False


def _rounding(system: System, parts: Sequence[InvariantPart], forms: Sequence[SchurForm]) -> float:
    """The first-order effect on G of the errors in `parts`, where it is largest.

    The errors are the residuals, and the rounding in the products that form them. As in
    `rounding_allowance`, they are taken to be independent and given a wide margin.
    """
    left, right = (np.hstack([part[side] for part in parts]) for side in (1, 2))
    if not right.size or not system.D.size:
        return 0.0
    # Units are divided out first, since squares would double the range of exponents.
    sizes = [largest_entry(matrix) or 1.0 for matrix in (system.A, system.B, system.C)]
    A, B, C = (X / size for X, size in zip((system.A, system.B, system.C), sizes, strict=True))
    residual = A @ right - np.hstack([part.right @ part.block for part in parts]) / sizes[0]
    defect = left.T @ right - np.eye(right.shape[1])
    B_parts, C_parts = left.T @ B, C @ right
    in_A = (left.T @ residual / EPS) ** 2 + (left**2).T @ A**2 @ right**2
    in_B = (defect @ B_parts / EPS) ** 2 + (left**2).T @ B**2
    in_C = C**2 @ right**2
    T, Z = (la.block_diag(*[getattr(form, name) for form in forms]) for name in "TZ")
    drive, view = Z.conj().T @ B_parts, (C_parts @ Z).T
    variances = []
    for point in nearest_points(np.diagonal(T), system.is_discrete):
        shifted = (point * np.eye(len(T)) - T) / sizes[0]
        driven = np.abs(Z @ la.solve_triangular(shifted, drive)) ** 2
        seen = np.abs(Z.conj() @ la.solve_triangular(shifted, view, trans="T")).T ** 2
        variances.append(seen.sum(axis=0) @ (in_A @ driven.sum(axis=1) + in_B.sum(axis=1)))
        variances[-1] += in_C.sum(axis=0) @ driven.sum(axis=1)
    return float(_ROUNDING * np.sqrt(max(variances)) * (sizes[1] / sizes[0] * sizes[2]))
