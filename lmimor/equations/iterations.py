"""The sign and squared Smith iterations, for a matrix in any storage.

Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods".
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.operands import (
    Operand,
    frobenius_norm,
    multiplied,
    spectral_norm,
    triangular_factor,
)
from lmimor.errors import SolverError
from lmimor.progress import report

Square = TypeVar("Square", bound=Operand)

SCALINGS = ("norm", "frobenius", "determinant")
# A factor keeps all that rounding has not blurred: its own digits count, not those of its square.
RANK_TOLERANCE = 16 * EPS
_MOST_STEPS = 60
_SKETCH_COLUMNS = 24


class NotStableError(SolverError):
    """An iteration found an eigenvalue that is not stable, or too near the boundary to tell."""


class Step(NamedTuple):
    """A Gramian's factor L becomes [old · L, new · M L], or the sum of the two if `summed`."""

    M: Operand
    old: float
    new: float
    summed: bool = False

    def blocks(self, L: Array, transposed: bool = False) -> list[Array]:
        product = self.M.transposed_times if transposed else self.M.times
        old, new = self.old * L, self.new * product(L)
        return [old + new] if self.summed else [old, new]


class IteratedFactors(NamedTuple):
    """P ≈ Lp Lp' and Q ≈ Lq Lq', and what is known of their quality.

    Attributes:
        loss: An estimate, in the Frobenius norm, of what compression took from Lq' Lp.
        residual: The larger residual of the two equations, relative to the size of their terms.
        margin: An estimate from below of the poles' distance from the boundary, over ‖A‖.
    """

    Lp: Array
    Lq: Array
    loss: float
    residual: float
    margin: float


def _precision(A: Operand) -> float:
    """The relative error of A's arithmetic: its `rank_tolerance`, if it truncates its results."""
    return float(getattr(A, "rank_tolerance", EPS))


def sign_steps(A: Square, scaling: str) -> Iterator[tuple[Square, Square, float]]:
    """Newton's iteration A ← (A/γ + γ A⁻¹)/2. Yields the new A, the inverse of the old, and γ."""
    change = np.inf
    for count in range(1, _MOST_STEPS + 1):
        inverse, log_determinant = A.inverted()
        if not np.isfinite(inverse.norm()):
            break
        if change < 1e-2:  # scaling would now only disturb the quadratic convergence
            gamma = 1.0
        elif scaling == "determinant":
            gamma = float(np.exp(log_determinant / A.order))
        elif scaling == "frobenius":
            gamma = A.norm() ** 0.5 / inverse.norm() ** 0.5
        else:
            gamma = spectral_norm(A) ** 0.5 / spectral_norm(inverse) ** 0.5
        previous, change = change, A.combined(0.5 / gamma, inverse, -0.5 * gamma).norm()
        A = A.combined(0.5 / gamma, inverse, 0.5 * gamma)
        report(f"sign step {count}")
        yield A, inverse, gamma
        del inverse  # here and below, so that it is gone before the next one is made
        # The next change would be about the square of this one, unless rounding has taken over.
        if change <= np.sqrt(_precision(A)) or (previous < 1e-4 and change > previous / 2):
            return
    raise NotStableError(
        f"The sign iteration did not converge in {count} steps: an eigenvalue lies on or near the "
        "imaginary axis. Shift the matrix, or use a method that rests on the Schur form."
    )


def _lyapunov_steps(A: Operand, scaling: str) -> Iterator[Step]:
    probe = np.random.default_rng(0).standard_normal((A.order, 8))
    for iterate, inverse, gamma in sign_steps(A, scaling):
        yield Step(inverse, (2 * gamma) ** -0.5, (gamma / 2) ** 0.5)
        if frobenius_norm(iterate.times(probe) + probe) < np.sqrt(_precision(A)):
            # For A = E - I the factor is (I + E/2) L / √2 up to E², which saves an inversion.
            yield Step(iterate, 3 / np.sqrt(8), 1 / np.sqrt(8), summed=True)
            return
        del iterate, inverse
    raise NotStableError("The sign iteration did not converge to -I, so A is not stable.")


