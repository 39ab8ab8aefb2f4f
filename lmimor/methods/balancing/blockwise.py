"""Truncation and residualization with the diagonal blocks of two Gramians."""

from typing import Any

from lmimor.arrays import Array
from lmimor.measures.network import is_stable_start
from lmimor.measures.norms import is_stable
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.orders import Orders
from lmimor.systems.realization import Basis


class SubsystemAnalysis(Analysis):
    method = "subsystem"
    _optimism = 1.5
    _is_stable = staticmethod(is_stable)

    def _values(self) -> list[Array]:
        return [balancing.values for balancing in self._source.balancings]

    def _predicted(self, values: Array) -> Array:
        return values

    def _truncate(self, orders: Orders) -> Candidate:
        bases = self._bases(orders, orders)
        return self.unbounded(self._source.model.project(bases), bases=bases)

    def residualized(self, orders: Orders, frequency: float = 0.0) -> Candidate:
        """The weak states follow the others at s = `frequency`, or z = 1. There nothing changes."""
        whole = self._source.model.project(self._bases(orders, self._source.model.blocks))
        point, name = (1.0, "z") if whole.model.is_discrete else (frequency, "s")
        reduced = whole.truncate(tuple(map(min, orders, whole.blocks)), point)
        note = f"The discarded states are residualized at {name} = {point:.4g}, which changes D."
        return self.unbounded(reduced, notes=(note,))

    def unbounded(self, reduced: Partitioned, **fields: Any) -> Candidate:
        """A result without a bound."""
        return self._result(reduced, None, stable=self._is_stable(reduced.model), **fields)

    def _bases(self, orders: Orders, counts: Orders) -> list[Basis | None]:
        """Up to `counts` balanced states of each block that `orders` does not leave whole."""
        original = self._source.model
        blocks = zip(self._source.balancings, orders, counts, original.blocks, strict=True)
        return [
            None if order == size else balancing.basis(min(count, balancing.count_above()))
            for balancing, order, count, size in blocks
        ]


class SubsystemStarts(SubsystemAnalysis):
    """The same for starts, whose stability is tested again before one is delivered."""

    _is_stable = staticmethod(is_stable_start)
