"""An `Operand` on rank 0, whose operations the other ranks join as they are told.

Only rank 0 runs the iteration. So ranks whose rounding differs cannot disagree on a numerical rank
or on convergence and then wait for each other, and the thin factors are stored once.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any, TypeVar

import numpy as np

from lmimor.arrays import Array
from lmimor.engines.scalapack.matrix import BlockCyclic
from lmimor.engines.scalapack.ranks import meet, together

Value = TypeVar("Value")


def lead(matrix: BlockCyclic, work: Callable[["DistributedOperand"], Value]) -> Value | None:
    """Run `work` on rank 0 while the others serve it. They get None, or its error."""
    team, outcome = _Team(matrix), None
    with together(team.comm):
        if team.comm.rank:
            team.serve()
        else:
            try:
                outcome = work(DistributedOperand(team, 0))
            finally:
                team.exchange(None)
    return outcome


class _Team:
    """The matrices that all ranks know by the same numbers."""

    def __init__(self, first: BlockCyclic) -> None:
        self.comm, self.order = first.grid.comm, first.order
        self.unused: list[int] = []
        self._matrices, self._numbers = {0: first}, count(1)

    def exchange(self, command: Any) -> Any:
        meet(self.comm)
        return self.comm.bcast(command)

    def serve(self) -> None:
        while (command := self.exchange(None)) is not None:
            # Rank 0 gets the same error, and decides what follows.
            with suppress(BaseException):
                self._execute(*command)

    def ask(self, operation: str, number: int, *arguments: Any, block: Array | None = None) -> Any:
        unused = [self.unused.pop() for _ in range(len(self.unused))]
        self.exchange((unused, operation, number, arguments))
        return self._execute(unused, operation, number, arguments, block)

    def _execute(
        self,
        unused: list[int],
        operation: str,
        number: int,
        arguments: tuple[Any, ...],
        block: Array | None = None,
    ) -> Any:
        for each in unused:
            del self._matrices[each]
        matrix = self._matrices[number]
        match operation, arguments:
            case "inverted", _:
                inverse, log_determinant = matrix.inverted()
                return self._keep(inverse), log_determinant
            case "combined", (weight, other, other_weight):
                return self._keep(matrix.combined(weight, self._matrices[other], other_weight))
            case "squared", _:
                return self._keep(matrix.squared())
            case "product", (transposed,):
                return matrix.product(block, transposed)
            case _:
                return matrix.norm()

    def _keep(self, matrix: BlockCyclic) -> int:
        number = next(self._numbers)
        self._matrices[number] = matrix
        return number


class DistributedOperand:
    """Once rank 0 drops it, every rank frees its part before the next operation."""

    def __init__(self, team: _Team, number: int) -> None:
        self._team, self._number = team, number
        weakref.finalize(self, team.unused.append, number)

    @property
    def order(self) -> int:
        return self._team.order

    def inverted(self) -> tuple["DistributedOperand", float]:
        number, log_determinant = self._team.ask("inverted", self._number)
        return DistributedOperand(self._team, number), log_determinant

    def combined(
        self, weight: float, other: "DistributedOperand", other_weight: float
    ) -> "DistributedOperand":
        number = self._team.ask("combined", self._number, weight, other._number, other_weight)
        return DistributedOperand(self._team, number)

    def squared(self) -> "DistributedOperand":
        return DistributedOperand(self._team, self._team.ask("squared", self._number))

    def norm(self) -> float:
        return float(self._team.ask("norm", self._number))

    def times(self, block: Array) -> Array:
        return self._product(block, False)

    def transposed_times(self, block: Array) -> Array:
        return self._product(block, True)

    def _product(self, block: Array, transposed: bool) -> Array:
        block = np.asarray(block, dtype=float)
        return np.asarray(self._team.ask("product", self._number, transposed, block=block))
