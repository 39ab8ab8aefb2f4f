"""The low-rank solvers on convection-diffusion: time, columns and an independent residual.

Times are the best of two calls on one BLAS thread, and are also given as ratios to ADI's.
"""

import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.reporting import Row
from lmimor.arrays import Array
from lmimor.equations import low_rank_gramians, low_rank_riccati
from lmimor.equations.sparse.galerkin import SUBSPACES
from lmimor.examples import convection_diffusion

SIDE, QUICK_SIDE = 50, 12
SOLVERS = ("adi", *SUBSPACES, "newton-adi")


def residual(G: lmimor.System, L: Array, is_riccati: bool) -> float:
    """That of the observability or regulator equation, relative to C'C, from thin factors."""
    width = L.shape[1]
    R = np.linalg.qr(np.hstack([G.A.T @ L, L, G.C.T]), mode="r")
    AL, EL, C = np.hsplit(R, [width, 2 * width])
    K = is_riccati * EL @ (L.T @ G.B)
    terms = AL @ EL.T + EL @ AL.T + C @ C.T - K @ K.T
    return float(np.linalg.norm(terms, 2) / np.linalg.norm(C, 2) ** 2)


def solve(G: lmimor.System, solver: str) -> Array:
    """Solve both equations, and return the factor that belongs to the outputs."""
    if solver != "newton-adi":
        return low_rank_gramians(G.A, G.B, G.C, method=solver).Lq
    low_rank_riccati(G.A.T, G.C.T, G.B.T)
    return low_rank_riccati(G.A, G.B, G.C).L


def measure(G: lmimor.System, solver: str) -> Row:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        L = solve(G, solver)
        times.append(time.perf_counter() - start)
    error = residual(G, L, solver == "newton-adi")
    return {"solver": solver, "seconds": min(times), "columns": L.shape[1], "residual": error}


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.parser(__doc__).parse_args(arguments)
    G = convection_diffusion(QUICK_SIDE if options.quick else SIDE)
    with threadpool_limits(1):
        rows = [measure(G, solver) for solver in SOLVERS]
    stem = reporting.output_stem(options, "sparse-solvers")
    reporting.write_json(stem.with_suffix(".json"), rows)
    cells = [
        [
            f"`{row['solver']}`",
            f"{row['seconds']:.2f}",
            f"{row['seconds'] / rows[0]['seconds']:.1f}",
            str(row["columns"]),
            f"{row['residual']:.0e}",
        ]
        for row in rows
    ]
    header = ["Solver", "Seconds", "Ratio to ADI", "Columns", "Residual"]
    reporting.publish(stem, reporting.markdown_table(header, cells))


if __name__ == "__main__":
    reporting.run(main)
