"""How far a large sparse dissipative model lies from its projection, judged by residuals.

Let E = E' > 0 and S = -(A + A')/2 > 0. For Re s ≥ 0 and (sE - A) z = r, the real part of
z*(sE - A) z gives z* S z ≤ |z* r|. So the model is stable, and ‖S^½ (sE - A)⁻¹ S^½‖ ≤ 1.

For any basis V, let Gv be the model V'EV, V'AV, V'B, CV, D, and x(s) its response in the states.
With the residual Rp = B - (sE - A) V x, and Rd that of the transposed model, V'Rp = 0, and so

    G - Gv = Rd' (sE - A)⁻¹ Rp,        ‖G - Gv‖∞ ≤ ‖S^-½ Rd‖∞ ‖S^-½ Rp‖∞.

Eliminating sx gives Rp = R [I; x] with the constant R = [B, AV] - EV (V'EV)⁻¹ [V'B, V'AV].
For any Q and T, and N = R - Q T,

    ‖S^-½ Rp‖∞ ≤ ‖S^-½ Q‖ ‖T [I; x]‖∞ + ‖N [I; x]‖∞ / √λmin(S).

T [I; x] is a small model, whose gain the bounded-real inequality bounds. The cancellation that
makes the residual small happens inside it, and so is never squared in a Gram matrix.

Rounding in the hypotheses: S and the symmetric part Es of E are floats. Say that the true S is
within δ of that S, that |z*(E - Es) z| ≤ κ z* Es z, and that |z* A z| ≤ α z* S z. Then
(1 - κ) |s| z* Es z ≤ |z* r| + α z* S z, and with k = κ / (1 - κ) the first inequality becomes
z* S z ≤ μ |z* r|, where μ = (1 + k) / (1 - δ - k α). The bound is multiplied by μ.

Rounding in the projection: Gv is enclosed in balls, and the small proofs are about floats E₀, A₀,
B₀, C₀ near it, with states x₀. Let -(A₀ + A₀') > I, E₀ = E₀' > Δ²/2 for a diagonal Δ, and
θ = 1 / (1 + 2‖A₀‖). In the norm |z|² + θ |s| |Δz|², each z then has ‖z‖² ≤ 4 |z*(sE₀ - A₀) z|, so
‖x₀‖ ≤ 4‖B₀‖. With ε the larger of ‖V'AV - A₀‖ and ‖Δ⁻¹ (V'EV - E₀) Δ⁻¹‖ / θ,

    ‖x - x₀‖ ≤ (‖V'B - B₀‖ + 4 ε ‖B₀‖) / (1/4 - ε).

Discrete time: with s = 1 - 1/z, which maps |z| ≥ 1 into Re s ≥ 0, zE - A = z (sA - (A - E)). So all
this is applied to the pencil (A, A - E), and the factor 1/z only lowers the distance. If rounding
A - E changes it by η in the norm of S, the model moves by at most
‖S^-½ B‖ ‖C S^-½‖ μ² η / (1 - μ η).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, Matrix
from lmimor.equations.precision.balls import Ball
from lmimor.equations.precision.sparse import (
    ROOM,
    Columns,
    Definite,
    column_norms,
    dominance,
    exact,
    inner_products,
    length,
    minus_product,
    norm_above,
    sparse_product,
)
from lmimor.errors import CertificateError
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import Model
from lmimor.resources import require_memory
from lmimor.systems.system import System

NOT_DISSIPATIVE = "A + A' is not negative definite, or too nearly singular to prove that it is."
IN_DISCRETE_TIME = "In discrete time, A takes the place of E, and A - E that of A."
_NO_MASS = "E is not positive definite, or too nearly singular to prove that it is."
_SKEW_MASS = "E is not symmetric."
_BAD_BASIS = "On the basis, S is not close to the identity or E is not close to diagonal."
# What the least eigenvalue of E, with its diagonal near 1, is tried against.
_MASS_SHIFTS = (2.0**-6, 2.0**-16, 2.0**-28)
# The most that κ, δ + k α and ε may be, which keeps the formulas in them free of cancellation.
_MOST_DOUBT = 0.01
# Arrays of the size of the basis that are held at once.
BASIS_COPIES = 8


@dataclass(frozen=True)
class Dissipative:
    """A model in states scaled by powers of two, so that the diagonal of A is near -1.

    Attributes:
        skew: The κ of E, which is proven. That S > 0 is left to `Projected`.
        is_image: Whether E and A are the A and the rounded A - E of a discrete model.
    """

    E: Matrix
    A: Matrix
    B: Array
    C: Array
    D: Array
    S: Matrix
    skew: float
    is_image: bool

    @classmethod
    def of(cls, model: Model) -> "Dissipative":
        """Raises `CertificateError` with the hypothesis that fails."""
        if not isinstance(model, System):
            raise CertificateError("The model is an interconnection, and not one system.")
        if not (model.order and model.D.size):
            raise CertificateError("The model has no states, no inputs or no outputs.")
        A = _rows(model.A)
        E = _rows(sp.eye_array(model.order) if model.E is None else model.E)
        if not model.is_discrete:
            return cls._scaled(model, E, A)
        try:
            return cls._scaled(model, A, _rows(A - E))
        except CertificateError as failure:
            raise CertificateError(f"{IN_DISCRETE_TIME} {failure}") from None

    @classmethod
    def _scaled(cls, model: System, E: Matrix, A: Matrix) -> "Dissipative":
        sign = -1.0 if np.all(E.diagonal() < 0) else 1.0
        if not np.all(sign * E.diagonal() > 0):
            raise CertificateError(_NO_MASS)
        if not np.all(sign * A.diagonal() < 0):
            raise CertificateError(NOT_DISSIPATIVE)
        skew, powers = _proven_mass(sign * E), _unit_powers(A)
        E, A = _congruent(sign * E, powers), _congruent(sign * A, powers)
        B, C = _exactly(sign * model.B, powers[:, None]), _exactly(model.C, powers)
        return cls(E, A, B, C, model.D, _rows((A + A.T) / -2), skew, model.is_discrete)

    @cached_property
    def is_symmetric(self) -> bool:
        return not ((self.A != self.A.T).nnz or (self.E != self.E.T).nnz)

    def transposed(self) -> "Dissipative":
        E, A = _rows(self.E.T), _rows(self.A.T)
        return replace(self, E=E, A=A, B=self.C.T, C=self.B.T, D=self.D.T)


class Residual(NamedTuple):
    """The R of one side, its rounded projection, and bounds on ‖x‖∞ and on ‖x - x₀‖∞."""

    R: Columns
    small: BallSystem
    reach: float
    drift: float
    metric: Definite

    def output(self, T: Array) -> BallSystem:
        """The model T [I; x₀]."""
        inputs = self.small.B.shape[1]
        return replace(self.small, C=Ball.of(T[:, inputs:]), D=Ball.of(T[:, :inputs]))

    def peak(self, J: Array, T: Array, gain: float) -> float:
        """At least ‖S^-½ Rp‖∞, if `gain` bounds that of `output(T)`. Q is R J, as it rounds."""
        Q, inputs = self.R.value @ J, self.small.B.shape[1]
        N = minus_product(self.R, exact(Q), Ball.of(T))
        sizes = column_norms(N.value) + N.errors
        rest = length(sizes[:inputs]) + length(sizes[inputs:]) * self.reach
        del N
        gain += length(T[:, inputs:]) * self.drift
        return float(self.metric.inverse_norm(Q) * gain + rest / np.sqrt(self.metric.least)) * ROOM


class Projected:
    """The model on the basis V, with all hypotheses proven. `shift` lies below λmin(S).

    Attributes:
        small: Gv, rounded to floats.
        rounding: At least the H∞ distance between the two, and what rounding an image has cost.
        factor: At least μ.
    """

    def __init__(self, model: Dissipative, V: Array, shift: float) -> None:
        require_room(*V.shape)
        metric = Definite.proven(model.S, shift)
        if metric is None or not (blur := EPS * norm_above(model.S) / metric.least) < _MOST_DOUBT:
            raise CertificateError(NOT_DISSIPATIVE)
        k = model.skew / (1 - model.skew)
        doubt = blur + k * norm_above(model.A) / metric.least
        if not doubt < _MOST_DOUBT:
            raise CertificateError(_SKEW_MASS)
        self.factor = (1 + k) / (1 - doubt) * ROOM
        self._model, self._V, self._metric = model, np.ascontiguousarray(V), metric
        self._images = [sparse_product(M, self._V) for M in (model.E, model.A)]
        E, A, B, C = (
            inner_products(self._V, W) for W in (*self._images, exact(model.B), exact(model.C.T))
        )
        self._balls, self._ports = (E, A), (B, C)
        E0, A0, B0, C0 = map(Ball.of, ((E.high + E.high.T) / 2, A.high, B.high, C.high))
        self.small = BallSystem(E0, A0, B0, C0.T, Ball.of(model.D), False)
        self._blur = _blur(E - E0, A - A0, self.small)
        reach, drift = self._state_bounds(B)
        self.rounding = (length(C0.high) * drift + length((C - C0).magnitude()) * reach) * ROOM
        if model.is_image:
            if not (change := self.factor * EPS * norm_above(model.A) / metric.least) < _MOST_DOUBT:
                raise CertificateError(NOT_DISSIPATIVE)
            sides = metric.inverse_norm(model.B) * metric.inverse_norm(model.C.T)
            self.rounding = (self.rounding + sides * self.factor * change / (1 - change)) * ROOM

    @property
    def stand_in(self) -> BallSystem:
        """`small` in the model's own time domain."""
        small = self.small
        if not self._model.is_image:
            return small
        return replace(small, E=small.E - small.A, A=small.E, discrete=True)

    def residual(self, dual: bool) -> Residual:
        model, small, (EV, AV), (E, A) = self._model, self.small, self._images, self._balls
        if dual:
            small = BallSystem(small.E.T, small.A.T, small.C.T, small.B.T, small.D.T, False)
            model, E, A = model.transposed(), E.T, A.T
            if not self._model.is_symmetric:
                EV, AV = (sparse_product(M, self._V) for M in (model.E, model.A))
        B = self._ports[dual]
        if (H := E.solve(Ball.block([[B, A]]))) is None:
            raise CertificateError(_BAD_BASIS)
        both = Columns(*map(np.hstack, zip(exact(model.B), AV, strict=True)))
        return Residual(minus_product(both, EV, H), small, *self._state_bounds(B), self._metric)

    def _state_bounds(self, B: Ball) -> tuple[float, float]:
        """At least ‖x‖∞ and ‖x - x₀‖∞ of the side that B drives."""
        size, doubt = 4 * length(B.high), length(np.abs(B.low) + B.radius)
        drift = (doubt + self._blur * size) / (0.25 - self._blur) * ROOM
        return (size + drift) * ROOM, drift


