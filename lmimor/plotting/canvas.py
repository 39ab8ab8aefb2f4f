"""What the plots share: axes, colours and literal text."""

from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from textwrap import fill
from typing import TYPE_CHECKING, Any

from lmimor.errors import InputError
from lmimor.measures.error_norms import NORM_NAMES, Performance
from lmimor.reduction.result import Reduction
from lmimor.spelling import visible_lines
from lmimor.systems.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

FULL, FAINT = "0.55", "0.88"


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new pyplot figure, with a light grid."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is of type {type(ax).__name__}. Pass one Matplotlib Axes, or None.")
    ax.grid(True, color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def figure_or_new(figure: "Figure | None", inches: tuple[float, float]) -> "Figure":
    """The user's empty figure, or a new pyplot figure. One of the default size gets this size."""
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    if not isinstance(figure, Figure) or figure.axes:
        what = "has axes" if isinstance(figure, Figure) else f"is of type {type(figure).__name__}"
        raise InputError(f"figure {what}. Pass an empty Matplotlib Figure, or None.")
    if list(figure.get_size_inches()) == list(rcParams["figure.figsize"]):
        figure.set_size_inches(inches)
    figure.set_layout_engine("constrained")
    return figure


def frequency_label(system: System) -> str:
    return f"frequency (rad/{'sample' if system.dt is True else 's'})"


def norm_label(norm: str) -> str:
    return "H∞ norm of the loop" if norm == Performance.key else f"error ({NORM_NAMES[norm]})"


def measured_label(norm: str, sampled: bool) -> str:
    return "sampled " * sampled + ("measured norm" if norm == Performance.key else "error")


def band_of(result: Reduction | None) -> tuple[float, float] | None:
    return None if result is None else result.band


def shade_band(ax: "Axes", results: Iterable[Reduction | None]) -> None:
    """Mark the bands of these results, as far as the axes reach."""
    left, right = ax.get_xlim()
    for index, (low, high) in enumerate(dict.fromkeys(filter(None, map(band_of, results)))):
        if low < right and high > left:
            ends = max(low, left), min(high, right)
            ax.axvspan(*ends, color="gold", alpha=0.15, lw=0, label="" if index else "band")


def literal(text: str) -> str:
    """A user's name in a form that Matplotlib shows as it is."""
    text = visible_lines(text)
    # Legends drop a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def legend(ax: "Axes", **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"loc": "best", "fontsize": "small", "framealpha": 0.85, **options})


def legend_below(ax: "Axes", rows: Sequence[Sequence["Line2D"]] = ()) -> None:
    """A legend under the axis label, for curves that fill the axes; laid out as `rows` if given."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    under = ax.transAxes + ScaledTranslation(0, -0.47, ax.figure.dpi_scale_trans)
    options: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": under, "ncols": 2}
    if rows:
        columns = list(zip_longest(*rows, fillvalue=Line2D([], [], linestyle="", label=" ")))
        options |= {"handles": list(chain(*columns)), "ncols": len(columns)}
    legend(ax, loc="upper center", frameon=False, **options)


def remark(ax: "Axes", text: str) -> None:
    """Small print above the right corner, where it hides no data."""
    ax.set_title(text, loc="right", fontsize="small", color="0.35")


def notice(ax: "Axes", text: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, literal(fill(text, 50)), ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def whole_ticks(ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5]))


def method_name(result: Reduction) -> str:
    # The default method records its LMI solve even where another method gave the model.
    from_lmis = result.objective and result.method in ("extended", "generalized")
    details = [result.objective] if from_lmis else []
    details += ["refined"] * (result._history.start_error is not None)
    return literal(result.method + "".join(f" ({detail})" for detail in details))
