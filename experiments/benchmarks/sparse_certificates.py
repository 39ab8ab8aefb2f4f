"""What the default method's certified bound costs on large sparse models, and how tight it is.

  rail  the steel rail with 20,209 and 79,841 states, at order 20
  heat  the 2-D heat model from 10⁴ states on, at order 6, since order 20 leaves only rounding

Each row is measured in a process of its own on one thread, on Linux or macOS. Times are processor
seconds of the call alone. Peak memory is that of the whole process when the default has returned.
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.benchmarks.sparse_benchmark import QUICK_MODEL, load, rail_file, spawn
from experiments.reporting import Row

ORDERS = {"rail": 20, "heat": 6}
RAILS = ("rail_20209", "rail_79841")
SIDES = (100, 316, 548)


def _clocked(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def timed(model: str, order: str) -> None:
    """What the process of one row runs."""
    G, row, reduce = load(model), {}, lmimor.reduce
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        _, row["balanced"] = _clocked(lambda: reduce(G, int(order), method="balanced"))
        result, row["default"] = _clocked(lambda: reduce(G, int(order)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        lmimor.save(path := Path(folder, "proof.npz"), result.certificate)
        row["bound"], row["verify"] = _clocked(lambda: lmimor.verify(path))
        row |= {"states": G.order, "certified": result.certified, "error": result.error()}
        row["vectors"] = result.certificate.projection.basis.shape[1]
        row["file"] = path.stat().st_size
    print(json.dumps(row | {"bytes": peak * (1 if sys.platform == "darwin" else 1024)}))


def measure(model: str, order: int) -> Row:
    if not model.startswith("heat"):
        rail_file(model)
    script = f"import sys; from {__spec__.name} import timed; timed(*sys.argv[1:])"
    output, _ = spawn(["-c", script, model, str(order)], Path.cwd())
    return json.loads(output.splitlines()[-1])


def table(rows: list[Row]) -> str:
    header = ["Model", "States", "Order", "Certified bound", "Over sampled error", "Vectors"]
    header += ["balanced s", "Default s", "Ratio", "Peak MB", "Verify s", "File MB"]
    lines = [
        [
            row["model"],
            f"{row['states']:,}",
            str(row["order"]),
            f"{row['bound']:.4g}",
            f"{row['bound'] / row['error']:.3f}",
            str(row["vectors"]),
            f"{row['balanced']:.3g}",
            f"{row['default']:.3g}",
            f"{row['default'] / row['balanced']:.1f}",
            f"{row['bytes'] / 1e6:.0f}",
            f"{row['verify']:.3g}",
            f"{row['file'] / 1e6:.0f}",
        ]
        for row in rows
    ]
    return reporting.markdown_table(header, lines)


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(ORDERS), default=list(ORDERS))
    parser.add_argument("--sides", type=int, nargs="+", default=SIDES, help="of the heat model")
    options = parser.parse_args(arguments)
    models = {"rail": RAILS, "heat": [f"heat{side}" for side in options.sides]}
    cases = [
        {"model": name, "order": ORDERS[part]} for part in options.parts for name in models[part]
    ]
    if options.quick:
        cases = [{"model": QUICK_MODEL, "order": 3}]
    stem = reporting.output_stem(options, "sparse_certificates")
    reporting.publish(stem, table(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
