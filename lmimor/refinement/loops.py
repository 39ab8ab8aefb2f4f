"""Any reduced model as subsystems and their wiring, which is what refinement works on."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, block_diagonal, slices
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System


def as_loop(model: Partitioned) -> Interconnection:
    """The model in standard form, with a subsystem for each block.

    A `System` of several blocks gets one more, its D. Each block then has as many inputs and
    outputs as its couplings need, and no D, so that uncoupled blocks stay uncoupled.
    """
    G = model.standard().model
    if isinstance(G, Interconnection):
        return G
    if len(model.blocks) == 1:
        return Interconnection([G])
    spans = slices(model.blocks)
    own = block_diagonal([G.A[span, span] for span in spans])
    couplings = G.A - own
    inputs = [_range(np.hstack([couplings[span], G.B[span]])) for span in spans]
    outputs = [_range(np.vstack([couplings[:, span], G.C[:, span]]).T).T for span in spans]
    parts = [
        System(G.A[span, span], U, Y, np.zeros((len(Y), U.shape[1])), dt=G.dt)
        for span, U, Y in zip(spans, inputs, outputs, strict=True)
    ]
    into, out_of = (
        block_diagonal([_left_inverse(X) for X in side])
        for side in (inputs, [Y.T for Y in outputs])
    )
    coupling = block_diagonal([into @ couplings @ out_of.T, np.zeros(G.D.T.shape)])
    H, F = (
        np.vstack([into @ G.B, np.eye(G.n_inputs)]),
        np.hstack([G.C @ out_of.T, np.eye(G.n_outputs)]),
    )
    return Interconnection([*parts, System([], [], [], G.D, dt=G.dt)], coupling, H, F)


def from_loop(start: Partitioned, loop: Interconnection, tuned: dict[int, System]) -> Model:
    """`start` with the `tuned` subsystems of its `loop`. All else is its own."""
    model = start.model
    if isinstance(model, Interconnection):
        return model.replace(subsystems=[tuned.get(*pair) for pair in enumerate(model.subsystems)])
    if len(start.blocks) == 1:
        return tuned[0]
    model = standard_form(model)
    G = loop.replace(
        subsystems=[tuned.get(*pair) for pair in enumerate(loop.subsystems)]
    ).closed_loop()
    free = np.repeat([index in tuned for index in range(len(start.blocks))], start.blocks)
    A = np.where(free[:, None] | free, G.A, model.A)
    B, C = np.where(free[:, None], G.B, model.B), np.where(free, G.C, model.C)
    return model.replace(A=A, B=B, C=C, D=G.D)


def _range(matrix: Array) -> Array:
    """A basis of the columns, decided in units in which all rows and columns are of like size."""
    rows = np.abs(matrix).max(axis=1, keepdims=True, initial=0.0)
    even = matrix / np.where(rows > 0, rows, 1)
    even = even[:, even.any(axis=0)]
    return rows * la.orth(even / np.abs(even).max(axis=0), 1e-12) if even.size else matrix[:, :0]


def _left_inverse(basis: Array) -> Array:
    rows = np.abs(basis).max(axis=1, initial=0.0)
    rows = np.where(rows > 0, rows, 1)
    return np.asarray(np.linalg.pinv(basis / rows[:, None], rcond=0) / rows)


def with_untouched_blocks(
    start: Partitioned, original: Partitioned, tuned: Sequence[int]
) -> Partitioned:
    """Residualizing some blocks of a `System` changes the others too, which this undoes."""
    G, given = start.model, original.standard().model
    if (
        isinstance(G, Interconnection)
        or isinstance(given, Interconnection)
        or len(tuned) == len(start.blocks)
    ):
        return start
    untouched = [index not in tuned for index in range(len(start.blocks))]
    new, old = (np.repeat(untouched, model.blocks) for model in (start, original))
    A, B, C = G.A.copy(), G.B.copy(), G.C.copy()
    A[np.ix_(new, new)], B[new], C[:, new] = (
        given.A[np.ix_(old, old)],
        given.B[old],
        given.C[:, old],
    )
    if all(map(np.array_equal, (A, B, C), (G.A, G.B, G.C))):
        return start
    return start.like(G.replace(A=A, B=B, C=C), start.blocks)
