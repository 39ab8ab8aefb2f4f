"""The native solver against Clarabel, SCS and SDPA through cvxpy, on Table I's systems.

Clarabel and SCS get the LMIs as the paper prints them. SDPA gets them as `solver="sdpa"` states
them, since it takes many times longer on the printed form. It needs the package sdpa-python.

Each measurement runs in a fresh process, on one thread and on all, and the faster one counts.
Writes solver-benchmark.md, and solver-benchmark.json with one record for each measurement.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import lmimor
from experiments import reporting
from lmimor.examples import sandberg_system

ORDERS = (10, 20, 30, 40, 60, 100)
LARGEST_PEER_ORDER = 40
SCS_SECONDS = 5.0
PEERS = {
    "clarabel": {},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": SCS_SECONDS},
    # It ignores the environment, and would take all cores.
    "sdpa": {"numThreads": int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count() or 1)},
}
# The keywords of `reduce`.
OURS = {"native": {"solver": "native", "prereduce": False}, "default": {}}
_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")

Record = dict[str, Any]


def plain_cvxpy(system: lmimor.System, solver: str, method: str = "extended") -> tuple[float, bool]:
    """The least trace R + trace S by the paper's LMIs as printed, and whether both converged."""
    import cvxpy as cp

    total, converged = 0.0, True
    for A, B in ((system.A, system.B), (system.A.T, system.C.T)):
        n, m = B.shape
        P, R = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
        if method == "extended":
            zero = np.zeros((n, m))
            M = cp.bmat([[P, A @ R, B], [R @ A.T, 2 * R - P, zero], [B.T, zero.T, np.eye(m)]])
        else:
            M = R - A @ R @ A.T - B @ B.T
        problem = cp.Problem(cp.Minimize(cp.trace(R)), [M >> 0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status is returned
            total += problem.solve(solver.upper(), **PEERS[solver])
        converged &= problem.status == cp.OPTIMAL
    return float(total), converged


def _optimum(name: str, system: lmimor.System) -> tuple[float, bool]:
    if name == "sdpa":
        options = {"solver": name, "solver_options": PEERS[name], "prereduce": False}
    elif name in PEERS:
        return plain_cvxpy(system, name)
    else:
        options = OURS[name]
    result = lmimor.reduce(system, 1, method="extended", objective="trace", **options)
    return sum(record.objective for record in result.statistics), result.certified


def measure(name: str, order: int) -> Record:
    """One measurement in this process. A small solve first keeps imports out of the time."""
    _optimum(name, sandberg_system(2))
    system = sandberg_system(order)
    start, used = time.perf_counter(), time.process_time()
    optimum, converged = _optimum(name, system)
    times = {"seconds": time.perf_counter() - start, "processor": time.process_time() - used}
    return {**times, "bytes": peak_memory(), "optimum": optimum, "converged": converged}


def peak_memory() -> int:
    """The most memory that this process has held, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_apart(name: str, order: int, threads: int) -> Record:
    """`measure` in a fresh process."""
    output = subprocess.run(
        [sys.executable, "-m", "experiments.solver_benchmark", "--measure", name, str(order)],
        env=os.environ | dict.fromkeys(_THREAD_SETTINGS, str(threads)),
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    (record,) = (line for line in output.splitlines() if line.startswith(b"{"))  # SDPA prints too
    return {"name": name, "order": order, "threads": threads, **json.loads(record)}


def report(records: Sequence[Record]) -> str:
    """Tables of time, of peak memory, and of each optimum's distance from the native one."""
    slowest_first = sorted(records, key=lambda record: -record["seconds"])
    best = {(record["order"], record["name"]): record for record in slowest_first}

    def seconds(record: Record, native: Record) -> str:
        ratio = f" ({record['seconds'] / native['seconds']:.1f}×)" * (record["name"] in PEERS)
        return f"{record['seconds']:.3g}{ratio}" + ", unfinished" * (not record["converged"])

    def memory(record: Record, native: Record) -> str:
        return f"{record['bytes'] / 1e6:,.0f}"

    def optimum(record: Record, native: Record) -> str:
        if record is native:
            return f"{record['optimum']:.5f}"
        return f"{record['optimum'] / native['optimum'] - 1:+.0e}"

    tables = []
    for title, cell in (("Seconds", seconds), ("Peak MB", memory), ("Optimum", optimum)):
        rows = [
            [f"n = {n}"]
            + [
                cell(best[n, name], best[n, "native"]) if (n, name) in best else ""
                for name in (*OURS, *PEERS)
            ]
            for n in sorted({order for order, _ in best})
        ]
        header = [title, "Native, all states", "Native, prereduced", "Clarabel", "SCS", "SDPA"]
        tables.append(reporting.markdown_table(header, rows))
    return "\n".join(tables)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS, help="the sizes n")
    parser.add_argument("--threads", type=int, nargs="+", help="settings to try (default: 1, all)")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--resume", action="store_true", help="keep what is already measured")
    parser.add_argument("--measure", nargs=2, metavar=("NAME", "N"), help="print one measurement")
    options = parser.parse_args(arguments)
    if options.solver != "auto":
        parser.error("--solver has no meaning here, since every solver runs")
    if options.measure:
        print(json.dumps(measure(options.measure[0], int(options.measure[1]))))
        return
    stem = reporting.output_stem(options, "solver-benchmark")
    store = stem.with_suffix(".json")
    records = json.loads(store.read_text()) if options.resume and store.exists() else []
    done = {(record["name"], record["order"], record["threads"]) for record in records}
    settings = options.threads or ([1] if options.quick else sorted({1, os.cpu_count() or 1}))
    peers = [name for name in options.peers if name != "sdpa" or find_spec("sdpap")]
    for order in [3] if options.quick else options.orders:
        for name in (*OURS, *(peers if order <= LARGEST_PEER_ORDER else ())):
            for threads in settings:
                if (name, order, threads) not in done:
                    records.append(measure_apart(name, order, threads))
                    reporting.write_json(store, records)
    text = report(records)
    reporting.write_text(stem.with_suffix(".md"), text)
    print(text, end="")


if __name__ == "__main__":
    reporting.run(main)
