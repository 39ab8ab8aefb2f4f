"""Look for a false bound among seeded reductions of awkward models.

Each seed fixes a model, a method and an order or tolerance: `case(seed)` gives the arguments. The
result is judged on the stored floats in exact and ball arithmetic, without lmimor. Writes
soundness.md and .json, and fails if any result has a fault. With --large the models have over 100
states, where a bound may be checked in floating point, and the files are soundness-large.*.
"""

import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial

from threadpoolctl import threadpool_limits

import lmimor
from experiments import reporting
from experiments.reporting import Row
from experiments.soundness import large_judge, large_models
from experiments.soundness.judge import judge
from experiments.soundness.models import CALLS, FAMILIES, Case, case

FAULTS = (
    "false bound",
    "foreign exception",
    "certificate does not verify",
    "lower bound above error",
    "floor above error",
    "above tol",
    "untouched changed",
    "checked, where a proof was asked for",
    "not judged",
)
_OTHER_NORMS = ("stochastic", "lqg", "hinf", "weighted")
_FULL, _QUICK = 10_000, 12
_FULL_LARGE = 2000
# Of the large models, every so many have their certificate verified; of the others, their floor.
_VERIFIED = 2


@threadpool_limits.wrap(1)  # so that a seed rounds alike however many jobs there are
def measure(seed: int, solver: str = "auto", large: bool = False) -> Row:
    start, task = time.process_time(), (large_models.case if large else case)(seed)
    row: Row = {"family": task.family, "call": task.call, "outcome": "refused", "faults": []}
    row["hinf"] = task.family != "unstable" and task.call not in _OTHER_NORMS
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _attempt(
            task,
            solver,
            row,
            verify=not large or seed % _VERIFIED == 0,
            floor=not large and seed % _VERIFIED == 0,
        )
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            row["faults"].append("foreign exception")
            row["message"] = f"{warning.filename}:{warning.lineno}: {warning.message}"
            break
    if result is not None:
        verdict = (large_judge.judge if large else judge)(task, result)
        row |= verdict | {"faults": row["faults"] + verdict["faults"], "norm": result.norm}
    return row | {"seconds": time.process_time() - start}


def _attempt(
    task: Case, solver: str, row: Row, verify: bool, floor: bool = False
) -> lmimor.Reduction | None:
    """Reduce and verify, and record in `row` how that went."""
    options = task.options | ({"solver": solver} if "objective" in task.options else {})
    result = None
    try:
        result = lmimor.reduce(task.model, task.order, **options)
        row["outcome"] = "certified" if result.certified else "not certified"
        if not result.certified:
            row["message"] = " ".join(result.notes)
        # Releases before 0.3.0, which can be searched too, have no `evidence`.
        row["evidence"] = getattr(result, "evidence", row["outcome"]) or "no bound"
        if options.get("certify") and row["evidence"] == "checked":
            row["faults"].append("checked, where a proof was asked for")
        if floor and hasattr(result, "floor"):  # it joins the certificate, and is verified with it
            row["floor"], row["floor proven"] = (
                float(result.floor()),
                result.floor()._proof is not None,
            )
        if verify and result.certificate is not None:
            row["verified"] = True
            if result.certificate.verify() > (result.bound if result.certified else math.inf):
                row["faults"].append("certificate does not verify")
    except Exception as error:
        row |= {"kind": type(error).__name__, "message": str(error)}
        if not isinstance(error, lmimor.LmimorError):
            row["faults"].append("foreign exception")
        elif result is not None:
            row["faults"].append("certificate does not verify")
    return result


def report(rows: Sequence[Row], large: bool = False) -> str:
    levels = sorted({row.get("evidence", row["outcome"]) for row in rows} - {"refused"})

    def line(name: str, group: Sequence[Row]) -> list[str]:
        counts = Counter(row.get("evidence", row["outcome"]) for row in group)
        outcomes = (counts[each] for each in (*levels, "refused"))
        numbers = (len(group), *outcomes, sum(bool(row["faults"]) for row in group))
        return [name, *map(str, numbers), f"{sum(row['seconds'] for row in group):.1f}"]

    def table(key: str, names: Sequence[str]) -> str:
        header = ["Reductions", *map(str.capitalize, levels), "Refused", "With a fault", "Seconds"]
        lines = [line(name, [row for row in rows if row[key] == name]) for name in names]
        return reporting.markdown_table([key.capitalize(), *header], [*lines, line("all", rows)])

    def share(group: Sequence[Row]) -> str:
        count = sum(row["outcome"] == "certified" for row in group)
        return f"{count} of {len(group)} ({count / max(len(group), 1):.1%})"

    totals = {fault: str(sum(fault in row["faults"] for row in rows)) for fault in FAULTS}
    # A stable model that comes back in another norm still counts as a call for an H∞ bound.
    asked = [row for row in rows if row["hinf"]]
    totals["H∞ results certified"] = share([row for row in asked if row["outcome"] != "refused"])
    totals["the same, with refusals counted"] = share(asked)
    totals["certificates verified"] = str(sum("verified" in row for row in rows))
    totals["floors proven"] = str(sum(row.get("floor proven", False) for row in rows))
    refusals = Counter(row["kind"] for row in rows if row["outcome"] == "refused")
    totals |= {f"refused with `{kind}`": str(count) for kind, count in sorted(refusals.items())}
    counts = reporting.markdown_table(["Outcome", "Count"], totals.items())
    families, calls = (large_models.FAMILIES, large_models.CALLS) if large else (FAMILIES, CALLS)
    return "\n".join([table("family", list(families)), table("call", list(calls)), counts])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--large", action="store_true", help="models of over 100 states")
    parser.add_argument(
        "--systems", type=int, help=f"how many seeds (default: {_FULL}, or {_FULL_LARGE} if large)"
    )
    reporting.add_executor_options(parser)
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
    options = parser.parse_args(arguments)
    stem = reporting.output_stem(options, "soundness-large" if options.large else "soundness")
    count = options.systems or (
        _QUICK if options.quick else _FULL_LARGE if options.large else _FULL
    )
    cases = [{"seed": options.first + k} for k in range(count)]
    each = partial(measure, solver=options.solver, large=options.large)
    rows = reporting.collect(options, stem, cases, each)
    reporting.publish(stem, report(rows, options.large))
    if faulty := [row["seed"] for row in rows if row["faults"]]:
        sys.exit(f"Faults at seeds {faulty}; see {stem}.json.")
