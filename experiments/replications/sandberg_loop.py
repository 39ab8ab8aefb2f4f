"""Sandberg's Example 2: a feedback loop reduced subsystem by subsystem.

Finds by bisection the gains up to which the loop is stable and each LMI is feasible, and draws the
paper's Figures 1 and 2. Writes sandberg-loop.md, .json, .csv, -values.png and -errors.png.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import lmimor
from experiments import reporting
from lmimor.examples import feedback_loop
from lmimor.io.atomic import atomic_write

ORDERS = (4, 2)
VALUES_GAIN = 0.05
LMI_METHODS = ("generalized", "extended")
PAPER_LIMITS = {"stable": 0.16, "generalized": 0.09, "extended": 0.11}
TABLE_GAINS = (0.02, 0.05, 0.09, 0.15)
STYLES = {
    "generalized": {"color": "#0072b2", "marker": "o", "markerfacecolor": "none"},
    "extended": {"color": "#d55e00", "marker": "x"},
    "tight": {"color": "#009e73", "marker": "+"},
    "subsystem": {"color": "#555555", "marker": "."},
}


def methods(solver: str) -> dict[str, dict[str, Any]]:
    """The keywords of `reduce` for each curve."""
    return {
        **{name: {"method": name, "objective": "trace", "solver": solver} for name in LMI_METHODS},
        "tight": {"method": "extended", "objective": "tight", "solver": solver},
        "subsystem": {"method": "subsystem"},
    }


def is_feasible(gain: float, method: str, solver: str) -> bool:
    """A solver's failure is an error, and no answer."""
    try:
        lmimor.analyze(feedback_loop(gain), **methods(solver)[method])
    except lmimor.InfeasibleError:
        return False
    return True


def bisect(holds: Callable[[float], bool], high: float, width: float) -> tuple[float, float]:
    """Gains at most `width` apart between which `holds` turns false, searched from 0 to `high`."""
    low = 0.0
    while high - low > width:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high


def find_limits(solver: str, width: float) -> dict[str, tuple[float, float]]:
    limits = {"stable": bisect(lambda gain: lmimor.is_stable(feedback_loop(gain)), 1, 1e-5)}
    for method in LMI_METHODS:
        feasible = partial(is_feasible, method=method, solver=solver)
        limits[method] = bisect(feasible, limits["stable"][0], width)
    return limits


def measure(loop: lmimor.Interconnection, result: lmimor.Reduction) -> dict[str, Any]:
    error = result.error()
    return {"error": error if math.isfinite(error) else None, "values": result.values}


def values_figure(sweeps: dict[str, list[dict[str, Any]]]) -> Figure:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True, width_ratios=feedback_loop().orders)
    for method in LMI_METHODS:
        [point] = (point for point in sweeps[method] if point["gain"] == VALUES_GAIN)
        first = 1
        for panel, values in zip(axes, point["values"], strict=True):
            indices = np.arange(first, first + len(values))
            panel.semilogy(indices, values, linestyle="none", label=method, **STYLES[method])
            panel.set_xticks(indices)
            first += len(values)
    for panel, title, kept in zip(axes, ("Plant G1", "Filter G2"), ORDERS, strict=True):
        panel.axvline(panel.get_xticks()[kept] - 0.5, color="gray", linestyle=":", label="cut")
        panel.set(title=title, xlabel="State i")
        panel.grid(axis="y", alpha=0.3)
    axes[0].set_ylabel(f"Hankel singular value at k = {VALUES_GAIN}")
    axes[0].legend(loc="lower left")
    return figure


def errors_figure(sweeps: dict[str, list[dict[str, Any]]]) -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, points in sweeps.items():
        for key, line in (("bound", "--"), ("error", "-")):
            known = [(point["gain"], point[key]) for point in points if point[key] is not None]
            if known:
                label = f"{method}, {key}"
                axes.semilogy(*np.transpose(known), linestyle=line, label=label, **STYLES[method])
    axes.set(xlabel="Gain k", ylabel=f"Closed-loop H∞ error at orders {ORDERS}")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right")
    return figure


def report(limits: dict[str, tuple[float, float]], sweeps: dict[str, list[dict[str, Any]]]) -> str:
    limit_rows = [
        (name, f"{low:.4f}", f"{high:.4f}", str(PAPER_LIMITS[name]))
        for name, (low, high) in limits.items()
    ]
    columns = [(method, key) for method in (*LMI_METHODS, "tight") for key in ("bound", "error")]
    columns.append(("subsystem", "error"))

    def cell(gain: float, method: str, key: str) -> str:
        found = [point[key] for point in sweeps[method] if point["gain"] == gain]
        return "infeasible" if not found else "unstable" if found[0] is None else f"{found[0]:.3g}"

    gains = [point["gain"] for point in sweeps["subsystem"] if point["gain"] in TABLE_GAINS]
    return (
        reporting.markdown_table(["", "Holds at k", "Fails at k", "Paper's limit"], limit_rows)
        + "\n"
        + reporting.markdown_table(
            ["k", *(f"`{method}` {key}" for method, key in columns)],
            [[str(gain), *(cell(gain, *column) for column in columns)] for gain in gains],
        )
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.study_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "sandberg-loop")
    limits = find_limits(options.solver, width=0.05 if options.quick else 5e-4)
    gains = [VALUES_GAIN] if options.quick else [step / 100 for step in range(1, 16)]
    table = reporting.run_study(
        options,
        stem,
        feedback_loop,
        {"gain": gains},
        orders=[ORDERS],
        methods=methods(options.solver),
        measure=measure,
    )
    sweeps: dict[str, list[dict[str, Any]]] = {method: [] for method in STYLES}
    for row in table:
        if row["status"] == "ok":
            point = {key: row[key] for key in ("gain", "bound", "error", "values")}
            sweeps[row["method"]].append(point)

    reporting.write_json(stem.with_suffix(".json"), {"limits": limits, "sweeps": sweeps})
    for name, draw in (("values", values_figure), ("errors", errors_figure)):
        with atomic_write(Path(f"{stem}-{name}.png")) as stream:
            draw(sweeps).savefig(stream, format="png", dpi=110)
    reporting.publish(stem, report(limits, sweeps))


if __name__ == "__main__":
    reporting.run(main)
