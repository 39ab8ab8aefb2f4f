"""The bounded-real inequality, checked with every rounding error bounded.

Take a model E x' = A x + B u, y = C x + D u, any square T and V, and S = diag(±1). In the states
ξ with x = V ξ, and with the equations multiplied by T, it has the matrices

    N = T E V,    Â = T A V,    B̂ = T B,    Ĉ = C V.

The energy (Nξ)' S (Nξ) changes at the rate, or in one step by the amount,

    [ξ; u]' L' S R [ξ; u],    L = 2 [N  0],     R = [Â  B̂]         in continuous time,
                              L = [Â - N  B̂],   R = [Â + N  B̂]     in discrete time.

The check is that this matrix is negative definite:

    [ (L' S R + R' S L) / 2 - diag(0, γI)    [Ĉ  D]' ]
    [ [Ĉ  D]                                 -γI     ]

Then V is invertible, and the energy changes by less than γ|u|² - |y|²/γ. A steady oscillation
leaves the energy as it is, so no pole lies on the stability boundary and the gain there is below γ.
If S = I, the energy is a Lyapunov function too, so E is invertible and the model is stable.

Nothing here depends on how T and V were found: a bad choice can only fail the check.
"""

from collections.abc import Callable
from sys import float_info
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.error_system import require_fit
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.models.ball_system import BallSystem
from lmimor.resources import blas_threads


class Storage(NamedTuple):
    """The storage function (Ex)' X (Ex) with X = T' diag(signs) T, and the states V of the check.

    T and V are n×n. Where one matrix of floats is not accurate enough, both are k×n×n, and stand
    for the exact products T[k-1] ⋯ T[0] and V[0] ⋯ V[k-1].
    """

    T: Array
    V: Array
    signs: Array

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        """The pairs (T, V), in the order in which they apply."""
        return [(self.T, self.V)] if self.T.ndim == 2 else list(zip(self.T, self.V, strict=True))


def check_gain(system: BallSystem, storage: Storage, bound: float, *, stable: bool) -> None:
    """Raise `CertificateError` unless `storage` proves each member's peak gain below `bound`.

    With `stable` it must also prove each member stable, and the peak gain is then the H∞ norm.
    """
    _check_form(storage, system.order, stable)
    if (
        not isinstance(bound, float | int)
        or not 0 < bound <= float_info.max
        or float(bound) != bound
    ):
        raise CertificateError(f"The bound is {bound!r}. It must be a positive finite float.")
    require_fit(system.order, system.signals)
    with blas_threads(system.order):
        for T, V in storage.factors:
            system = system.transformed(T, V)
        if not (-_inequality(system, storage.signs, float(bound))).is_positive_definite():
            raise CertificateError(
                f"The bounded-real inequality does not hold at the bound {bound:.6g}, "
                "so the certificate proves nothing about these models."
            )


def energy_change(system: BallSystem, times_S: Callable[[Ball], Ball]) -> Ball:
    """(L' S R + R' S L) / 2, for a symmetric S."""
    N, A, B = system.E, system.A, system.B
    if system.discrete:  # Â'Â - N'N would cancel if the sampling is fast
        L, R = Ball.block([[A - N, B]]), Ball.block([[A + N, B]])
    else:
        L, R = Ball.block([[N + N, Ball.zeros(*B.shape)]]), Ball.block([[A, B]])
    change = L.T @ times_S(R)
    return (change + change.T).scaled(-1)


def require_floats(name: str, part: object) -> None:
    if not isinstance(part, np.ndarray) or part.dtype != float or not np.isfinite(part).all():
        raise CertificateError(f"The certificate's {name} is not an array of finite floats.")


def _inequality(system: BallSystem, signs: Array, bound: float) -> Ball:
    """The matrix of the module's docstring."""
    (outputs, inputs), order, S = system.D.shape, system.order, signs[:, None]
    change = energy_change(system, lambda R: Ball(S * R.high, S * R.low, R.radius))
    output = Ball.block([[system.C, system.D]])
    matrix = Ball.block([[change, output.T], [output, Ball.zeros(outputs, outputs)]])
    return matrix - Ball.of(np.diag(np.repeat([0.0, bound], [order, inputs + outputs])))


def _check_form(storage: Storage, order: int, stable: bool) -> None:
    for name, part in zip(storage._fields, storage, strict=True):
        require_floats(name, part)
    T, V, signs = storage
    if (
        T.ndim > 3
        or T.shape[-2:] != (order, order)
        or V.shape != T.shape
        or signs.shape != (order,)
    ):
        raise CertificateError(
            f"The certificate's T, V and signs have the shapes {T.shape}, {V.shape} and "
            f"{signs.shape}, which do not fit an error system of {order} states."
        )
    if not np.all(np.abs(signs) == 1):
        raise CertificateError("The certificate's signs are not all +1 or -1.")
    if stable and not np.all(signs == 1):
        raise CertificateError("The certificate has negative signs, so it cannot prove stability.")
