"""Bode plots: gain and phase, from each input to each output."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.plotting.canvas import FULL, axes, figure_or_new, frequency_label, literal, shade_band
from lmimor.plotting.grids import checked_band, frequency_range, sampled_curves
from lmimor.plotting.phases import phase_curves
from lmimor.plotting.subject import Subject, signal_index, subjects
from lmimor.progress import stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Signals = int | str | Iterable[int | str] | None
# More inputs or outputs than this are drawn only if they are asked for.
_MOST_SIGNALS = 4


def bode(
    model: Any,
    *results: Any,
    inputs: Signals = None,
    outputs: Signals = None,
    band: tuple[float, float] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """The gain in dB and the phase in degrees, with a column for each input.

    Each output has a row of gains, and a row of phases below it.

    Args:
        results: Results of `reduce`, or other models to compare with.
        inputs, outputs: Those to draw, by index or name. By default they are the first four.
        band: The lowest and highest frequency, in radians per unit of time. By default it spans
            the poles.
        figure: An empty one to draw on, in place of a new pyplot figure.
    """
    models, band = subjects(model, results), checked_band(band)
    G = models[0].system
    rows = _chosen("output", outputs, G.output_names, G.n_outputs)
    columns = _chosen("input", inputs, G.input_names, G.n_inputs)
    figure = figure_or_new(figure, (3.5 + 3.2 * len(columns), 2.4 + 2.6 * len(rows)))
    with stage("computing the frequency response"):
        low, high = band or frequency_range(models)
        curves = [_entries(each, rows, columns, low, high) for each in models]
    grid = figure.subplots(2 * len(rows), len(columns), sharex=True, squeeze=False)
    for i, j in np.ndindex(len(rows), len(columns)):
        pair = axes(grid[2 * i, j]), axes(grid[2 * i + 1, j])
        draw_entry(*pair, models, [(omega, values[:, i, j]) for omega, values in curves])
        for ax in pair:
            ax.set(xscale="log", xlim=(low, high))
            shade_band(ax, [each.result for each in models])
    for j, column in enumerate(columns):
        grid[-1, j].set_xlabel(frequency_label(G))
        if G.D.size > 1 or G.input_names:
            name = G.input_names[column] if G.input_names else f"input {column}"
            grid[0, j].set_title(literal(f"from {name}"), fontsize="medium")
    for i, row in enumerate(rows):
        name = G.output_names[row] if G.output_names else f"output {row}"
        target = literal(f"to {name}\n") if G.D.size > 1 or G.output_names else ""
        grid[2 * i, 0].set_ylabel(f"{target}gain (dB)")
        grid[2 * i + 1, 0].set_ylabel("phase (deg)")
    if len(rows) * len(columns) < G.D.size:
        shown = f"{len(columns)} of {G.n_inputs} inputs, {len(rows)} of {G.n_outputs} outputs"
        figure.suptitle(shown, fontsize="medium")
    handles = grid[0, 0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _chosen(side: str, given: Signals, names: tuple[str, ...] | None, count: int) -> list[int]:
    if given is None:
        return list(range(min(count, _MOST_SIGNALS)))
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError(f"{side}s is empty. Give one or more, by index or name.")
    return [signal_index(side, each, names, count) for each in listed]


def _entries(
    model: Subject, rows: list[int], columns: list[int], low: float, high: float
) -> tuple[Array, Array]:
    """Frequencies, and these entries of G with shape (points, outputs, inputs)."""

    def measure(omega: Array) -> Array:
        return model.transfer(omega, None)[:, rows][:, :, columns].reshape(len(omega), -1)

    omega, values = sampled_curves(measure, [model], low, high)
    return omega, values.reshape(len(omega), len(rows), len(columns))


def draw_entry(
    upper: "Axes", lower: "Axes", models: Sequence[Subject], curves: Sequence[tuple[Array, Array]]
) -> None:
    from matplotlib.ticker import MultipleLocator

    known = [np.isfinite(values) & (values != 0) for _, values in curves]
    curves = [(omega[at], values[at]) for (omega, values), at in zip(curves, known, strict=True)]
    drawn = zip(models, curves, phase_curves(curves), strict=True)
    for index, (model, (omega, values), phase) in enumerate(drawn):
        color, width = (f"C{index - 1}", 1.1) if index else (FULL, 2.6)
        look: dict[str, Any] = {"color": color, "linewidth": width, "label": model.label}
        upper.plot(omega, 20 * np.log10(np.abs(values)), **look)
        lower.plot(*phase, **look)
    if not any(at.any() for at in known):
        upper.text(0.5, 0.5, "zero", ha="center", va="center", transform=upper.transAxes)
        upper.set_yticks([])
        lower.set_yticks([])
        return
    bottom, top = lower.get_ylim()
    spare = max(0.0, 100 - (top - bottom)) / 2
    lower.set_ylim(bottom - spare, top + spare)
    doublings = max(0, np.ceil(np.log2((top - bottom + 2 * spare) / 225)))
    lower.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
