"""The maps of a reduced loop at given frequencies, and how they change with the tuned entries.

A change of the subsystems gives dN = (I + N P22) dG (I + P22 N), and each of them has
dG = [CR, I] d[A B; C D] [RB; I] with R = (sI - A)⁻¹. So one evaluation serves every map.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.refinement.parameters import WORST_CONDITION, Parameters, blocks
from lmimor.refinement.responses import Form, adjoint, closed, times
from lmimor.systems.evaluation import PartialFractions


class Sampled(NamedTuple):
    """A map's form at the points `where` it counts, and the map's `shapes`."""

    shapes: bool
    where: Array
    form: Form


Term = tuple[Sampled, Array, Array]


@dataclass(frozen=True)
class Samples:
    """Points of the stability boundary, P22 there unless it is 0, and some maps."""

    points: Array
    P22: Array | None
    maps: list[Sampled]

    def at(self, point: Parameters, matrix: Array | None = None) -> "Evaluation":
        return Evaluation(self, point, matrix)


class Evaluation:
    """The maps of `point` with the entries of `matrix`. `chosen` counts a map's own points."""

    # Whether a guard's curvature is cheap to find for all subsystems, and not only for its owner.
    is_dense = True

    def __init__(self, samples: Samples, point: Parameters, matrix: Array | None = None) -> None:
        self._samples, self._point, self.points = samples, point, samples.points
        matrix = point.matrix if matrix is None else matrix
        self._parts = {
            index: _Part(
                samples.points, matrix[point.places[index].entries], point.parts[index].order
            )
            for index in point.members
        }

    @cached_property
    def _N(self) -> Array:
        point = self._point
        if len(point.places) == 1:
            G = next(iter(self._parts.values())).G
        else:
            G = np.zeros((len(self.points), *point.shape), complex)
            for index, place in point.places.items():
                G[:, place.outputs, place.inputs] = self._parts[point.leaders[index]].G
        return closed(G, self._samples.P22)

    def values(self, sampled: Sampled) -> Array:
        form, where = sampled.form, sampled.where
        values = self._between(form, slice(where[0], where[-1] + 1))
        return values if form.offset is None else form.offset + values

    def _between(self, form: Form, span: slice) -> Array:
        return times(times(form.left, self._N[span, form.rows, form.columns]), form.right)

    def gains(self, sampled: Sampled) -> Array:
        """The largest singular value at each point."""
        E = self.values(sampled)
        if 1 in E.shape[1:]:
            return np.asarray(np.linalg.norm(E, axis=(1, 2)))
        E = E if E.shape[1] <= E.shape[2] else E.transpose(0, 2, 1)
        return np.asarray(np.sqrt(np.linalg.eigvalsh(times(E, adjoint(E)))[:, -1]))

    def factors(self, sampled: Sampled, chosen: Array) -> tuple[Array | None, Array | None]:
        """X and Y with d(map) = X dG Y."""
        (_, left, right, rows, columns, _), points = sampled.form, sampled.where[chosen]
        (p, m), P22 = self._point.shape, self._samples.P22
        X, Y = (None if M is None else M[chosen] for M in (left, right))
        if P22 is None and rows == columns == slice(None):
            return X, Y
        outer, inner = np.eye(p)[rows][None], np.eye(m)[:, columns][None]
        if P22 is None:
            outer, inner = (np.repeat(M, len(points), axis=0) for M in (outer, inner))
        else:
            N, P22 = self._N[points], P22[points]
            outer, inner = outer + times(N[:, rows], P22), inner + times(P22, N[:, :, columns])
        return times(X, outer), times(inner, Y)

    def gradient(self, terms: list[Term]) -> Array:
        """That in the matrix of a function which changes by Re Σ ⟨slope, d(map)⟩.

        Each term has a map, some `chosen` points, and the slopes there.
        """
        points = np.unique(np.concatenate([each.where[chosen] for each, chosen, _ in terms]))
        by_response = self._slopes(terms, points)
        gradient, places = np.zeros(self._point.matrix.shape), self._point.places
        for leader, members in self._point.members.items():
            slopes = np.sum([by_response[index] for index in members], axis=0)
            left, right = self._parts[leader].sides(points)
            moved = times(np.conj(slopes), right.transpose(0, 2, 1))
            own = left.reshape(-1, left.shape[2]).T @ moved.reshape(-1, moved.shape[2])
            gradient[places[leader].entries] = own.real
        return gradient

    def _slopes(self, terms: list[Term], points: Array) -> dict[int, Array]:
        """The same in each subsystem's G at these points."""
        total = np.zeros((len(points), *self._point.shape), complex)
        for sampled, chosen, slopes in terms:
            X, Y = (None if M is None else adjoint(M) for M in self.factors(sampled, chosen))
            total[np.searchsorted(points, sampled.where[chosen])] += times(times(X, slopes), Y)
        return {i: total[:, each.outputs, each.inputs] for i, each in self._point.places.items()}

    def sides(self, sampled: Sampled, chosen: Array | None = None) -> tuple[Array, Array]:
        """L and R with d(map) = L d[A B; C D] R."""
        chosen = np.arange(len(sampled.where)) if chosen is None else chosen
        return self.between(*self.factors(sampled, chosen), sampled.where[chosen])

    def between(self, X: Array | None, Y: Array | None, points: Array) -> tuple[Array, Array]:
        """L and R with X dG Y = L d[A B; C D] R."""
        point, own = self._point, {i: part.sides(points) for i, part in self._parts.items()}
        if len(point.places) == 1:
            ((left, right),) = own.values()
            return times(X, left), times(right, Y)
        X, Y = (
            np.eye(n)[None] if M is None else M for M, n in zip((X, Y), point.shape, strict=True)
        )
        rows, columns = point.matrix.shape
        left = np.zeros((len(points), X.shape[1], rows), complex)
        right = np.zeros((len(points), columns, Y.shape[2]), complex)
        for index, place in point.places.items():
            seen, driven = own[point.leaders[index]]
            left[:, :, place.rows] = times(X[:, :, place.outputs], seen)
            right[:, place.columns] = times(driven, Y[:, place.inputs])
        return left, right

    def own_sides(self, sampled: Sampled, chosen: Array) -> tuple[Array, Array]:
        """As `sides`, for the entries of the map's owner alone."""
        index = sampled.form.owner
        assert index is not None
        seen, driven = self._parts[self._point.leaders[index]].sides(sampled.where[chosen])
        X, Y = self._own_factors(sampled, chosen, index)
        return times(X, seen), times(driven, Y)

    def _own_factors(self, sampled: Sampled, chosen: Array, index: int) -> tuple[Array, Array]:
        place, (X, Y) = self._point.places[index], self.factors(sampled, chosen)
        assert X is not None and Y is not None
        return X[:, :, place.outputs], Y[:, place.inputs]


