"""Sandberg's Table I: random systems reduced to one state by generalized and extended truncation.

Writes sandberg-table.md, with the paper's figures in brackets, sandberg-table.json, with one
record for each system, and sandberg-table.csv, with one row for each reduction.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import lmimor
from experiments import reporting
from experiments.benchmarks.solver_benchmark import plain_cvxpy
from lmimor.examples import sandberg_system

COLUMNS = {
    "sigma_2": "σ₂",
    "extended_error": "Error",
    "classical_bound": "Classical bound",
    "extended_bound": "Extended bound",
    "tight_bound": "`tight` bound",
}
TIMES = {
    "generalized_seconds": "Generalized, {solver}",
    "generalized_clarabel_seconds": "Generalized, Clarabel",
    "extended_seconds": "Extended, {solver}",
    "extended_clarabel_seconds": "Extended, Clarabel",
    "tight_seconds": "Extended, tight objective",
}
# The paper's means: the first four of COLUMNS, then its two CPU times.
PAPER_KEYS = (*list(COLUMNS)[:4], "generalized_clarabel_seconds", "extended_clarabel_seconds")
PAPER = {
    10: (0.90, 1.00, 1.97, 1.35, 0.59, 1.00),
    15: (0.59, 0.65, 1.26, 0.87, 1.08, 2.45),
    20: (0.48, 0.52, 1.01, 0.67, 3.04, 7.55),
    25: (0.48, 0.53, 1.00, 0.65, 8.20, 20.69),
    30: (0.41, 0.45, 0.84, 0.54, 20.33, 50.89),
}
SYSTEMS_PER_ORDER = 20
# Clarabel is slow, so it is timed on only the first few systems of each order.
CLARABEL_SYSTEMS = 2
PAPER_METHODS = ("generalized", "extended")
RUNS = (*PAPER_METHODS, "tight")

Record = dict[str, Any]


def build(n: int, seed: int, solver: str) -> lmimor.System:
    reporting.warm_up(solver)
    return sandberg_system(n, seed)


def measure(system: lmimor.System, result: lmimor.Reduction) -> Record:
    if result.method == "balanced":
        values = lmimor.hankel_singular_values(system)
        return {"error": result.error(), "sigma_2": values[1], "tail": values[1:].sum()}
    return {"error": result.error(), "lmi_states": result.certificate.working.order}


def reductions(options: argparse.Namespace, stem: Path, points: Sequence[Record]) -> list[Record]:
    """The bounds, errors and times of each system."""
    solver = options.solver
    as_in_paper = {"objective": "trace", "prereduce": False, "solver": _named(solver)}
    methods = {"balanced": {}} | dict.fromkeys(PAPER_METHODS, as_in_paper)
    methods["tight"] = {"method": "auto", "solver": solver}
    systems = partial(build, solver=solver)
    table = reporting.run_study(
        options, stem, systems, points, orders=1, methods=methods, measure=measure
    )
    records: dict[tuple[int, int], Record] = {}
    for row in table:
        n, seed, name = row["n"], row["seed"], row["method"]
        if row["status"] != "ok":
            raise lmimor.SolverError(f"{name} at n = {n}, seed {seed}: {row['reason']}")
        record = records.setdefault((n, seed), {"order": n, "seed": seed, "solver": solver})
        if name == "balanced":
            record["sigma_2"], record["classical_error"] = row["sigma_2"], row["error"]
            record["classical_bound"] = 2 * row["tail"]
        else:
            record[f"{name}_states"] = row["lmi_states"]
            for key in ("seconds", "bound", "error", "certified"):
                record[f"{name}_{key}"] = row[key]
    return list(records.values())


def time_clarabel(n: int, seed: int) -> Record:
    reporting.warm_up("clarabel")
    system, times = sandberg_system(n, seed), {}
    for name in PAPER_METHODS:
        start = time.process_time()
        plain_cvxpy(system, "clarabel", name)
        times[f"{name}_clarabel_seconds"] = time.process_time() - start
    return times


def _named(solver: str) -> str:
    """`auto` would solve the generalized LMIs as Lyapunov equations, which the paper does not."""
    return "native" if solver == "auto" else solver


def _means(records: Sequence[Record], corner: str, columns: dict[str, str]) -> str:
    """A row of means for each order, with the paper's figures in brackets."""
    rows = []
    columns = {key: title for key, title in columns.items() if key in records[0]}
    for order in sorted({record["order"] for record in records}):
        group = [record for record in records if record["order"] == order]
        printed = dict(zip(PAPER_KEYS, PAPER.get(order, ()), strict=False))
        cells = [
            f"{fmean(record[key] for record in group if key in record):.2f}"
            + (f" ({printed[key]:.2f})" if key in printed else "")
            for key in columns
        ]
        rows.append([str(order), *cells])
    solver = _named(records[0]["solver"])
    titles = [title.format(solver=solver) for title in columns.values()]
    return reporting.markdown_table([corner, *titles], rows)


