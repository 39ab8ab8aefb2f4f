"""The pictures by which a reduced controller, or any other subsystem, is signed off."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lmimor.arrays import Array, largest_gains
from lmimor.errors import InputError
from lmimor.measures.margins import complementary
from lmimor.measures.ports import SIDES, Side
from lmimor.measures.side_effects import SideEffect, SideEffects, are_alike
from lmimor.models.family import Family
from lmimor.plotting.bode_grid import draw_entry
from lmimor.plotting.canvas import (
    FULL,
    axes,
    figure_or_new,
    frequency_label,
    literal,
    notice,
)
from lmimor.plotting.dynamics import draw_poles
from lmimor.plotting.grids import checked_band, frequency_range, sampled_curves
from lmimor.plotting.subject import Channel, Subject, channel_name, worst_member
from lmimor.progress import stage
from lmimor.reduction.result import Reduction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Band = tuple[float, float]
_MOST_PARTS = 3
# A roll-off is drawn this many dB deep, and a loop gain this far on both sides of 0 dB.
_DEPTH, _AROUND_CROSSOVER = 120.0, 80.0
_SHOWN = ("order", "disk margin", "gain margin", "phase margin", "noise gain", "steady-state error")


def sign_off(
    model: Any,
    result: Any,
    *,
    subsystems: int | str | Iterable[int | str] | None = None,
    band: Band | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Each reduced subsystem's Bode plot and poles, its loop gain, sensitivity and noise gain.

    Of several channels, the Bode plot has the one that changes most inside the loop, and the loop
    gain the one with the least disk margin, with the others closed. The sensitivity and the noise
    gain are largest singular values.

    Args:
        model: The original loop, or a `Family`, of which the worst member is drawn.
        result: The result of `reduce`, or any loop with the same wiring.
        subsystems: Those to draw, by name or position. By default they are the three with the
            worst side effects, and identical ones are drawn once.
        band: The lowest and highest frequency. By default it spans the subsystem's poles and the
            frequencies of its margins.
        figure: An empty one to draw on, in place of a new pyplot figure.
    """
    if isinstance(model, Family):
        index, loop, (own,) = worst_member(model, (result,))
        figure = sign_off(loop, own, subsystems=subsystems, band=band, figure=figure)
        figure.suptitle(f"Member {index}, which has the largest bound")
        return figure
    effects = SideEffects(model, result.model if isinstance(result, Reduction) else result)
    if not effects:
        raise InputError("No subsystem has changed. Pass a loop and one of its reductions.")
    if isinstance(result, Reduction) and _are_same(effects, result.side_effects):
        effects = result.side_effects  # some of its figures may be known already
    band, groups = checked_band(band), _chosen(effects, subsystems)
    figure = figure_or_new(figure, (13, 0.3 + 5.2 * len(groups)))
    for group, part in zip(groups, figure.subfigures(len(groups), squeeze=False).flat, strict=True):
        with stage(f"drawing {group[0].name}"):
            _draw_part(part, group, band)
    if (rest := len(effects) - sum(map(len, groups))) and subsystems is None:
        note = f"The worst are shown. The side effects list {rest} more."
        figure.supxlabel(note, fontsize="medium", color="0.35")
    return figure


def _are_same(first: SideEffects, second: SideEffects) -> bool:
    return bool(second) and first._loops[0] is second._loops[0]


def _chosen(effects: SideEffects, given: Any) -> list[list[SideEffect]]:
    """The entries to draw, each followed by its twins."""
    if given is not None:
        listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if not listed:
            raise InputError("subsystems is empty. Give one or more, by name or position.")
        return [[effects[each]] for each in listed]
    groups: list[list[SideEffect]] = []
    with stage("ranking the subsystems"):
        # In an unstable loop all are equally bad, and a part that has turned unstable is to blame.
        ranked = sorted(effects, key=lambda e: (-e._worst()[0], e.after.stable - e.before.stable))
    for entry in ranked:
        for group in groups:
            first, second = group[0].index, entry.index
            if all(are_alike(x.subsystems[first], x.subsystems[second]) for x in effects._loops):
                group.append(entry)
                break
        else:
            groups.append([entry])
    return groups[:_MOST_PARTS]