class _Part:
    """One subsystem's `G` at the points, from its matrix [A B; C D] with n states."""

    def __init__(self, points: Array, matrix: Array, n: int) -> None:
        A, self._B, self._C, D = blocks(matrix, n)
        self._inverse = None
        if (modes := _modes(A)) is not None:
            poles, self._V, self._W = modes
            self._factors = 1 / (points[:, None] - poles)
            self._driven, self._seen = self._W @ self._B, self._C @ self._V
            self.G = PartialFractions.of(poles, self._driven, self._seen, D).summed(self._factors)
        else:
            self._inverse = np.linalg.inv(points[:, None, None] * np.eye(n) - A)
            self.G = self._C @ self._inverse @ self._B + D

    def sides(self, points: Array) -> tuple[Array, Array]:
        """[CR, I] and [RB; I] at the points of these numbers."""
        count, (p, n), m = len(points), self._C.shape, self._B.shape[1]
        left, right = np.empty((count, p, n + p), complex), np.empty((count, n + m, m), complex)
        left[:, :, n:], right[:, n:] = np.eye(p), np.eye(m)
        if self._inverse is None:
            factors = self._factors[points][:, None, :]
            left[:, :, :n] = _rows_times(factors * self._seen, self._W)
            right[:, :n] = _rows_times(factors * self._driven.T, self._V.T).transpose(0, 2, 1)
        else:
            inverse = self._inverse[points]
            left[:, :, :n], right[:, :n] = self._C @ inverse, inverse @ self._B
        return left, right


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
