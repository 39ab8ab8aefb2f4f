"""Look for a false certificate among seeded systems of awkward kinds.

Each seed fixes a model, a method and an order or tolerance. The error is measured without lmimor,
and one that seems to exceed its bound is measured again in 50 digits. Writes soundness.md and
.json, and fails if any result is unsound. `case(seed)` gives the arguments of one call.
"""

import sys
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row
from lmimor.models.interconnection import Model

PLAIN = ("MIMO", "badly scaled", "lightly damped", "stiff", "non-minimal", "feedthrough")
FAMILIES = (*PLAIN, "interconnected", "untouched subsystem", "mixed network")
METHODS = (
    {"method": "extended", "objective": "tight"},
    {"method": "extended", "objective": "trace"},
    {"method": "generalized", "objective": "tight"},
    {"method": "generalized", "objective": "trace"},
    {"method": "balanced"},
)
# Family, method and time domain cycle with coprime periods, so this many seeds meet them all.
CYCLE = 2 * len(FAMILIES) * len(METHODS)
FAULTS = ("bound below error", "unstable", "above tol", "untouched changed", "other exception")


class Case(NamedTuple):
    model: Model
    order: Any
    options: dict[str, Any]


def dynamics(rng: np.random.Generator, family: str, order: int, dt: int) -> np.ndarray:
    """A stable A in a random orthogonal basis."""
    if family == "lightly damped":
        frequencies = 10 ** rng.uniform(-1, 0.45 if dt else 2, order // 2)
        decays = frequencies * 10 ** rng.uniform(-4, -2, order // 2)
        modes = [[[-d, w], [-w, -d]] for d, w in zip(decays, frequencies, strict=True)]
        A = la.block_diag(*modes, -np.eye(order % 2))
    elif family == "stiff":
        A = -np.diag(10 ** (rng.uniform(-5, 1, order) if dt else rng.uniform(-3, 4, order)))
    else:
        A = rng.standard_normal((order, order))
        poles = la.eigvals(A)
        if dt:
            return A * rng.uniform(0.4, 0.98) / np.abs(poles).max()
        return A - (poles.real.max() + rng.uniform(0.05, 1)) * np.eye(order)
    Q = la.qr(rng.standard_normal((order, order)))[0]
    return Q @ (la.expm(A) if dt else A) @ Q.T


def system(rng: np.random.Generator, family: str, order: int, dt: int) -> lmimor.System:
    m, p = rng.integers(2, 5, 2) if family == "MIMO" else rng.integers(1, 3, 2)
    B, C = rng.standard_normal((order, m)), rng.standard_normal((p, order))
    D = rng.standard_normal((p, m)) * (family == "feedthrough")
    if family == "non-minimal":
        # Kalman's form: unobservable states first, uncontrollable ones last.
        hidden, unreached = rng.integers(1, max(1, order // 3) + 1, 2)
        sizes = (hidden, order - hidden - unreached, unreached)
        A = la.block_diag(*(dynamics(rng, family, size, dt) for size in sizes))
        A[:hidden, hidden:] = rng.standard_normal((hidden, order - hidden))
        B[-unreached:], C[:, :hidden] = 0, 0
        Q = la.qr(rng.standard_normal((order, order)))[0] if rng.random() < 0.5 else np.eye(order)
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    else:
        A = dynamics(rng, family, order, dt)
    if family == "badly scaled":
        units = 10 ** rng.uniform(-6, 6, order)
        speed = 1 if dt else 10 ** rng.uniform(-5, 5)
        A = speed * A * units[:, None] / units
        B = speed * B * units[:, None] * 10 ** rng.uniform(-6, 6, m)
        C = C / units * 10 ** rng.uniform(-6, 6, (p, 1))
    return lmimor.System(A, B, C, D, dt=dt)


def gain(model: Model) -> float:
    """The peak gain, apart from the feedthrough."""
    static = lmimor.System([], [], [], reference.matrices(model)[3], dt=model.dt)
    return max(reference.error_peaks(model, static)).gain


def network(rng: np.random.Generator, kinds: Sequence[str], dt: int) -> lmimor.Interconnection:
    """Two or three subsystems of unit gain, coupled up to and beyond the small-gain limit."""
    count, parts = rng.integers(2, 4), []
    for _ in range(count):
        part = system(rng, rng.choice(kinds), rng.integers(3, 8 if count == 2 else 6), dt)
        parts.append(part.replace(C=part.C / gain(part), D=0.3 * part.D))
    K = rng.standard_normal(la.block_diag(*(part.D for part in parts)).T.shape)
    K *= rng.uniform(0.1, 1.5) / la.norm(K, 2)
    H, F = rng.standard_normal((len(K), 2)), rng.standard_normal((2, K.shape[1]))
    wiring = (H, F) if rng.random() < 0.5 else ()
    while not reference.is_stable(loop := lmimor.Interconnection(parts, K, *wiring)):
        K = K / 2
    return loop


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family, options, dt = FAMILIES[seed % len(FAMILIES)], METHODS[seed % len(METHODS)], seed % 2
    if family in PLAIN:
        model = system(rng, family, rng.integers(4, 15), dt)
    else:
        model = network(rng, PLAIN if family == "mixed network" else ("MIMO", "feedthrough"), dt)
        if options["method"] == "balanced":
            model = lmimor.System(*reference.matrices(model), dt=dt)
    if isinstance(model, lmimor.System):
        order: Any = int(rng.integers(1, model.order))
    else:
        order = [int(rng.integers(1, size)) for size in model.orders]
        if family == "untouched subsystem":
            options = options | {"untouched": [int(rng.integers(len(order)))]}
            order[options["untouched"][0]] = model.orders[options["untouched"][0]]
        order = sum(order) if rng.random() < 0.3 else tuple(order)
    if rng.random() < 0.25:
        return Case(model, None, options | {"tol": gain(model) * 10 ** rng.uniform(-4, 0)})
    return Case(model, order, options)


def judge(task: Case, result: lmimor.Reduction) -> Row:
    """What independent measurement says of a result."""
    if not result.certified:
        return {"outcome": "not certified"}
    if not reference.is_stable(result.model):
        return {"outcome": "unstable"}
    peaks = reference.error_peaks(task.model, result.model)
    error, outcome = max(peaks).gain, "sound"
    settled = not error <= result.bound
    if settled:
        error = reference.precise_error(task.model, result.model, [w for _, w in peaks])
    for index in task.options.get("untouched", ()):
        before, after = (model.subsystems[index] for model in (task.model, result.model))
        if not all(np.array_equal(getattr(before, M), getattr(after, M)) for M in "ABCD"):
            outcome = "untouched changed"
    if result.bound > task.options.get("tol", np.inf):
        outcome = "above tol"
    if not error <= result.bound:
        outcome = "bound below error"
    return {"outcome": outcome, "bound": result.bound, "error": error, "settled": settled}


def measure(seed: int, solver: str = "auto") -> Row:
    task = case(seed)
    options = task.options | ({"solver": solver} if "objective" in task.options else {})
    start = time.process_time()
    try:
        result = lmimor.reduce(task.model, task.order, **options)
    except lmimor.LmimorError as error:
        return {"outcome": "refused", "kind": type(error).__name__, "message": str(error)}
    except Exception as error:
        return {"outcome": "other exception", "kind": type(error).__name__, "message": str(error)}
    return {"seconds": time.process_time() - start} | judge(task, result)


def report(rows: Sequence[Row]) -> str:
    def line(name: str, group: Sequence[Row]) -> list[str]:
        counts = Counter(row["outcome"] for row in group)
        faults = sum(counts[fault] for fault in FAULTS)
        numbers = (len(group), counts["sound"], counts["refused"], counts["not certified"], faults)
        return [name, *map(str, numbers)]

    lines = [
        line(family, [row for row in rows if row["seed"] % len(FAMILIES) == index])
        for index, family in enumerate(FAMILIES)
    ]
    counts = Counter(row["outcome"] for row in rows)
    refusals = Counter(row["kind"] for row in rows if row["outcome"] == "refused")
    totals = {fault: counts[fault] for fault in FAULTS}
    bounds = [(row["bound"], row["settled"]) for row in rows if row["outcome"] == "sound"]
    totals["exact, with a bound of 0"] = sum(bound == 0 for bound, _ in bounds)
    totals["others settled in mpmath"] = sum(bound > 0 and settled for bound, settled in bounds)
    totals |= {f"refused with `{kind}`": count for kind, count in sorted(refusals.items())}
    header = ["Family", "Systems", "Certified and sound", "Refused", "Not certified", "Faults"]
    return (
        reporting.markdown_table(header, [*lines, line("all", rows)])
        + "\n"
        + reporting.markdown_table(["Outcome", "Count"], [(k, str(n)) for k, n in totals.items()])
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--systems", type=int, help="how many seeds (default: 1080)")
    options = parser.parse_args(arguments)
    stem = reporting.output_stem(options, "soundness")
    count = options.systems or (2 * len(FAMILIES) if options.quick else 12 * CYCLE)
    cases = [{"seed": seed} for seed in range(count)]
    rows = reporting.collect(options, stem, cases, partial(measure, solver=options.solver))
    reporting.publish(stem, report(rows))
    if faulty := [row["seed"] for row in rows if row["outcome"] in FAULTS]:
        sys.exit(f"Faults at seeds {faulty}; see {stem}.json.")


if __name__ == "__main__":
    reporting.run(main)