def report(records: Sequence[Record]) -> str:
    """The table of means, and the comparisons that the paper makes in its text."""

    def ratios(top: str, bottom: str) -> list[float]:
        return [record[top] / record[bottom] for record in records]

    def ratio_of_means(top: str, bottom: str) -> float:
        return sum(record[top] for record in records) / sum(record[bottom] for record in records)

    bounds = ratios("extended_bound", "classical_bound")
    states = [record["tight_states"] for record in records]
    largest = max(record["order"] for record in records)
    timed = [r for r in records if r["order"] == largest and "extended_clarabel_seconds" in r]

    def speedup(name: str) -> str:
        if not timed:
            return "not timed"
        peer = sum(record["extended_clarabel_seconds"] for record in timed)
        return f"{peer / sum(record[f'{name}_seconds'] for record in timed):.0f}"

    proven = sum(
        all(
            record[f"{name}_certified"] and record[f"{name}_error"] <= record[f"{name}_bound"]
            for name in RUNS
        )
        for record in records
    )
    findings = {
        "Mean extended bound against mean classical bound": (
            f"{ratio_of_means('extended_bound', 'classical_bound') - 1:+.0%}",
            "",
        ),
        "Extended against classical bound, mean over systems": (
            f"{fmean(bounds) - 1:+.0%}",
            "-35%",
        ),
        "Extended against classical error, mean over systems": (
            f"{fmean(ratios('extended_error', 'classical_error')) - 1:+.1%}",
            "-0.1%",
        ),
        "Generalized against classical bound, mean over systems": (
            f"{fmean(ratios('generalized_bound', 'classical_bound')) - 1:+.2%}",
            "equal",
        ),
        "Extended time over generalized time, mean over systems": (
            f"{fmean(ratios('extended_seconds', 'generalized_seconds')):.1f}",
            "2.3",
        ),
        "Mean `tight` bound over mean `tight` error": (
            f"{ratio_of_means('tight_bound', 'tight_error'):.3f}",
            "",
        ),
        f"Clarabel's extended time over ours on all states, n = {largest}": (
            speedup("extended"),
            "",
        ),
        f"Clarabel's extended time over that of `tight`, n = {largest}": (speedup("tight"), ""),
        "States that enter the LMIs of `tight`": (f"{min(states)} to {max(states)}", ""),
        "Systems whose classical bound is below the extended one": (
            str(sum(r > 1 for r in bounds)),
            "",
        ),
        "Systems with all LMI bounds certified and above the measured error": (str(proven), ""),
    }
    return (
        _means(records, "n", COLUMNS)
        + "\n"
        + _means(records, "CPU s, n", TIMES)
        + "\n"
        + reporting.markdown_table(
            [f"Over {len(records)} systems", "Here", "Paper"],
            [(name, *figures) for name, figures in findings.items()],
        )
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.study_parser(__doc__)
    parser.add_argument("--all", action="store_true", help="every order from 10 to 30: 420 systems")
    parser.add_argument("--no-clarabel", action="store_true", help="leave out Clarabel's times")
    options = parser.parse_args(arguments)
    if options.quick and options.all:
        parser.error("give --quick or --all, not both")
    orders = [10] if options.quick else range(10, 31) if options.all else list(PAPER)
    seeds = range(4 if options.quick else SYSTEMS_PER_ORDER)
    stem = reporting.output_stem(options, "sandberg-table-all" if options.all else "sandberg-table")
    points = [{"n": n, "seed": seed} for seed in seeds for n in orders]
    records = reductions(options, stem, points)
    if not options.no_clarabel:
        # The seeds vary slowest, so these are the first records.
        timed = [point for point in points if point["seed"] < CLARABEL_SYSTEMS]
        times = reporting.collect(options, Path(f"{stem}-clarabel"), timed, time_clarabel)
        for record, row in zip(records, times, strict=False):
            record |= {key: row[key] for key in TIMES if key in row}
    reporting.write_json(stem.with_suffix(".json"), records)
    reporting.publish(stem, report(records))


if __name__ == "__main__":
    reporting.run(main)
