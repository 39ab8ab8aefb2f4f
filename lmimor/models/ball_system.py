"""A stored model in ball arithmetic: closing its loops and changing its states lose nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmimor.arrays import Array, Matrix, block_diagonal, dense
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.models.exact_elimination import eliminated
from lmimor.models.interconnection import Interconnection, Model
from lmimor.systems.realization import factor_regular


@dataclass(frozen=True)
class BallSystem:
    """All models E x' = A x + B u, y = C x + D u whose matrices lie in these balls."""

    E: Ball
    A: Ball
    B: Ball
    C: Ball
    D: Ball
    discrete: bool

    @classmethod
    def of(cls, model: Model, discrete: bool | None = None) -> "BallSystem":
        """The model or its closed loop, without its algebraic equations.

        `discrete` is for a static gain, which has no time domain of its own.
        """
        discrete = model.is_discrete if discrete is None else discrete
        if isinstance(model, Interconnection):
            return _closed(model, _stacked([cls.of(part, discrete) for part in model.subsystems]))
        E = _exact(np.eye(model.order) if model.E is None else model.E)
        A, B, C, D = map(_exact, (model.A, model.B, model.C, model.D))
        system = cls(E, A, B, C, D, discrete)
        if model.E is None:
            return system
        return _semi_explicit(system) or cls(*eliminated(model), discrete)

    @property
    def order(self) -> int:
        return self.A.shape[0]

    @property
    def signals(self) -> int:
        """The number of inputs and outputs together."""
        return sum(self.D.shape)

    def __sub__(self, other: "BallSystem") -> "BallSystem":
        return replace(
            _stacked([self, other]),
            B=Ball.block([[self.B], [other.B]]),
            C=Ball.block([[self.C, -other.C]]),
            D=self.D - other.D,
        )

    def then(self, other: "BallSystem") -> "BallSystem":
        """The series connection in which this model drives `other`."""
        return BallSystem(
            _diagonal([self.E, other.E]),
            Ball.block(
                [[self.A, Ball.zeros(self.order, other.order)], [other.B @ self.C, other.A]]
            ),
            Ball.block([[self.B], [other.B @ self.D]]),
            Ball.block([[other.D @ self.C, other.C]]),
            other.D @ self.D,
            self.discrete,
        )

    def shifted(self, alpha: float) -> "BallSystem":
        """G(s + α), or G(αz) in discrete time."""
        multiple = Ball.of(alpha * np.eye(self.order)) @ self.E
        return replace(self, E=multiple) if self.discrete else replace(self, A=self.A - multiple)

    def scaled(self, rows: Array, columns: Array) -> "BallSystem":
        """The equations times 2^rows, in the states x / 2^columns."""
        both = rows[:, None] + columns
        E, A = self.E.scaled(both), self.A.scaled(both)
        return replace(self, E=E, A=A, B=self.B.scaled(rows[:, None]), C=self.C.scaled(columns))

    def transformed(self, T: Array, V: Array) -> "BallSystem":
        """T E V, T A V, T B and C V."""
        # The units of the states move out of T and V, or they would cost the products digits.
        rows = np.frexp(np.abs(T).max(axis=0, initial=0.0))[1]
        columns = np.frexp(np.abs(V).max(axis=1, initial=0.0))[1]
        even, n = self.scaled(rows, columns), self.order
        left, right = Ball.of(T).scaled(-rows), Ball.of(V).scaled(-columns[:, None])
        identity = self.E.equals(np.eye(n))
        EV = Ball.of(V).scaled(rows[:, None]) if identity else even.E @ right
        AC = Ball.block([[even.A], [even.C]]) @ right
        AB = left @ Ball.block([[AC[:n], even.B]])
        return replace(self, E=left @ EV, A=AB[:, :n], B=AB[:, n:], C=AC[n:])


def _exact(matrix: Matrix) -> Ball:
    return Ball.of(dense(matrix))


def _diagonal(blocks: Sequence[Ball]) -> Ball:
    parts = zip(*((ball.high, ball.low, ball.radius) for ball in blocks), strict=True)
    return Ball(*map(block_diagonal, parts))


def _stacked(parts: Sequence[BallSystem]) -> BallSystem:
    """The models side by side, each with its own inputs and outputs."""
    E, A, B, C, D = (_diagonal([getattr(part, name) for part in parts]) for name in "EABCD")
    return BallSystem(E, A, B, C, D, parts[0].discrete)


def _closed(loop: Interconnection, parts: BallSystem) -> BallSystem:
    """With u = K y + H w, the outputs solve (I - D K) y = C x + D H w."""
    K, H, F = map(_exact, (loop.coupling, loop.inputs, loop.outputs))
    opened = Ball.block([[parts.C, parts.D @ H]])
    if any(part.D.any() or part.E is not None for part in loop.subsystems):
        y = (Ball.of(np.eye(K.shape[1])) - parts.D @ K).solve(opened)
    else:
        y = opened
    if y is None:
        raise CertificateError(
            "An algebraic loop is ill-posed, or too nearly so to prove otherwise: I - D K is "
            "singular. Change the coupling or the feedthrough D on that loop."
        )
    n = parts.order
    drive, z = parts.B @ (K @ y + Ball.block([[Ball.zeros(K.shape[0], n), H]])), F @ y
    D = z[:, n:] if loop.direct is None else z[:, n:] + _exact(loop.direct)
    return replace(parts, A=parts.A + drive[:, :n], B=drive[:, n:], C=z[:, :n], D=D)


def _semi_explicit(system: BallSystem) -> BallSystem | None:
    """Solve the equations of the zero rows of E for the states of its zero columns.

    None unless that is seen to leave an invertible E.
    """
    rows, columns = system.E.high.any(axis=1), system.E.high.any(axis=0)
    E, A, B, C = system.E[rows][:, columns], system.A, system.B, system.C
    if rows.sum() != columns.sum() or not _is_invertible(E):
        return None
    if rows.all():
        return system
    solved = A[~rows][:, ~columns].solve(Ball.block([[A[~rows][:, columns], B[~rows]]]))
    if solved is None:
        return None
    kept = Ball.block([[A[rows][:, columns], B[rows]], [C[:, columns], system.D]])
    kept -= Ball.block([[A[rows][:, ~columns]], [C[:, ~columns]]]) @ solved
    n = E.shape[0]
    return BallSystem(E, kept[:n, :n], kept[:n, n:], kept[n:, :n], kept[n:, n:], system.discrete)


def _is_invertible(E: Ball) -> bool:
    """Only to choose the way of elimination: no proof rests on this."""
    if not E.high.size or factor_regular(E.high) is not None:
        return True
    return E.solve(Ball.zeros(E.shape[0], 0)) is not None
