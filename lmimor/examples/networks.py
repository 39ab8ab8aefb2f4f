"""Physical models made of subsystems, in continuous time."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import Array
from lmimor.models.connections import feedback
from lmimor.models.interconnection import Interconnection
from lmimor.resources import require_memory
from lmimor.systems.system import System
from lmimor.validation import positive_number, whole_number

# What a subsystem takes beside its A: Python objects, small arrays and its share of the wiring.
_SUBSYSTEM_BYTES = 3000


def mass_spring_chain(segments: int = 4, masses: int = 4, coupling: float = 0.2) -> Interconnection:
    """A row of segments, each a row of unit masses, joined end to end by springs.

    Inside a segment, neighbours are joined by a spring of stiffness 1 and a damper of 0.5. Every
    mass is tied to the ground by the same pair. Each segment has one external input, the force on
    its first mass, and one external output, the position of its last.

    Args:
        segments: The number of subsystems.
        masses: The masses in each segment. Its states are their positions, then their velocities.
        coupling: The stiffness of the springs between segments.
    """
    segments, masses = (
        whole_number("segments", segments, least=1),
        whole_number("masses", masses, least=1),
    )
    coupling = positive_number("coupling", coupling)
    _require_room(segments, 2 * masses)
    segment = _segment(masses, damping=0.5)
    ends = sp.eye_array(2 * segments, format="csr")
    stretch = ends[1:-1:2] - ends[2::2]
    return Interconnection(
        [segment.replace(name=f"segment {index}") for index in range(segments)],
        coupling=-coupling * stretch.T @ stretch,
        inputs=ends[::2].T,
        outputs=ends[1::2],
    )


def thermal_network(
    rows: int = 2, columns: int = 3, layers: int = 5, coupling: float = 0.2
) -> Interconnection:
    """A grid of rooms that exchange heat with their neighbours, and lose it through outer walls.

    A room's states are the temperatures of its air, of heat capacity 1, and of the layers of its
    wall, of capacity 2 each. A conductance of 2 joins each to the next, and the last to the outside
    at temperature 0. Ventilation is a conductance of 1 from the air to the outside. Each room has
    one input, the heating power, and one output, the air's temperature.

    Args:
        rows, columns: The size of the grid. Rooms are numbered row by row.
        layers: The layers of each wall.
        coupling: The conductance between the air of neighbouring rooms.
    """
    rows, columns = whole_number("rows", rows, least=1), whole_number("columns", columns, least=1)
    layers, coupling = (
        whole_number("layers", layers, least=1),
        positive_number("coupling", coupling),
    )
    _require_room(rows * columns, layers + 1)
    conductance = 2 * _row_laplacian(layers + 1).toarray()
    conductance[0, 0] += 1
    conductance[-1, -1] += 2
    capacity, air = np.array([1.0] + [2.0] * layers), np.eye(1, layers + 1)
    room = System(-conductance / capacity[:, None], air.T, air)
    return Interconnection(
        [room.replace(name=f"room {index}") for index in range(rows * columns)],
        coupling=-coupling * sp.kronsum(_row_laplacian(columns), _row_laplacian(rows)),
    )


def lqg_loop(masses: int = 6, control_weight: float = 0.1) -> Interconnection:
    """A flexible structure, "plant", in negative feedback with its LQG "controller".

    The plant is a segment of `mass_spring_chain` with dampers of 0.1, from the force u + w on its
    first mass to the position y of its last. The controller has as many states, and minimizes the
    mean of y² + control_weight · u² when w and the sensor's noise are white and of unit intensity.
    The loop maps w to y.
    """
    masses = whole_number("masses", masses, least=1)
    weight = positive_number("control_weight", control_weight)
    # A Riccati equation's pencil and its Schur vectors take as much room as this many plants.
    _require_room(10, 2 * masses)
    segment = _segment(masses, damping=0.1)
    A, B, C = np.asarray(segment.A), segment.B[:, :1], segment.C[1:]
    regulator = B.T @ la.solve_continuous_are(A, B, C.T @ C, weight * np.eye(1)) / weight
    observer = la.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(1)) @ C.T
    return feedback(
        System(A, B, C, name="plant", input_names=["force"], output_names=["position"]),
        System(A - B @ regulator - observer @ C, observer, regulator, name="controller"),
    )


def _segment(masses: int, damping: float) -> System:
    """From the forces on the first and the last mass to their positions."""
    unit = np.eye(masses)
    stiffness = _row_laplacian(masses).toarray() + unit
    ends: Array = unit[[0, -1]]
    A = np.block([[0 * unit, unit], [-stiffness, -damping * stiffness]])
    return System(A, np.hstack([0 * ends, ends]).T, np.hstack([ends, 0 * ends]))


def _row_laplacian(count: int) -> sp.csr_array:
    nodes = sp.eye_array(count, format="csr")
    differences = nodes[1:] - nodes[:-1]
    return sp.csr_array(differences.T @ differences)


def _require_room(count: int, order: int) -> None:
    size = 8.0 * order**2 * (count + 4) + _SUBSYSTEM_BYTES * count
    require_memory(size, f"An example with subsystems of {order:,} states", "Make it smaller.")
