"""Time, memory and bound for chains of N subsystems of 8 states, reduced to 3 states each.

The chain is generated, unless --chain names a file of subsystems. Each size runs in a process of
its own. Writes network-scaling.md and .json.
"""

import multiprocessing
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lmimor
from experiments import reporting
from experiments.reporting import Row

SIZES, QUICK_SIZES = (10, 30, 100, 300), (3,)
STATES, KEPT, RADIUS, COUPLING = 8, 3, 0.85, 0.45
LARGEST_MEASURED = 30


def random_subsystem(seed: int) -> lmimor.System:
    """Gaussian entries, scaled to a fixed spectral radius and unit gain, in balanced states."""
    rng = np.random.default_rng(seed)
    A, (B, C) = rng.standard_normal((STATES, STATES)), rng.standard_normal((2, STATES))
    G = lmimor.System(A * RADIUS / np.abs(np.linalg.eigvals(A)).max(), B, C, dt=1)
    G = G.replace(C=G.C / lmimor.hinf_norm(G))
    L, M = (np.linalg.cholesky(gramian) for gramian in lmimor.gramians(G))
    _, values, Vt = np.linalg.svd(M.T @ L)
    T = L @ Vt.T / np.sqrt(values)
    return G.replace(A=np.linalg.solve(T, G.A @ T), B=np.linalg.solve(T, G.B), C=G.C @ T)


def chain(count: int, path: str | None = None) -> lmimor.Interconnection:
    """u[i] = 0.45 (y[i-1] + y[i+1]) + w[i] and z = y."""
    if path is None:
        parts = [random_subsystem(seed) for seed in range(count)]
    else:
        with np.load(path) as file:
            stacks = [file[name][:count] for name in "ABC" if name in file]
        if [len(stack) for stack in stacks] != [count] * 3:
            raise lmimor.InputError(
                f"{path} must hold A, B and C, each a stack of {count} or more."
            )
        parts = [lmimor.System(*matrices, dt=1) for matrices in zip(*stacks, strict=True)]
    neighbours = sp.eye_array(count, k=1) + sp.eye_array(count, k=-1)
    return lmimor.Interconnection(parts, COUPLING * neighbours)


def peak_megabytes() -> float:
    """Linux's rusage would include the memory of the parent process, so its own record is read."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(count: int, path: str | None, solver: str) -> Row:
    network = chain(count, path)
    extended = partial(lmimor.reduce, network, (KEPT,) * count, method="extended", solver=solver)
    before, start = peak_megabytes(), time.process_time()
    result = extended()
    row = {"seconds": time.process_time() - start, "before": before, "peak": peak_megabytes()}
    row |= {"bound": result.bound, "certified": result.certified}
    if count <= LARGEST_MEASURED:
        # Imported late, so that Slycot's memory is not counted.
        from experiments.reference import slycot_error

        row["error"] = slycot_error(network, result.model)
        row["summed"] = extended(objective="trace").bound
    return row


def measure_apart(count: int, path: str | None, solver: str) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, count, path, solver).result()


def report(rows: Sequence[Row], source: str) -> str:
    header = ["N", "CPU s", "s per subsystem", "Peak MB", "MB added", "Bound", "Error"]
    lines = [
        [
            str(row["count"]),
            f"{row['seconds']:.1f}",
            f"{row['seconds'] / row['count']:.2f}",
            f"{row['peak']:.0f}",
            f"{row['peak'] - row['before']:.0f}",
            f"{row['bound']:.4g}" if row["certified"] else "not certified",
            *(f"{row[key]:.4g}" if key in row else "" for key in ("error", "summed")),
        ]
        for row in rows
    ]
    return f"Subsystems: {source}\n\n" + reporting.markdown_table([*header, "Summed bound"], lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--chain", help="an .npz of stacked A, B and C of discrete subsystems")
    parser.add_argument("--sizes", type=int, nargs="+", help=f"values of N (default: {SIZES})")
    options = parser.parse_args(arguments)
    stem = reporting.output_stem(options, "network-scaling")
    sizes = options.sizes or (QUICK_SIZES if options.quick else SIZES)
    cases = [{"count": count, "path": options.chain} for count in sizes]
    rows = reporting.collect(options, stem, cases, partial(measure_apart, solver=options.solver))
    reporting.publish(stem, report(rows, options.chain or "generated"))


if __name__ == "__main__":
    reporting.run(main)
