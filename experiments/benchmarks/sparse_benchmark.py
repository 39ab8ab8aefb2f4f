"""Time and peak memory of balanced truncation to order 20 on large sparse models.

  rail     the 20,209-state steel rail, against pyMOR's BTReductor at each thread setting
  command  the 79,841-state rail, by `lmimor reduce FILE --order 20`
  heat     the 2-D heat model at 10⁴, 10⁵ and 10⁶ states, against one sparse factorization

Each row is measured in a process of its own, on Linux or macOS. Times are those of the call
alone, except for the command. Peak memory is that of the whole process.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.reporting import Row
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.examples import heat_2d

ORDER = 20
PARTS = ("rail", "command", "heat")
SIDES = (100, 316, 1000)
QUICK_MODEL = "heat46"
# pyMOR's default of 1e-10 leaves fewer than six digits in the smaller values.
TIGHT_TOLERANCE = 1e-14


def rail_file(model: str) -> Path:
    path = reporting.data_file(f"oberwolfach/{model}.mat")
    if path is None:
        raise lmimor.InputError(f"oberwolfach/{model}.mat is not under LMIMOR_DATA. Put it there.")
    return path


def load(model: str) -> lmimor.System:
    if model.startswith("heat"):
        return heat_2d(int(model.removeprefix("heat")))
    return lmimor.load(rail_file(model))


def task(G: lmimor.System, route: str) -> Callable[[], Any]:
    """The call to time, which returns Hankel singular values. Imports happen beforehand."""
    if route == "lmimor":
        return lambda: lmimor.reduce(G, ORDER, method="balanced").values
    if route == "factorization":
        pencil = SparsePencil(G.A, G.E)
        return lambda: pencil.factor(1, -1) and []
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.solvers.matrix_equations import adi

    set_log_levels({"pymor": "ERROR"})
    if route == "pymor-tight":
        set_defaults({f"{adi.__name__}.ADILyapunovSolver.adi_tol": TIGHT_TOLERANCE})
    peer = LTIModel.from_matrices(G.A.tocsc(), np.array(G.B), np.array(G.C), E=G.E.tocsc())
    return lambda: BTReductor(peer).reduce(ORDER) and peer.hsv()  # the values are cached


def timed(model: str, route: str, threads: str) -> None:
    """What the process of one row runs."""
    run = task(load(model), route)
    with threadpool_limits(int(threads)):
        wall, processor = time.perf_counter(), time.process_time()
        values = run()
        times = {"wall": time.perf_counter() - wall, "processor": time.process_time() - processor}
    print(json.dumps(times | {"values": [float(value) for value in values[:ORDER]]}))


def spawn(arguments: list[str], folder: Path) -> tuple[str, Row]:
    """The output of a Python process, and what it took."""
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", cwd=folder) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise lmimor.SolverError(f"This command failed: {' '.join(command)}")
    return output, {
        "wall": time.perf_counter() - start,
        "processor": usage.ru_utime + usage.ru_stime,
        "bytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }


def measure(part: str, model: str, route: str, threads: int | None) -> Row:
    if part == "command":
        with tempfile.TemporaryDirectory() as folder:
            if model == QUICK_MODEL:
                lmimor.save(path := Path(folder, "model.mat"), load(model))
            else:
                path = rail_file(model).resolve()
            arguments = ["-m", "lmimor", "reduce", str(path), "--order", str(ORDER)]
            output, usage = spawn(arguments, Path(folder))
        return usage | {"output": output}
    if not model.startswith("heat"):
        rail_file(model)
    script = f"import sys; from {__spec__.name} import timed; timed(*sys.argv[1:])"
    output, usage = spawn(["-c", script, model, route, str(threads)], Path.cwd())
    return usage | json.loads(output.splitlines()[-1])


def cases(quick: bool, threads: list[int]) -> list[Row]:
    rail, large = (QUICK_MODEL,) * 2 if quick else ("rail_20209", "rail_79841")
    heat = [QUICK_MODEL] if quick else [f"heat{side}" for side in SIDES]
    rows = [
        *(("rail", rail, route, count) for route in ("pymor", "lmimor") for count in threads),
        ("rail", rail, "pymor-tight", 1),
        ("command", large, "lmimor", None),
        *(("heat", model, route, 1) for model in heat for route in ("factorization", "lmimor")),
    ]
    return [dict(zip(("part", "model", "route", "threads"), row, strict=True)) for row in rows]


def _cost(row: Row) -> list[str]:
    return [f"{row['wall']:.3g}", f"{row['processor']:.3g}", f"{row['bytes'] / 1e6:.0f}"]


def _difference(row: Row, other: Row | None) -> str:
    """The largest relative difference of the values that stand clear of the residual."""
    if other is None:
        return ""
    count = min(len(row["values"]), len(other["values"]))
    ours, theirs = np.array(row["values"][:count]), np.array(other["values"][:count])
    return f"{np.max(abs(ours / theirs - 1)[theirs > 1e-4 * theirs[0]]):.1e}"


def tables(rows: list[Row]) -> str:
    rail, command, heat = ([row for row in rows if row["part"] == part] for part in PARTS)
    costs = ["Wall s", "CPU s", "Peak MB"]
    peers = [row for row in rail if row["route"] == "pymor"]
    reference = next((row for row in rail if row["route"] == "pymor-tight"), None)
    lines = []
    for row in rail:
        gains = [
            f"{min(peer[clock] for peer in peers) / row[clock]:.1f}" if peers else ""
            for clock in ("wall", "processor")
        ]
        differences = [_difference(row, other) for other in (next(iter(peers), None), reference)]
        lines.append([row["route"], str(row["threads"]), *_cost(row), *gains, *differences])
    header = ["Route", "Threads", *costs, "Speed-up, wall", "Speed-up, CPU"]
    found = [([*header, "Values against pymor", "Values against pymor-tight"], lines)]
    found.append((["Model", *costs], [[row["model"], *_cost(row)] for row in command]))
    units = {row["model"]: row for row in heat if row["route"] == "factorization"}
    lines = []
    for row in heat:
        if row["route"] == "lmimor" and (unit := units.get(row["model"])):
            states = int(row["model"].removeprefix("heat")) ** 2
            ratios = [f"{row[key] / unit[key]:.2f}" for key in ("processor", "bytes")]
            lines.append([f"{states:,}", *_cost(row), *_cost(unit)[1:], *ratios])
    found.append((["States", *costs, "LU CPU s", "LU peak MB", "CPU ratio", "Memory ratio"], lines))
    return "\n".join(reporting.markdown_table(*table) for table in found if table[1])


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, os.cpu_count() or 1}))
    options = parser.parse_args(arguments)
    chosen = [row for row in cases(options.quick, options.threads) if row["part"] in options.parts]
    stem = reporting.output_stem(options, "sparse_benchmark")
    reporting.publish(stem, tables(reporting.collect(options, stem, chosen, measure)))


if __name__ == "__main__":
    reporting.run(main)
