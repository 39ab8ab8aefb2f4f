"""Memory per rank and time of the ScaLAPACK engine, beside the serial sign iteration.

Every case runs in fresh processes. Memory is the peak resident size during the reduction, less the
size before it. The model is a dense, non-symmetric one from a block callback.
"""

import json
import resource
import sys
import time

import numpy as np
import psutil

import lmimor
from experiments import reporting
from experiments.ranks import missing, mpirun
from lmimor.models.implicit import ImplicitModel


def model_matrices(order):
    """Decay rates from 2 to 20, and a smooth non-local coupling of norm below 2."""
    x = (np.arange(order) + 0.5) / order

    def entries(rows, columns):
        coupling = 1 / (1 + 50 * (x[rows, None] - x[columns] - 0.1) ** 2) / order
        return coupling - np.equal.outer(rows, columns) * 2 * 10 ** x[rows, None]

    return entries, np.cos(3 * x) / np.sqrt(order), np.exp(-x) / np.sqrt(order)


def reduce(route, order):
    entries, B, C = model_matrices(order)
    if route == "serial":
        A = entries(np.arange(order), np.arange(order))
        return lmimor.reduce((A, B, C), 4, method="balanced", gramians="sign")
    return lmimor.reduce(ImplicitModel(entries, B, C), 4, method="balanced", engine=route)


def measure_on_this_rank(route, order):
    from mpi4py import MPI

    world, steps = MPI.COMM_WORLD, []
    reduce(route, 40)  # so that the libraries are loaded
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    with lmimor.on_progress(steps.append):
        result = reduce(route, order)
    seconds = time.perf_counter() - start
    peaks = world.gather(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    if world.rank == 0:
        row = {"seconds": seconds, "bytes": max(peaks), "values": result.values[:4].tolist()}
        print(json.dumps(row | {"steps": sum("sign step" in line for line in steps)}))


def measure(route, ranks, order):
    program = (
        "from experiments.benchmarks.scalapack_benchmark import measure_on_this_rank; "
        f"measure_on_this_rank({route!r}, {order})"
    )
    run = mpirun(ranks, sys.executable, "-c", program, seconds=3600)
    if run.returncode:
        raise OSError(f"The run on {ranks} ranks failed: {run.stderr}")
    return {"route": route, "ranks": ranks} | json.loads(run.stdout)


def main(arguments=None):
    parser = reporting.parser(__doc__)
    parser.add_argument("--states", type=int, help="the order of the model (default: 2000)")
    options = parser.parse_args(arguments)
    if missing():
        raise OSError(f"{missing()}. See docs/large-models.md.")
    order = options.states or (101 if options.quick else 2000)
    cases = [("serial", 1), *(("scalapack", n) for n in ((2,) if options.quick else (1, 2, 4)))]
    rows = [measure(route, ranks, order) for route, ranks in cases]
    serial = rows[0]
    header = ["Route", "Ranks", "MB on the fullest rank", "Copies of A", "Memory / serial"]
    header += ["Steps", "Seconds", "Time / serial", "Values differ by"]
    cells = [
        [
            row["route"],
            str(row["ranks"]),
            f"{row['bytes'] / 1e6:.0f}",
            f"{row['bytes'] / (8 * order**2):.2f}",
            f"{row['bytes'] / max(serial['bytes'], 1):.2f}",
            str(row["steps"]),
            f"{row['seconds']:.1f}",
            f"{row['seconds'] / serial['seconds']:.2f}",
            f"{np.abs(np.divide(row['values'], serial['values']) - 1).max():.0e}",
        ]
        for row in rows
    ]
    stem = reporting.output_stem(options, "scalapack")
    reporting.write_json(stem.with_suffix(".json"), rows)
    reporting.publish(stem, f"{order} states\n\n{reporting.markdown_table(header, cells)}")


if __name__ == "__main__":
    reporting.run(main)
