"""The subsystems and wiring of a loop that python-control's `interconnect` has made."""

from typing import Any

import numpy as np

from lmimor.arrays import Array, block_diagonal, dense, largest_entry
from lmimor.errors import InputError
from lmimor.models.conversion import WIRING_CALL, as_plain_system, from_control
from lmimor.models.interconnection import Interconnection, as_system
from lmimor.systems.realization import solve_regular

# python-control closes its loops by finite differences, which keep about ten digits.
_MISMATCH = 1e-6


def is_control_loop(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("syslist", "connect_map", "A"))


def as_interconnection(model: Any) -> Interconnection:
    """A loop made by python-control's `interconnect`, with its subsystems kept apart.

    Gains and summing junctions become wiring, as in `lmimor.interconnect`. The result is compared
    with the loop's own matrices. An `Interconnection` is returned as it is.

    Raises:
        InputError: if the subsystems cannot be recovered.
    """
    if isinstance(model, Interconnection):
        return model
    whole = as_plain_system(model)
    if not is_control_loop(model):
        raise InputError(f"The model has no record of subsystems. {WIRING_CALL}")
    try:
        loop = _rewired(model).replace(
            input_names=whole.input_names, output_names=whole.output_names
        )
        closed = loop.closed_loop()
        for name in "ABCD":
            ours, theirs = dense(getattr(closed, name)), getattr(whole, name)
            size = max(largest_entry(getattr(part, name)) for part in (whole, *loop.subsystems))
            if ours.shape != theirs.shape or largest_entry(ours - theirs) > _MISMATCH * size:
                raise InputError(f"Its {name} is not that of its parts and connections.")
    except InputError as error:
        raise InputError(
            f"The subsystems of the python-control loop cannot be recovered. {error} {WIRING_CALL}"
        ) from None
    return loop


def _rewired(model: Any) -> Interconnection:
    parts = [
        from_control(part, model.dt or 0) if hasattr(part, "A") else as_system(part)
        for part in model.syslist
    ]
    K, H = np.array(model.connect_map, float), np.array(model.input_map, float)
    # An output may be any subsystem's output or input.
    F, Fu = np.hsplit(np.array(model.output_map, float), [K.shape[1]])
    wiring = np.block([[K, H], [F + Fu @ K, Fu @ H]])
    static = np.array([not part.order for part in parts])
    if static.any() and not static.all():
        reads = np.repeat(static, [part.n_inputs for part in parts])
        drives = np.repeat(static, [part.n_outputs for part in parts])
        gain = block_diagonal([part.D for part in parts if not part.order])
        wiring = _closed_around(wiring, np.flatnonzero(reads), np.flatnonzero(drives), gain)
        parts = [part for part in parts if part.order]
    m, p = len(wiring) - len(F), wiring.shape[1] - H.shape[1]
    return Interconnection(parts, wiring[:m, :p], wiring[:m, p:], wiring[m:, :p], wiring[m:, p:])


def _closed_around(wiring: Array, rows: Array, columns: Array, gain: Array) -> Array:
    """The map from (y, w) to (u, z) after y[columns] = gain u[rows] is solved for."""
    driven, others = gain @ wiring[rows], np.delete(wiring, rows, axis=0)
    loop = np.eye(len(columns)) - driven[:, columns]
    solved = solve_regular(loop, np.delete(driven, columns, axis=1))
    if solved is None:
        raise InputError("Its sums and gains form a loop that has no unique solution.")
    return np.asarray(np.delete(others, columns, axis=1) + others[:, columns] @ solved)