def _blur(E_gap: Ball, A_gap: Ball, small: BallSystem) -> float:
    """The ε of the module's docstring, with its hypotheses proven."""
    powers = _unit_powers(small.E.high)
    both, identity = powers[:, None] + powers, Ball.of(np.eye(small.order))
    # Scaled by 2^(both + 1), the diagonal of E₀ lies between 1 and 4, and Δ is the identity.
    mass = small.E.scaled(both + 2) - identity
    weight = 1 + 2 * norm_above(small.A.high)
    gaps = [weight * norm_above(E_gap.scaled(both + 1).magnitude()), norm_above(A_gap.magnitude())]
    blur = float(np.max(gaps)) * ROOM
    loss = -(small.A + small.A.T) - identity
    if not (blur < _MOST_DOUBT and mass.is_positive_definite() and loss.is_positive_definite()):
        raise CertificateError(_BAD_BASIS)
    return blur


def require_room(order: int, columns: int) -> None:
    require_memory(
        8.0 * BASIS_COPIES * order * columns,
        f"A proof with {columns} vectors of {order:,} states",
        "Use a machine with more memory.",
    )


def _proven_mass(E: Matrix) -> float:
    """Prove that Es > 0, and return κ."""
    E = _congruent(E, _unit_powers(E))
    Es = _rows((E + E.T) / 2)
    if not (gap := norm_above(E - Es)) < _MOST_DOUBT**3:
        raise CertificateError(_SKEW_MASS)
    if not (least := dominance(Es)) > _MASS_SHIFTS[0]:
        proofs = filter(None, (Definite.proven(Es, shift) for shift in _MASS_SHIFTS))
        if (proof := next(proofs, None)) is None:
            raise CertificateError(_NO_MASS)
        least = proof.least
    if not gap / least < _MOST_DOUBT:
        raise CertificateError(_SKEW_MASS)
    return gap / least


def _rows(M: Matrix) -> Matrix:
    rows = sp.csr_array(M, copy=True)
    rows.sum_duplicates()
    return rows


def _unit_powers(M: Matrix) -> Array:
    return np.asarray(-(np.frexp(M.diagonal())[1] // 2))


def _congruent(M: Matrix, powers: Array) -> Matrix:
    M = _rows(M)
    M.data = _exactly(M.data, np.repeat(powers, np.diff(M.indptr)) + powers[M.indices])
    return M


def _exactly(X: Array, powers: Array) -> Array:
    """X times 2^powers."""
    scaled = np.ldexp(X, powers)
    if not np.array_equal(np.ldexp(scaled, -powers), X):
        raise CertificateError("The entries of the model span too many orders of magnitude.")
    return np.asarray(scaled)
