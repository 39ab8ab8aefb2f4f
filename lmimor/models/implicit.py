"""A model whose A is too large to hold, and is read a block at a time."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, dense, is_sparse
from lmimor.errors import InputError
from lmimor.systems.system import System, time_domain
from lmimor.validation import real_matrix

# entries(rows, columns), for two arrays of indices, is the dense block where they cross.
Entries: TypeAlias = Callable[[Array, Array], Array]


class BlockSource:
    """A square matrix from a callback, a memory-mapped array, or any array, which is not copied.

    Attributes:
        sparse: The matrix itself if it is sparse, else None.
    """

    def __init__(self, name: str, given: Any, order: int) -> None:
        self.name, self.order = name, order
        self.sparse = real_matrix(name, given) if is_sparse(given) else None
        self._given = given if self.sparse is None else self.sparse
        if not callable(given) and getattr(given, "shape", None) != (order, order):
            raise InputError(
                f"{name} must be an array of shape {(order, order)}, one row for each row of B, or "
                "a function of two index arrays that returns the block where they cross."
            )

    def __call__(self, rows: Array, columns: Array) -> Array:
        if callable(self._given):
            block = self._given(rows, columns)
        elif self.sparse is not None:
            block = self.sparse[rows][:, columns]
        else:
            block = self._given[np.ix_(rows, columns)]
        block = dense(real_matrix(self.name, block))
        if block.shape != (len(rows), len(columns)):
            raise InputError(
                f"The function for {self.name} returned shape {block.shape} for {len(rows)} rows "
                f"and {len(columns)} columns. It must return the block where they cross."
            )
        return block


class ImplicitModel:
    """A model for `reduce(..., engine=...)` whose A and E are never held whole.

    Args:
        A, E: Each a function `entries(rows, columns)` of two index arrays that returns the dense
            block where they cross, a memory-mapped or ordinary array, or a sparse matrix.
        B, C, D, dt, input_names, output_names: As for `System`.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float = 0,
        *,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        B = real_matrix("B", B)
        self.order: int = B.shape[0] if B.ndim else 1
        # Everything but A and E, checked as for any model.
        self._ports = System(
            sp.csr_array((self.order, self.order)),
            *(B, C, D, None, dt),
            input_names=input_names,
            output_names=output_names,
        )
        self.B, self.C, self.D, self.dt = (
            self._ports.B,
            self._ports.C,
            self._ports.D,
            self._ports.dt,
        )
        self.A = BlockSource("A", A, self.order)
        self.E = None if E is None else BlockSource("E", E, self.order)

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return (
            f"ImplicitModel({self.order} states, {inputs} inputs, {outputs} outputs, "
            f"{time_domain(self.dt)})"
        )


def as_implicit(model: System | ImplicitModel) -> ImplicitModel:
    if isinstance(model, ImplicitModel):
        return model
    names = {"input_names": model.input_names, "output_names": model.output_names}
    return ImplicitModel(model.A, model.B, model.C, model.D, model.E, model.dt, **names)


def with_ports_of(model: ImplicitModel, A: Array, B: Array, C: Array) -> System:
    """An ordinary model with these matrices, and the D, sample time and names of `model`."""
    return model._ports.replace(A=A, B=B, C=C)
