"""A loop as some of its subsystems see it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmimor.arrays import dense, slices
from lmimor.models.interconnection import Interconnection, Model, wiring_matrices, with_parts
from lmimor.systems.system import System


def tapped(loop: Interconnection, members: Sequence[int]) -> Interconnection:
    """The loop with more signals: those added to these subsystems' outputs, and their inputs.

    It only copies entries of the wiring.
    """
    K, H, F, J = map(dense, wiring_matrices(loop).values())
    u, y = (
        np.r_[tuple(slices([part.D.shape[axis] for part in loop.subsystems])[i] for i in members)]
        for axis in (1, 0)
    )
    direct = np.block([[J, F[:, y]], [H[u], K[u][:, y]]])
    return Interconnection(
        loop.subsystems, K, np.hstack([H, K[:, y]]), np.vstack([F, K[u]]), direct
    )


class Opened(NamedTuple):
    """A model as u = K y, in the `rest`: z = Z w + L u and y = R w + M u. Nothing is rounded.

    Attributes:
        rest: From (w, u) to (z, y).
        inside: K, which has some subsystems side by side, without their unwired ports.
    """

    rest: Interconnection
    inside: Interconnection

    @classmethod
    def of(cls, model: Model, members: Sequence[int]) -> "Opened":
        loop = model if isinstance(model, Interconnection) else Interconnection([model])
        zeros = {i: System([], [], [], np.zeros(loop.subsystems[i].D.shape)) for i in members}
        rest = tapped(with_parts(loop, zeros), members)
        _, H, F, J = map(dense, wiring_matrices(rest).values())
        u = np.flatnonzero(np.count_nonzero(np.vstack([H, J]), axis=0)[loop.n_inputs :])
        y = np.flatnonzero(np.count_nonzero(np.hstack([F, J]), axis=1)[loop.n_outputs :])
        columns, rows = (
            np.r_[: loop.n_inputs, loop.n_inputs + u],
            np.r_[: loop.n_outputs, loop.n_outputs + y],
        )
        inside = Interconnection([loop.subsystems[index] for index in members])
        picks = np.eye(inside.n_inputs)[:, y], np.eye(inside.n_outputs)[u]
        return cls(
            Interconnection(
                rest.subsystems, rest.coupling, H[:, columns], F[rows], J[rows][:, columns]
            ),
            Interconnection(inside.subsystems, None, *picks),
        )
