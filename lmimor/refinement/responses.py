"""The frequency responses that stay the same while a loop is tuned.

Discrete models are seen through z = (1 + s) / (1 - s), so that ω always runs from 0 to ∞.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.systems.evaluation import PartialFractions
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

ALL = slice(None)


class Response:
    """A fixed model's frequency response, by its modes where those are accurate enough."""

    def __init__(self, system: System, discrete: bool, accuracy: float) -> None:
        self._form, self._discrete, self._accuracy = TriangularModel(system), discrete, accuracy
        self._by_modes: Callable[[Array], Array] = self._form.transfer
        self._miss, self._gain = np.inf, 0.0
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
            self._miss, self._gain = np.abs(fractions.at(points) - exact).max(), np.abs(exact).max()
            self._by_modes = fractions.at

    def within(self, accuracy: float) -> "Response":
        """The same for another accuracy, without a new factorization."""
        other = copy(self)
        other._accuracy = accuracy
        return other

    def __call__(self, frequencies: Array) -> Array:
        points = boundary_points(frequencies, self._discrete)
        is_modal = self._miss <= self._accuracy * self._gain
        return self._by_modes(points) if is_modal else self._form.transfer(points)


class Form(NamedTuple):
    """offset + left · N[rows, columns] · right at each frequency. None stands for I, or for 0.

    `owner` is the subsystem at whose ports it lies, if it is not a map of the whole loop.
    """

    offset: Array | None
    left: Array | None
    right: Array | None
    rows: slice = ALL
    columns: slice = ALL
    owner: int | None = None


class Target(Protocol):
    """The original loop: its poles, and its response at frequencies."""

    @property
    def poles(self) -> Array: ...

    def __call__(self, frequencies: Array) -> Array: ...


def closed(G: Array, P22: Array | None) -> Array:
    """N = G (I - P22 G)⁻¹, from the smaller of the two inverses that give it."""
    if P22 is None:
        return G
    if G.shape[1] < G.shape[2]:
        return times(_inverse(np.eye(G.shape[1]) - times(G, P22)), G)
    return times(G, _inverse(np.eye(G.shape[2]) - times(P22, G)))


def times(first: Array | None, second: Array | None) -> Array:
    """The product at each point, where None stands for the identity."""
    if first is None or second is None:
        return np.asarray(second if first is None else first)
    return first * second if first.shape[-1] == 1 else first @ second


def adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)


def _inverse(stack: Array) -> Array:
    return np.asarray(1 / stack if stack.shape[1] == 1 else np.linalg.inv(stack))
