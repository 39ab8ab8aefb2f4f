"""`GramianProblem`: what a weighted trace costs, and what kept blocks gain by not being symmetric.

The trace runs first, so that the peak memory is its own. Writes own-objective.md and .json.
"""

import time
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

import lmimor
from experiments import reporting
from experiments.benchmarks.network_scaling import peak_megabytes
from experiments.benchmarks.polytope import chain
from experiments.reporting import Row


def random_model(seed: int, states: int = 8) -> lmimor.System:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((states, states))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    return lmimor.System(
        A, rng.standard_normal((states, 2)), rng.standard_normal((2, states)), dt=1
    )


KINDS = {
    "Random, 8 states to 3": lambda seed: (random_model(seed), 3),
    "Two corners, 8 states to 4": lambda seed: (
        lmimor.Family([chain(1), chain(1.3 + seed / 3)]),
        4,
    ),
}
SEEDS = dict(zip(KINDS, (12, 6), strict=True))


def weighted_trace(states: int) -> Row:
    G, weight = random_model(0, states), np.diag(np.linspace(1, 10, states))
    start = time.process_time()
    problem = lmimor.GramianProblem(G)
    analysis = problem.solve(cp.trace(weight @ problem.R) + cp.trace(weight @ problem.S))
    result = analysis.reduce(states // 4)
    solvers = sorted({f"{each.solver}, {each.status}" for each in result.statistics})
    row = {"seconds": time.process_time() - start, "peak": peak_megabytes()}
    return row | {"solver": "; ".join(solvers), "evidence": result.evidence}


def tied_bound(model, order, is_symmetric: bool) -> float:
    """The least bound with one value on all discarded states."""
    problem = lmimor.GramianProblem(model, kept=order)
    r, s = problem.discarded
    constraints = [r[1:] == r[0], s[1:] == s[0]]
    if is_symmetric:
        constraints += [cp.upper_tri(X - X.T) == 0 for X in (problem.R, problem.S)]
    return problem.solve(r[0] + s[0], constraints).reduce(order).bound


def measure(kind: str, number: int) -> Row:
    if kind not in KINDS:
        return weighted_trace(number)
    model, order = KINDS[kind](number)
    symmetric, free = (tied_bound(model, order, each) for each in (True, False))
    tight = lmimor.reduce(model, order, method="extended").bound
    return {"ratio": free / symmetric, "over_tight": free / tight}


def report(rows: Sequence[Row]) -> str:
    trace = "A weighted trace on {number} states: {seconds:.0f} s and {peak:,.0f} MB ({solver})."
    lines = []
    for kind in KINDS:
        if ratios := [(row["ratio"], row["over_tight"]) for row in rows if row["kind"] == kind]:
            ranges = (f"{min(each):.3f} to {max(each):.3f}" for each in zip(*ratios, strict=True))
            lines.append([kind, str(len(ratios)), *ranges])
    header = ["Models", "Cases", "Bound over the symmetric one", "Over that of the tight objective"]
    return trace.format(**rows[0]) + "\n\n" + reporting.markdown_table(header, lines)


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "own-objective")
    cases = [{"kind": "trace", "number": 8 if options.quick else 80}]
    seeds = {next(iter(KINDS)): 1} if options.quick else SEEDS
    cases += [{"kind": kind, "number": seed} for kind in seeds for seed in range(seeds[kind])]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
