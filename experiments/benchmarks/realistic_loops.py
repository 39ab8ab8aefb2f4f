"""The default method on feedback loops and networks of ordinary strength, judged by Slycot.

Needs LMIMOR_DATA/loops, except with --quick. Writes realistic-loops.md and .json.
"""

import time
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row

# The orders, with one number for every subsystem alike, and the least error that a separate
# implementation of the same descent has reached.
LOOPS = [
    ("fourdisk_lqg_q0.01", (None, 2), 0.00656),
    ("fourdisk_lqg_q1", (None, 4), 0.0496),
    ("fourdisk_lqg_q2000", (None, 4), 0.200),
    ("fourdisk_hinf", (None, 2), 0.837),
    ("fourdisk_lqg_discrete", (None, 4), 0.111),
    ("helicopter_hinf", (None, 12), 0.0723),
    ("engine_mixsyn", (None, 8), 0.0359),
    ("spey_hinf", (None, 8), 0.0242),
    ("b767_lqg", (None, 6), 0.00171),
    ("build_lqg", (None, 8), 0.0142),
    ("build_lqg", (16, 8), 0.00612),
    ("dlr_lqg_both", (8, 6), 0.00126),
    ("cdplayer_plant", (6, None), 0.0402),
    ("column_pi_plant", (5, None), 0.0463),
    ("power_4area", 10, 0.08),  # a target: that implementation stalled with integrators kept
    ("two_bodies", (6, 6), 0.00226),
    ("building", 2, 1e-4),
]
QUICK_LOOPS = [("four-disk", (None, 4), 0.136)]


def load(name: str) -> lmimor.Interconnection:
    if name == QUICK_LOOPS[0][0]:
        return lmimor.examples.by_name(name)
    path = reporting.data_file(f"loops/{name}.npz")
    if path is None:
        raise lmimor.InputError(f"loops/{name}.npz is not under LMIMOR_DATA. Pass --quick.")
    return lmimor.load(path)


def measure(name: str, order: Any, known: float) -> Row:
    loop, start = load(name), time.process_time()
    orders = (order,) * len(loop.orders) if isinstance(order, int) else order
    result = lmimor.reduce(loop, orders, guard=False, twins=False)  # as that implementation
    seconds = time.process_time() - start
    if not (result.certified and result.stable):
        raise lmimor.CertificateError(f"{name} has no proof:\n{result}")
    error = reference.slycot_error(loop, result.model)
    return {"bound": result.bound, "error": error, "start": result.start.bound, "seconds": seconds}


def report(rows: Sequence[Row]) -> str:
    header = ["Loop", "Orders", "Best start", "Bound", "Over error", "Over known", "Seconds"]
    lines = [
        [
            row["name"],
            str(row["order"]),
            "unstable" if row["start"] is None else f"{row['start']:.3g}",
            f"{row['bound']:.3g}",
            f"{row['bound'] / row['error']:.4f}",
            f"{row['bound'] / row['known']:.2f}",
            f"{row['seconds']:.1f}",
        ]
        for row in rows
    ]
    mean = geometric_mean(row["bound"] / row["known"] for row in rows)
    return reporting.markdown_table(header, lines) + f"\nGeometric mean over known: {mean:.2f}.\n"


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "realistic-loops")
    runs = QUICK_LOOPS if options.quick else LOOPS
    cases = [dict(zip(("name", "order", "known"), run, strict=True)) for run in runs]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
