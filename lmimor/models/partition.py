"""A model whose states fall into blocks that a reduction must keep apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, block_diagonal, largest_entry, slices
from lmimor.errors import InputError
from lmimor.models.interconnection import (
    Interconnection,
    Model,
    as_model,
    as_system,
    closed_loop_matrices,
    wiring_matrices,
)
from lmimor.systems.realization import Basis, project, standard_form
from lmimor.systems.system import System
from lmimor.validation import is_count


@dataclass(frozen=True)
class Partitioned:
    """An `Interconnection` with a block for each subsystem, or a `System` with any blocks.

    `structured` is False for a plain model, which is one block.
    """

    model: Model
    blocks: tuple[int, ...]
    structured: bool

    @classmethod
    def of(cls, model: Any, blocks: Any = None) -> "Partitioned":
        model = as_model(model)
        sizes = None if blocks is None else _block_sizes(blocks, model.order)
        if isinstance(model, System):
            return cls(model, sizes or (model.order,), sizes is not None)
        if sizes not in (None, model.orders):
            raise InputError(
                f"blocks is {sizes}, but the subsystems have {model.orders} states. "
                "Leave it out, or pass the closed_loop() to partition it differently."
            )
        return cls(model, model.orders, True)

    @property
    def order(self) -> int:
        return sum(self.blocks)

    @property
    def stated_order(self) -> int | tuple[int, ...]:
        """The order as a result states it: one for each block if the model is structured."""
        return self.blocks if self.structured else self.order

    def closed_loop(self) -> System:
        return as_system(self.model)

    def matrices(self, *, sparse: bool) -> tuple[Matrix, Matrix, Matrix]:
        """A, B and C of the closed loop in standard form, all sparse or all dense."""
        model = self.standard().model
        if isinstance(model, Interconnection):
            return closed_loop_matrices(model, sparse=sparse)[:3]
        if sparse:
            return sp.csr_array(model.A), sp.csr_array(model.B), sp.csr_array(model.C)
        return model.A, model.B, model.C

    def standard(self) -> "Partitioned":
        if isinstance(self.model, System):
            return self._with(standard_form(self.model), self.blocks)
        return self.with_subsystems([standard_form(part) for part in self.model.subsystems])

    def project(self, bases: Sequence[Basis | None]) -> "Partitioned":
        """Change or reduce the states of each block. None leaves a block as it is."""
        if isinstance(self.model, Interconnection):
            return self.with_subsystems(
                [
                    part if basis is None else project(standard_form(part), *basis)
                    for part, basis in zip(self.model.subsystems, bases, strict=True)
                ]
            )
        full = [
            basis or Basis(np.eye(size), np.eye(size))
            for basis, size in zip(bases, self.blocks, strict=True)
        ]
        left, right = (block_diagonal(side) for side in zip(*full, strict=True))
        system = project(standard_form(self.model), left, right)
        return self._with(system, tuple(basis.left.shape[1] for basis in full))

    def truncate(self, orders: Sequence[int], point: float | None = None) -> "Partitioned":
        """Keep the first states of each block, and drop the rest or residualize them at `point`."""
        if isinstance(self.model, Interconnection):
            return self.with_subsystems(
                [
                    _keep(part, np.arange(part.order) < order, point)
                    for part, order in zip(self.model.subsystems, orders, strict=True)
                ]
            )
        return self._with(_keep(self.model, self.kept(orders), point), tuple(orders))

    def kept(self, orders: Sequence[int]) -> Array:
        """A mask of the first `orders` states of the blocks."""
        masks = [np.arange(size) < order for size, order in zip(self.blocks, orders, strict=True)]
        return np.concatenate(masks)

    def split(self, vector: Array) -> tuple[Array, ...]:
        """The rows of `vector` that belong to each block."""
        return tuple(vector[span] for span in slices(self.blocks))

    def has_wiring_of(self, other: "Partitioned") -> bool:
        """Whether the two differ in nothing but their states and the matrices of their parts."""
        first, second = self.model, other.model
        if len(self.blocks) != len(other.blocks) or first.dt != second.dt:
            return False
        if isinstance(first, System) and isinstance(second, System):
            return first.D.shape == second.D.shape
        if isinstance(first, System) or isinstance(second, System):
            return False
        wiring = zip(*(wiring_matrices(loop).values() for loop in (first, second)), strict=True)
        parts = zip(first.subsystems, second.subsystems, strict=True)
        return all(one.D.shape == other.D.shape for one, other in parts) and all(
            X.shape == Y.shape and largest_entry(X - Y) == 0 for X, Y in wiring
        )

    def like(self, reduced: Model, order: int | tuple[int, ...]) -> "Partitioned":
        """A reduction of this model, with the `order` that its result states."""
        return self._with(reduced, order if isinstance(order, tuple) else (order,))

    def with_subsystems(self, parts: Sequence[System]) -> "Partitioned":
        loop = self.model
        assert isinstance(loop, Interconnection)
        if all(new is old for new, old in zip(parts, loop.subsystems, strict=True)):
            return self
        return self._with(loop.replace(subsystems=parts), tuple(part.order for part in parts))

    def _with(self, model: Model, blocks: tuple[int, ...]) -> "Partitioned":
        return Partitioned(model, blocks, self.structured)


def _keep(system: System, kept: Array, point: float | None) -> System:
    if kept.all():
        return system
    system = standard_form(system)
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    gone, order = np.flatnonzero(~kept), int(kept.sum())
    rows, columns = (np.delete(np.arange(size), gone) for size in whole.shape)
    rest = whole[np.ix_(rows, columns)]
    if point is not None:
        shifted = point * np.eye(len(gone)) - whole[np.ix_(gone, gone)]
        rest += whole[np.ix_(rows, gone)] @ np.linalg.solve(shifted, whole[np.ix_(gone, columns)])
    A, B, C, D = (
        rest[:order, :order],
        rest[:order, order:],
        rest[order:, :order],
        rest[order:, order:],
    )
    return system.replace(A=A, B=B, C=C, D=D)


def _block_sizes(blocks: Any, order: int) -> tuple[int, ...]:
    sizes = list(blocks) if np.iterable(blocks) else []
    if not sizes or not all(map(is_count, sizes)) or sum(sizes) != order:
        raise InputError(
            f"blocks is {blocks!r}. Give whole numbers of states that add up to {order}."
        )
    return tuple(map(int, sizes))
