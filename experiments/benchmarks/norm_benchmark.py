"""Time the H∞ norm against SLICOT's AB13DD, and `error()` against the reduction before it.

Times are medians of interleaved runs, in processor seconds on one thread.
"""

import time
from collections.abc import Callable

import numpy as np
import slycot
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.benchmarks.dense_benchmark import ORDER, load
from experiments.reporting import Row
from lmimor.systems.realization import standard_form

NORMS, ERRORS = ("iss", "beam"), ("rail1357", "bips98_606")


def slicot_norm(G: lmimor.System) -> float:
    job = "D" if G.is_discrete else "C", "I", "S", "D"
    return float(slycot.ab13dd(*job, *G.B.shape, len(G.C), G.A, np.eye(G.order), G.B, G.C, G.D)[0])


def timed(run: Callable[[], object]) -> tuple[float, object]:
    with threadpool_limits(1):
        start = time.process_time()
        value = run()
        return time.process_time() - start, value


def measure(model: str, task: str, repeats: int) -> Row:
    G, times = load(model), []
    plain = standard_form(G) if task == "norm" else G
    for _ in range(repeats):
        if task == "norm":
            before, reference = timed(lambda: slicot_norm(plain))
            seconds, value = timed(lambda: lmimor.hinf_norm(G))
        else:
            before, result = timed(lambda: lmimor.reduce(G, ORDER, method="balanced"))
            seconds, value = timed(result.error)
            reference = result.bound
        times.append((seconds, before))
    seconds, other = np.median(times, axis=0)
    return {"seconds": seconds, "other": other, "value": value, "reference": reference}


def table(rows: list[Row]) -> str:
    headers = {
        "norm": ["Model", "hinf_norm, s", "AB13DD, s", "Ratio", "Norm", "AB13DD's"],
        "error": ["Model", "error(), s", "Reduction, s", "Ratio", "Error", "Bound"],
    }

    def cells(row: Row) -> list[str]:
        times = row["seconds"], row["other"], row["seconds"] / max(row["other"], 1e-6)
        values = row["value"], row["reference"]
        return [row["model"], *(f"{x:.2f}" for x in times), *(f"{x:.11g}" for x in values)]

    return "\n".join(
        reporting.markdown_table(header, [cells(row) for row in rows if row["task"] == task])
        for task, header in headers.items()
    )


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--norms", nargs="*", choices=NORMS, default=NORMS)
    parser.add_argument("--errors", nargs="*", choices=ERRORS, default=ERRORS)
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=3)
    options = parser.parse_args(arguments)
    cases = [
        {"model": model, "task": task, "repeats": 1 if options.quick else options.repeats}
        for task, models in (("norm", options.norms), ("error", options.errors))
        for model in (["random30"] if options.quick else models)
    ]
    stem = reporting.output_stem(options, "norm_benchmark")
    lmimor.reduce(load("random4"), 2, method="balanced")  # keeps imports out of the times
    reporting.publish(stem, table(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
