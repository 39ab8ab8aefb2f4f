"""The plots to look at before choosing: an order, and a method."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.plotting.canvas import (
    FULL,
    axes,
    figure_or_new,
    frequency_label,
    legend,
    literal,
    measured_label,
    norm_label,
    notice,
    remark,
    shade_band,
    whole_ticks,
)
from lmimor.plotting.grids import frequency_range, gain_curves
from lmimor.plotting.subject import subjects
from lmimor.progress import stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The orders end where the bound falls below this share of the norm, but at least so many are shown.
_FINEST, _FEWEST = 1e-6, 10


@runtime_checkable
class ComparisonTable(Protocol):
    """The result of `lmimor.compare`."""

    @property
    def norm(self) -> str: ...

    def __iter__(self) -> Iterator[Any]: ...


def draw_order_chart(ax: "Axes", values: Array, norm: float, kept: int = 0) -> "Axes":
    """The errors that these Hankel values allow at each order, counting `kept` unstable poles."""
    from matplotlib.ticker import FuncFormatter

    if not (len(values) and values[0] > 0 and norm > 0):
        notice(ax, "no Hankel singular values")
        return ax
    bounds = 2 * np.cumsum(values[::-1])[::-1]
    count = max(_FEWEST, int(np.sum(bounds > _FINEST * norm)) + 1)
    count = min(count, int(np.sum(values > 1e-14 * values[0])))
    orders, size = kept + np.arange(count), 5 if count <= 60 else 2.5
    label = "balanced truncation's bound: twice the sum of the values left out"
    ax.plot(orders, bounds[:count], "v--", color="C1", ms=size, lw=1, label=label)
    label = "lower bound for any model: the first Hankel singular value left out"
    ax.plot(orders, values[:count], "o-", color="C0", ms=size, lw=1, label=label)
    ax.fill_between(orders, values[:count], bounds[:count], color="C0", alpha=0.1, linewidth=0)
    ax.set(
        yscale="log", ylabel="error (H∞)", xlabel="order" + ", unstable poles included" * bool(kept)
    )
    to_and_fro = (lambda y: np.divide(y, norm), lambda y: np.multiply(y, norm))
    shares = ax.secondary_yaxis("right", functions=to_and_fro)
    shares.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    shares.yaxis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    shares.set_ylabel("share of the H∞ norm" + " of the stable part" * bool(kept))
    whole_ticks(ax)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax


def comparison(model: Any, table: ComparisonTable, figure: "Figure | None" = None) -> "Figure":
    """Each method's error and bound, best first, and the gain of G - Gr over frequency.

    Args:
        table: The result of `lmimor.compare` for this model.
        figure: An empty one to draw on, in place of a new pyplot figure.
    """
    from matplotlib import colormaps

    if not isinstance(table, ComparisonTable):
        raise InputError(f"table is of type {type(table).__name__}. Pass that of lmimor.compare.")
    rows = [row for row in table if row.result is not None]
    if not rows:
        raise InputError("No method gave a result, so there is nothing to plot. See their reasons.")
    rows.sort(key=lambda row: np.inf if row.error is None else row.error)
    models = subjects(model, tuple(row.result for row in rows))
    figure = figure_or_new(figure, (12, max(4.5, 1.6 + 0.3 * len(rows))))
    left, right = map(axes, figure.subplots(1, 2, width_ratios=(2, 3)))
    # Strong colours first, and no grey, which is the full model's.
    shades = [shade for light in (0, 1) for shade in range(light, 20, 2) if shade // 2 != 7]
    colors = [colormaps["tab20"](shades[index % len(shades)]) for index in range(len(rows))]
    _draw_ranking(left, rows, table.norm, colors)
    with stage("computing the frequency response"):
        low, high = frequency_range(models)
        omega, gains = gain_curves(models, None, low, high)
    gains = np.where(gains > 0, gains, np.nan)
    right.plot(omega, gains[:, 0], color=FULL, linewidth=2.6, label=f"G ({models[0].label})")
    for index, color in enumerate(colors):
        width, name = 1.1 if index else 2.0, f"_{rows[index].method}"
        right.plot(
            omega, gains[:, index + 1], color=color, lw=width, label=name, zorder=3 - index / 99
        )
    if peaks := [peak for peak in np.nan_to_num(gains).max(axis=0) if peak > 0]:
        right.set(yscale="log", ylim=(max(min(peaks) / 1e3, np.nanmin(gains) / 2), 3 * max(peaks)))
    right.set(xscale="log", xlim=(low, high), xlabel=frequency_label(models[0].system))
    right.set_ylabel("gain of G \N{MINUS SIGN} Gr")
    shade_band(right, [row.result for row in rows])
    legend(right)
    return figure


def _draw_ranking(ax: "Axes", rows: list[Any], norm: str, colors: Iterable[Any]) -> None:
    def marks(values: list[float | None]) -> Array:
        found = np.array(values, float)
        return np.where(np.isfinite(found) & (found > 0), found, np.nan)

    results, places = [row.result for row in rows], np.arange(len(rows))
    own = [result.norm == norm or {result.norm, norm} == {"hinf", "linf"} for result in results]
    pairs = list(zip(results, own, strict=True))
    errors = marks([row.error for row in rows])
    for label, marker, values in (
        ("bound", "<", [r.bound if same and r.certified else None for r, same in pairs]),
        ("estimate", "3", [r.bound if same and not r.certified else None for r, same in pairs]),
        ("lower bound", "|", [r.lower_bound if same else None for r, same in pairs]),
    ):
        if np.isfinite(shown := marks(values)).any():
            ax.plot(shown, places, marker, color="0.25", fillstyle="none", ms=9, label=label)
    label = measured_label(norm, any(row.sampled for row in rows))
    ax.scatter(errors, places, c=list(colors), zorder=3, label=label)
    names = []
    for row, error in zip(rows, errors, strict=True):
        why = {None: "not measured", 0.0: "no error"}.get(
            row.error, "unstable" if norm == "performance" else "infinite error"
        )
        unseen = f" ({why})" if np.isnan(error) else ""
        names.append(literal(f"{row.method}, order {row.result.model.order}{unseen}"))
    ax.set_yticks(places, names)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=norm_label(norm))
    if np.isfinite(errors).any() and norm != "performance":  # whose figures lie close together
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", labelsize="x-small", labelrotation=45)
    if any(result.bound and not same for result, same in pairs):
        remark(ax, "bounds in other norms are not drawn")
    legend(ax)
