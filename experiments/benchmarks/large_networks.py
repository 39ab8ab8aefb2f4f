"""The default on networks from their physical equations, beside truncating each part on its own.

Errors, margins and stability are judged by plain solves, with none of lmimor's numerics. Each
network runs in a process of its own. The rail needs LMIMOR_DATA.
Writes large-networks.md and .json.
"""

import multiprocessing
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import scipy.sparse as sp

import lmimor
from experiments import reporting
from experiments.benchmarks.network_scaling import peak_megabytes
from experiments.reporting import Row
from lmimor.examples import building, platoon, power_grid

RAIL = "oberwolfach/rail_5177.mat"
# Resonances lie between 0.5 and 20 rad/s.
GRID = np.unique(np.append(np.geomspace(1e-5, 1e4, 90), np.geomspace(0.5, 20, 180)))


def panels():
    from experiments.networks import substructures

    return substructures(((60, 25),) * 3)


def rail():
    from experiments.networks import rail_loop

    return rail_loop(reporting.data_file(RAIL))


NETWORKS = {
    **{
        f"Grid of {n}, with a bus": (partial(power_grid, n, infinite_bus=True), 5)
        for n in (10, 40, 100)
    },
    **{f"Grid of {n}": (partial(power_grid, n), 5) for n in (10, 40, 100)},
    **{f"Platoon of {n}": (partial(platoon, n), 4) for n in (40, 120)},
    **{
        f"Building of {m * n}": (partial(building, m, n), 3)
        for m, n in ((5, 8), (10, 10), (15, 20))
    },
    "Three panels": (panels, 20),
    "Rail's controller": (rail, (None, 4)),
}
QUICK = {"Building of 2": (partial(building, 1, 2), 3)}


def each_alone(
    loop: lmimor.Interconnection, orders: Sequence[int | None]
) -> lmimor.Interconnection:
    def cut(part, order):
        return lmimor.reduce(part, order, method="balanced", certify=False).model

    pairs = zip(loop.subsystems, orders, strict=True)
    return loop.replace(subsystems=[G if order is None else cut(G, order) for G, order in pairs])


def judged(loop: lmimor.Interconnection, reduced: lmimor.Interconnection) -> float | None:
    """The error, or None if a pole lies beyond the boundary. The rail's poles are not found."""
    from experiments.reference import matrices, swept_error

    if not any(sp.issparse(part.A) for part in reduced.subsystems):
        poles = np.linalg.eigvals(matrices(reduced)[0])
        if poles.real.max() > 1e-9 * np.abs(poles).max():
            return None
    return swept_error(loop, reduced, GRID)


def measure(name: str) -> Row:
    build, order = (NETWORKS | QUICK)[name]
    loop = build()
    orders = (
        order if isinstance(order, tuple) else [order if n > order else None for n in loop.orders]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = lmimor.reduce(loop, orders)
    row = {"seconds": time.process_time() - start, "peak": peak_megabytes(), "states": loop.order}
    row |= {"bound": result.bound, "evidence": result.evidence}
    row |= {"warnings": [str(each.message) for each in caught]}
    # Imported late, so that Slycot's memory is not counted.
    from experiments.reference import Sweep

    changed = [order is not None for order in orders]
    growth = (Sweep(result.model).peaks(GRID) / Sweep(loop).peaks(GRID))[changed].max(axis=0)
    # An angle that drifts has no margin, so such a grid is judged at the machines' inputs.
    margin = growth[1] if result.hidden_poles else growth[1:].max()
    row |= {"error": judged(loop, result.model), "noise": growth[0], "margin": margin}
    try:
        return row | {"alone": judged(loop, each_alone(loop, orders)) or "unstable"}
    except lmimor.LmimorError:
        return row | {"alone": "refused"}


def measure_apart(name: str) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name).result()


def report(rows: Sequence[Row]) -> str:
    header = ["Network", "States", "Bound", "Evidence", "Over the error", "Disk margin falls by"]
    header += ["Noise gain grows by", "Seconds", "Peak MB", "Each part alone: error"]
    lines = [
        [
            row["name"],
            f"{row['states']:,}",
            f"{row['bound']:.3g}",
            row["evidence"],
            f"{row['bound'] / row['error']:.3f}" if row["error"] else "unstable",
            *(f"{row[key]:.2f}" for key in ("margin", "noise")),
            f"{row['seconds']:.0f}",
            f"{row['peak']:,.0f}",
            row["alone"] if isinstance(row["alone"], str) else f"{row['alone']:.3g}",
        ]
        for row in rows
    ]
    remarks = "".join(f"\n{row['name']}: {text}\n" for row in rows for text in row["warnings"])
    return reporting.markdown_table(header, lines) + remarks


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--only", default="", help="run the networks whose name holds this")
    options = parser.parse_args(arguments)
    stem = reporting.output_stem(options, "large-networks")
    names = [name for name in (QUICK if options.quick else NETWORKS) if options.only in name]
    names = [name for name in names if "Rail" not in name or reporting.data_file(RAIL)]
    rows = reporting.collect(options, stem, [{"name": name} for name in names], measure_apart)
    reporting.publish(stem, report(rows))


if __name__ == "__main__":
    reporting.run(main)
