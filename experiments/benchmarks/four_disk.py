"""Reduce the LQG controllers of the four-disk benchmark to every order from 2 to 7.

The default method stands beside truncation of the controller alone, and `subsystem`. Errors are
those of the closed loop, measured by Slycot. Writes four_disk.md and .json.
"""

import time
import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row

NOISES = (0.01, 0.1, 1, 10, 100, 1000, 2000)
ORDERS = (2, 3, 4, 5, 6, 7)


def measure(noise: float, order: int) -> Row:
    loop = lmimor.examples.four_disk(noise)
    plant, controller = loop.subsystems

    def error(reduced: lmimor.Interconnection) -> float | None:
        stable = np.linalg.eigvals(reference.matrices(reduced)[0]).real.max() < 0
        return reference.slycot_error(loop, reduced) if stable else None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmimor.LmimorWarning)  # the table shows unstable loops
        start = time.process_time()
        default = lmimor.reduce(loop, (None, order))
        seconds = time.process_time() - start
        in_loop = lmimor.reduce(loop, (None, order), method="subsystem").model
        alone = lmimor.reduce(controller, order, method="balanced").model
    return {
        "bound": default.bound if default.certified else None,
        "default": error(default.model),
        "subsystem": error(in_loop),
        "alone": error(loop.replace(subsystems=[plant, alone])),
        "seconds": seconds,
    }


def report(rows: Sequence[Row]) -> str:
    def cell(row: Row, name: str) -> str:
        return "unstable" if row[name] is None else f"{row[name]:.3g}"

    noises, orders = (list(dict.fromkeys(row[key] for row in rows)) for key in ("noise", "order"))
    titles = {
        "bound": "Certified bound of the default",
        "subsystem": "Error of `subsystem`",
        "alone": "Error with the controller truncated on its own",
    }
    text = ""
    for name, title in titles.items():
        lines = [
            [f"{noise:g}", *(cell(row, name) for row in rows if row["noise"] == noise)]
            for noise in noises
        ]
        stable = sum(row[name] is not None for row in rows)
        text += f"{title}: {stable} of {len(rows)} stable.\n\n"
        text += reporting.markdown_table(["q", *(f"Order {n}" for n in orders)], lines) + "\n"
    bounds = [(row["noise"], row["bound"] or np.inf) for row in rows]
    rises = sum(q == before and new > old for (before, old), (q, new) in pairwise(bounds))
    ratio = max(row["bound"] / row["default"] for row in rows if row["bound"])
    slowest = max(row["seconds"] for row in rows)
    return text + (
        f"The bound rises with the order in {rises} places, and is at most {ratio:.4f} times the "
        f"error. The slowest reduction took {slowest:.1f} s.\n"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "four_disk")
    noises, orders = ((100,), (2, 3)) if options.quick else (NOISES, ORDERS)
    cases = [{"noise": noise, "order": order} for noise in noises for order in orders]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
