"""Balanced truncation of each subsystem, by its own blocks of the closed loop's Gramians."""

from typing import Any, Unpack

from lmimor.arrays import Array
from lmimor.measures.norms import is_stable
from lmimor.methods.method import Method, StructureOptions
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Order, Orders
from lmimor.reduction.result import Reduction
from lmimor.reduction.source import Source
from lmimor.systems.realization import Basis


def subsystem(
    model: Any, order: Order = None, *, tol: float | None = None, **common: Unpack[StructureOptions]
) -> Reduction:
    """Balance and truncate each subsystem by its diagonal blocks of the closed loop's Gramians.

    Assumes: a stable closed loop.
    Bound: none. The reduced loop can be unstable; `stable` says whether it is. With `tol`, the
    order is chosen by the measured error.
    Reference: the structured truncation that Sandberg's paper sets out from, without its LMIs.
    """
    return SUBSYSTEM.reduce(model, order, tol, common)


class SubsystemAnalysis(Analysis):
    method = "subsystem"
    _optimism = 1.5

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._balancings = source.balancings

    def _values(self) -> list[Array]:
        return [balancing.values for balancing in self._balancings]

    def _predicted(self, values: Array) -> Array:
        return values

    def _truncate(self, orders: Orders) -> Reduction:
        original = self._source.model
        bases: list[Basis | None] = [
            None if order == size else balancing.basis(min(order, balancing.count_above()))
            for balancing, order, size in zip(
                self._balancings, orders, original.blocks, strict=True
            )
        ]
        reduced = original.project(bases)
        stable = is_stable(reduced.model)
        notes = () if stable else ("The reduced model is unstable. Try other orders.",)
        return self._result(reduced, None, stable=stable, notes=notes)


SUBSYSTEM = Method("subsystem", SubsystemAnalysis, keeps_structure=True)