def _draw_part(figure: "SubFigure", group: Sequence[SideEffect], band: Band | None) -> None:
    effect, index = group[0], group[0].index
    ports = [effect.before._ports, effect.after._ports]
    parts = [Subject(each.loop.subsystems[index], "") for each in ports]
    for part, role in zip(parts, ("full", "reduced"), strict=True):
        part.label = f"{role}, order {part.system.order}"
    band = band or _band(effect, parts)
    layout = [["gain", "loop", "S", "poles"], ["phase", "lag", "noise", "poles"]]
    panels: dict[Any, Any] = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    for ax in panels.values():
        axes(ax)
    responses = [Subject(each.response(index).system, "") for each in ports]
    channel = _most_changed(effect, responses, band)
    curves = [_sampled(part, channel, band) for part in parts]
    draw_entry(panels["gain"], panels["phase"], parts, curves)
    _limit_depth(panels["gain"])
    _entitle(panels["gain"], "Bode plot", channel_name(parts[0].system, channel))
    side, looped = _draw_loop_gain(panels["loop"], panels["lag"], effect, parts, band)
    sensitivities = [Subject(each.sensitivity(index, side).system, "") for each in ports]
    if looped and sensitivities[0].system.D.size > 1:
        _draw_largest(panels["S"], [Subject(1 - T.system, "") for T in looped], band, "--")
        panels["S"].set_xlabel("dashed: the loop gain's channel", fontsize="small", color="0.35")
    _draw_largest(panels["S"], sensitivities, band)
    _entitle(panels["S"], "Sensitivity", f"at its {side}" * (parts[0].system.D.size > 1))
    panels["S"].axhline(0, color="0.3", linewidth=0.7, zorder=1)
    _draw_largest(panels["noise"], responses, band)
    _entitle(panels["noise"], "Noise gain", "")
    draw_poles(panels["poles"], parts)
    panels["poles"].get_legend().remove()
    panels["poles"].tick_params(axis="x", labelsize="small", labelrotation=45)
    _entitle(panels["poles"], "Poles", "")
    for name in ("gain", "loop", "S", "phase", "lag", "noise"):
        ax = panels[name]
        if name in ("loop", "lag") and not looped:
            continue
        ax.set(xscale="log", xlim=band)
        ax.set_ylabel("phase (deg)" if name in ("phase", "lag") else "gain (dB)")
        if name in layout[1]:
            ax.set_xlabel(frequency_label(parts[0].system))
    markers = panels["poles"].get_lines()
    handles: list[Any] = [*zip(panels["noise"].get_lines(), markers, strict=False), markers[-1]]
    labels = [*(part.label for part in parts), markers[-1].get_label()]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    _write_heading(figure, group)


def _band(effect: SideEffect, parts: Sequence[Subject]) -> Band:
    """The subsystem's poles, and a decade around every frequency at which the loop has a margin."""
    low, high = frequency_range(parts)
    sides = [
        getattr(each.margins, side) for each in (effect.before, effect.after) for side in SIDES
    ]
    names = ("gain_up_frequency", "gain_down_frequency", "phase_frequency")
    marks = [getattr(c, name) for s in sides for c in s.channels for name in names]
    marks += [side.disk_frequency for side in sides if side.disk < 1]
    found = [mark for mark in marks if mark and np.isfinite(mark)]
    highest = high if parts[0].system.is_discrete else max([high, *(10 * x for x in found)])
    return min([low, *(x / 10 for x in found)]), highest


def _most_changed(effect: SideEffect, responses: Sequence[Subject], band: Band) -> Channel:
    omega = np.geomspace(*band, 200)
    old, new = (np.nan_to_num(each.transfer(omega, None)) for each in responses)
    left, right = effect.before._ports.scales(effect.index)
    changes = left[:, None] * np.abs(new - old).max(axis=0) * right
    row, column = np.unravel_index(changes.argmax(), changes.shape)
    return int(row), int(column)


def _sampled(model: Subject, channel: Channel, band: Band) -> tuple[Array, Array]:
    omega, values = sampled_curves(lambda w: model.transfer(w, channel)[:, 0], [model], *band)
    return omega, values[:, 0]


