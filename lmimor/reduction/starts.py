"""What a method offers to refinement."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from lmimor.arrays import Array
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request


class Starts:
    """The candidates of each order: the `analysis`'s own, or those that `several` lists.

    `several` takes the orders, and whether to include slow starts. With `is_choice` none of them is
    the method's own result, so refinement has to choose even if it tunes nothing.
    """

    # For a family of loops, all members. The first is the `source`.
    members: Sequence[FactoredModel] = ()

    def __init__(
        self,
        analysis: Analysis,
        several: Callable[[Orders, bool], list[Candidate]] | None = None,
        *,
        is_choice: bool = False,
    ) -> None:
        self.analysis, self._several, self.is_choice = analysis, several, is_choice
        self.source, self.method = analysis._source, analysis.method

    @classmethod
    def of(cls, built: "Analysis | Starts") -> "Starts":
        return built if isinstance(built, Starts) else cls(built)

    @cached_property
    def tuned(self) -> dict[Orders, Any]:
        """What refinement has made of each order so far, which are starts for the others."""
        return {}

    def values(self) -> Sequence[Array]:
        return self.analysis._values()

    def itself(self, note: str) -> Candidate:
        return self.analysis._itself(note)

    def at(self, orders: Orders, thorough: bool = True) -> list[Candidate]:
        if self._several is None:
            return [self.analysis._serve(Request(orders))]
        return self._several(orders, thorough)


# A method with its options filled in.
Builder: TypeAlias = Callable[[FactoredModel], Analysis | Starts]
