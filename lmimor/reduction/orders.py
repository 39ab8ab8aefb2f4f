"""What a user asks for, and how a total order is shared among blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.models.partition import Partitioned
from lmimor.reduction.result import Reduction
from lmimor.validation import counted, is_count, positive_number

Order: TypeAlias = int | Sequence[int | None] | None
Orders: TypeAlias = tuple[int, ...]

_LISTED_NAMES = 10


@dataclass(frozen=True)
class Request:
    """Exactly one of an order for each block, a total order and a tolerance."""

    orders: Orders | None = None
    total: int | None = None
    tol: float | None = None
    untouched: frozenset[int] = frozenset()

    @classmethod
    def of(cls, model: Partitioned, order: Any, tol: Any, untouched: Any = ()) -> "Request":
        if (order is None) == (tol is None):
            given = "Neither order nor tol" if order is None else "Both order and tol"
            raise InputError(f"{given} given. Give exactly one: a number of states, or an error.")
        fixed = _untouched(model, untouched)
        if tol is not None:
            return cls(tol=positive_number("tol", tol), untouched=fixed)
        if isinstance(order, np.ndarray):
            order = order.tolist()
        if isinstance(order, Sequence) and not isinstance(order, str):
            return cls(orders=_block_orders(model, order, fixed), untouched=fixed)
        least = sum(model.blocks[index] for index in fixed)
        if not is_count(order) or not least <= order <= model.order:
            hint = f" A total includes the {counted(least, 'untouched state')}." if least else ""
            if isinstance(order, float):
                hint = " For an error tolerance, use tol=."
                if order.is_integer():
                    hint = f" Write it as {int(order)}.{hint}"
            raise InputError(
                f"order is {order!r}. Give a whole number from {least} to {model.order}.{hint}"
            )
        return cls(total=int(order), untouched=fixed)


class Ladder:
    """The states of all blocks in one sequence: untouched ones first, then by falling value."""

    def __init__(self, values: Sequence[Array], untouched: frozenset[int]) -> None:
        self._count, self.untouched = len(values), untouched
        owners = np.repeat(np.arange(len(values)), [len(part) for part in values])
        fixed = np.isin(owners, list(untouched))
        ranked = np.lexsort((-np.concatenate(values), ~fixed))
        self._owners = owners[ranked]
        self.values = np.concatenate(values)[ranked]
        self.least = int(fixed.sum())

    def orders(self, total: int) -> Orders:
        return tuple(np.bincount(self._owners[:total], minlength=self._count).tolist())


def lowest_order(
    attempt: Callable[[int], Reduction | None], least: int, most: int
) -> Reduction | None:
    """Raise the order by halves until `attempt` gives a result, and then bisect."""
    best, failed, succeeded = None, least - 1, most + 1
    while succeeded - failed > 1:
        order = (failed + succeeded) // 2 if best else min(max(failed + 1, failed * 3 // 2), most)
        if (result := attempt(order)) is not None:
            best, succeeded = result, min(order, result.model.order)
        else:
            failed = order
    return best


def _untouched(model: Partitioned, untouched: Any) -> frozenset[int]:
    names = [part.name for part in getattr(model.model, "subsystems", ())]
    several = np.iterable(untouched) and not isinstance(untouched, str)
    indices: set[int] = set()
    for entry in untouched if several else [untouched]:
        if isinstance(entry, str) and entry in names:
            indices.update(index for index, name in enumerate(names) if name == entry)
        elif is_count(entry) and entry < len(model.blocks):
            indices.add(int(entry))
        else:
            known = ", ".join([name for name in names if name][:_LISTED_NAMES])
            raise InputError(
                f"untouched holds {entry!r}. Give names of subsystems, or their positions from 0 "
                f"to {len(model.blocks) - 1}.{f' The names include {known}.' if known else ''}"
            )
    return frozenset(indices)


def _block_orders(model: Partitioned, order: Sequence[Any], untouched: frozenset[int]) -> Orders:
    if len(order) != len(model.blocks):
        remedy = "Give one for each, or one total."
        if not model.structured:
            remedy = "Give one number, or partition the states with blocks=."
        raise InputError(
            f"order has {len(order)} entries, and the model has "
            f"{counted(len(model.blocks), 'block')} of states. {remedy}"
        )
    orders = []
    for index, (entry, size) in enumerate(zip(order, model.blocks, strict=True)):
        least = size if index in untouched else 0
        if entry is not None and not (is_count(entry) and least <= entry <= size):
            raise InputError(
                f"The order of block {index} is {entry!r}. Give a whole number from {least} to "
                f"{size}, or None to leave that block untouched."
            )
        orders.append(size if entry is None else int(entry))
    return tuple(orders)
