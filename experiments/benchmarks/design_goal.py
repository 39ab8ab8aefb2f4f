"""Reduce the four-disk H∞ controller to each order, for its error and for the loop's own norm.

The design is that of Zhou, Doyle and Glover: the central controller for γ = 1.2. Norms are measured
by Slycot. Writes design-goal.md and .json.
"""

import time
import warnings
from collections.abc import Sequence

import control
import numpy as np
import scipy.linalg as la

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row

GAMMA = 1.2
WAYS = {
    "Default": {},
    "Performance": {"goal": "performance"},
    "Performance, no guards": {"goal": "performance", "guard": False},
}


def four_disk_design() -> lmimor.Interconnection:
    """z = (10⁻³ H x, u), with a disturbance at the plant's input and unit noise on its output."""
    G = lmimor.examples.four_disk().subsystems[0]
    A, B, C = G.A, G.B, G.C
    H = 1e-3 * np.array([[0, 0, 0, 0, 0.55, 11, 1.32, 18]])
    signs = np.diag([-(GAMMA**2), 1.0])
    X = la.solve_continuous_are(A, np.hstack([B, B]), H.T @ H, signs)
    Y = la.solve_continuous_are(A.T, np.vstack([H, C]).T, B @ B.T, signs)
    observer = np.linalg.solve(np.eye(8) - Y @ X / GAMMA**2, Y @ C.T)
    dynamics = A + (GAMMA**-2 - 1) * B @ B.T @ X - observer @ C
    P = lmimor.System(
        A, np.hstack([B, 0 * B, B]), np.vstack([H, 0 * H, C]), [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    )
    return lmimor.lft(P, lmimor.System(dynamics, observer, -B.T @ X))


def slycot_norm(loop: lmimor.Interconnection) -> float:
    closed = control.ss(*reference.matrices(loop), int(loop.is_discrete))
    stable = np.abs(closed.poles()).max() < 1 if loop.is_discrete else closed.poles().real.max() < 0
    return float(control.linfnorm(closed, tol=1e-10)[0]) if stable else np.inf


def measure(way: str, order: int) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = lmimor.reduce(four_disk_design(), (None, order), **WAYS[way])
    row = {"seconds": time.process_time() - start, "bound": result.bound}
    return row | {"norm": slycot_norm(result.model), "warned": bool(caught)}


def report(rows: Sequence[Row]) -> str:
    orders = list(dict.fromkeys(row["order"] for row in rows))
    lines = [
        [way, *(f"{row['norm']:.4f}{'*' * row['warned']}" for row in rows if row["way"] == way)]
        for way in WAYS
    ]
    table = reporting.markdown_table(["Order", *map(str, orders)], lines)
    tightness = max(row["bound"] / row["norm"] for row in rows if WAYS[row["way"]])
    return table + (
        f"\nThe full controller has {slycot_norm(four_disk_design()):.4f}. * misses a guard. "
        f"Bounds on the norm are at most {tightness:.4f} times it. The slowest reduction took "
        f"{max(row['seconds'] for row in rows):.1f} s.\n"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "design-goal")
    orders = (2,) if options.quick else range(1, 8)
    cases = [{"way": way, "order": order} for way in WAYS for order in orders]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
