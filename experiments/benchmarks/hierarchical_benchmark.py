"""The hierarchical engine against the dense route and ADI: accuracy, time, memory and ranks.

Every run is balanced truncation to order 6, on one thread in a fresh process. Times are CPU
seconds of the reduction alone, and peak memory is that of the whole process.
"""

import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from lmimor.engines.hodlr.assembly import bisection_order, from_entries, from_sparse
from lmimor.examples.fractional import fractional_diffusion

ORDER, LEADING = 6, 10
ROUTES = {
    "dense": {"gramians": "dense"},
    "ADI": {"gramians": "adi"},
    "hierarchical": {"engine": "hierarchical"},
}


def plate(states):
    """Heat in bilinear finite elements on a plate twice as long as wide, held at 0 on the edge."""
    width = math.isqrt(states // 2)
    h, lines = 1 / (width + 1), []
    for count in (2 * width, width):
        ones = sp.eye_array(count, k=1) + sp.eye_array(count, k=-1)
        unit, x = sp.eye_array(count), np.arange(1, count + 1) / (count + 1)
        spots = [1.0 * (abs(x - middle) < 0.2) for middle in (0.25, 0.7)]
        lines.append(((4 * unit + ones) * h / 6, (2 * unit - ones) / h, *spots))
    (M1, K1, b1, c1), (M2, K2, b2, c2) = lines
    B, C = np.kron(b1, b2), np.kron(c1, c2)
    A = -sp.kron(K1, M2, "csr") - sp.kron(M1, K2, "csr")
    return lmimor.System(A, B / B.sum(), C / C.sum(), E=sp.kron(M1, M2, "csr"))


MODELS = {"heat": plate, "non-local": fractional_diffusion}


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage also counts the parent's memory at the fork
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def reduction(model, states, route):
    G = MODELS[model](states)
    if route == "dense" and not isinstance(G, lmimor.System):
        G = lmimor.System(G.A(np.arange(states), np.arange(states)), G.B, G.C)
    with threadpool_limits(1):
        start = time.process_time()
        result = lmimor.reduce(G, ORDER, method="balanced", **ROUTES[route])
        seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "bytes": peak_bytes(),
        "values": result.values[:LEADING].tolist(),
        "bound": result.bound,
        "projection": dict(result.parts).get("projection"),
    }


def measure(**case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(reduction, **case).result()


def inverse_rank(problem, states):
    """The largest off-diagonal rank of A⁻¹, which is the first thing that the iteration needs."""
    if problem == "non-local":
        A = from_entries(fractional_diffusion(states).A, states, 1e-9)
    else:
        dimension = int(problem[0])
        side = round(states ** (1 / dimension))
        grid = line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
        for _ in range(dimension - 1):
            grid = sp.kronsum(grid, line)
        numbering = bisection_order(grid)
        A = from_sparse(sp.csr_array(grid)[numbering][:, numbering], 1e-9)
    with threadpool_limits(1):
        return A.inverted()[0].rank


def tables(rows, rank_sizes):
    dense = {(row["model"], row["states"]): row for row in rows if row["route"] == "dense"}
    lines = []
    for row in rows:
        peer, states = dense.get((row["model"], row["states"]), row), row["states"]
        difference = np.abs(np.array(row["values"]) / peer["values"] - 1).max()
        lines.append(
            [
                *(row["model"], f"{states:,}", row["route"], f"{row['seconds']:.1f}"),
                *(f"{row['bytes'] / 1e6:.0f}", f"{row['bytes'] / (8 * states**2):.2f}"),
                "" if peer is row else f"{difference:.0e}",
                f"{row['bound']:.2e}",
                "" if row["projection"] is None else f"{row['projection']:.0e}",
            ]
        )
    header = ["Model", "States", "Route", "CPU s", "Peak MB", "Peak / dense A"]
    header += [f"{LEADING} values against dense", "Bound", "Of which projection"]
    ranks = [
        [problem, *(str(inverse_rank(problem, states)) for states in rank_sizes)]
        for problem in ("1-D Laplacian", "2-D Laplacian", "3-D Laplacian", "non-local")
    ]
    rank_header = ["Largest rank in A⁻¹", *(f"n ≈ {states:,}" for states in rank_sizes)]
    return "\n".join(map(reporting.markdown_table, (header, rank_header), (lines, ranks)))


def main(arguments=None):
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    if options.quick:
        runs, rank_sizes = [("non-local", 200, route) for route in ("dense", "hierarchical")], [256]
    else:
        runs = [("non-local", 2048, "dense")]
        runs += [("non-local", 2048 * 2**power, "hierarchical") for power in range(4)]
        runs += [("heat", 2048, route) for route in ROUTES]
        rank_sizes = [256, 1024, 4096]
    stem = reporting.output_stem(options, "hierarchical-benchmark")
    cases = [dict(zip(("model", "states", "route"), run, strict=True)) for run in runs]
    reporting.publish(stem, tables(reporting.collect(options, stem, cases, measure), rank_sizes))


if __name__ == "__main__":
    reporting.run(main)
