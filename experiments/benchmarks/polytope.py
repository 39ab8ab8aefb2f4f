"""One truncation for a chain of masses whose stiffness is uncertain, by both kinds of Gramian.

The errors are those of mixtures of the two corners, on a grid of frequencies by plain solves.
Writes polytope.md and .json.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import cont2discrete

import lmimor
from experiments import reporting
from experiments.reporting import Row

STIFFNESSES, METHODS, ORDER = (1.3, 2.0, 3.0), ("generalized", "extended"), 4


def chain(k: float, masses: int = 4, dt: float = 0.3) -> lmimor.System:
    """Unit masses, from a force on the first to the position of the last."""
    one, zero = np.eye(masses), np.zeros((masses, masses))
    K = k * (2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1))
    A = np.block([[zero, one], [-K, -0.1 * one - 0.3 * K]])
    G = A, np.eye(2 * masses)[:, [masses]], np.eye(2 * masses)[[masses - 1]], np.zeros((1, 1))
    return lmimor.System(*(cont2discrete(G, dt)[:4] if dt else G), dt=dt)


def mixture(family: lmimor.Family, shares: Sequence[float]) -> lmimor.System:
    mixed = {
        name: sum(share * getattr(G, name) for share, G in zip(shares, family, strict=True))
        for name in "ABCD"
    }
    return family[0].replace(**mixed)


def sampled_error(G: lmimor.System, reduced: lmimor.System) -> float:
    omega = np.geomspace(1e-3, np.pi / G.dt if G.dt else 1e3, 1500)
    s = (np.exp(1j * omega * G.dt) if G.dt else 1j * omega)[:, None, None]
    whole, small = (
        X.C @ np.linalg.solve(s * np.eye(X.order) - X.A, X.B) + X.D for X in (G, reduced)
    )
    return float(np.linalg.norm(whole - small, 2, axis=(1, 2)).max())


def worst_between(family: lmimor.Family, reduced: lmimor.Family, count: int = 11) -> float:
    shares = [(1 - t, t) for t in np.linspace(0, 1, count)]
    return max(sampled_error(mixture(family, each), mixture(reduced, each)) for each in shares)


def measure(k: float, method: str, objective: str) -> Row:
    family = lmimor.Family([chain(1.0), chain(k)])
    try:
        result = lmimor.reduce(family, ORDER, method=method, objective=objective)
    except lmimor.InfeasibleError:
        return {"bound": None}
    error = worst_between(family, result.model)
    return {"bound": result.bound, "error": error, "covers": result.covers}


def report(rows: Sequence[Row]) -> str:
    lines: dict[float, list[str]] = {}
    for row in rows:
        cell = "infeasible" if row["bound"] is None else f"{row['bound']:.3f}, {row['error']:.3f}"
        lines.setdefault(row["k"], [f"{row['k']:g}"]).append(cell)
    header = [f"{row['method'].capitalize()}, {row['objective']}" for row in rows[:4]]
    return reporting.markdown_table(["k", *header], list(lines.values()))


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "polytope")
    cases = [
        {"k": k, "method": method, "objective": objective}
        for k in (STIFFNESSES[:1] if options.quick else STIFFNESSES)
        for objective in ("trace", "tight")
        for method in METHODS
    ]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
