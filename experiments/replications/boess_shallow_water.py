"""Boess's Figures 15 to 20: a tangent linear shallow-water model of 1,500 states.

Reduces it to a half and to a tenth by both methods, and compares the responses to an impulse on
input 250. Writes boess-shallow-water.md, .json and .png. --quick has 60 states.
"""

import time
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from matplotlib.figure import Figure

import lmimor
from experiments import reporting
from experiments.replications import boess_models as models
from experiments.replications.boess_flow import FIELDS, Flow
from experiments.reporting import Row
from lmimor.arrays import Array
from lmimor.formatting import rounded_up
from lmimor.reduction.result import NORM_NAMES

ALPHA = 1.1
# Both orders have room for the few unstable poles, so the standard method is `keep`.
METHOD_OPTIONS = {"α-bounded": {"alpha": ALPHA}, "standard": {"unstable": "keep"}}
SPIN_UP = 100
CORRELATION_LENGTH = 0.1
STEPS = (models.WINDOW, models.LONG_WINDOW)
DIFFERENCE_SIZES = (1e-3, 1e-4, 1e-5)


def snapshots(model: lmimor.System, channel: int) -> Array:
    """One impulse response, with shape (STEPS, FIELDS, observed points)."""
    single = model.replace(B=model.B[:, [channel]], D=model.D[:, [channel]])
    return models.responses(single, max(STEPS))[list(STEPS)].reshape(len(STEPS), len(FIELDS), -1)


def measurer(flow: Flow, A: Array) -> Callable[..., Row]:
    """The measurement of one case. Successive orders of a method share its Gramians."""

    @lru_cache(maxsize=1)
    def analysis(correlation: float, method: str) -> tuple[lmimor.System, lmimor.Analysis, float]:
        model, start = flow.system(A, correlation), time.process_time()
        # A proof at 1,500 states takes minutes for each order, and the figures are of errors.
        found = lmimor.analyze(model, method="balanced", certify=False, **METHOD_OPTIONS[method])
        return model, found, time.process_time() - start

    def measure(correlation: float, method: str, order: int) -> Row:
        model, found, shared = analysis(correlation, method)
        start = time.process_time()
        result = found.reduce(order)
        seconds = shared + time.process_time() - start
        channel = flow.points // 2 - 1
        exact, reduced = (snapshots(system, channel) for system in (model, result.model))
        return {
            "states": result.order,
            "seconds": seconds,
            "bound": result.bound,
            "norm": result.norm,
            "exact": exact.tolist(),
            "errors": np.abs(exact - reduced).tolist(),
        }

    return measure


def draw(flow: Flow, rows: list[Row]) -> Figure:
    figure = Figure(figsize=(8.4, 7.2), layout="constrained")
    axes = figure.subplots(1 + len(STEPS), len(FIELDS), sharex=True)
    positions = flow.dx * np.arange(0, flow.points, 2)
    orders = sorted({row["order"] for row in rows})
    for column, (response, *errors) in enumerate(axes.T):
        response.set_title(FIELDS[column])
        for index, (step, panel) in enumerate(zip(STEPS, errors, strict=True)):
            exact, shade = rows[0]["exact"][index][column], str(0.6 * index)
            response.plot(positions, exact, color=shade, label=f"step {step}")
            panel.sharey(axes[1, 0])
            for row in rows:
                panel.semilogy(
                    positions,
                    row["errors"][index][column],
                    color=models.STYLES[row["method"]]["color"],
                    linewidth=0.8,
                    alpha=1.0 if row["order"] == orders[-1] else 0.4,
                    label=f"{row['method']}, order {row['order']}",
                )
            axes[1 + index, 0].set_ylabel(f"Error at step {step}")
        errors[-1].set_xlabel("x in m")
    axes[0, 0].set_ylabel("Full model's response")
    axes[0, 0].legend(loc="upper left", fontsize="small")
    handles, labels = axes[1, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize="small")
    return figure


def describe(flow: Flow, state: Array, A: Array) -> str:
    radii = np.abs(np.linalg.eigvals(A))
    facts = [
        ("States", str(len(A))),
        ("Poles outside the unit circle", str(np.count_nonzero(radii > 1))),
        ("Poles within 1e-4 of it", str(np.count_nonzero(np.abs(radii - 1) < 1e-4))),
        ("Largest modulus", f"{radii.max():.7f}"),
    ]
    facts += [
        (
            f"Mismatch to differences of size {size:.0e}",
            f"{flow.tangent_mismatch(state, A, size):.1e}",
        )
        for size in DIFFERENCE_SIZES
    ]
    return reporting.markdown_table(["Tangent linear model", ""], facts)


def summarize(errors: Array) -> list[float]:
    """For each step, the median of each field and the largest of all."""
    return [value for fields in errors for value in (*np.median(fields, axis=1), np.max(fields))]


def report(rows: list[Row]) -> str:
    header = ["L", "Order", "Method", "States"]
    header += [f"{field}, step {step}" for step in STEPS for field in (*FIELDS, "Largest")]
    return reporting.markdown_table(
        [*header, "Bound", "CPU s"],
        (
            [
                *(str(row[key]) for key in ("correlation", "order", "method", "states")),
                *(f"{error:.1e}" for error in summarize(row["errors"])),
                f"{rounded_up(row['bound'])} ({NORM_NAMES[row['norm']]})",
                f"{row['seconds']:.0f}",
            ]
            for row in rows
        ),
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "boess-shallow-water")
    flow = Flow(points=20, length=2.0, dt=0.046) if options.quick else Flow()
    state = flow.state_after(SPIN_UP // 10 if options.quick else SPIN_UP)
    A = flow.tangent(state)
    half, tenth = len(A) // 2, len(A) // 10
    cases = [
        {"correlation": correlation, "method": method, "order": order}
        for correlation, orders in ((CORRELATION_LENGTH, (half, tenth)), (0, (half,)))
        for method in METHOD_OPTIONS
        for order in orders
    ]
    rows = reporting.collect(options, stem, cases, measurer(flow, A))
    if smooth := [row for row in rows if row["correlation"]]:
        models.save_figure(draw(flow, smooth), stem.with_suffix(".png"))
    reporting.publish(stem, f"{describe(flow, state, A)}\n{report(rows)}")


if __name__ == "__main__":
    reporting.run(main)