def _smith_steps(A: Operand) -> Iterator[Step]:
    """X ← X + A X A' and A ← A², which doubles the number of terms of the series."""
    for count in range(1, _MOST_STEPS + 1):
        size = A.norm()
        if size <= _precision(A):
            return
        if size > 1e50:
            break
        report(f"Smith step {count}")
        yield Step(A, 1.0, 1.0)
        A = A.squared()
    raise NotStableError(
        f"The Smith iteration did not converge in {count} steps: an eigenvalue lies on, near or "
        "outside the unit circle."
    )


def iterated_factors(
    A: Operand,
    B: Array,
    C: Array,
    discrete: bool,
    scaling: str = "norm",
    *,
    tolerance: float = RANK_TOLERANCE,
    most_columns: float = np.inf,
) -> IteratedFactors:
    """Thin factors of both Gramians from one iteration on A, of order at least 1.

    Raises:
        SolverError: if A is not stable, or a factor needs more than `most_columns`.
    """
    rng = np.random.default_rng(0)

    def sketch(*blocks: Array) -> Array:
        """A thin S with S S' = Σ block block' on average."""
        joined = np.hstack(blocks)
        mixing = rng.standard_normal((joined.shape[1], _SKETCH_COLUMNS))
        return multiplied(joined, mixing / np.sqrt(_SKETCH_COLUMNS))

    factors = [B, C.T]
    # What is dropped early can grow later, so a sketch of it goes through the same steps.
    lost = [B[:, :0], B[:, :0]]
    # So does a factor of I, whose Gramian is large if any pole is near the boundary.
    probe = rng.standard_normal((A.order, _SKETCH_COLUMNS)) / np.sqrt(_SKETCH_COLUMNS)
    for step in _smith_steps(A) if discrete else _lyapunov_steps(A, scaling):
        probe = sketch(*step.blocks(probe))
        for side in (False, True):
            L = np.hstack(step.blocks(factors[side], transposed=side))
            factors[side], dropped = (L, L[:, :0]) if step.summed else compress(L, tolerance)
            lost[side] = sketch(*step.blocks(lost[side], transposed=side), dropped)
            if factors[side].shape[1] > most_columns:
                raise SolverError(f"A Gramian's numerical rank exceeds {most_columns:.0f}.")
        del step
    Lp, Lq = factors
    size = A.norm()
    margin = (1 / frobenius_norm(probe)) ** 2 / (max(size, 1.0) if discrete else size)
    # A dense matrix can be handed to the Schur form, which decides such cases. This one cannot.
    if _precision(A) > EPS and not margin > EPS:
        raise NotStableError("An eigenvalue lies within rounding of the stability boundary.")
    residuals = (
        factor_residual(A.times, size, Lp, B, discrete),
        factor_residual(A.transposed_times, size, Lq, C.T, discrete),
    )
    return IteratedFactors(
        Lp,
        Lq,
        loss=frobenius_norm(Lq.T @ lost[0]) + frobenius_norm(lost[1].T @ Lp),
        residual=float(np.max(residuals)),
        margin=margin,
    )


def compress(L: Array, tolerance: float) -> tuple[Array, Array]:
    """K and a remainder E with L L' = K K' + E E', by a rank-revealing QR factorization."""
    if not L.size:
        return L, L
    # Pivoting is slow, so it is left to a small matrix with the same right singular vectors.
    Q, R, _ = la.qr(triangular_factor(L).T, mode="economic", pivoting=True, check_finite=False)
    diagonal = np.abs(np.diagonal(R))
    rank = np.count_nonzero(diagonal > tolerance * diagonal[0])
    turned = multiplied(L, Q)
    return turned[:, :rank], turned[:, rank:]


def factor_residual(
    product: Callable[[Array], Array], size: float, L: Array, B: Array, discrete: bool
) -> float:
    """‖residual‖ over the norms of its terms, for a matrix of norm `size`, from thin blocks."""
    gain = frobenius_norm(L)
    if gain == 0:
        return float(B.any())
    rate = 1.0 if discrete else size
    L, B, rank = L / gain, B / gain / np.sqrt(rate), L.shape[1]
    R = triangular_factor(np.hstack([product(L) / rate, L, B]))
    AL, L, B = np.split(R, [rank, 2 * rank], axis=1)
    X, W = L @ L.T, B @ B.T
    left = AL @ AL.T - X if discrete else AL @ L.T + L @ AL.T
    terms = (1 + size**2 if discrete else 2) * frobenius_norm(X) + frobenius_norm(W)
    return frobenius_norm(left + W) / terms
