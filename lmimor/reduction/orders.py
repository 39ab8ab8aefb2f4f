"""What a user asks for, and how a total order is shared among blocks."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from lmimor.arrays import Array
from lmimor.deadline import has_time_for, seconds_left
from lmimor.errors import InputError
from lmimor.hints import nearest
from lmimor.models.control_loops import as_interconnection, is_control_loop
from lmimor.models.conversion import WIRING_CALL
from lmimor.models.partition import Partitioned
from lmimor.reduction.candidate import Candidate
from lmimor.validation import counted, is_count, percentage, positive_number

Order: TypeAlias = int | Sequence[int | None] | Mapping[Any, int | None] | None
Tolerance: TypeAlias = float | str | None
Orders: TypeAlias = tuple[int, ...]

_LISTED_NAMES = 10
_FOR_LOOPS = (
    f"{WIRING_CALL} For a loop of control.interconnect, pass lmimor.as_interconnection(loop)."
)


@dataclass(frozen=True)
class Request:
    """Exactly one of an order for each block, a total order, a tolerance and a percentage.

    The pipeline turns a percentage into a tolerance before any method sees it.
    """

    orders: Orders | None = None
    total: int | None = None
    tol: float | None = None
    untouched: frozenset[int] = frozenset()
    percent: float | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, model: Partitioned, order: Any, tol: Any, untouched: Any = ()) -> "Request":
        several = np.iterable(untouched) and not isinstance(untouched, str)
        entries = list(untouched) if several else [untouched]
        request = cls._checked(model, order, tol, entries)
        named = {"order": order if isinstance(order, Mapping) else (), "untouched": entries}
        return replace(request, notes=tuple(_notes_on_shared_names(model, named)))

    @classmethod
    def _checked(cls, model: Partitioned, order: Any, tol: Any, untouched: list[Any]) -> "Request":
        if (order is None) == (tol is None):
            given = "Neither order nor tol" if order is None else "Both order and tol"
            raise InputError(f"{given} given. Give exactly one: a number of states, or an error.")
        fixed = frozenset(i for entry in untouched for i in _positions(model, "untouched", entry))
        if isinstance(tol, str):
            return cls(percent=percentage("tol", tol), untouched=fixed)
        if tol is not None:
            return cls(tol=positive_number("tol", tol), untouched=fixed)
        if isinstance(order, Mapping):
            order = _by_position(model, order)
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


def model_for(model: Any, order: Any, options: Mapping[str, Any]) -> Any:
    """A python-control loop with its subsystems, if the call speaks of them. Else the model."""
    if not is_control_loop(model) or options.get("blocks") is not None:
        return model
    several = isinstance(order, Sequence | np.ndarray) and np.size(np.array(order, object)) > 1
    asked = several or isinstance(order, Mapping) or options.get("untouched") is not None
    return as_interconnection(model) if asked else model


def notes_on_merging(model: Any, taken: Partitioned) -> tuple[str, ...]:
    """Say so if a python-control loop is reduced as one model."""
    parts = [part for part in model.syslist if part.nstates] if is_control_loop(model) else []
    if len(parts) < 2 or taken.structured:
        return ()
    return (
        "The loop was reduced as one model. To keep its subsystems, give an order for each, or "
        "by name, or pass lmimor.as_interconnection(loop).",
    )


class StateRanking:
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
    attempt: Callable[[int], Candidate | None], least: int, most: int
) -> Candidate | None:
    """Raise the order by halves until `attempt` gives a result, and then bisect.

    After a time limit the order rises faster, and the first result is taken.
    """
    best, failed, succeeded = None, least - 1, most + 1
    pace = 0.0
    while succeeded - failed > 1 and (best is None or has_time_for(pace)):
        began = time.monotonic()
        higher = failed * 3 // 2 if seconds_left() > 0 else failed * 3
        order = (failed + succeeded) // 2 if best else min(max(failed + 1, higher), most)
        if (result := attempt(order)) is not None:
            best, succeeded = result, min(order, result.model.order)
        else:
            failed = order
        pace = time.monotonic() - began
    return best


def _notes_on_shared_names(model: Partitioned, named: Mapping[str, Iterable[Any]]) -> Iterator[str]:
    for argument, entries in named.items():
        for entry in entries:
            if len(found := _positions(model, argument, entry)) > 1:
                shown = [*map(str, found[:_LISTED_NAMES]), *["…"] * (len(found) > _LISTED_NAMES)]
                yield (
                    f"{len(found)} subsystems have the name {entry!r}, at positions "
                    f"{', '.join(shown)}, and {argument} was applied to each. To single one out, "
                    "give its position."
                )


def _by_position(model: Partitioned, order: Mapping[Any, Any]) -> list[Any]:
    """An entry for each block. One that `order` does not mention is left untouched."""
    if not order:
        raise InputError("order is empty. Give the order of at least one subsystem, by its name.")
    found: dict[int, Any] = {}
    for key, entry in order.items():
        for index in _positions(model, "order", key):
            if index in found:
                raise InputError(f"order gives block {index} twice, by name and position. Use one.")
            found[index] = entry
    return [found.get(index) for index in range(len(model.blocks))]


def _names(model: Partitioned) -> list[str | None]:
    parts = getattr(model.model, "subsystems", ())
    return [part.name for part in parts] or [None] * len(model.blocks)


def _positions(model: Partitioned, argument: str, entry: Any) -> list[int]:
    """The blocks that a name or a position stands for."""
    names = _names(model)
    if isinstance(entry, str) and entry in names:
        return [index for index, name in enumerate(names) if name == entry]
    if is_count(entry) and entry < len(names):
        return [int(entry)]
    if not model.structured:
        raise InputError(
            f"{argument} holds {entry!r}, and the model has no subsystems. {_FOR_LOOPS}"
        )
    known = [name for name in names if name]
    listed = (
        f"The names include {', '.join(known[:_LISTED_NAMES])}." if known else "None has a name."
    )
    raise InputError(
        f"{argument} holds {entry!r}.{nearest(entry, known)} Give names of subsystems, or their "
        f"positions from 0 to {len(names) - 1}. {listed}"
    )


def _block_orders(model: Partitioned, order: Sequence[Any], untouched: frozenset[int]) -> Orders:
    if len(order) != len(model.blocks):
        remedy = "Give one for each, or one total."
        if not model.structured:
            remedy = "Give one number, or partition the states with blocks=. " + _FOR_LOOPS
        raise InputError(
            f"order has {len(order)} entries, and the model has "
            f"{counted(len(model.blocks), 'block')} of states. {remedy}"
        )
    orders = []
    for index, (entry, size) in enumerate(zip(order, model.blocks, strict=True)):
        least = size if index in untouched else 0
        if entry is not None and not (is_count(entry) and least <= entry <= size):
            name = _names(model)[index]
            raise InputError(
                f"The order of block {index}{f' ({name})' if name else ''} is {entry!r}. Give a "
                f"whole number from {least} to {size}, or None to leave that block untouched."
            )
        orders.append(size if entry is None else int(entry))
    return tuple(orders)
