"""Time and memory of the bounded-real certificate, beside Slycot's norm of the same error.

Each model is a chain of masses with a force on and a sensor at each end, in dense coordinates, and
is reduced by balanced truncation. The states are those of the error system: both models together.
Times are processor seconds on one thread. Memory is the peak that the proof's arrays take.
"""

import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import lmimor
from experiments import reference, reporting
from experiments.reporting import Row
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import error_enclosure
from lmimor.certificates.inequality import check_gain
from lmimor.models.partition import Partitioned
from lmimor.proving.bounded_real import prove_gain

ORDER = 10
STATES = (50, 300, 1500)


def chain(masses: int) -> lmimor.System:
    rng, identity = np.random.default_rng(0), np.eye(masses)
    springs = 2.1 * identity - np.eye(masses, k=1) - np.eye(masses, k=-1)
    springs += np.diag(rng.uniform(0, 0.1, masses))
    A = np.block([[0 * identity, identity], [-springs, -0.02 * (identity + springs)]])
    ends = identity[:, [0, -1]]
    B, C = np.vstack([0 * ends, ends]), np.vstack([ends, 0 * ends]).T
    Q = np.linalg.qr(rng.standard_normal(A.shape))[0]
    return lmimor.System(Q.T @ A @ Q, Q.T @ B, C @ Q)


def measure(states: int) -> Row:
    with threadpool_limits(1):
        G = chain((states - ORDER) // 2)
        reduced = lmimor.reduce(G, ORDER, method="balanced").model
        claim = Claim(Partitioned.of(G), Partitioned.of(reduced))
        # Tracing slows small calls, so a small model is timed in a run of its own.
        repeat = states < 1000
        tracemalloc.start()
        clock = [time.process_time()]
        proof = prove_gain(error_enclosure(claim), stable=True)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        if repeat:
            clock = [time.process_time()]
            proof = prove_gain(error_enclosure(claim), stable=True)
        clock.append(time.process_time())
        check_gain(error_enclosure(claim), proof.storage, proof.bound, stable=True)
        clock.append(time.process_time())
        error = reference.slycot_error(G, reduced)
        clock.append(time.process_time())
    seconds = dict(zip(("prove", "check", "slycot"), np.diff(clock), strict=True))
    return {"bound": proof.bound, "error": error, "megabytes": memory / 1e6, **seconds}


def table(rows: list[Row]) -> str:
    header = ["States", "Proof, s", "Check alone, s", "Slycot, s", "Ratio", "MB", "Bound / error"]
    lines = [
        [
            f"{row['states']:,}",
            *(f"{row[part]:.3g}" for part in ("prove", "check", "slycot")),
            f"{row['prove'] / row['slycot']:.1f}" if row["slycot"] else "",
            f"{row['megabytes']:,.0f}",
            f"{row['bound'] / row['error']:.4f}",
        ]
        for row in rows
    ]
    return reporting.markdown_table(header, lines)


def main(arguments: list[str] | None = None) -> None:
    parser = reporting.resumable_parser(__doc__)
    parser.add_argument("--states", type=int, nargs="+", default=STATES, help="even, above 20")
    options = parser.parse_args(arguments)
    if any(states % 2 or states <= 2 * ORDER for states in options.states):
        parser.error(f"--states must be even numbers above {2 * ORDER}")
    cases = [{"states": states} for states in (STATES[:1] if options.quick else options.states)]
    stem = reporting.output_stem(options, "certificate_benchmark")
    reporting.publish(stem, table(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
