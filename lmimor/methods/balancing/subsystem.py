"""Balanced truncation of each subsystem, by its own blocks of the closed loop's Gramians."""

from functools import partial
from typing import Any, Unpack

from lmimor.methods.balancing.blockwise import SubsystemAnalysis
from lmimor.methods.balancing.frequency_limited import limited
from lmimor.methods.method import Method
from lmimor.options import StructureOptions
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction


def subsystem(
    model: Any, order: Order = None, *, tol: Tolerance = None, **common: Unpack[StructureOptions]
) -> Reduction:
    """Balance and truncate each subsystem by its diagonal blocks of the closed loop's Gramians.

    Assumes: a stable closed loop.
    Bound: none. The reduced loop can be unstable; `stable` says whether it is. With `tol`, the
    order is chosen by the measured error.
    Reference: the structured truncation that Sandberg's paper sets out from, without its LMIs.
    """
    return SUBSYSTEM.reduce(model, order, tol, common)


SUBSYSTEM = Method(
    "subsystem", SubsystemAnalysis, keeps_structure=True, limited=partial(limited, "subsystem")
)
