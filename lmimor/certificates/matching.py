"""Whether a model is the very one that a certificate holds."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Matrix, block_diagonal, dense, largest_entry
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, Model, wiring_matrices
from lmimor.systems.system import System, common_sample_time, label, time_domain


def differences(given: Model, held: Model) -> Iterator[str]:
    """A clause for each way in which `given` is not `held`. Names and storage do not count."""
    if isinstance(given, System) and isinstance(held, System):
        yield from _of_systems(given, held)
    elif isinstance(given, System):
        yield "it is one system, and the certificate's is an interconnection"
    elif isinstance(held, System):
        yield "it is an interconnection, and the certificate's is one system, such as a closed loop"
    else:
        yield from _of_interconnections(given, _without_carrier(held, given.subsystems[0]))


def _of_interconnections(given: Interconnection, held: Interconnection) -> Iterator[str]:
    parts = given.subsystems
    if len(parts) != len(held.subsystems):
        yield f"it has {len(parts)} subsystems, and the certificate's has {len(held.subsystems)}"
        return
    for index, pair in enumerate(zip(parts, held.subsystems, strict=True)):
        yield from (f"in {label(parts, index)}, {clause}" for clause in _of_systems(*pair))
    wiring = wiring_matrices(held)
    for name, matrix in wiring_matrices(given).items():
        yield from _of_matrices(f"the matrix `{name}`", matrix, wiring[name])


def _without_carrier(loop: Interconnection, first: System) -> Interconnection:
    """Version 0.1 led a direct term through extra wires on the `first` subsystem. Undo that.

    The loop is returned as it is unless those are plain wires, so that nothing is rounded.
    """
    carrier, (p, m) = loop.subsystems[0], first.D.shape
    count = carrier.n_inputs - m
    if loop.direct is not None or count <= 0 or carrier.n_outputs != p + count:
        return loop
    K, H, F = map(sp.csr_array, (loop.coupling, loop.inputs, loop.outputs))
    u, y = (
        np.isin(np.arange(n), range(own, own + count))
        for n, own in zip(K.shape, (m, p), strict=True)
    )
    feed, wires = dense(H[u]), block_diagonal([carrier.D[:p, :m], np.eye(count)])
    strays = (carrier.B[:, m:], carrier.C[p:], carrier.D - wires, K[u], K[:, y], feed * (feed - 1))
    if any(map(largest_entry, strays)) or feed.sum(axis=0).max() > 1:
        return loop
    bare = System(carrier.A, carrier.B[:, :m], carrier.C[:p], wires[:p, :m], carrier.E, carrier.dt)
    parts = [bare, *loop.subsystems[1:]]
    return Interconnection(parts, K[~u][:, ~y], H[~u], F[:, ~y], F[:, y] @ feed)


def _of_systems(given: System, held: System) -> Iterator[str]:
    try:
        common_sample_time([given, held])
    except InputError:
        yield f"it is in {time_domain(given.dt)}, and the certificate's in {time_domain(held.dt)}"
    if given.order != held.order:
        yield f"it has {given.order} states, and the certificate's has {held.order}"
        return
    for name in "ABCD":
        yield from _of_matrices(name, getattr(given, name), getattr(held, name))
    masses = (sp.eye_array(G.order, format="csr") if G.E is None else G.E for G in (given, held))
    yield from _of_matrices("E", *masses)


def _of_matrices(name: str, given: Matrix, held: Matrix) -> Iterator[str]:
    if given.shape != held.shape:
        yield f"{name} has shape {given.shape}, and the certificate's has {held.shape}"
    elif gap := largest_entry(given - held):
        yield f"{name} differs by up to {gap:.3g}"
