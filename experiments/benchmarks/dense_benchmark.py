"""Time dense balanced and modal truncation against SLICOT's AB09AD.

The models are those of Table 1 in Benner and Quintana-Ortí, "Model reduction based on spectral
projection methods", made dense and standard beforehand, except for the route "as-given", which
starts from A and E. Each time is that of the whole call: the median of interleaved repeats, at the
better thread setting. On a busy machine use one thread and the processor clock.
"""

import os
import time
from collections.abc import Callable

import numpy as np
import scipy.io
import slycot
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.reporting import Row
from lmimor.systems.realization import standard_form

ORDER = 20
FILES = {
    "rail1357": "oberwolfach/rail_1357.mat",
    "iss12a": "slicot/iss12a.mat",
    "filter2D": "oberwolfach/filter2D",
    "iss": "slicot/iss.mat",
    "beam": "slicot/beam.mat",
    "bips98_606": "descriptor/bips98_606.mat",
}
ROUTES = ("slicot", "as-given", "auto", "sign", "hammarling", "modal")
CLOCKS = ("wall", "processor")


def random_model(order: int) -> lmimor.System:
    """Ten inputs and outputs and the stability margin 0.055, as in the chapter; uniform entries."""
    rng = np.random.default_rng(0)
    A = rng.random((order, order))
    A -= (np.linalg.eigvals(A).real.max() + 0.055) * np.eye(order)
    return lmimor.System(A, rng.random((order, 10)), rng.random((10, order)))


def load(name: str) -> lmimor.System:
    if name not in FILES:
        return random_model(int(name.removeprefix("random")))
    path = reporting.data_file(FILES[name])
    if path is None:
        raise lmimor.InputError(f"{FILES[name]} is not under LMIMOR_DATA. Put it there.")
    if not path.is_dir():
        return lmimor.load(path)
    parts = {key: scipy.io.mmread(path / f"{name}.{key}", spmatrix=False) for key in "ABCE"}
    return lmimor.System(**parts)


def reducer(G: lmimor.System, route: str) -> Callable[[], lmimor.System]:
    def slicot() -> lmimor.System:
        matrices = (np.array(matrix, order="F") for matrix in (G.A, G.B, G.C))
        _, A, B, C, _ = slycot.ab09ad("C", "B", "N", *G.B.shape, len(G.C), *matrices, nr=ORDER)
        return lmimor.System(A, B, C, G.D)

    options = {"method": "balanced", "gramians": "auto" if route == "as-given" else route}
    if route == "modal":
        options = {"method": "modal"}
    return slicot if route == "slicot" else lambda: lmimor.reduce(G, ORDER, **options).model


def measure(model: str, route: str, threads: int, repeat: int) -> Row:
    given = load(model)
    G = standard_form(given)
    run = reducer(given if route == "as-given" else G, route)
    with threadpool_limits(threads):
        start = np.array([time.perf_counter(), time.process_time()])
        try:
            reduced = run()
        except lmimor.LmimorError as error:
            return {"states": G.order, "refusal": str(error)}
        times = np.array([time.perf_counter(), time.process_time()]) - start
    gains = [each.C @ np.linalg.solve(each.A, each.B) for each in (G, reduced)]
    error = np.linalg.norm(gains[0] - gains[1], 2)
    clocks = dict(zip(CLOCKS, times, strict=True))
    return {"states": G.order, "order": reduced.order, "static error": error, **clocks}


def table(rows: list[Row], clock: str) -> str:
    """Each route at its best thread setting."""
    repeats: dict[tuple[str, str, int], list[Row]] = {}
    for row in rows:
        repeats.setdefault((row["model"], row["route"], row["threads"]), []).append(row)
    rows = [
        same[0] | ({clock: np.median([row[clock] for row in same])} if clock in same[0] else {})
        for same in repeats.values()
    ]
    best = {(row["model"], row["route"]): row for row in rows}
    for row in rows:
        key = row["model"], row["route"]
        best[key] = min(best[key], row, key=lambda each: each.get(clock, np.inf))
    lines = []
    for (model, route), row in best.items():
        cells = ["", "refused", "", ""]
        if clock in row:
            peer = best.get((model, "slicot"), {}).get(clock)
            ratio = f"{peer / row[clock]:.2f}" if peer else ""
            cells = [str(row["threads"]), f"{row[clock]:.2f}", ratio, f"{row['static error']:.3g}"]
        lines.append([model, str(row["states"]), route, *cells])
    header = ["Model", "States", "Route", "Threads", "Seconds", "Speed-up", "Error at s = 0"]
    return reporting.markdown_table(header, lines)


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    names = ["random500", "rail1357", "iss12a", "filter2D"]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=ROUTES)
    parser.add_argument("--repeats", type=int, choices=range(1, 10), default=1)
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, os.cpu_count() or 1}))
    parser.add_argument("--clock", choices=CLOCKS, default="wall")
    options = parser.parse_args(arguments)
    cases = [
        {"model": model, "route": route, "threads": threads, "repeat": repeat}
        for model in (["random60"] if options.quick else options.models)
        for repeat in range(options.repeats)
        for route in options.routes
        for threads in options.threads
    ]
    lmimor.reduce(random_model(4), 2, method="balanced")  # keeps imports out of the times
    stem = reporting.output_stem(options, "dense_benchmark")
    reporting.publish(stem, table(reporting.collect(options, stem, cases, measure), options.clock))


if __name__ == "__main__":
    reporting.run(main)
