"""A power grid, a platoon and a building, from their physical equations.

A subsystem's inputs and outputs are its physical ports. The lines, gaps and walls that join two
subsystems are in the coupling.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lmimor.arrays import Array
from lmimor.models.interconnection import Interconnection
from lmimor.resources import require_memory
from lmimor.systems.system import System
from lmimor.validation import positive_number, whole_number

# The rates of the states, and the outputs.
_Sides = tuple[list[Array], list[Array]]
_Equations = Callable[[Array, Array], _Sides]


def _laplacian(n: int, edges: Sequence[tuple[int, int]], weights: Array | float) -> Array:
    L = np.zeros((n, n))
    for (i, j), weight in zip(edges, np.broadcast_to(weights, len(edges)), strict=True):
        L[[i, j], [i, j]] += weight
        L[[i, j], [j, i]] -= weight
    return L


def _ports(n: int, width: int, port: int, members: Iterable[int]) -> Array:
    """Columns that select one port of each listed subsystem, out of n with `width` ports each."""
    return np.eye(n * width)[:, np.array([width * i + port for i in members])]


def _from_equations(equations: _Equations, states: int, inputs: int, name: str) -> System:
    """The System of a linear function (x, u) -> (dx/dt, y)."""
    unit = np.eye(states + inputs)
    rates, outputs = map(np.array, equations(unit[:states], unit[states:]))
    return System(
        rates[:, :states], rates[:, states:], outputs[:, :states], outputs[:, states:], name=name
    )


def _machine(inertia: float, reheat: float, name: str) -> System:
    """Flux-decay generator with exciter, stabilizer, governor and reheat turbine: 10 states.

    Per unit and seconds. Inputs: electrical power, d-axis current. Outputs: angle, E'q, hertz.
    """

    def equations(x: Array, u: Array) -> _Sides:
        angle, speed, flux, sensed, field, washout, lead, valve, chest, reheater = x
        power, current = u
        washed = 10 * speed - washout
        stabilizer = lead + 0.3 / 0.05 * (washed - lead)
        rates = [
            2 * np.pi * 60 * speed,
            (0.3 * chest + 0.7 * reheater - power - 6 * speed) / (2 * inertia),
            (field - flux - (1.8 - 0.3) * current) / 8,
            (flux - 0.3 * current - sensed) / 0.02,
            (50 * (stabilizer - sensed) - field) / 0.05,
            washed / 10,
            (washed - lead) / 0.05,
            (-speed / 0.05 - valve) / 0.2,
            (valve - chest) / 0.3,
            (chest - reheater) / reheat,
        ]
        return rates, [angle, flux, 60 * speed]

    return _from_equations(equations, 10, 2, name)


def power_grid(n: int = 10, *, infinite_bus: bool = False, seed: int = 0) -> Interconnection:
    """n unequal machines on a lossless ring with a few chords, linearized about a loaded state.

    From load steps (p.u.) at two machines to the frequency (Hz) there. Without `infinite_bus` the
    coupling is a Laplacian: the common angle is a pole at s = 0, which the outputs do not show.
    """
    n = whole_number("n", n, least=4)
    _require_room(n, 6)
    rng = np.random.default_rng(whole_number("seed", seed))
    edges = [(i, (i + 1) % n) for i in range(n)] + [(i, i + 3) for i in range(0, n - 3, 5)]
    susceptance = np.zeros((n, n))
    for i, j in edges:
        susceptance[i, j] = susceptance[j, i] = rng.uniform(0.3, 0.5)
    angles = rng.uniform(-0.15, 0.15, n)
    cos, sin = (susceptance * f(angles[:, None] - angles) for f in (np.cos, np.sin))
    tie = np.diag(0.5 * infinite_bus * (np.arange(n) % 10 == 0))
    K = np.zeros((2 * n, 3 * n))
    K[0::2, 0::3] = np.diag(cos.sum(1)) - cos + tie
    K[0::2, 1::3] = np.diag(sin.sum(1)) + sin
    K[1::2, 0::3] = np.diag(sin.sum(1)) - sin
    K[1::2, 1::3] = np.diag(susceptance.sum(1) + 0.3) - cos + tie
    machines = [_machine(rng.uniform(3, 7), rng.uniform(5, 9), f"gen{i}") for i in range(n)]
    watched = [1, n // 2]
    return Interconnection(machines, K, _ports(n, 2, 0, watched), _ports(n, 3, 2, watched).T)


def _delay(x: Array, u: Array, seconds: float) -> tuple[list[Array], Array]:
    """Rates and output of a second-order Padé approximation."""
    return [x[1] / seconds, (12 * (u - x[0]) - 6 * x[1]) / seconds], u - x[1]


def platoon(n: int = 10, *, headway: float = 0.7) -> Interconnection:
    """A leader of 2 states and n identical followers of 8, under cooperative cruise control.

    Followers have a driveline lag, and actuator and radio delays. Inputs: the predecessor's speed
    and commanded acceleration. Outputs: their own, and the spacing error. The network maps the
    leader's set speed to the last car's speed and the first and last spacing errors.
    """

    def leader(x: Array, u: Array) -> _Sides:
        speed, acceleration = x
        command = 0.5 * (u[0] - speed)
        return [acceleration, (command - acceleration) / 0.1], [speed, command, 0 * speed]

    def follower(x: Array, u: Array) -> _Sides:
        gap, speed, acceleration, command = x[:4]
        actuator, applied = _delay(x[4:6], command, 0.2)
        radio, heard = _delay(x[6:8], u[1], 0.05)
        error, rate = gap - headway * speed, u[0] - speed - headway * acceleration
        law = (0.2 * error + 0.7 * rate + heard - command) / headway
        rates = [u[0] - speed, acceleration, (applied - acceleration) / 0.1, law]
        return [*rates, *actuator, *radio], [speed, command, error]

    n, headway = whole_number("n", n, least=1), positive_number("headway", headway)
    _require_room(n, 6)
    cars = [_from_equations(leader, 2, 2, "leader")]
    cars += [_from_equations(follower, 8, 2, f"car{i}") for i in range(1, n + 1)]
    K = np.kron(np.eye(n + 1, k=-1), np.eye(2, 3))
    F = np.hstack([_ports(n + 1, 3, 0, [n]), _ports(n + 1, 3, 2, [1, n])]).T
    return Interconnection(cars, K, _ports(n + 1, 2, 0, [0]), F)


def _room(name: str) -> System:
    """An RC room of 25 m², in kW, K and hours: air, furniture, and layers of roof, slab and walls.

    10 states. Inputs: heat into the air, outdoor temperature. Output: the air temperature.
    """
    capacity = np.array([90, 400, 900, 2500, 300, 1500, 2500, 4000, 900, 1800]) / 3600
    links = {(0, 1): 60, (0, 2): 150, (2, 3): 250, (3, 4): 12, (0, 5): 140, (5, 6): 500}
    links |= {(6, 7): 300, (0, 8): 200, (8, 9): 180}
    outdoor = np.zeros(10)
    outdoor[[0, 4]] = 0.018, 0.4  # window and ventilation; roof surface
    G = _laplacian(10, list(links), np.array(list(links.values())) / 1000) + np.diag(outdoor)
    B = np.column_stack([np.eye(10)[0], outdoor])
    return System(-G / capacity[:, None], B / capacity[:, None], np.eye(1, 10), name=name)


def building(rows: int = 2, columns: int = 5, *, shared_outdoor: bool = True) -> Interconnection:
    """Identical rooms on a grid, joined by 50 W/K through partitions and doors.

    From the outdoor temperature, which all rooms share, and a corner room's heater (in 100 W), to
    the temperatures of that room and a central one.
    """
    rows, columns = whole_number("rows", rows, least=1), whole_number("columns", columns, least=1)
    _require_room(n := rows * columns, 4)
    edges = [(i, i + 1) for i in range(n) if (i + 1) % columns]
    edges += [(i, i + columns) for i in range(n - columns)]
    K = np.kron(-_laplacian(n, edges, 0.05), np.eye(2, 1))
    H = 0.1 * _ports(n, 2, 0, [0])
    if shared_outdoor:
        H = np.hstack([_ports(n, 2, 1, range(n)).sum(1, keepdims=True), H])
    F = _ports(n, 1, 0, [0, rows // 2 * columns + columns // 2]).T
    return Interconnection([_room(f"room{i}") for i in range(n)], K, H, F)


def _require_room(count: int, ports: int) -> None:
    size = 24.0 * (ports * count) ** 2
    require_memory(size, f"An example with {count:,} subsystems", "Make it smaller.")
