"""The loop around the tuned subsystems, at some frequencies."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from lmimor.arrays import Array
from lmimor.measures.ports import Side
from lmimor.refinement.responses import ALL, Form, Response, Target, closed
from lmimor.refinement.samples import Sampled, Samples

# The outputs and the inputs of each tuned subsystem, among those of all.
Places = Mapping[int, tuple[slice, slice]]


class Rest(Protocol):
    """The loop around the tuned subsystems at some frequencies: it is P11 + P12 N P21."""

    frequencies: Array
    P11: Array
    P12: Array | None
    P21: Array | None

    @property
    def target(self) -> Array:
        """The original loop."""

    def original(self, index: int) -> Array:
        """The `response` of the original subsystem, in the original loop."""

    def response(self, index: int) -> Form:
        """A tuned subsystem's response at its own ports."""

    def sensitivity(self, index: int, side: Side) -> Form: ...

    def samples(self, points: Array, maps: list[Sampled]) -> Samples: ...


class DenseRest:
    """With the tuned subsystems G in feedback around P, N is G (I - P22 G)⁻¹.

    Args:
        P: From w and those subsystems' outputs, to z and their inputs.
        signals: The numbers of z and w.
        target, originals: The original loop, and the originals of the tuned subsystems.
    """

    def __init__(
        self,
        frequencies: Array,
        P: Array,
        signals: tuple[int, int],
        ports: Places,
        target: Target,
        originals: Callable[[int], Response],
    ) -> None:
        (q, r), self.frequencies, self._ports = signals, frequencies, ports
        self._target, self._originals = target, originals
        self.P11, self._feedback = P[:, :q, :r], np.ascontiguousarray(P[:, q:, r:])
        self.P22 = self._feedback if self._feedback.any() else None
        self.P12, self.P21 = (
            None if self.P22 is None and _is_identity(side) else side
            for side in (P[:, :q, r:], P[:, q:, :r])
        )

    @cached_property
    def target(self) -> Array:
        return self._target(self.frequencies)

    def original(self, index: int) -> Array:
        return self._original[:, *self._ports[index]]

    def response(self, index: int) -> Form:
        return Form(None, None, None, *self._ports[index], index)

    def sensitivity(self, index: int, side: Side) -> Form:
        (rows, columns), P22 = self._ports[index], self._feedback
        size = P22[0, columns].shape[0] if side == "inputs" else P22[0, :, rows].shape[1]
        one = np.broadcast_to(np.eye(size), (len(P22), size, size))
        if side == "inputs":
            return Form(one, P22[:, columns], None, ALL, columns, index)
        return Form(one, None, P22[:, :, rows], rows, ALL, index)

    def samples(self, points: Array, maps: list[Sampled]) -> Samples:
        return Samples(points, self.P22, maps)

    @cached_property
    def _original(self) -> Array:
        G = np.zeros(self._feedback.transpose(0, 2, 1).shape, complex)
        for index, (rows, columns) in self._ports.items():
            G[:, rows, columns] = self._originals(index)(self.frequencies)
        return closed(G, self.P22)


def _is_identity(stack: Array) -> bool:
    return stack.shape[1] == stack.shape[2] and bool((stack == np.eye(stack.shape[1])).all())
