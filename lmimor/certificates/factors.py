"""Relative and coprime-factor errors as ordinary gains, with every rounding error bounded.

Both rest on a state feedback u = -Kx + Wv. Whatever K and an invertible W are, it makes u = M v
and y = G M v exactly. A good choice makes some outputs F of that loop nearly *inner*:

    (1 - δ) I ≤ F*F ≤ (1 + δ) I    at every frequency.

To check this, take states in which the loop has the matrices N, A, B, C and D, as in `inequality`.
With any symmetric X, these two quadratic forms in [ξ; v] must satisfy δ room ± excess > 0:

    excess = |F v|² - |v|² + the change of (Nξ)' X (Nξ),      room = |v|² - the change of |Nξ|².

A steady oscillation changes neither energy, which gives the claim. And room > 0 makes |Nξ|² a
Lyapunov function, so the loop is stable.

Relative error. Let F = [G; βI] M and ‖(G - Gr) M‖∞ < γ. Then at every frequency and for every u,
|(G - Gr) u| ≤ γ / √(1 - δ) · |[G; βI] u|.

Coprime factors. Let F = [βG; I] M, with n states. Then F = F₀Θ for exactly normalized factors F₀
and a square Θ of at most n states, which is stable and has a stable inverse. Θ* lies within
ε = δ / √(1 - δ) of Θ⁻¹, so by Nehari's theorem no Hankel singular value of Θ exceeds ε. Hence Θ
lies within 2nε of a constant, and within (2n + 1) ε of an orthogonal one, U. F₀U is normalized
too, and ‖F - F₀U‖∞ ≤ (2n + 1) ε.
"""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import model_enclosures
from lmimor.certificates.inequality import energy_change, require_floats
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.models.ball_system import BallSystem


class Loop(NamedTuple):
    """Steps of a change of states (T, V) and a feedback (K, W), stacked along the first axis.

    X and δ show that the loop is then nearly inner. Without them nothing is said about that.
    """

    T: Array
    V: Array
    K: Array
    W: Array
    X: Array | None = None
    delta: float | None = None


class Factors(NamedTuple):
    """The loops around the two models, and the γ that bounds the gain of the error between them.

    A relative error needs no loop around the reduced model.
    """

    original: Loop
    reduced: Loop | None
    gain: float


class Graph(NamedTuple):
    """A model whose outputs are F, which is to be inner, in the first `rows` rows."""

    system: BallSystem
    rows: int

    def stepped(self, T: Array, V: Array, K: Array, W: Array) -> "Graph":
        return self._replace(system=self.system.transformed(T, V)).fed_back(K, W)

    def fed_back(self, K: Array, W: Array) -> "Graph":
        G, law, n = self.system, Ball.of(np.hstack([-K, W])), self.system.order
        added = Ball.block([[G.B], [G.D]]) @ law
        A, C = G.A + added[:n, :n], G.C + added[n:, :n]
        return self._replace(system=replace(G, A=A, B=added[:n, n:], C=C, D=added[n:, n:]))

    @property
    def inner(self) -> BallSystem:
        return replace(self.system, C=self.system.C[: self.rows], D=self.system.D[: self.rows])

    def excess(self, X: Array) -> Ball:
        F = self.inner
        output = Ball.block([[F.C, F.D]])
        return output.T @ output - self._input_energy() + energy_change(F, lambda R: Ball.of(X) @ R)

    def room(self) -> Ball:
        return self._input_energy() - energy_change(self.system, lambda R: R)

    def _input_energy(self) -> Ball:
        return Ball.of(np.diag(np.repeat([0.0, 1.0], self.system.B.shape)))


def graphs(claim: Claim) -> tuple[Graph, Graph]:
    """For coprime factors, [βG; I] and [βGr; I]. For a relative error, [G; βI; I] and Gr."""
    relative = claim.norm == "relative"
    beta = claim.beta if claim.beta is not None else 0.0 if relative else 1.0
    if not (isinstance(beta, float | int) and 0 <= beta < np.inf and (beta or relative)):
        raise CertificateError(f"β is {beta!r}. It must be a positive finite number.")
    G, Gr = model_enclosures(claim)
    outputs, inputs = G.D.shape
    if not relative:
        first, second = (_with_inputs(_times(beta, model), [1.0]) for model in (G, Gr))
        return Graph(first, outputs + inputs), Graph(second, outputs + inputs)
    if beta or outputs <= inputs:  # the pseudoinverse multiplies from the left
        G, Gr = (BallSystem(S.E.T, S.A.T, S.C.T, S.B.T, S.D.T, S.discrete) for S in (G, Gr))
    return Graph(_with_inputs(G, [beta, 1.0]), outputs + inputs), Graph(Gr, 0)


