"""Boess's Figures 5, 8 and 14: the bound and the errors of both small models as α varies.

Writes boess-sweeps.md, .json and .png.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import lmimor
from experiments import reporting
from experiments.replications import boess_models as models
from experiments.reporting import Row

# Each model, with an α just outside its poles.
MODELS = {"First": (models.first_model, 2.7), "Second": (models.second_model, 1.7)}
FINE_UP_TO = 5.45
COARSE_ALPHAS = np.arange(5.5, 15.5, 0.5)
TABLE_ALPHAS = (4.0, 12.0)
ORDER_COLORS = {5: "#009e73", 10: "#0072b2"}


def measure(model: lmimor.System, order: int, alpha: float) -> Row:
    result = models.alpha_bounded(model, order, alpha)
    return {
        "alpha": alpha,
        "states": result.order,
        "bound": result.bound,
        "error": result.error(),
        "impulse": models.relative_errors(model, result.model)[0],
    }


def sweep(name: str, order: int, quick: bool) -> Row:
    build, smallest = MODELS[name]
    model = build()
    grid = np.append(np.arange(smallest, FINE_UP_TO, 0.1).round(1), COARSE_ALPHAS)
    alphas = [smallest, *TABLE_ALPHAS] if quick else grid.tolist()
    return {
        "model": name,
        "order": order,
        "standard": models.relative_errors(model, models.standard_method(model, order))[0],
        "points": [measure(model, order, alpha) for alpha in alphas],
    }


def draw(sweeps: list[Row]) -> Figure:
    figure = Figure(figsize=(8.4, 6.2), layout="constrained")
    axes = figure.subplots(2, len(MODELS), sharex="col", sharey="row")
    for found in sweeps:
        norms, impulses = axes[:, list(MODELS).index(found["model"])]
        order, color = found["order"], ORDER_COLORS[found["order"]]
        curves = {key: [point[key] for point in found["points"]] for key in found["points"][0]}
        for key, line in (("bound", "--"), ("error", "-")):
            label = f"order {order}, α-bounded {key}"
            norms.semilogy(curves["alpha"], curves[key], line, color=color, label=label)
        impulses.semilogy(curves["alpha"], curves["impulse"], color=color)
        label = f"order {order}, standard error"
        impulses.axhline(found["standard"], linestyle=":", color=color, label=label)
        norms.set_title(f"{found['model']} model")
        impulses.set_xlabel("α")
    axes[0, 0].set_ylabel("H∞,α norm")
    axes[1, 0].set_ylabel("Relative error of y0 to y5, input 1")
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    handles = [line for panel in axes[:, 0] for line in panel.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def report(sweeps: list[Row]) -> str:
    rows = []
    for found in sweeps:
        points = found["points"]
        best = min(points, key=lambda point: point["impulse"])
        shown = [points[0], *(point for point in points if point["alpha"] in TABLE_ALPHAS)]
        rows.append(
            [
                found["model"],
                str(found["order"]),
                f"{found['standard']:.2g}",
                *(f"{point['impulse']:.1e}" for point in shown),
                f"{best['impulse']:.1e} at {best['alpha']:g}",
                f"{max(point['error'] / point['bound'] for point in points):.3f}",
            ]
        )
    header = ["Model", "Order", "Standard", "Smallest α", *(f"α = {a:g}" for a in TABLE_ALPHAS)]
    return reporting.markdown_table([*header, "Best", "Largest H∞,α error / bound"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "boess-sweeps")
    sweeps = [sweep(name, order, options.quick) for name in MODELS for order in ORDER_COLORS]
    reporting.write_json(stem.with_suffix(".json"), sweeps)
    models.save_figure(draw(sweeps), stem.with_suffix(".png"))
    reporting.publish(stem, report(sweeps))


if __name__ == "__main__":
    reporting.run(main)
