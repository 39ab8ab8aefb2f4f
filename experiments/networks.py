"""Networks from their physical equations: a grid, a platoon, a building, agents and free bodies."""

import numpy as np

import lmimor


def _laplacian(n, edges, weights):
    L = np.zeros((n, n))
    for (i, j), weight in zip(edges, np.broadcast_to(weights, len(edges)), strict=True):
        L[[i, j], [i, j]] += weight
        L[[i, j], [j, i]] -= weight
    return L


def _ports(n, width, port, members):
    """Columns that select one port of each listed subsystem, out of n with `width` ports each."""
    return np.eye(n * width)[:, [width * i + port for i in members]]


def _from_equations(equations, states, inputs, name):
    """The System of a linear function (x, u) -> (dx/dt, y)."""
    unit = np.eye(states + inputs)
    rates, outputs = map(np.array, equations(unit[:states], unit[states:]))
    return lmimor.System(
        rates[:, :states], rates[:, states:], outputs[:, :states], outputs[:, states:], name=name
    )


def _machine(inertia, reheat, name):
    """Flux-decay generator with exciter, stabilizer, governor and reheat turbine: 10 states.

    Per unit and seconds. Inputs: electrical power, d-axis current. Outputs: angle, E'q, hertz.
    """

    def equations(x, u):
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


def power_grid(n, *, infinite_bus=False, seed=0):
    """n unequal machines on a lossless ring with a few chords, linearized about a loaded state.

    From load steps (p.u.) at two machines to the frequency (Hz) there. Without `infinite_bus` the
    coupling is a Laplacian: the common angle is a pole at s = 0, which the outputs do not show.
    """
    rng = np.random.default_rng(seed)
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
    return lmimor.Interconnection(machines, K, _ports(n, 2, 0, watched), _ports(n, 3, 2, watched).T)


def _delay(x, u, seconds):
    """Rates and output of a second-order Padé approximation."""
    return [x[1] / seconds, (12 * (u - x[0]) - 6 * x[1]) / seconds], u - x[1]


def platoon(n, *, headway=0.7):
    """A leader of 2 states and n identical followers of 8, under cooperative cruise control.

    Followers have a driveline lag, and actuator and radio delays. Inputs: the predecessor's speed
    and commanded acceleration. Outputs: their own, and the spacing error. The network maps the
    leader's set speed to the last car's speed and the first and last spacing errors.
    """

    def leader(x, u):
        speed, acceleration = x
        command = 0.5 * (u[0] - speed)
        return [acceleration, (command - acceleration) / 0.1], [speed, command, 0 * speed]

    def follower(x, u):
        gap, speed, acceleration, command = x[:4]
        actuator, applied = _delay(x[4:6], command, 0.2)
        radio, heard = _delay(x[6:8], u[1], 0.05)
        error, rate = gap - headway * speed, u[0] - speed - headway * acceleration
        law = (0.2 * error + 0.7 * rate + heard - command) / headway
        rates = [u[0] - speed, acceleration, (applied - acceleration) / 0.1, law]
        return [*rates, *actuator, *radio], [speed, command, error]

    cars = [_from_equations(leader, 2, 2, "leader")]
    cars += [_from_equations(follower, 8, 2, f"car{i}") for i in range(1, n + 1)]
    K = np.kron(np.eye(n + 1, k=-1), np.eye(2, 3))
    F = np.hstack([_ports(n + 1, 3, 0, [n]), _ports(n + 1, 3, 2, [1, n])]).T
    return lmimor.Interconnection(cars, K, _ports(n + 1, 2, 0, [0]), F)


def _room(name):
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
    return lmimor.System(-G / capacity[:, None], B / capacity[:, None], np.eye(1, 10), name=name)


def building(rows, columns, *, shared_outdoor=True):
    """Identical rooms on a grid, joined by 50 W/K through partitions and doors.

    From the outdoor temperature, which all rooms share, and a corner room's heater (in 100 W), to
    the temperatures of that room and a central one.
    """
    n = rows * columns
    edges = [(i, i + 1) for i in range(n) if (i + 1) % columns]
    edges += [(i, i + columns) for i in range(n - columns)]
    K = np.kron(-_laplacian(n, edges, 0.05), [[1], [0]])
    H = 0.1 * _ports(n, 2, 0, [0])
    if shared_outdoor:
        H = np.hstack([_ports(n, 2, 1, range(n)).sum(1, keepdims=True), H])
    F = _ports(n, 1, 0, [0, rows // 2 * columns + columns // 2]).T
    return lmimor.Interconnection([_room(f"room{i}") for i in range(n)], K, H, F)


def _ring(n):
    return _laplacian(n, [(i, (i + 1) % n) for i in range(n)], 0.3 + 0.1 * np.arange(n) / 3)


def _first_to_last(n):
    return np.eye(1, n) - np.eye(1, n, n - 1)


def consensus(n, *, identical=False, averaging=False):
    """Integrating agents behind three lags, from a push on the first to its lead over the last.

    With `averaging` each agent is stable, and follows the mean of its neighbours.
    """

    def agent(index):
        lags = np.array([4.0, 9.0, 20.0]) * (1 + 0.1 * index * (not identical))
        A = np.diag([0, *-lags]) + np.diag([1, *lags[:2]], 1)
        A[3, 0] = -lags[2] * averaging
        return lmimor.System(A, lags[2] * np.eye(4, 1, -3), np.eye(1, 4), name=f"agent{index}")

    L = _ring(n)
    K = np.eye(n) - L / np.diagonal(L)[:, None] if averaging else -L
    return lmimor.Interconnection(map(agent, range(n)), K, np.eye(n, 1), _first_to_last(n))


def free_structure(n, *, grounded=0.0):
    """Free bodies of three masses, joined at their ends by springs and dampers, with no support.

    From a force on the first body to its distance from the last. Each body takes a force, and gives
    a position and a velocity. `grounded` ties each mass to the ground by an undamped spring.
    """

    def body(index):
        S = _laplacian(3, [(0, 1), (1, 2)], [30.0 + 7 * index, 50.0])
        A = np.block([[np.zeros((3, 3)), np.eye(3)], [-S - grounded * np.eye(3), -0.05 * S]])
        return lmimor.System(A, np.eye(6, 1, -3), np.eye(6)[[0, 3]], name=f"body{index}")

    K, F = np.kron(-_ring(n), [[3, 1]]), np.kron(_first_to_last(n), [[1, 0]])
    return lmimor.Interconnection(map(body, range(n)), K, np.eye(n, 1), F)
