"""The error of a reduced loop at given frequencies, and how it changes with the tuned entries.

With the tuned subsystems G in feedback around the rest P, the loop is T = P11 + X G P21, where
X = P12 (I - G P22)⁻¹. A change is dT = X dG Y with Y = (I - P22 G)⁻¹ P21, and
dG = [CR, I] d[A B; C D] [RB; I] with R = (sI - A)⁻¹.

Discrete models are seen through z = (1 + s) / (1 - s), so that ω always runs from 0 to ∞.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.refinement.parameters import WORST_CONDITION, blocks
from lmimor.systems.evaluation import PartialFractions
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel


class Response:
    """A fixed model's frequency response, by its modes where those are accurate enough."""

    def __init__(self, system: System, discrete: bool, accuracy: float) -> None:
        self._form, self._discrete = TriangularModel(system), discrete
        self._evaluate: Callable[[Array], Array] = self._form.transfer
        with np.errstate(all="ignore"):
            self.poles = continuous_poles(self._form.poles, discrete)
        G, sizes = self._form.system, np.abs(self.poles)
        if not (G.order and G.D.size and 0 < sizes.max() < np.inf):
            return
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            modes, V = np.linalg.eig(G.A)
            fractions = PartialFractions.of(modes, np.linalg.solve(V, G.B), G.C @ V, G.D)
            low = sizes[sizes > 1e-14 * sizes.max()].min()
            points = boundary_points(np.geomspace(low / 9, 3 * sizes.max(), 12), discrete)
            exact = self._form.transfer(points)
            if np.abs(fractions.at(points) - exact).max() <= accuracy * np.abs(exact).max():
                self._evaluate = fractions.at

    def __call__(self, frequencies: Array) -> Array:
        return self._evaluate(boundary_points(frequencies, self._discrete))


class Samples(NamedTuple):
    """At each point: P11 less the original loop, and the rest of P. None stands for I or 0."""

    points: Array
    offset: Array
    P12: Array | None
    P21: Array | None
    P22: Array | None


class Evaluation:
    """The `errors` of the tuned matrix [A B; C D] with `order` states."""

    def __init__(self, samples: Samples, matrix: Array, order: int) -> None:
        self._samples, self._matrix, self._order = samples, matrix, order
        A, B, C, D = blocks(matrix, order)
        points, offset, P12, P21, P22 = samples
        self._inverse = None
        if (modes := _modes(A)) is not None:
            poles, self._V, self._W = modes
            self._factors = 1 / (points[:, None] - poles)
            G = PartialFractions.of(poles, self._W @ B, C @ self._V, D).summed(self._factors)
        else:
            self._inverse = np.linalg.inv(points[:, None, None] * np.eye(order) - A)
            G = C @ self._inverse @ B + D
        self._G, self._X = G, P12
        if P22 is not None:
            loop = np.eye(len(D)) - times(G, P22)
            self._closing = 1 / loop if len(D) == 1 else np.linalg.inv(loop)
            self._X = times(P12, self._closing)
        self.errors = offset + times(times(self._X, G), P21)

    @cached_property
    def gains(self) -> Array:
        """The largest singular value of each error."""
        E = self.errors
        if 1 in E.shape[1:]:
            return np.asarray(np.linalg.norm(E, axis=(1, 2)))
        E = E if E.shape[1] <= E.shape[2] else E.transpose(0, 2, 1)
        return np.asarray(np.sqrt(np.linalg.eigvalsh(times(E, adjoint(E)))[:, -1]))

    def sides(self, chosen: Array) -> tuple[Array, Array]:
        """L and R at the `chosen` points, with dT = L d[A B; C D] R."""
        n, (_, _, _, P21, P22) = self._order, self._samples
        B, C = self._matrix[:n, n:], self._matrix[n:, :n]
        count, (p, m) = len(chosen), self._G.shape[1:]
        left, right = np.empty((count, p, n + p), complex), np.empty((count, n + m, m), complex)
        left[:, :, n:], right[:, n:] = np.eye(p), np.eye(m)
        if self._inverse is None:
            factors = self._factors[chosen][:, None, :]
            left[:, :, :n] = _rows_times(factors * (C @ self._V), self._W)
            right[:, :n] = _rows_times(factors * (self._W @ B).T, self._V.T).transpose(0, 2, 1)
        else:
            left[:, :, :n], right[:, :n] = C @ self._inverse[chosen], self._inverse[chosen] @ B
        X, Y = (None if M is None else M[chosen] for M in (self._X, P21))
        if P22 is not None:
            through = times(times(P22[chosen], self._closing[chosen]), self._G[chosen])
            Y = times(through + np.eye(m), Y)
        return times(X, left), times(right, Y)


def times(first: Array | None, second: Array | None) -> Array:
    """The product at each point, where None stands for the identity."""
    if first is None or second is None:
        return np.asarray(second if first is None else first)
    return first * second if first.shape[-1] == 1 else first @ second


def adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)


def _rows_times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one large product, which is far quicker than many small ones."""
    rows = stack.shape[0] * stack.shape[1]
    return (stack.reshape(rows, len(matrix)) @ matrix).reshape(stack.shape)


def _modes(A: Array) -> tuple[Array, Array, Array] | None:
    """The poles, their eigenvectors and the inverse of those, unless A is nearly defective."""
    with suppress(np.linalg.LinAlgError):
        poles, V = np.linalg.eig(A)
        W = np.linalg.inv(V)
        if np.abs(W).max(initial=0.0) < WORST_CONDITION:
            return poles, V, W
    return None
