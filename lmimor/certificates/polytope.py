"""One bound for every mixture of a family's members, checked with every rounding error bounded.

The corners are taken to the states x = V z exactly. There Sandberg's inequalities are affine in
(A, P) and concave in B, so what holds at the corners with one R and one S holds for each constant
mixture. The generalized ones have nothing but R and S, and so hold for mixtures that vary in time.
Either way, the exact truncation of a mixture is stable and within 2 Σ σ of it.

The stored reduced corners differ from those truncations by at most a, b and c in A, B and C. The
same inequality with B = I and a solution below p·I bounds the gain from a disturbance of their
states to those states by ρ = 2p + 1, or 2p in continuous time. With ρ' = ρ / (1 - ρa), the two
mixtures are then within ρ' (c (‖B‖ + b) + ‖C‖ b + ‖C‖ ρ a ‖B‖) of each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmimor.arrays import Array, transposed
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import model_enclosures, require_plain
from lmimor.certificates.gramian_check import Gramians, require_decoupled
from lmimor.certificates.inequality import require_floats
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.models.ball_system import BallSystem
from lmimor.systems.system import System

MEMBERS, CONSTANT, VARYING = "members", "constant mixtures", "varying mixtures"
# Far more than the last few sums and products of positive floats can lose.
_UPWARD = 1 + 1e-10


@dataclass(frozen=True, eq=False)
class PolytopeProof:
    """The evidence of the module's argument.

    Attributes:
        basis: V.
        gramians: In the states z. In the extended inequalities P and Q are stacks.
        resolvent: P and R of the inequality with B = I, for the reduced corners.
    """

    basis: Array
    gramians: Gramians
    resolvent: tuple[Array, Array]
    bound: float = np.inf

    @property
    def covers(self) -> str:
        is_extended = any(X.ndim > 2 for X in (*self.gramians, *self.resolvent))
        return CONSTANT if is_extended else VARYING

    def check(self, claims: Sequence[Claim]) -> float:
        """`bound`, if it is true of every mixture of the claims' models."""
        if not sum(self.parts(claims)) * _UPWARD <= self.bound < np.inf:
            raise CertificateError(f"The polytope's proof does not give the bound {self.bound:g}.")
        return self.bound

    def tightest(self, claims: Sequence[Claim]) -> tuple[float, float]:
        """The bound that `check` accepts, and its part for rounding."""
        truncation, rounding = self.parts(claims)
        return (truncation + rounding) * _UPWARD**2, rounding

    def parts(self, claims: Sequence[Claim]) -> tuple[float, float]:
        """2 Σ σ, and the distance of the exact truncations from the stored ones."""
        corners, reduced = zip(*map(_enclosed, claims), strict=True)
        kept = _kept(claims, corners)
        for X in (self.basis, *self.gramians, *self.resolvent):
            require_floats("polytope", X)
        if self.basis.shape != (len(kept),) * 2:
            raise CertificateError("The polytope's basis does not fit the members.")
        exact = [_in_states(G, Ball.of(self.basis)) for G in corners]
        P, R, Q, S = self.gramians
        discrete = corners[0].discrete
        _require_inequalities([(A, B) for A, B, _ in exact], P, R, discrete)
        _require_inequalities([(A.T, C.T) for A, _, C in exact], Q, S, discrete)
        require_decoupled(self.gramians, ~kept)
        pairs = np.unique(np.column_stack([R.diagonal(), S.diagonal()])[~kept], axis=0)
        truncation = 2 * float(np.sqrt(pairs).prod(axis=1).sum())
        if not kept.any():
            return truncation, 0.0
        identity = Ball.of(np.eye(reduced[0].order))
        _require_inequalities([(G.A, identity) for G in reduced], *self.resolvent, discrete)
        rho = 2 * max(map(_norm, map(Ball.of, self.resolvent[0].reshape(-1, *identity.shape))))
        rho += discrete
        gaps = [
            (_norm(A[kept][:, kept] - G.A), _norm(B[kept] - G.B), _norm(C[:, kept] - G.C))
            for (A, B, C), G in zip(exact, reduced, strict=True)
        ]
        a, b, c = np.max(gaps, axis=0)
        driven, seen = np.max([(_norm(G.B), _norm(G.C)) for G in reduced], axis=0)
        if not rho * a < 0.5:
            raise CertificateError("The reduced members are not the polytope's truncations.")
        distance = c * (driven + b) + seen * b + seen * rho * a * driven
        return truncation, float(rho / (1 - rho * a) * distance)


def _enclosed(claim: Claim) -> list[BallSystem]:
    require_plain(claim)
    models = claim.original.model, claim.reduced.model
    if claim.norm != "hinf" or not all(isinstance(model, System) for model in models):
        raise CertificateError("A polytope's bound is on the H∞ error of plain models.")
    original, reduced = model_enclosures(claim)
    if not (reduced.E.equals(np.eye(reduced.order)) and original.D.equals(reduced.D.high)):
        raise CertificateError("A reduced member has an E or another D, so it is no truncation.")
    if (original.order, reduced.order) != (models[0].order, models[1].order):
        raise CertificateError("A member's E is singular, so its mixtures are not covered.")
    return [original, reduced]


def _kept(claims: Sequence[Claim], corners: Sequence[BallSystem]) -> Array:
    """The mask of the kept states, if the members have all that a mixture needs in common."""
    kinds = {
        (each.original.blocks, each.reduced.blocks, each.original.model.dt, G.D.shape)
        for each, G in zip(claims, corners, strict=True)
    }
    if len(kinds) > 1:
        raise CertificateError("The members differ in their states, signals or sample times.")
    if not all(G.E.equals(corners[0].E.high) for G in corners):
        raise CertificateError("The members differ in E, in which the inequalities are not affine.")
    kept = claims[0].original.kept(claims[0].reduced.blocks)
    if kept.sum() != claims[0].reduced.order:
        raise CertificateError("A reduced member has more states than its original.")
    return kept


def _in_states(G: BallSystem, V: Ball) -> tuple[Ball, Ball, Ball]:
    solved = (G.E @ V).solve(Ball.block([[G.A @ V, G.B]]))
    if solved is None:
        raise CertificateError("The polytope's basis cannot be shown to be invertible.")
    return solved[:, : G.order], solved[:, G.order :], G.C @ V


def _require_inequalities(
    corners: Sequence[tuple[Ball, Ball]], P: Array, R: Array, discrete: bool
) -> None:
    """The extended inequality at each corner (A, B) if P is a stack, and else the generalized."""
    shape, is_extended = corners[0][0].shape, P.ndim > 2
    fits = P.shape == (len(corners), *shape) and discrete if is_extended else np.array_equal(P, R)
    if not (fits and R.shape == shape and np.array_equal(P, transposed(P))):
        raise CertificateError("The polytope's Gramians do not fit its members.")
    X = Ball.of(R)
    for index, (A, B) in enumerate(corners):
        own, image, source = Ball.of(P[index]) if is_extended else X, A @ X, B @ B.T
        if is_extended:
            M = Ball.block([[own - source, image], [image.T, X + X.T - own]])
        else:
            M = (X - image @ A.T if discrete else -(image + image.T)) - source
        if not (own.is_positive_definite() and M.is_positive_definite()):
            raise CertificateError(f"A Gramian inequality does not hold at member {index}.")


def _norm(matrix: Ball) -> float:
    """At least the largest singular value of each member."""
    sums = (matrix.magnitude().sum(axis=axis).max(initial=0.0) for axis in (0, 1))
    return float(max(sums)) * _UPWARD
