"""A lower bound on the error of every reduced subsystem of one order, with all rounding bounded.

Let the subsystem be u = K y, with m inputs, and the rest y = M u + R w and z = Z w + L u. If a
replacement has the error γ, then each of its oscillations (u, y) obeys, at each frequency,

    |L (I - K M)⁻¹ (u - K y)|² ≤ γ² v* (R R*)⁻¹ v,        v = y - M u.

Take a real φ(s) = [(sI - A)⁻¹ b; 1] with d states, and write (y, u) = (I ⊗ φ') c. A replacement
with r states has such oscillations, at all frequencies at once, for a space of real c of dimension
m (d + 1) - r or more. Sum the left side less the right over some frequencies, with any weights.
If that form in c is positive on a space which is so large that it must meet the first, no
replacement has the error γ or less. The same holds of the transposed loop.

Nothing here depends on how the frequencies, φ and that space were found.
"""

from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.claim import Claim
from lmimor.certificates.inequality import require_floats
from lmimor.certificates.matching import differences
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import Model, parts_of
from lmimor.models.taps import Opened
from lmimor.resources import blas_threads, require_memory
from lmimor.systems.system import System

# A band's ends are rounded in discrete time, so frequencies keep this share away from them.
INSIDE = 1e-12
_BYTES_PER_ENTRY = 3000.0
# Those that are at least the peak of the error over the frequencies that count.
NORMS = ("hinf", "linf", "weighted", "band")