def error_between(norm: str, original: Graph, reduced: Graph) -> BallSystem:
    """F - Fr, or (G - Gr) M, once the loops are closed."""
    if norm == "coprime":
        return original.system - reduced.system
    Gr = reduced.system
    outputs, inputs = Gr.D.shape
    B = Ball.block([[Ball.zeros(Gr.order, original.rows), Gr.B]])
    D = Ball.block([[Ball.of(np.eye(outputs, outputs + inputs)), -Gr.D]])
    return original.system.then(replace(Gr, B=B, C=-Gr.C, D=D))


def allowance(norm: str, *loops: Loop | None) -> tuple[Fraction, Fraction]:
    """The a and b for which a gain γ proves the bound aγ + b, since 1 - δ ≤ √(1 - δ)."""
    shown = [(len(x.X), Fraction(x.delta)) for x in loops if x and x.X is not None and x.delta]
    if norm == "relative":
        return 1 / (1 - shown[0][1]), Fraction(0)
    return Fraction(1), sum(((2 * n + 1) * d / (1 - d) for n, d in shown), Fraction(0))


def checked_error(claim: Claim, factors: Factors, bound: float) -> BallSystem:
    """A model whose H∞ norm, if it is below `factors.gain`, proves the claim's `bound`."""
    if (factors.reduced is None) != (claim.norm == "relative"):
        raise CertificateError(f"The certificate lacks the loops of the norm {claim.norm!r}.")
    if factors.original.X is None:
        raise CertificateError("The certificate does not show that the original is normalized.")
    original, reduced = graphs(claim)
    original = closed(original, factors.original)
    if factors.reduced is not None:
        reduced = closed(reduced, factors.reduced)
    scale, offset = allowance(claim.norm, factors.original, factors.reduced)
    finite = np.isfinite(factors.gain) and np.isfinite(bound)
    if not (finite and scale * Fraction(factors.gain) + offset <= Fraction(bound)):
        raise CertificateError(f"The certificate's gain does not give the bound {bound:.6g}.")
    return error_between(claim.norm, original, reduced)


def closed(graph: Graph, loop: Loop) -> Graph:
    """The graph in its loop. What the loop says about being inner is checked."""
    (n, m), steps = graph.system.B.shape, np.shape(loop.T)[:1]
    shapes = {"T": (*steps, n, n), "V": (*steps, n, n), "K": (*steps, m, n), "W": (*steps, m, m)}
    for name, shape in (shapes if loop.X is None else shapes | {"X": (n, n)}).items():
        require_floats(name, getattr(loop, name))
        if getattr(loop, name).shape != shape:
            raise CertificateError(f"The certificate's {name} does not have the shape {shape}.")
    if loop.X is not None and not np.array_equal(loop.X, loop.X.T):
        raise CertificateError("The certificate's X is not symmetric.")
    for T, V, K, W in zip(*loop[:4], strict=True):
        if Ball.of(W).solve(Ball.zeros(m, 0)) is None:
            raise CertificateError("The certificate's W is singular.")
        graph = graph.stepped(T, V, K, W)
    if loop.X is not None and not is_nearly_inner(graph.excess(loop.X), graph.room(), loop.delta):
        raise CertificateError("The certificate's factors are not as normalized as it says.")
    return graph


def is_nearly_inner(excess: Ball, room: Ball, delta: float | None) -> bool:
    """δ must be a power of two below 1, which multiplies exactly."""
    if not (isinstance(delta, float) and 0 < delta < 1 and np.frexp(delta)[0] == 0.5):
        return False
    room = room.scaled(int(np.frexp(delta)[1]) - 1)
    return (room - excess).is_positive_definite() and (room + excess).is_positive_definite()


def _times(gain: float, G: BallSystem) -> BallSystem:
    factor = Ball.of(gain * np.eye(G.D.shape[0]))
    return G if gain == 1 else replace(G, C=factor @ G.C, D=factor @ G.D)


def _with_inputs(G: BallSystem, gains: list[float]) -> BallSystem:
    """G with further outputs: its inputs times each of `gains`."""
    direct = Ball.of(np.kron(np.array(gains, float)[:, None], np.eye(G.D.shape[1])))
    C = Ball.block([[G.C], [Ball.zeros(direct.shape[0], G.order)]])
    return replace(G, C=C, D=Ball.block([[G.D], [direct]]))
