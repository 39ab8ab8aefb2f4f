"""What reducing a loop's subsystems has changed at their own inputs and outputs."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lmimor import limits
from lmimor.arrays import Array, largest_entry
from lmimor.errors import InputError, LmimorError
from lmimor.formatting import aligned, html_table, plain_values
from lmimor.measures.margins import Margins, decibels, margins_at
from lmimor.measures.norms import is_stable
from lmimor.measures.ports import SIDES, Ports, Side, block_gain
from lmimor.models.control_loops import as_interconnection
from lmimor.models.interconnection import Interconnection
from lmimor.models.members import subsystem_index, subsystem_name
from lmimor.models.partition import Partitioned
from lmimor.systems.system import System

# A steady-state error below the first is rounding, and one below the second as good as none.
_ROUNDING, _NEGLIGIBLE = 1e-10, 1e-6
# A figure that has worsened by less than this factor is not worth a remark.
_UNCHANGED = 1.05
# Losing a fifth of the disk margin counts as much as doubling another figure.
_DISK_WEIGHT = math.log(2) / math.log(1.25)
# Below this order, a peak search takes no less time.
_SMALL_ORDER = 40


class Figures:
    """One subsystem in one loop. Each figure is computed when it is first read."""

    def __init__(self, ports: Ports, index: int, regulated: tuple[Side, Array] | None) -> None:
        self._ports, self._index, self._regulated = ports, index, regulated
        self._part = ports.given.subsystems[index]

    @property
    def order(self) -> int:
        return self._part.order

    @cached_property
    def stable(self) -> bool:
        """Whether the subsystem is stable on its own."""
        return is_stable(self._part)

    @property
    def loop_stable(self) -> bool:
        return self._ports.form.is_stable

    @cached_property
    def margins(self) -> Margins:
        return margins_at(self._ports, self._index)

    @cached_property
    def disk(self) -> float:
        """The disk margin of the worse side, which is quicker to find than all `margins`."""
        if not self.loop_stable:
            return 0.0
        sides = SIDES[: 1 if self._ports.loop.subsystems[self._index].D.shape == (1, 1) else 2]
        peak = max(self._ports.fragility(self._index, side) for side in sides)
        return 1 / peak if peak else math.inf

    @cached_property
    def noise_gain(self) -> float:
        """The peak gain from its inputs to its outputs, inside the loop: a controller's KS."""
        return self._ports.noise_gain(self._index) if self.loop_stable else math.inf

    @cached_property
    def steady_state(self) -> float | None:
        """S at zero frequency where the original loop holds it below 5%, or else None."""
        if self._regulated is None:
            return None
        return _steady_state(self._ports, self._index, *self._regulated)

    def to_dict(self) -> dict[str, Any]:
        names = ("order", "stable", "loop_stable", "disk", "noise_gain", "steady_state")
        figures = {name: plain_values(getattr(self, name)) for name in names}
        return figures | {"margins": self.margins.to_dict()}

    def _cells(self) -> dict[str, str]:
        margins, error = self.margins, self.steady_state
        return {
            "order": str(self.order),
            "loop is stable": "yes" if self.loop_stable else "no",
            "stable on its own": "yes" if self.stable else "no",
            "disk margin": f"{margins.disk:.3g}",
            "gain margin": decibels(margins.gain) if margins.gain < math.inf else "unlimited",
            "phase margin": f"{margins.phase:.3g}°" if margins.phase < math.inf else "unlimited",
            "noise gain": f"{self.noise_gain:.3g}",
            "steady-state error": "" if error is None else _percent(error),
        }

    def __repr__(self) -> str:
        return aligned([label, text] for label, text in self._cells().items() if text)


