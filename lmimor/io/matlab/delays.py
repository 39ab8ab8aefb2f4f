"""Delays of whole samples, taken into a discrete model exactly as shift registers."""

import numpy as np

from lmimor.arrays import Array, block_diagonal, dense
from lmimor.errors import InputError
from lmimor.resources import require_memory
from lmimor.systems.system import System


def require_room_for(states: float) -> None:
    what = f"With one state for each sample of delay, a model of {states:.0f} states"
    require_memory(48.0 * states**2, what, "Shorten the delays, or use a longer sample time.")


def delayed(system: System, inputs: Array, outputs: Array, internal: Array) -> System:
    """The model with these numbers of samples of delay.

    As in MATLAB, the last outputs of `system` return to its last inputs through `internal`.
    """
    loops = len(internal)
    if not (loops or inputs.any() or outputs.any()):
        return system
    require_room_for(system.order + inputs.sum() + outputs.sum() + internal.sum())
    Ai, Bi, Ci, Di = _registers(np.pad(inputs, (0, loops)))
    Ao, Bo, Co, Do = _registers(np.concatenate([outputs, internal]))
    A, B, C, D = dense(system.A), system.B, system.C, system.D
    n, before, after = system.order, len(Ai), len(Ao)
    A = np.block(
        [
            [A, B @ Ci, np.zeros((n, after))],
            [np.zeros((before, n)), Ai, np.zeros((before, after))],
            [Bo @ C, Bo @ D @ Ci, Ao],
        ]
    )
    B, C, D = (
        np.vstack([B @ Di, Bi, Bo @ D @ Di]),
        np.hstack([Do @ C, Do @ D @ Ci, Co]),
        Do @ D @ Di,
    )
    whole, rows, columns = np.block([[A, B], [C, D]]), len(A) + len(outputs), len(A) + len(inputs)
    try:
        # The matrix to invert is the identity unless an internal delay is zero.
        returned = np.linalg.solve(np.eye(loops) - whole[rows:, columns:], whole[rows:, :columns])
    except np.linalg.LinAlgError:
        raise InputError(
            "Its internal delays of zero close a singular algebraic loop. Make them positive."
        ) from None
    whole, n = whole[:rows, :columns] + whole[:rows, columns:] @ returned, len(A)
    E = None if system.E is None else block_diagonal([dense(system.E), np.eye(before + after)])
    return System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], E, system.dt)


def _registers(samples: Array) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of diag(z^-samples)."""
    A, B, C = (
        dense(block_diagonal(blocks))
        for blocks in zip(
            *((np.eye(k, k=-1), np.eye(k, 1), np.eye(1, k, k - 1)) for k in samples.astype(int)),
            strict=True,
        )
    )
    return A, B, C, np.diag(1.0 * (samples == 0))
