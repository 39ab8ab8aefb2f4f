"""The default's bound beside the tight, trace, classical and Glover bounds on SLICOT benchmarks.

Needs LMIMOR_DATA/slicot, except with --quick. The trace objective runs on the same pre-reduced
model as the tight one. Writes compare-bounds.md, .json and .png.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row
from lmimor.examples import feedback_loop, sandberg_system
from lmimor.io.atomic import atomic_write
from lmimor.models.interconnection import Model

# The first order of each model is the one in the headline table.
ORDERS = {
    "build": (10, 4, 8, 14, 20),
    "CDplayer": (10, 4, 8, 14, 20),
    "iss": (10, 4, 8, 14, 20),
    "beam": (10, 4, 8, 14, 20),
    "heat-cont": (4, 2, 3, 6, 8),
    "pde": (2, 1, 3, 4, 6),
}
QUICK_ORDERS = {"random": (1, 2)}
LOOPS = {"loop, k = 0.02": 0.02, "loop, k = 0.05": 0.05}
EFFORTS, EFFORT_MODEL = (0.5, 1, 2), "build"
# Heading and line style of each figure that is tabled and drawn.
COLUMNS = {
    "lower": ("Lower bound", {"color": "#777777", "linestyle": ":"}),
    "default": ("Default", {"color": "black", "marker": "o"}),
    "tight": ("`tight`", {"color": "#009e73", "marker": "o", "markerfacecolor": "none"}),
    "trace": ("`trace`", {"color": "#d55e00", "marker": "x", "linestyle": "--"}),
    "classical": ("Classical", {"color": "#0072b2", "marker": "+", "linestyle": "--"}),
    "glover": ("Glover", {"color": "#cc79a7", "marker": "s", "markersize": 3, "linestyle": "-."}),
}


def load(name: str) -> Model:
    if name in LOOPS:
        return feedback_loop(LOOPS[name])
    if name in QUICK_ORDERS:
        return sandberg_system()
    path = reporting.data_file(f"slicot/{name}.mat")
    if path is None:
        raise lmimor.InputError(
            f"slicot/{name}.mat is not under LMIMOR_DATA. See docs/benchmarks.md, or pass --quick."
        )
    return lmimor.load(path)


def timed(call: Callable[[], lmimor.Reduction]) -> tuple[lmimor.Reduction, float]:
    start = time.process_time()
    result = call()
    if not result.certified:
        raise lmimor.CertificateError(f"This result cannot be compared:\n{result}")
    return result, time.process_time() - start


def measure(name: str, order: Any, effort: float, solver: str) -> Row:
    model = load(name)
    extended = partial(lmimor.reduce, model, order, method="extended", solver=solver)
    tight, seconds = timed(partial(extended, effort=effort))
    working = tight.certificate.working
    row = {"lower": tight.lower_bound, "error": tight.error(), "tight": tight.bound}
    row |= {"tight_seconds": seconds, "working": None if working is None else working.order}
    row["slycot_error"] = reference.slycot_error(model, tight.model)
    if effort != 1:
        return row
    rivals = {"trace": partial(extended, objective="trace", prereduce=row["working"])}
    rivals["default"] = partial(lmimor.reduce, model, order)
    if isinstance(model, lmimor.System):
        rivals["classical"] = partial(lmimor.reduce, model, order, method="balanced")
        rivals["glover"] = partial(lmimor.reduce, model, order, method="hankel")
    for key, call in rivals.items():
        result, row[f"{key}_seconds"] = timed(call)
        row[key], row[f"{key}_error"] = result.bound, result.error()
        if key in ("default", "glover"):
            row[f"{key}_slycot"] = reference.slycot_error(model, result.model)
    return row


def cell(value: float | None, digits: int = 4) -> str:
    return "none" if value is None else f"{value:.{digits}g}"


def label(row: Row) -> str:
    order = row["order"]
    return f"{row['name']}, {order if isinstance(order, int) else tuple(order)}"


def bounds_table(rows: Sequence[Row]) -> str:
    header = ["Model, order", *(title for title, _ in COLUMNS.values()), "States in the LMIs"]
    timings = [key for key in COLUMNS if any(f"{key}_seconds" in row for row in rows)]
    lines = [
        [
            label(row),
            *(cell(row.get(key)) for key in COLUMNS),
            cell(row["working"]),
            *(cell(row.get(f"{key}_seconds"), 2) for key in timings),
        ]
        for row in rows
    ]
    return reporting.markdown_table([*header, *(f"{COLUMNS[k][0]}, s" for k in timings)], lines)


def ratios_table(rows: Sequence[Row]) -> str:
    """Each bound over the error of its own reduced model."""
    lines = []
    for key, (title, _) in list(COLUMNS.items())[1:]:
        ratios = [row[key] / row.get(f"{key}_error", row["error"]) for row in rows]
        lines.append([title, *(f"{pick(ratios):.2f}" for pick in (min, median, max))])
    header = [f"Bound over error, {len(rows)} other orders", "Least", "Median", "Largest"]
    return reporting.markdown_table(header, lines)


def hankel_table(rows: Sequence[Row]) -> str:
    """How often Hankel-norm approximation beats the tight objective, and by how much."""
    rows = [row for row in rows if "glover" in row]
    lines = []
    for title, ours, theirs in (("Bound", "tight", "glover"), ("Error", "error", "glover_error")):
        ratios = [row[theirs] / row[ours] for row in rows]
        spread = (f"{pick(ratios):.2f}" for pick in (min, median, max))
        lines.append([title, *spread, str(sum(ratio < 1 for ratio in ratios))])
    header = [f"`hankel` over `tight`, {len(rows)} cases", "Least", "Median", "Largest", "Wins"]
    return reporting.markdown_table(header, lines)


def default_table(rows: Sequence[Row]) -> str:
    """The default beside the least possible error, and beside Hankel-norm approximation."""
    rows = [row for row in rows if "glover" in row]
    ratios = {
        "Its bound over σ(r+1)": [row["default"] / row["lower"] for row in rows],
        "Its error over `hankel`'s": [row["default_slycot"] / row["glover_slycot"] for row in rows],
        "Its time over `extended`'s": [
            row["default_seconds"] / row["tight_seconds"] for row in rows
        ],
    }
    lines = [
        [title, *(f"{pick(values):.3f}" for pick in (min, median, max))]
        for title, values in ratios.items()
    ]
    return reporting.markdown_table(
        [f"The default, {len(rows)} cases", "Least", "Median", "Largest"], lines
    )


def report(rows: Sequence[Row], orders: dict[str, tuple[int, ...]]) -> str:
    usual = [row for row in rows if row["effort"] == 1]
    others = [row for row in usual if row["order"] in orders.get(row["name"], ())[1:]]
    headline = [row for row in usual if row not in others]
    varied = {label(row) for row in rows if row["effort"] != 1}
    efforts = [
        [
            label(row),
            *(cell(row[key]) for key in ("effort", "working", "tight", "error")),
            cell(row["tight_seconds"], 2),
        ]
        for row in sorted(rows, key=lambda row: row["effort"])
        if label(row) in varied
    ]
    header = ["Model, order", "`effort`", "States in the LMIs", "Bound", "Error", "Seconds"]
    tables = [bounds_table(headline), reporting.markdown_table(header, efforts)]
    tables += [default_table(usual), hankel_table(usual)]
    if others:
        tables += [ratios_table(others), bounds_table(others)]
    gap = max((abs(row["error"] / row["slycot_error"] - 1) for row in rows), default=0)
    return "\n".join(
        [*tables, f"Largest relative difference from the error by Slycot: {gap:.1e}.\n"]
    )


def draw(rows: Sequence[Row], names: Sequence[str]) -> Figure:
    """Every figure is divided by the lower bound, as all fall by decades with the order."""
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    panels = figure.subplots(-(-len(names) // 3), min(3, len(names)), squeeze=False).ravel()
    for panel, name in zip(panels, names, strict=False):
        own = [row for row in rows if row["name"] == name and row["effort"] == 1]
        own.sort(key=lambda row: row["order"])
        orders = [row["order"] for row in own]
        for key, (title, style) in COLUMNS.items():
            ratios = [row[key] / row["lower"] for row in own]
            panel.semilogy(orders, ratios, label=title.strip("`"), **style)
        panel.set(title=name, xticks=orders, ylim=(0.9, max(25, panel.get_ylim()[1])))
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    figure.supxlabel("Order", fontsize="medium")
    figure.supylabel("Multiple of the lower bound", fontsize="medium")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=len(COLUMNS))
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "compare-bounds")
    orders, varied = (QUICK_ORDERS, "random") if options.quick else (ORDERS, EFFORT_MODEL)
    runs = [(name, each[0], 1) for name, each in orders.items()]
    runs += [(name, (4, 2), 1) for name in LOOPS]
    runs += [(name, order, 1) for name, each in orders.items() for order in each[1:]]
    runs += [(varied, orders[varied][0], effort) for effort in EFFORTS if effort != 1]
    cases = [dict(zip(("name", "order", "effort"), run, strict=True)) for run in runs]
    rows = reporting.collect(options, stem, cases, partial(measure, solver=options.solver))
    with atomic_write(stem.with_suffix(".png")) as stream:
        draw(rows, list(orders)).savefig(stream, format="png", dpi=100)
    reporting.publish(stem, report(rows, orders))


if __name__ == "__main__":
    reporting.run(main)
