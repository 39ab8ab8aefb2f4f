"""Time balanced truncation against another copy of lmimor, such as the last release.

Times are medians of interleaved runs, in processor seconds on one thread, each in a fresh process.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lmimor
from experiments import reporting
from experiments.benchmarks.dense_benchmark import FILES, ORDER, load
from experiments.reporting import Row

HERE = Path(lmimor.__file__).parents[1]
_PROGRAM = """
import sys, time, lmimor
G = lmimor.load(sys.argv[1])
lmimor.reduce(lmimor.System([[-1, 0], [0, -2]], [1, 1], [1, 1]), 1, method="balanced")
start = time.process_time()
bound = lmimor.reduce(G, int(sys.argv[2]), method="balanced").bound
print(time.process_time() - start, bound)
"""


def run(copy: Path, file: Path) -> list[float]:
    output = subprocess.run(
        [sys.executable, "-c", _PROGRAM, str(file), str(ORDER)],
        env=os.environ | {"PYTHONPATH": str(copy), "OPENBLAS_NUM_THREADS": "1"},
        cwd=copy,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return [float(word) for word in output.split()]


def measure(model: str, other: str, repeats: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.mat")
        lmimor.save(file, load(model))
        runs = [run(HERE, file) + run(Path(other), file) for _ in range(repeats)]
    names = "seconds", "bound", "other seconds", "other bound"
    return dict(zip(names, np.median(runs, axis=0), strict=True))


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("other", type=Path, help="the folder that holds the other lmimor/")
    parser.add_argument("--models", nargs="+", choices=FILES, default=["iss", "beam", "rail1357"])
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=3)
    options = parser.parse_args(arguments)
    if not (options.other / "lmimor").is_dir():
        parser.error(f"{options.other} holds no folder lmimor")
    shared = {"other": str(options.other.resolve())}
    shared["repeats"] = 1 if options.quick else options.repeats
    cases = [{"model": m, **shared} for m in (["random30"] if options.quick else options.models)]
    stem = reporting.output_stem(options, "version_benchmark")
    lines = []
    for row in reporting.collect(options, stem, cases, measure):
        own, other = row["seconds"], row["other seconds"]
        lines.append([row["model"], *(f"{x:.2f}" for x in (own, other, own / max(other, 1e-6)))])
    header = ["Model", "This copy, s", "The other, s", "Ratio"]
    reporting.publish(stem, reporting.markdown_table(header, lines))


if __name__ == "__main__":
    reporting.run(main)
