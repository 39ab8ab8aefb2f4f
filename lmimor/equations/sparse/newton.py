"""Low-rank solutions of large Riccati equations, by Newton's method with ADI inside."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.sparse.adi import TOLERANCE, adi_factor
from lmimor.equations.sparse.factors import StalledError
from lmimor.equations.sparse.feedback import FeedbackPencil
from lmimor.equations.sparse.pencil import PencilOperators
from lmimor.errors import UnstableError
from lmimor.progress import stage
from lmimor.resources import blas_threads

_MOST_STEPS = 60
# Far from the solution, the Lyapunov equations are solved only to this relative residual.
_LOOSEST = 1e-5


class UnstableStartError(UnstableError):
    """The first gain does not stabilize the model. `cause` names the pole."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"Newton's method needs a stabilizing start. With the first gain: {self.cause} "
            "Pass an initial_gain K that makes A - BK stable."
        )


class LowRankRiccati(NamedTuple):
    """X ≈ L L', its gain K, the relative residual, and the Newton steps taken."""

    L: Array
    gain: Array
    residual: float
    steps: int


def newton_adi(
    pencil: PencilOperators,
    B: Array,
    C: Array,
    D: Array,
    *,
    discrete: bool,
    initial_gain: Array | None = None,
    tolerance: float = TOLERANCE,
) -> LowRankRiccati:
    """The solution whose gain K minimizes ‖y‖² + ‖u‖² under u = -K x, in Kleinman's form.

    Each step finds the observability Gramian X of (A - BK, E) and the outputs F = [C - DK; K],
    and from it the next gain K⁺ = R⁻¹(B'XE + D'C) with R = I + D'D. In discrete time
    K⁺ = R⁻¹(B'XA + D'C) with R = I + D'D + B'XB. The Riccati residual of X is that of the Gramian
    less (K⁺ - K)' R (K⁺ - K). The sum of the two norms is returned, relative to ‖F'F‖.

    Raises:
        UnstableError: if `initial_gain`, zero by default, is found not to be stabilizing.
        StalledError: if ADI or Newton's method converges too slowly.
    """
    start = np.zeros(B.shape[::-1]) if initial_gain is None else initial_gain
    with blas_threads():
        for loosest in (max(_LOOSEST, tolerance / 2), tolerance / 2):
            solution = _iterate(pencil, B, C, D, discrete, start, tolerance, loosest)
            if solution is not None:
                return solution
    raise StalledError(
        f"Newton's method did not reach a residual of {tolerance:.1e} with a stabilizing gain. "
        "The Riccati equation is ill-conditioned: scale the model's gain nearer to 1."
    )


def _iterate(
    pencil: PencilOperators,
    B: Array,
    C: Array,
    D: Array,
    discrete: bool,
    K: Array,
    tolerance: float,
    loosest: float,
) -> LowRankRiccati | None:
    """None if there is no convergence, or if an inexact step has lost stability."""
    identity, residual = np.eye(B.shape[1]), 1.0
    for step in range(1, _MOST_STEPS + 1):
        is_open = not K.any()
        loop = pencil if is_open else FeedbackPencil(pencil, B, K)
        F = np.vstack([C - D @ K, K])
        # The next residual is about the square of this one, and the solve need not be better.
        inner = float(np.clip(1e-2 * residual**2, tolerance / 2, loosest))
        inner = tolerance / 2 if inner < 1e3 * tolerance else inner
        try:
            with stage(f"Newton step {step}"):
                L, inexact, _ = adi_factor(
                    loop, F.T, transpose=True, discrete=discrete, tolerance=inner
                )
        except UnstableError as error:
            if step > 1:
                return None
            raise UnstableStartError(str(error).partition(", so it has no")[0] + ".") from None
        LB = L.T @ B
        weight = D.T @ D + (LB.T @ LB if discrete else 0)
        pull = pencil.apply(float(discrete), float(not discrete), L @ LB, True).T + D.T @ C
        gain = np.linalg.solve(identity + weight, pull)
        change = la.cholesky(identity + weight) @ (gain - K)
        size = _norm(F)
        residual = inexact + (_norm(change) / (size or 1.0)) ** 2
        if residual <= tolerance:
            return LowRankRiccati(L, gain, residual, step)
        if is_open and _norm(gain) > size:
            # The first gain overshoots, and each later step would only halve it. The step for
            # the cost t ‖y‖² + ‖u‖² is smaller, and stabilizes for every t > 0.
            t = size / _norm(gain)
            gain = np.linalg.solve(identity + t * weight, t * pull)
        K, residual = gain, min(residual, 1.0)
    return None


def _norm(wide: Array) -> float:
    return float(la.svdvals(wide.T).max(initial=0.0))
