"""How far the default's bound lies above the floor, for controllers and for plain models.

The cases are those of `four_disk` and, with LMIMOR_DATA, of `compare_bounds`. Writes floors.md and
.json.
"""

import time
from collections.abc import Sequence

import numpy as np

import lmimor
from experiments import reporting
from experiments.benchmarks import compare_bounds, four_disk
from experiments.reporting import Row


def problem(model: str | float, order: int):
    if isinstance(model, str):
        return lmimor.load(reporting.data_file(f"slicot/{model}.mat"), dt=0), order
    return lmimor.examples.four_disk(model), (None, order)


def measure(model: str | float, order: int) -> Row:
    result = lmimor.reduce(*problem(model, order))
    start = time.process_time()
    floor = result.floor()
    row = {"seconds": time.process_time() - start, "bound": result.bound, "floor": float(floor)}
    return row | {"lower": result.lower_bound, "evidence": floor.evidence}


def report(rows: Sequence[Row]) -> str:
    header = ["Cases", "Bound over floor: least", "Median", "Largest", "Within 5%"]
    header += ["Median over the Hankel value", "Proven", "Seconds: median, largest"]
    lines = []
    for title, is_plain in (("four-disk controllers", False), ("plain models", True)):
        if own := [row for row in rows if isinstance(row["model"], str) == is_plain]:
            ratios, hankel = (
                [row["bound"] / row[key] for row in own] for key in ("floor", "lower")
            )
            seconds = [row["seconds"] for row in own]
            lines.append(
                [
                    f"{len(own)} {title}",
                    *(f"{each:.3f}" for each in np.quantile(ratios, [0, 0.5, 1])),
                    str(sum(ratio < 1.05 for ratio in ratios)),
                    f"{np.median(hankel):.3g}",
                    str(sum(row["evidence"] == "proof" for row in own)),
                    f"{np.median(seconds):.1f}, {max(seconds):.1f}",
                ]
            )
    return reporting.markdown_table(header, lines)


def cases(quick: bool) -> list[Row]:
    if quick:
        return [{"model": 1, "order": 2}]
    pairs = [(noise, order) for noise in four_disk.NOISES for order in four_disk.ORDERS]
    if reporting.data_file("slicot"):
        pairs += [
            (name, order) for name, orders in compare_bounds.ORDERS.items() for order in orders
        ]
    return [{"model": model, "order": order} for model, order in pairs]


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "floors")
    reporting.publish(stem, report(reporting.collect(options, stem, cases(options.quick), measure)))


if __name__ == "__main__":
    reporting.run(main)
