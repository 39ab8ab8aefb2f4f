"""What the plots share: axes, colours and literal text."""

from collections.abc import Sequence
from itertools import chain, zip_longest
from textwrap import fill
from typing import TYPE_CHECKING, Any

from lmimor.errors import InputError
from lmimor.reduction.result import Reduction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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


def literal(text: str) -> str:
    """A user's name in a form that Matplotlib shows as it is."""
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
    objective = "" if result.objective is None else f" ({result.objective})"
    return literal(result.method + objective)
