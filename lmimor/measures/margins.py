"""Disk, gain and phase margins at a subsystem's inputs and outputs.

With the other channels closed, a channel has the loop gain L = T / (1 - T), where T = 1 - S is
stable whatever L is. A factor k on that channel puts a pole on the boundary where T = 1 / (1 - k),
and |L| = 1 where the real part of T is 1/2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.formatting import aligned, html_table, plain_values
from lmimor.measures.crossings import level_crossings, real_crossings
from lmimor.measures.peak.level_sets import locate_peak
from lmimor.measures.ports import SIDES, Ports, Side
from lmimor.models.control_loops import as_interconnection
from lmimor.models.members import subsystem_index, subsystem_name
from lmimor.progress import stage
from lmimor.resources import blas_threads
from lmimor.spelling import printable, visible
from lmimor.systems.triangular import TriangularModel

# A loop gain below this, or above its inverse, is the rounding of a roll-off or of an integrator.
_NO_GAIN = 1e-10
_WORST = {"disk": min, "gain_up": min, "gain_down": max, "phase": min}


@dataclass(frozen=True, repr=False, kw_only=True)
class Margins:
    """How far the gain and phase at some signals of a loop may change before it is unstable.

    `lmimor.margins` returns the worst of a subsystem's `inputs` and `outputs`. Each side is a
    `Margins` too, and so is each of a side's `channels`. It prints as a table.

    Attributes:
        name: The subsystem, the side or the signal.
        stable: Whether the loop is stable. If not, it has no margin: 0, 0 dB and 0°.
        disk: The disk margin, 1 / ‖S - I/2‖∞. It allows gain and phase to change together, in all
            channels of a side at once and between them, so it depends on their relative units.
        gain_up, gain_down: The factors, above and below 1, at which one channel alone makes the
            loop unstable; `inf` and 0 if there is none.
        phase: The least lag or lead in one channel that does so, in degrees; `inf` if none does.
        disk_frequency, gain_up_frequency, gain_down_frequency, phase_frequency: Where each is
            reached, in radians per unit of time, or None.
    """

    name: str
    stable: bool = True
    disk: float = 0.0
    disk_frequency: float | None = None
    gain_up: float = 1.0
    gain_up_frequency: float | None = None
    gain_down: float = 1.0
    gain_down_frequency: float | None = None
    phase: float = 0.0
    phase_frequency: float | None = None
    channels: tuple["Margins", ...] = ()
    _sides: tuple["Margins", ...] = ()
    _unit: str = "rad/s"

    @property
    def inputs(self) -> "Margins":
        """The margins at the subsystem's inputs."""
        return self._side(0)

    @property
    def outputs(self) -> "Margins":
        """The margins at the subsystem's outputs."""
        return self._side(1)

    def _side(self, index: int) -> "Margins":
        if not self._sides:
            raise AttributeError(f"Only a subsystem's margins have {SIDES[index]}.")
        return self._sides[index]

    @property
    def gain(self) -> float:
        """The gain margin: the least factor by which the gain must rise or fall."""
        return min(self.gain_up, 1 / self.gain_down if self.gain_down else math.inf)

    @property
    def gain_frequency(self) -> float | None:
        """Where `gain` is reached."""
        return self.gain_up_frequency if self.gain == self.gain_up else self.gain_down_frequency

    @property
    def disk_gain(self) -> tuple[float, float]:
        """The range of factors that `disk` guarantees."""
        least = max(0.0, 1 - self.disk / 2) / (1 + self.disk / 2)
        return least, 1 / least if least else math.inf

    @property
    def disk_phase(self) -> float:
        """The lag or lead that `disk` guarantees, in degrees."""
        return math.degrees(2 * math.atan(self.disk / 2))

    def to_dict(self) -> dict[str, Any]:
        """The figures under their names, ready for strict JSON: what is infinite is None."""
        names = [field.name for field in fields(self) if field.name[0] != "_"]
        names += ["gain", "gain_frequency", "disk_gain", "disk_phase"]
        found = {name: plain_values(getattr(self, name)) for name in names if name != "channels"}
        if self.channels:
            found["channels"] = [channel.to_dict() for channel in self.channels]
        return found | {side.name: side.to_dict() for side in self._sides}

    def _table(self) -> list[list[str]]:
        rows = [["at", "disk", "which allows", "gain up", "gain down", "phase"]]
        for side in self._sides or [self]:
            rows.append(side._cells(side.name))
            if len(side.channels) > 1:
                rows += [channel._cells(f"  {channel.name}") for channel in side.channels]
        return rows

    def _cells(self, label: str) -> list[str]:
        def at(text: str, frequency: float | None) -> str:
            return "unlimited" if frequency is None else f"{text} at {frequency:.3g}"

        allowed = f"±{decibels(self.disk_gain[1])} or ±{self.disk_phase:.3g}°"
        return [
            label,
            at(f"{self.disk:.3g}", self.disk_frequency),
            allowed if self.disk < 2 else f"any gain or ±{self.disk_phase:.3g}°",
            at(f"+{decibels(self.gain_up)}", self.gain_up_frequency),
            at(decibels(self.gain_down), self.gain_down_frequency),
            at(f"{self.phase:.3g}°", self.phase_frequency),
        ]

    def _caption(self) -> str:
        if not self.stable:
            return f"The loop is not stable, so it has no margins at {self.name}."
        return f"Margins at {self.name}, with frequencies in {self._unit}"

    def __repr__(self) -> str:
        return printable(visible(self._caption())) + (
            f"\n{aligned(self._table())}" if self.stable else ""
        )

    def _repr_html_(self) -> str:
        return html_table(self._table() if self.stable else [], self._caption())