class FloorProof(NamedTuple):
    """No replacement of the `members` with `order` states in all has an error of `level` or less.

    Attributes:
        frequencies: ω, or in discrete time tan(θ/2) for the point exp(iθ).
        weights: The factor on (y, u) at each.
        basis: [A b] of φ.
        space: The columns c, with the d + 1 entries of each signal together, and y first.
    """

    level: float
    members: tuple[int, ...]
    order: int
    is_transposed: bool
    frequencies: Array
    weights: Array
    basis: Array
    space: Array

    def check_claim(self, claim: Claim, ends: Ends = EVERYWHERE) -> float:
        """The level, if this proves it for all models of the wiring and order of the claim's."""
        members, order = replaced(claim)
        if (
            claim.norm not in NORMS
            or claim.hidden
            or (members, order) != (self.members, self.order)
        ):
            raise CertificateError("The floor is not about the claim's norm, subsystems and order.")
        model = claim.original.model
        pairs = enumerate(zip(parts_of(claim.reduced.model), parts_of(model), strict=True))
        if any(index not in members and any(differences(*pair)) for index, pair in pairs):
            raise CertificateError("A subsystem that the floor takes as untouched has changed.")
        return self.check(model if claim.weights is None else claim.weights.around(model), ends)

    def check(self, model: Model, ends: Ends = EVERYWHERE) -> float:
        """The level, if this proves it for the error of `model` between these frequencies."""
        self._check_form(model, ends)
        require_memory(_BYTES_PER_ENTRY * model.order**2, "The check of a floor", "Leave it out.")
        with blas_threads(model.order):
            rest, K = (BallSystem.of(G, model.is_discrete) for G in Opened.of(model, self.members))
            rest, K = (_transposed(rest), _transposed(K)) if self.is_transposed else (rest, K)
            (p, m), size = K.D.shape, len(self.basis) + 1
            if (
                self.space.shape[0] != (m + p) * size
                or self.space.shape[1] <= p * size + self.order
            ):
                raise CertificateError(
                    f"The floor's space has the shape {self.space.shape}, which is too small to "
                    f"rule out {self.order} states."
                )
            A, b = self.basis[:, :-1], self.basis[:, -1:]
            phi = BallSystem.of(System(A, b, np.eye(size, size - 1), np.eye(size, 1, 1 - size)))
            form = Ball.zeros(*[self.space.shape[1]] * 2)
            for frequency, weight in zip(self.frequencies, self.weights, strict=True):
                form += self._term(weight, *(_response(G, frequency) for G in (rest, K, phi)))
            if not form.is_positive_definite():
                raise CertificateError(f"The inequality of the floor {self.level:.6g} fails.")
        return float(self.level)

    def _term(self, weight: float, rest: Ball, K: Ball, phi: Ball) -> Ball:
        """One frequency's. Each complex entry is the real block [x -y; y x]."""
        p, m = K.shape
        L, R, M = rest[:-m, -p:], rest[-m:, :-p], rest[-m:, -p:]
        # The real and the imaginary part of φ, as two rows.
        parts = Ball.block([[phi[::2, :1], phi[1::2, :1]]]).T
        parts, blocks = _times(weight, parts), np.split(self.space, (m + p) // 2)
        signals = Ball.block([[parts @ Ball.of(block)] for block in blocks])
        y, u = signals[:m], signals[m:]
        error = L @ _solved(Ball.of(np.eye(p)) - K @ M, u - K @ y)
        v = _times(self.level, y - M @ u)
        return error.T @ error - v.T @ _solved(R @ R.T, v)

    def _check_form(self, model: Model, ends: Ends) -> None:
        for name in ("frequencies", "weights", "basis", "space"):
            require_floats(f"floor's {name}", getattr(self, name))
        known = set(range(len(parts_of(model))))
        fits = [
            0 < self.level < np.inf and self.order >= 0,
            self.members and len(known.intersection(self.members)) == len(self.members),
            self.frequencies.ndim == 1 and self.weights.shape == self.frequencies.shape,
            self.space.ndim == self.basis.ndim == 2 and np.diff(self.basis.shape) == 1,
        ]
        if not all(fits):
            raise CertificateError("The floor's entries do not fit each other or the model.")
        low, high = ends[0] * (1 + INSIDE / 2), ends[1] * (1 - INSIDE / 2)
        if not np.all((low <= self.frequencies) & (self.frequencies <= high)):
            raise CertificateError("The floor uses frequencies outside the band.")


def replaced(claim: Claim) -> tuple[tuple[int, ...], int]:
    """The subsystems that have lost states, and their total order. A plain model is one."""
    full, small = claim.original.model, claim.reduced.model
    if isinstance(full, System):
        return (0,), small.order
    if not claim.original.has_wiring_of(claim.reduced):
        raise CertificateError("The two loops differ in their wiring.")
    pairs = enumerate(zip(claim.original.blocks, claim.reduced.blocks, strict=True))
    members = tuple(index for index, (size, order) in pairs if order < size)
    return members, sum(claim.reduced.blocks[index] for index in members)


def _response(G: BallSystem, frequency: float) -> Ball:
    """At s = iω, or z = (1 + s) / (1 - s)."""

    def complex_(real: Ball, imaginary: Ball) -> Ball:
        rows, columns = (np.arange(2 * n).reshape(2, n).T.ravel() for n in real.shape)
        return Ball.block([[real, -imaginary], [imaginary, real]])[rows][:, columns]

    if G.discrete:
        pencil, drive = (G.E - G.A, _times(frequency, G.E + G.A)), (G.B, _times(-frequency, G.B))
    else:
        pencil, drive = (-G.A, _times(frequency, G.E)), (G.B, Ball.zeros(*G.B.shape))
    C, D = (complex_(X, Ball.zeros(*X.shape)) for X in (G.C, G.D))
    return C @ _solved(complex_(*pencil), complex_(*drive)) + D


def _times(factor: float, X: Ball) -> Ball:
    row = Ball(*(part.reshape(1, -1) for part in (X.high, X.low, X.radius)))
    product = Ball.of(np.array([[factor]])) @ row
    return Ball(*(part.reshape(X.shape) for part in (product.high, product.low, product.radius)))


def _solved(matrix: Ball, right: Ball) -> Ball:
    if (solution := matrix.solve(right)) is None:
        raise CertificateError(
            "A frequency of the floor lies on a pole, or R lacks full rank there."
        )
    return solution


def _transposed(G: BallSystem) -> BallSystem:
    return BallSystem(G.E.T, G.A.T, G.C.T, G.B.T, G.D.T, G.discrete)