def _draw_loop_gain(
    upper: "Axes", lower: "Axes", effect: SideEffect, parts: Sequence[Subject], band: Band
) -> tuple[Side, list[Subject]]:
    """L of the channel with the least disk margin. Returns the worse side, and that channel's T."""
    judged = (effect.after if effect.after.loop_stable else effect.before).margins
    side: Side = "inputs" if judged.inputs.disk <= judged.outputs.disk else "outputs"
    places = [(s, *each) for s in SIDES for each in enumerate(getattr(judged, s).channels)]
    # A channel without feedback has the disk margin 2, and others may have no less.
    places.sort(key=lambda place: (place[2].phase == np.inf, place[2].disk))
    for where, channel, margins in places:
        forms = (
            complementary(each._ports.sensitivity(effect.index, where), channel)
            for each in (effect.before, effect.after)
        )
        closed = [Subject(form.system, "") for form in forms]
        curves = [_loop_gain(T, part, band) for T, part in zip(closed, parts, strict=True)]
        if any(np.nan_to_num(values).any() for _, values in curves):
            draw_entry(upper, lower, parts, curves)
            _mark_crossover(upper, lower)
            _entitle(upper, "Loop gain", literal(f"at {margins.name}") * (len(places) > 2))
            return side, closed
    _entitle(upper, "Loop gain", "")
    for ax in (upper, lower):
        notice(ax, "no feedback")
    return side, []


def _loop_gain(closed: Subject, part: Subject, band: Band) -> tuple[Array, Array]:
    def measure(omega: Array) -> Array:
        T = closed.transfer(omega, None)[:, 0]
        with np.errstate(all="ignore"):  # where S is rounding, so is L
            return np.where(np.abs(1 - T) > 1e-10, T / (1 - T), np.nan)

    omega, values = sampled_curves(measure, [closed, part], *band)
    return omega, values[:, 0]


def _mark_crossover(upper: "Axes", lower: "Axes") -> None:
    """The lines at 0 dB and at odd multiples of 180°, which the loop gain must not meet at once."""
    look: dict[str, Any] = {"color": "C3", "linewidth": 0.8, "zorder": 1}
    bottom, top = upper.get_ylim()
    bottom = max(bottom, min(top, 0) - _AROUND_CROSSOVER)
    upper.set_ylim(min(bottom, -5), max(min(top, _AROUND_CROSSOVER), 5))
    upper.axhline(0, **look)
    bottom, top = lower.get_ylim()
    for turn in range(int(np.ceil((bottom - 180) / 360)), int(np.floor((top - 180) / 360)) + 1):
        lower.axhline(180 + 360 * turn, **look)


def _draw_largest(ax: "Axes", models: Sequence[Subject], band: Band, style: str = "-") -> None:
    for model, color, width in zip(models, (FULL, "C0"), (2.6, 1.1), strict=True):

        def measure(omega: Array, model: Subject = model) -> Array:
            return largest_gains(np.nan_to_num(model.transfer(omega, None)))[:, None]

        omega, gains = sampled_curves(measure, [model], *band)
        decibels = 20 * np.log10(np.where(gains > 0, gains, np.nan))
        ax.plot(omega, decibels[:, 0], style, color=color, linewidth=width)
    _limit_depth(ax)


def _limit_depth(ax: "Axes") -> None:
    """A long roll-off would squeeze what matters, and a flat curve would show its rounding."""
    curves = [np.asarray(line.get_ydata(), float) for line in ax.get_lines()]
    curves = [curve[np.isfinite(curve)] for curve in curves if np.isfinite(curve).any()]
    if curves:
        peaks = [curve.max() for curve in curves]
        bottom = max(min(curve.min() for curve in curves), min(peaks) - _DEPTH)
        spare = 0.05 * (max(peaks) - bottom) + 1
        ax.set_ylim(bottom - spare, max(peaks) + spare)


def _entitle(ax: "Axes", title: str, detail: str) -> None:
    ax.set_title(f"{title}, {detail}" if detail else title, loc="left", fontsize="medium")


def _write_heading(figure: "SubFigure", group: Sequence[SideEffect]) -> None:
    effect = group[0]
    old, new = effect.before._cells(), effect.after._cells()
    title = effect.name + f", the worst of {len(group)} identical subsystems" * (len(group) > 1)
    if worst := effect._worst()[1]:
        title += (
            f": {worst.replace(f' at {effect.name} ', ' ').replace(f' of {effect.name} ', ' ')}"
        )
    cells = {label: dict.fromkeys([old[label], new[label]]) for label in _SHOWN if old[label]}
    figures = ",   ".join(f"{label} {' → '.join(both)}" for label, both in cells.items())
    color = "C3" if effect._is_serious else "black"
    figure.suptitle(f"{literal(title)}\n{figures}", color=color, fontsize=11)