def margins(loop: Any, subsystem: int | str) -> Margins:
    """The disk, gain and phase margins at a subsystem's inputs and at its outputs.

    Gain and phase margins are those of one channel at a time, with all others closed. Subsystems
    may be unstable or have integrators. The work is that of dense matrices of the whole loop.
    Hidden modes on the boundary, such as a grid's common angle, are left out.

    Args:
        loop: An `Interconnection`, such as a result's `model`, or a loop made by python-control's
            `interconnect`.
        subsystem: Its name or its position.
    """
    loop = as_interconnection(loop)
    index = subsystem_index(loop, subsystem)
    return margins_at(Ports.visible(loop), index)


def margins_at(ports: Ports, index: int) -> Margins:
    loop, part = ports.loop, ports.loop.subsystems[index]
    with stage("finding the margins"), blas_threads(loop.order):
        unit = "rad/sample" if loop.dt is True else "rad/s"
        blank = Margins(
            name=subsystem_name(ports.given, index), stable=ports.form.is_stable, _unit=unit
        )
        inputs = _at_side(ports, index, "inputs", blank)
        if part.D.shape == (1, 1):  # one loop passes both
            channel = replace(inputs.channels[0], name=(part.output_names or ["output 0"])[0])
            outputs = replace(inputs, name="outputs", channels=(channel,))
        else:
            outputs = _at_side(ports, index, "outputs", blank)
    return replace(blank, **_worst([inputs, outputs]), _sides=(inputs, outputs))


def decibels(factor: float) -> str:
    return f"{20 * math.log10(factor) if factor else -math.inf:.3g} dB"


def complementary(S: TriangularModel, channel: int) -> TriangularModel:
    """T = 1 - S of one channel."""
    unit = np.eye(S.system.n_inputs)[[channel]]
    return S.between(-unit, unit.T, 1.0)


def _at_side(ports: Ports, index: int, side: Side, blank: Margins) -> Margins:
    part, S = ports.loop.subsystems[index], ports.sensitivity(index, side)
    names = part.input_names if side == "inputs" else part.output_names
    names = names or tuple(f"{side[:-1]} {channel}" for channel in range(S.system.n_inputs))
    channels = [replace(blank, name=name) for name in names]
    if not blank.stable:
        return replace(blank, name=side, channels=tuple(channels))
    channels = [replace(c, **_classical(complementary(S, i))) for i, c in enumerate(channels)]
    figures = _worst(channels)
    if len(channels) != 1:
        figures |= _disk(ports.sensitivity(index, side, 0.5))
    return replace(blank, name=side, channels=tuple(channels), **figures)


def _disk(centred: TriangularModel) -> dict[str, Any]:
    peak = locate_peak(centred)
    disk = 1 / peak.gain if peak.gain else math.inf
    return {"disk": disk, "disk_frequency": _in_radians(peak.frequency, centred.system.dt)}


def _classical(T: TriangularModel) -> dict[str, Any]:
    figures = _disk(T.between(np.eye(1), np.eye(1), -0.5))

    def least(name: str, values: Array, frequencies: Array) -> float:
        if not len(values):
            return math.inf
        figures[f"{name}_frequency"] = _in_radians(frequencies[values.argmin()], T.system.dt)
        return float(values.min())

    frequencies, values = real_crossings(T)
    up, down = values < -_NO_GAIN, values > 1 + _NO_GAIN
    figures["gain_up"] = least("gain_up", 1 - 1 / values[up], frequencies[up])
    figures["gain_down"] = 1 / least(
        "gain_down", values[down] / (values[down] - 1), frequencies[down]
    )
    frequencies, values = level_crossings(T, 0.5)
    lags = np.abs(np.angle(values / (values - 1), deg=True))
    return figures | {"phase": least("phase", lags, frequencies)}


def _worst(among: Sequence[Margins]) -> dict[str, Any]:
    unlimited = Margins(name="", disk=math.inf, gain_up=math.inf, gain_down=0.0, phase=math.inf)
    figures: dict[str, Any] = {}
    for name, choose in _WORST.items():
        values = [getattr(each, name) for each in among]
        worst = among[values.index(choose(values))] if among else unlimited
        figures |= {key: getattr(worst, key) for key in (name, f"{name}_frequency")}
    return figures


def _in_radians(frequency: float, dt: float) -> float:
    return 2 * math.atan(frequency) / dt if dt else float(frequency)
