"""Full and reduced models side by side: frequency responses, step responses and poles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lmimor.arrays import Array
from lmimor.formatting import rounded_up
from lmimor.measures.error_norms import NORM_NAMES, Performance
from lmimor.plotting.canvas import (
    FULL,
    axes,
    band_of,
    frequency_label,
    legend,
    legend_below,
    remark,
    shade_band,
)
from lmimor.plotting.grids import (
    checked_band,
    even_steps,
    frequency_range,
    gain_curves,
    sampled_gain,
    step_count,
    step_window,
)
from lmimor.plotting.subject import Channel, Subject, channel_name, checked_channel, subjects
from lmimor.progress import stage
from lmimor.validation import positive_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The norms in which a bound limits the gain of G - Gr at every frequency.
_GAIN_NORMS = ("hinf", "linf", "hinf-visible")


def frequency_response(
    model: Any,
    *results: Any,
    ax: "Axes | None" = None,
    channel: tuple[int | str, int | str] | None = None,
    band: tuple[float, float] | None = None,
) -> "Axes":
    """The gains of G, of each Gr and of G - Gr, with the bound if it limits that error.

    A weighted result also gets its weighted error, and a band-limited one its band.

    Args:
        results: Results of `reduce`, or other models to compare with.
        channel: (output, input), by index or name. By default the gain is the largest singular
            value.
        band: The lowest and highest frequency, in radians per unit of time. By default it spans
            the poles.
    """
    models = subjects(model, results)
    chosen, band = checked_channel(models[0].system, channel), checked_band(band)
    return draw_gains(axes(ax), models, chosen, band)


def step_response(
    model: Any,
    *results: Any,
    ax: "Axes | None" = None,
    channel: tuple[int | str, int | str] | None = None,
    end: float | None = None,
) -> "Axes":
    """The responses of the full and the reduced models to a unit step.

    Args:
        results: Results of `reduce`, or other models to compare with.
        channel: (output, input), by index or name. By default it is the one that moves most.
        end: The last time. By default the response has settled by then.
    """
    models = subjects(model, results)
    chosen = checked_channel(models[0].system, channel)
    end = None if end is None else positive_number("end", end)
    return draw_steps(axes(ax), models, chosen, end)


def poles(model: Any, *results: Any, ax: "Axes | None" = None) -> "Axes":
    """The poles of the full and the reduced models, with the stability boundary.

    Of a large sparse model, only those nearest to s = 0 or z = 1 are computed.
    """
    models = subjects(model, results)
    return draw_poles(axes(ax), models)


def draw_gains(
    ax: "Axes",
    models: Sequence[Subject],
    channel: Channel | None,
    band: tuple[float, float] | None = None,
    start: Subject | None = None,
) -> "Axes":
    """`start` is the model before refinement, of which only the error is drawn."""
    full, *reduced = models
    compared = [*reduced, start] if start else reduced
    with stage("computing the frequency response"):
        low, high = band or frequency_range(models)
        omega, gains = gain_curves([full, *compared], channel, low, high)
        own = [sampled_gain(model, channel, low, high) for model in reduced]
    plain, extra = gains.T[1 : len(compared) + 1], iter(gains.T[len(compared) + 1 :])
    weighted = [next(extra) if model.weights else None for model in compared]
    rows = [ax.plot(omega, _positive(gains[:, 0]), color=FULL, linewidth=2.6, label=full.label)]
    levels, elsewhere = list(np.nan_to_num(gains).max(axis=0)), set()
    for index, (model, (grid, gain)) in enumerate(zip(reduced, own, strict=True)):
        color, result, error = f"C{index}", model.result, weighted[index]
        row = ax.plot(grid, _positive(gain), color=color, linewidth=1.2, label=model.label)
        color, style = ("C3", "-") if len(reduced) == 1 else (color, ":")
        look: dict[str, Any] = {"color": color, "linewidth": 1.1}
        faint = look if error is None else look | {"alpha": 0.3}
        row += ax.plot(omega, _positive(plain[index]), style, label="error", **faint)
        if error is not None:
            row += ax.plot(omega, _positive(error), style, label="weighted error", **look)
        rows.append(row)
        if result is None or not result.bound or not np.isfinite(result.bound):
            continue
        label = f"{'bound' if result.certified else 'estimate'} {rounded_up(result.bound)}"
        if result.norm in _GAIN_NORMS or error is not None:
            label = "weighted " * (error is not None) + label
            row.append(ax.axhline(result.bound, ls="--", label=label, **look))
        elif result.norm == Performance.key:
            label += " on the reduced loop"
            row.append(ax.axhline(result.bound, ls="--", label=label, color=f"C{index}", lw=1.1))
        elif limits := band_of(result):
            ends = np.clip(limits, low, high)
            row += ax.plot(ends, [result.bound] * 2, "--", label=f"{label} in the band", **look)
        else:
            elsewhere.add(NORM_NAMES[result.norm])
            continue
        levels.append(result.bound)
    if start:
        error, kind = (
            (plain[-1], "error") if weighted[-1] is None else (weighted[-1], "weighted error")
        )
        label = f"{kind} before refinement"
        ax.plot(omega, _positive(error), color="C2", linewidth=0.9, zorder=1.9, label=label)
    if elsewhere:
        remark(ax, f"no bound drawn: it is in {', '.join(sorted(elsewhere))}")
    ax.set(xscale="log", xlim=(low, high), xlabel=frequency_label(full.system))
    shade_band(ax, [model.result for model in reduced])
    name = "" if channel is None else channel_name(full.system, channel)
    ax.set_ylabel("largest singular value" if channel is None else f"gain, {name}".rstrip(", "))
    if shown := [level for level in levels if level > 0]:
        # A roll-off of many decades would squeeze what matters into a corner.
        floor = min(shown) * (1e-3 if reduced else 1e-8)
        top = max(shown + [np.nan_to_num(gain).max() for _, gain in own])
        bottom = max(floor, min(*shown, gains[gains > 0].min(initial=np.inf)))
        ax.set(yscale="log", ylim=(bottom / 2, top * 3))
    legend_below(ax, rows if len(reduced) > 1 else ())
    return ax


def _positive(gains: Array) -> Array:
    return np.where(gains > 0, gains, np.nan)


def draw_steps(
    ax: "Axes", models: Sequence[Subject], channel: Channel | None, end: float | None = None
) -> "Axes":
    G = models[0].system
    with stage("computing the step response"):
        if end is None or channel is None:
            settled, channel = step_window(models, channel)
            end = end or settled
        spacing, count = even_steps(end, step_count(end, models), G.dt)
        curves = [model.step(spacing, count, channel)[:, 0, 0] for model in models]
    times = spacing * np.arange(count + 1)
    held = "steps-post" if spacing == G.dt and count <= 200 else "default"
    for index, (model, curve) in enumerate(zip(models, curves, strict=True)):
        color, width = (f"C{index - 1}", 1.1) if index else (FULL, 2.6)
        ax.plot(times[: len(curve)], curve, color=color, lw=width, ds=held, label=model.label)
    low, high = curves[0].min(), curves[0].max()
    if max(np.ptp(curve) for curve in curves) > 10 * (high - low) > 0:  # one that diverges
        ax.set_ylim(2 * low - high, 2 * high - low)
    ax.set(xlim=(0, times[-1]), xlabel="time (samples)" if G.dt is True else "time (s)")
    ax.set_ylabel(f"step response, {channel_name(G, channel)}".rstrip(", "))
    ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    legend(ax)
    return ax


def draw_poles(ax: "Axes", models: Sequence[Subject]) -> "Axes":
    with stage("finding the poles"):
        every = np.concatenate([model.poles for model in models])
    for index, model in enumerate(models):
        style: dict[str, Any] = {"marker": "x", "color": "0.35", "markersize": 5}
        if index:
            style = {"marker": "osD^v"[(index - 1) % 5], "color": f"C{index - 1}", "markersize": 8}
        label = model.label + ("" if model.has_all_poles else f" (slowest {len(model.poles)})")
        x, y = model.poles.real, model.poles.imag
        ax.plot(x, y, linestyle="", fillstyle="none", label=label, **style)
    boundary: dict[str, Any] = {"color": "C3", "linewidth": 1, "label": "stability boundary"}
    if models[0].system.is_discrete:
        angles = np.linspace(0, 2 * np.pi, 361)
        ax.plot(np.cos(angles), np.sin(angles), zorder=1, **boundary)
        ax.set_aspect("equal", adjustable="datalim")
    else:
        _spread(ax, "x", every.real, np.abs(every))
        _spread(ax, "y", every.imag, np.abs(every))
        ax.axvline(0, zorder=1, **boundary)
    ax.set(xlabel="real part", ylabel="imaginary part")
    legend_below(ax)
    return ax


def _spread(ax: "Axes", side: str, parts: Array, moduli: Array) -> None:
    """Make an axis logarithmic on both sides of 0 if the poles span decades along it."""
    from matplotlib.ticker import NullLocator

    sizes = np.abs(parts)
    sizes = sizes[(sizes > 1e-6 * moduli) & (sizes > 1e-13 * moduli.max(initial=0.0))]
    if not len(sizes) or sizes.max() < 200 * sizes.min():
        return
    first, last = np.floor(np.log10(sizes.min())), np.ceil(np.log10(sizes.max()))
    stride = np.ceil((last - first + 1) / (6 if side == "x" else 4))
    ticks = 10.0 ** np.arange(first, last + 1, stride)
    scale, axis = (ax.set_xscale, ax.xaxis) if side == "x" else (ax.set_yscale, ax.yaxis)
    scale("symlog", linthresh=10.0**first, linscale=0.7 * stride)
    axis.set_ticks([*-ticks, 0, *ticks])
    axis.set_minor_locator(NullLocator())
    ends = 2.5 * min(parts.min(), -ticks[0] / 5), 2.5 * max(parts.max(), ticks[0] / 5)
    ax.set(**{f"{side}lim": ends})
