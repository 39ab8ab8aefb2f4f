"""Boess's Figures 3, 4, 9, 12 and 13: errors over 20 steps, and poles, at order 10.

Writes boess-window.md, .json and .png. --quick tries fewer rotations of the second model.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import lmimor
from experiments import reporting
from experiments.replications import boess_models as models
from experiments.reporting import Row

ORDER = 10
CASES = {"First": (models.first_model, 12.0), "Second": (models.second_model, 4.0)}
TABLE_STEPS = (1, 5, 9, 15, 20)
MARKERS = {"standard": "s", "α-bounded": "o"}


def both_methods(model: lmimor.System, alpha: float) -> dict[str, lmimor.System]:
    return {
        "standard": models.standard_method(model, ORDER),
        "α-bounded": models.alpha_bounded(model, ORDER, alpha).model,
    }


def measure(model: lmimor.System, alpha: float) -> Row:
    """The first impulse response's errors from y0 on, and all poles as (real, imaginary) lists."""
    reduced = both_methods(model, alpha)
    poles = {name: lmimor.poles(system) for name, system in {"full": model, **reduced}.items()}
    exact = models.responses(model, models.LONG_WINDOW)[:, 0, 0]
    return {
        "alpha": alpha,
        "errors": {
            name: np.abs(exact - models.responses(small, models.LONG_WINDOW)[:, 0, 0]).tolist()
            for name, small in reduced.items()
        },
        "poles": {
            name: [found.real.tolist(), found.imag.tolist()] for name, found in poles.items()
        },
    }


def rotations(count: int) -> dict[str, list[float]]:
    """The second model's relative error over the short window, for `count` choices of its basis."""
    build, alpha = CASES["Second"]
    errors: dict[str, list[float]] = {name: [] for name in models.STYLES}
    for model in map(build, range(count)):
        for name, reduced in both_methods(model, alpha).items():
            errors[name].append(models.relative_errors(model, reduced)[0])
    return errors


def draw(cases: dict[str, Row]) -> Figure:
    figure = Figure(figsize=(8.4, 6.6), layout="constrained")
    axes = figure.subplots(2, len(cases), sharey="row")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    for (title, case), (errors, poles) in zip(cases.items(), axes.T, strict=True):
        poles.plot(circle.real, circle.imag, color="gray", linewidth=0.6)
        poles.plot(*case["poles"]["full"], "x", color="black", markersize=4, label="full")
        for name, style in models.STYLES.items():
            marks = style | {"marker": MARKERS[name], "markerfacecolor": "none", "label": name}
            errors.semilogy(np.ma.masked_equal(case["errors"][name], 0), markersize=4, **marks)
            poles.plot(*case["poles"][name], markersize=8, **marks | {"linestyle": "none"})
        errors.set(title=f"{title} model, α = {case['alpha']:g}", xlabel="Step i")
        errors.set_xticks(range(0, models.LONG_WINDOW + 1, models.WINDOW))
        errors.grid(alpha=0.3)
        poles.set(xlabel="Real part", xlim=(-2.8, 2.8), ylim=(-2, 2), aspect="equal")
    axes[0, 0].set_ylabel("|yᵢ - ŷᵢ| for input 1")
    axes[1, 0].set_ylabel("Imaginary part of the poles")
    axes[0, 0].legend(loc="lower right")
    axes[1, 0].legend(loc="upper left", ncols=3, fontsize="small")
    return figure


def report(cases: dict[str, Row], spread: dict[str, list[float]]) -> str:
    rows = [
        [title, name, *(f"{errors[step]:.1e}" for step in TABLE_STEPS)]
        for title, case in cases.items()
        for name, errors in case["errors"].items()
    ]
    quantiles = [
        [name, *(f"{value:.1e}" for value in np.quantile(errors, [0, 0.5, 1]))]
        for name, errors in spread.items()
    ]
    title = f"Second model, {len(spread['standard'])} rotations"
    return (
        reporting.markdown_table(["Model", "Method", *(f"Step {i}" for i in TABLE_STEPS)], rows)
        + "\n"
        + reporting.markdown_table([title, "Least", "Median", "Largest"], quantiles)
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "boess-window")
    cases = {title: measure(build(), alpha) for title, (build, alpha) in CASES.items()}
    spread = rotations(3 if options.quick else 50)
    reporting.write_json(stem.with_suffix(".json"), {"cases": cases, "rotations": spread})
    models.save_figure(draw(cases), stem.with_suffix(".png"))
    reporting.publish(stem, report(cases, spread))


if __name__ == "__main__":
    reporting.run(main)