@dataclass(frozen=True, eq=False, repr=False)
class SideEffect:
    """One reduced subsystem, `before` and `after`."""

    name: str
    index: int
    before: Figures
    after: Figures

    @cached_property
    def port_error(self) -> float:
        """The peak change of its response inside the loop, with each port scaled to a peak of 1."""
        if not (self.before.loop_stable and self.after.loop_stable):
            return math.inf
        return self.before._ports.port_error(self.index, self.after._ports)

    def to_dict(self) -> dict[str, Any]:
        named = {"name": self.name, "index": self.index}
        figures = {"before": self.before.to_dict(), "after": self.after.to_dict()}
        return named | figures | {"port_error": plain_values(self.port_error)}

    def _worst(self) -> tuple[float, str]:
        """The weight of its worst change, as the logarithm of a factor, and that change."""
        old, new = self.before, self.after
        if not (old.loop_stable and new.loop_stable):
            which = "original" if new.loop_stable else "reduced"
            return math.inf, f"no margins, as the {which} loop is not stable"
        changes = [(0.0, "")]

        def note(what: str, ratio: float, first: str, second: str, weight: float = 1.0) -> None:
            text = f"the {what.format(self.name)} from {first} to {second}"
            changes.append((weight * math.log(max(ratio, 1)), text * (ratio > _UNCHANGED)))

        disks, gains = (old.disk, new.disk), (old.noise_gain, new.noise_gain)
        first, second = (f"{disk:.3g}" for disk in disks)
        note("disk margin at {} falls", disks[0] / disks[1], first, second, _DISK_WEIGHT)
        if gains[0]:
            first, second = (f"{gain:.3g}" for gain in gains)
            note("noise gain of {} grows", gains[1] / gains[0], first, second)
        if old.steady_state is not None and new.steady_state is not None:
            first, second = _percent(old.steady_state), _percent(new.steady_state)
            ratio = new.steady_state / max(old.steady_state, _NEGLIGIBLE)
            note("steady-state error at {} grows", ratio, first, second)
        if old.stable and not new.stable:  # as bad as losing half the disk margin
            changes.append((_DISK_WEIGHT * math.log(2), f"{self.name} is now unstable on its own"))
        return max(changes, key=_severity)

    @property
    def _is_serious(self) -> bool:
        """Whether a figure has more than doubled, or over a fifth of the disk margin is lost."""
        return self._worst()[0] > math.log(2 * _UNCHANGED)

    def _rows(self) -> list[list[str]]:
        old, new = self.before._cells(), self.after._cells()
        if self.before.loop_stable and self.after.loop_stable:
            del old["loop is stable"]
        rows = [[label, text, new[label]] for label, text in old.items() if text]
        error = ["error at its ports", "", _percent(self.port_error)]
        return [[self.name, "before", "after"], *rows, error]

    def __repr__(self) -> str:
        return aligned(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


class SideEffects:
    """What an engineer signs off for each changed subsystem, before and after.

    It prints as a table, and is empty for a model without subsystems. Index it by a subsystem's
    name or its position in the loop, or iterate over it. An entry has `name`, `index`, `before`,
    `after` and `port_error`: the peak change of the subsystem's response inside the loop, with each
    of its inputs and outputs scaled to a peak of 1. `before` and `after` have:

    | Attribute | Meaning |
    | --- | --- |
    | `margins`, `disk` | Its `Margins`, and their disk margin |
    | `noise_gain` | The peak gain from its inputs to its outputs in the loop: a controller's KS |
    | `steady_state` | S at zero frequency where the original loop holds it below 5%, or None |
    | `order`, `stable` | Those of the subsystem on its own |
    | `loop_stable` | Hidden modes aside. If it is not, margins are zero and gains infinite. |

    Args:
        original, reduced: Two loops with the same wiring. `Reduction.side_effects` passes its own.
    """

    def __init__(self, original: Any = None, reduced: Any = None) -> None:
        given = () if original is None and reduced is None else (original, reduced)
        self._loops: tuple[Interconnection, ...] = tuple(map(as_interconnection, given))
        self._entries: dict[int, SideEffect] = {}
        self._changed: list[int] = []
        if not given:
            return
        first, second = self._loops
        if not Partitioned.of(first).has_wiring_of(Partitioned.of(second)):
            raise InputError(
                f"The loops {first} and {second} differ in their wiring or sample time. Pass a "
                "loop and one of its reductions."
            )
        pairs = enumerate(zip(first.subsystems, second.subsystems, strict=True))
        self._changed = [index for index, pair in pairs if not are_alike(*pair)]

    def __reduce__(self) -> tuple[Any, ...]:
        return SideEffects, self._loops

    @cached_property
    def _ports(self) -> list[Ports]:
        found = [Ports.visible(loop) for loop in self._loops]
        first, second = (
            [(G.D.shape, G.input_names, G.output_names) for G in ports.loop.subsystems]
            for ports in found
        )
        has_cores = any(ports.loop is not ports.given for ports in found)
        if has_cores and first != second and all(ports.form.is_stable for ports in found):
            return [Ports.of(loop) for loop in self._loops]  # their cores cannot be compared
        return found

    def __len__(self) -> int:
        return len(self._changed)

    def __iter__(self) -> Iterator[SideEffect]:
        return map(self.__getitem__, self._changed)

    def __contains__(self, subsystem: object) -> bool:
        with suppress(InputError):
            return bool(self) and subsystem_index(self._loops[0], subsystem) in self._changed
        return False

    def __getitem__(self, subsystem: int | str) -> SideEffect:
        if not self:
            raise InputError(f"There is no entry {subsystem!r}. {self!r}")
        index = subsystem_index(self._loops[0], subsystem)
        name = subsystem_name(self._loops[0], index)
        if index not in self._changed:
            raise InputError(
                f"There is no entry for {name}, which is untouched. Give a reduced one, such as "
                f"{self._changed[0]}, or use lmimor.margins(result.model, {subsystem!r})."
            )
        if index not in self._entries:
            before, after = self._ports
            regulated = _regulated(before, after, index)
            figures = Figures(before, index, regulated), Figures(after, index, regulated)
            self._entries[index] = SideEffect(name, index, *figures)
        return self._entries[index]

    def to_dict(self) -> dict[str, Any]:
        """The entries as a list under "subsystems", ready for strict JSON."""
        return {"subsystems": [entry.to_dict() for entry in self]}

    def _is_quick(self, *, whole: bool = False, patience: float = 1.0) -> bool:
        """Whether the `_headline`, or the `whole` table, takes about a second times `patience`."""
        if not self:
            return True
        loop = self._loops[0]
        order = max(loop.order, _SMALL_ORDER)
        channels = sum(sum(loop.subsystems[index].D.shape) for index in self._changed)
        work = channels * order**2 * (order / _SMALL_ORDER if whole else 0.5)
        return loop.order <= limits.CHEAP_REMARK and work <= patience * limits.QUICK_SIDE_EFFECTS

    def _headline(self) -> str:
        """The worst change, if it is quick to find."""
        if self._is_quick():
            with suppress(LmimorError):  # a result must print, whatever its loop
                worst = max((entry._worst() for entry in self), key=_severity)[1]
                worst = worst or "no disk margin, noise gain or steady-state error is 5% worse"
                return f"{worst} (see result.side_effects)"
        return "see result.side_effects for the margins before and after"

    def _table(self) -> list[list[str]]:
        """A few subsystems one below the other, and many with a row each."""
        if len(self) <= 2:
            return [row for entry in self for row in [["", "", ""], *entry._rows()]][1:]
        entries = [
            {label: f"{old} → {new}" if old else new for label, old, new in entry._rows()[1:]}
            for entry in self
        ]
        labels = max(map(list, entries), key=len)
        rows = ([cells.get(label, "") for label in labels] for cells in entries)
        return [["", *labels], *([e.name, *row] for e, row in zip(self, rows, strict=True))]

    def __repr__(self) -> str:
        if self:
            return aligned(self._table())
        if self._loops:
            return "No subsystem has changed."
        return "The result holds no original loop, so it has no subsystems to compare."

    def _repr_html_(self) -> str:
        return html_table(self._table(), "" if self else repr(self))


def are_alike(first: System, second: System) -> bool:
    """Whether two models have the very same matrices."""
    pairs = ((getattr(first, name), getattr(second, name)) for name in "ABCDE")
    return all(
        X is Y or not (X is None or Y is None or X.shape != Y.shape or largest_entry(X - Y))
        for X, Y in pairs
    )


def _severity(change: tuple[float, str]) -> tuple[bool, float]:
    return bool(change[1]), change[0]


def _regulated(before: Ports, after: Ports, index: int) -> tuple[Side, Array] | None:
    """The side on which the steady-state error grows most, and its regulated channels."""

    def growth(place: tuple[Side, Array]) -> float:
        old, new = (_steady_state(ports, index, *place) for ports in (before, after))
        return new / max(old, _NEGLIGIBLE)

    places = [(side, before.regulated(index, side)) for side in SIDES if before.form.is_stable]
    return max((place for place in places if len(place[1])), key=growth, default=None)


def _steady_state(ports: Ports, index: int, side: Side, channels: Array) -> float:
    if not ports.form.is_stable:
        return math.inf
    error = block_gain(ports.steady_state(index, side), channels)
    return error if error > _ROUNDING else 0.0


def _percent(share: float) -> str:
    if not math.isfinite(share):
        return "inf"
    return f"{float(f'{100 * share:.3g}'):g}%"
