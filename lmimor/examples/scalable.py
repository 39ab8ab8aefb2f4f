"""Sparse models of any size, in continuous time."""

from numbers import Real

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix
from lmimor.errors import InputError
from lmimor.resources import require_memory
from lmimor.systems.system import System
from lmimor.validation import positive_number, whole_number

# The peak while A and E, of up to nine entries a row, are assembled and copied.
_STATE_BYTES = 1000.0


def heat_2d(side: int = 20) -> System:
    """The heat equation on the unit square, held at 0 on the edge, in bilinear finite elements.

    The side² states are the temperatures at the inner nodes. E is the mass matrix and -A the
    stiffness matrix, both symmetric and positive definite. The input heats the square [0.1, 0.4]²
    with unit total power, and the output is the mean temperature of [0.5, 0.9]².
    """
    side = whole_number("side", side, least=1)
    _require_room(side**2)
    h = 1 / (side + 1)
    mass, stiffness = _stencil(side, 1, 4, 1) * (h / 6), _stencil(side, -1, 2, -1) / h
    A = -sp.kron(stiffness, mass, "csr") - sp.kron(mass, stiffness, "csr")
    B, C = _square_mean(side, 0.1, 0.4), _square_mean(side, 0.5, 0.9)
    return System(A, B, C, E=sp.kron(mass, mass, "csr"), name="2-D heat")


def convection_diffusion(side: int = 20, velocity: float = 10.0) -> System:
    """T' = ΔT - velocity · (∂T/∂x + ∂T/∂y) on the unit square, in upwind finite differences.

    States, edge, input and output are those of `heat_2d`, so a positive velocity carries the heat
    from the input to the output. A is not symmetric, and is stable on every grid. There is no E.
    """
    side = whole_number("side", side, least=1)
    if not isinstance(velocity, Real) or not np.isfinite(float(velocity)):
        raise InputError(f"velocity is {velocity!r}. Give a finite number, such as 10.")
    _require_room(side**2)
    h, v = 1 / (side + 1), float(velocity)
    line = _stencil(side, 1, -2, 1) / h**2 + _stencil(side, max(v, 0), -abs(v), max(-v, 0)) / h
    B, C = _square_mean(side, 0.1, 0.4) / h**2, _square_mean(side, 0.5, 0.9)
    return System(sp.kronsum(line, line, "csr"), B, C, name="convection-diffusion")


def rlc_ladder(
    sections: int = 100,
    resistance: float = 0.5,
    inductance: float = 1.0,
    capacitance: float = 2.0,
    conductance: float = 0.2,
) -> System:
    """The impedance of a lossy transmission line whose far end is shorted. It is passive.

    Each section has a capacitance and a conductance to the ground, then a resistance and an
    inductance in series. The states are the voltages, then the currents, and E holds the
    capacitances and inductances. The input is the current into the first node, through one more
    resistance, and the output is the voltage there. So D > 0, A + A' < 0 and C = B'.
    """
    count = whole_number("sections", sections, least=1)
    r, g = positive_number("resistance", resistance), positive_number("conductance", conductance)
    stores = positive_number("capacitance", capacitance), positive_number("inductance", inductance)
    _require_room(2 * count)
    unit, drops = sp.eye_array(count), _stencil(count, 0, 1, -1)
    A = sp.block_array([[-g * unit, -drops.T], [drops, -r * unit]])
    port = np.eye(1, 2 * count)
    return System(A, port.T, port, r, sp.diags_array(np.repeat(stores, count)), name="RLC ladder")


def penzl(order: int = 1006) -> System:
    """Penzl's model: three sharp resonances on a smooth background.

    The poles are -1 ± 100i, -1 ± 200i, -1 ± 400i and -1, -2, …, 6 - order. B = C' is 10 on the
    first six states and 1 on the others.
    """
    order = whole_number("order", order, least=7)
    _require_room(order)
    resonances = [sp.coo_array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    A = sp.block_diag([*resonances, sp.diags_array(-np.arange(1.0, order - 5))])
    B = np.where(np.arange(order) < 6, 10.0, 1.0)
    return System(A, B, B, name="Penzl")


def _stencil(size: int, below: float, diagonal: float, above: float) -> Matrix:
    bands = zip((-1, 0, 1), (below, diagonal, above), strict=True)
    lower, main, upper = (value * sp.eye_array(size, k=k, format="csr") for k, value in bands)
    return lower + main + upper


def _square_mean(side: int, start: float, stop: float) -> Array:
    """The mean of each node's hat function over [start, stop]², exact on any grid."""
    ends = np.clip(np.array([[start], [stop]]) * (side + 1) - np.arange(1, side + 1), -1, 1)
    integrals = ends - ends * np.abs(ends) / 2
    line = (integrals[1] - integrals[0]) / ((side + 1) * (stop - start))
    return np.asarray(np.kron(line, line))


def _require_room(order: int) -> None:
    require_memory(_STATE_BYTES * order, f"An example of {order:,} states", "Make it smaller.")
