"""What each rank runs for test_distributed.py. Rank 0 pickles what all of them found."""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import lmimor
from lmimor.models.implicit import ImplicitModel

METHODS = ("balanced", "singular-perturbation", "hankel")


def plant(order=37, dt=0, mass=False):
    rng = np.random.default_rng(order)
    A = rng.standard_normal((order, order)) / np.sqrt(order)
    A = 0.8 * A / np.abs(np.linalg.eigvals(A)).max()
    if not dt:
        A -= np.diag(np.geomspace(1.5, 100, order))
    B, C, D = (rng.standard_normal(shape) for shape in ((order, 2), (3, order), (3, 2)))
    E = np.eye(order)[::-1] + 0.2 * rng.standard_normal((order, order)) / np.sqrt(order)
    if mass:
        return lmimor.System(E @ A, E @ B, C, D, E, dt, input_names=["u", "v"])
    return lmimor.System(A, B, C, D, None, dt, input_names=["u", "v"])


def attempt(model, order=4, **options):
    try:
        return lmimor.reduce(
            model, order, **{"method": "balanced", "engine": "scalapack"} | options
        )
    except Exception as error:
        return type(error).__name__, str(error)


def operations(comm):
    from lmimor.engines.scalapack.grid import open_grid
    from lmimor.engines.scalapack.matrix import BlockCyclic
    from lmimor.engines.scalapack.operand import lead

    matrix, identity = plant(23, mass=True).A, np.eye(23)

    def work(A):
        inverse, log_determinant = A.inverted()
        made = {"inverse": inverse, "square": A.squared(), "sum": A.combined(2, inverse, -3)}
        found = {name: each.times(identity) for name, each in made.items()}
        return found | {"T": A.transposed_times(identity), "log": log_determinant, "norm": A.norm()}

    with open_grid(comm, 5) as grid:
        return lead(BlockCyclic.read(grid, 23, lambda i, j: matrix[np.ix_(i, j)]), work)


def results(comm):
    found = {"operations": operations(comm)}
    for dt in (0, 0.1):
        for mass in (False, True):
            for method in METHODS:
                found[dt, mass, method] = attempt(plant(37, dt, mass), method=method, block_size=5)
    G, asked = plant(), []

    def entries(rows, columns):
        asked.append(len(rows) * len(columns))
        return G.A[np.ix_(rows, columns)]

    found["callback"] = attempt(ImplicitModel(entries, G.B, G.C, G.D), None, tol=1e-2)
    found["asked"] = sum(asked)
    units = np.geomspace(1e-8, 1e8, 37)
    found["units"] = attempt((G.A * units / units[:, None], G.B / units[:, None], G.C * units, G.D))
    found["units with E"] = attempt(
        lmimor.System(G.A * units, G.B, G.C * units, G.D, np.diag(units))
    )
    found["sparse"] = attempt(lmimor.System(*map(sp.csr_array, (G.A, G.B, G.C)), G.D))
    found["idle ranks"] = attempt(plant(mass=True), block_size=100)
    found["one state"] = attempt(([[-2.0]], [[1.0]], [[4.0]]), 1)
    found["no gain"] = attempt((G.A, 0 * G.B, G.C))
    found["order 0"], found["order n"] = attempt(G, 0), attempt(G, 37)
    found["extended"] = attempt(plant(5), 2, method="extended", objective="trace")
    half = comm.Split(comm.rank % 2, -comm.rank)
    found["split"] = attempt(plant(20 + comm.rank % 2), comm=half)
    return found


def failures(comm):
    G, last = plant(), comm.rank == comm.size - 1

    def spoilt(spoil):
        def entries(rows, columns):
            block = G.A[np.ix_(rows, columns)]
            return spoil(block) if last else block

        return ImplicitModel(entries, G.B, G.C)

    def listener(line):
        if "step 2" in line:
            raise OSError("the log is full")

    found = {
        "raises": attempt(spoilt(lambda block: {}["lost"])),
        "nan": attempt(spoilt(lambda block: block * np.nan)),
        "shape": attempt(spoilt(lambda block: block[1:])),
        "nan in B": attempt((G.A, G.B * (np.nan if last else 1), G.C)),
        "unstable": attempt((G.A + 5 * np.eye(37), G.B, G.C)),
        "unstable discrete": attempt(lmimor.System(2 * plant(dt=1).A, G.B, G.C, dt=1)),
        "integrator": attempt((np.diag([0.0, -1, -2, -3, -4]), np.ones(5), np.ones(5))),
        "oscillator": attempt(([[0, 1], [-1, 0]], [0, 1], [1, 0]), 1),
        "singular E": attempt(G.replace(E=np.ones((37, 37)) + np.diag(np.arange(37) > 1))),
        "option": attempt(G, blocksize=3),
        "block": attempt(G, block_size=0),
        "comm": attempt(G, comm="world"),
        "tol": attempt(G, None, tol=1e-30),
        "different": attempt(plant(30 + last)),
        "large": attempt(ImplicitModel(np.add.outer, np.ones(10**6), np.ones(10**6))),
    }
    with lmimor.on_progress(listener):
        found["midway"] = attempt(G)
    return found | {"afterwards": attempt(G)}


if __name__ == "__main__":
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if sys.argv[1] == "uncaught":
        model = ImplicitModel(
            lambda i, j: -1 // (world.rank - 1) * np.equal.outer(i, j), [1, 1], [1, 1]
        )
        lmimor.reduce(model, 1, engine="scalapack")
    gathered = world.gather(results(world) | failures(world))
    if world.rank == 0:
        Path(sys.argv[1]).write_bytes(pickle.dumps(gathered))
