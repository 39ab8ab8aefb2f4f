"""How the default method's time grows with the order, the states and the number of subsystems.

The models are generated. Writes default-scaling.md and .json.
"""

import math
import time
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import lmimor
from experiments import reporting
from experiments.benchmarks.network_scaling import KEPT, chain
from experiments.reporting import Row

SIZES = {
    "order": (10, 30, 100),
    "states": (100, 300, 1000),
    "subsystems": (3, 10, 30, 100),
    "sparse": (100, 400, 784, 1296, 1936, 2116, 5041),
    "sparse, discrete": (100, 400, 784, 1296, 1936, 2116, 5041),
    "sparse, weighted": (100, 400, 784, 1296, 1936, 2116, 5041),
    "sparse, in a band": (100, 400, 784, 1296, 1936, 2116, 5041),
    "sparse, not dissipative": (100, 400, 1000, 1900, 2100, 5000),
    "dense": (100, 300, 1000, 1900, 2100, 5000),
}
QUICK_SIZES = {"order": (2,), "states": (20,), "subsystems": (2,), "sparse": (169,), "dense": (20,)}


def structure(states: int) -> lmimor.System:
    """Modes with 1% damping across three decades, two inputs and two outputs, in dense states."""
    rng = np.random.default_rng(0)
    frequencies = np.geomspace(1, 1000, states // 2)
    A = la.block_diag(*(w * np.array([[-0.01, 1], [-1, -0.01]]) for w in frequencies))
    B, C = rng.standard_normal((states, 2)), rng.standard_normal((2, states))
    Q = la.qr(rng.standard_normal((states, states)))[0]
    return lmimor.System(Q @ A @ Q.T, Q @ B, C @ Q.T)


def heat(states: int) -> lmimor.System:
    """Dissipative, so that residuals prove its bound."""
    return lmimor.examples.heat_2d(math.isqrt(states))


def stepped_heat(states: int) -> lmimor.System:
    """The same by implicit Euler steps."""
    G, dt = heat(states), 1e-3
    return G.replace(A=G.E, E=G.E - dt * G.A, B=dt * G.B, dt=dt)


def damped_masses(states: int) -> lmimor.System:
    """A row of masses in positions and velocities, for which there is only the dense proof."""
    n = states // 2
    K, one = sp.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(n, n)), sp.eye_array(n)
    A = sp.block_array([[None, one], [-K, -0.3 * one - 0.1 * K]], format="csc")
    return lmimor.System(A, np.eye(states, 1, -n), np.eye(1, states, 8))


def random_dense(states: int) -> lmimor.System:
    """Poles that fill a disk of radius 1 around -1.1, two inputs and two outputs."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((states, states)) / np.sqrt(states) - 1.1 * np.eye(states)
    return lmimor.System(A, rng.standard_normal((states, 2)), rng.standard_normal((2, states)))


KINDS = {
    "states": structure,
    "sparse": heat,
    "sparse, discrete": stepped_heat,
    "sparse, weighted": heat,
    "sparse, in a band": heat,
    "sparse, not dissipative": damped_masses,
    "dense": random_dense,
}
OPTIONS = {
    "sparse, weighted": {"input_weight": lmimor.System(-30.0, 30.0, 1.0, 0.1)},
    "sparse, in a band": {"band": (10, 1e4)},
}


def measure(varied: str, size: int, states: int) -> Row:
    if varied == "subsystems":
        model, order = chain(size), (KEPT,) * size
    else:
        model, order = (structure(states), size) if varied == "order" else (KINDS[varied](size), 10)
    start = time.process_time()
    result = lmimor.reduce(model, order, **OPTIONS.get(varied, {}))
    row = {"seconds": time.process_time() - start, "bound": result.bound}
    row |= {"lower": result.lower_bound, "certified": result.certified}
    return row | {"refined": result.to_dict()["refined"]}


def report(rows: Sequence[Row]) -> str:
    header = ["Varied", "Size", "Seconds", "Bound", "Over the lower bound", "Refined", "Certified"]
    lines = [
        [
            row["varied"],
            str(row["size"]),
            f"{row['seconds']:.1f}",
            f"{row['bound']:.4g}",
            f"{row['bound'] / row['lower']:.2f}" if row["lower"] else "",
            *("yes" if row[name] else "no" for name in ("refined", "certified")),
        ]
        for row in rows
    ]
    return reporting.markdown_table(header, lines)


def main(arguments: Sequence[str] | None = None) -> None:
    options = reporting.resumable_parser(__doc__).parse_args(arguments)
    stem = reporting.output_stem(options, "default-scaling")
    sizes, states = (QUICK_SIZES, 12) if options.quick else (SIZES, 200)
    cases = [
        {"varied": varied, "size": size, "states": states}
        for varied, each in sizes.items()
        for size in each
    ]
    reporting.publish(stem, report(reporting.collect(options, stem, cases, measure)))


if __name__ == "__main__":
    reporting.run(main)
