import control
import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor import examples
from lmimor.arrays import is_sparse
from tests.support import assert_certified, transfer

POINTS = (0, 0.3j, 1.2j, 0.5 + 2j)


def assembled(grounds, links):
    """A stiffness or conductance matrix, element by element."""
    matrix = np.diag(np.asarray(grounds, dtype=float))
    for i, j, value in links:
        matrix[np.ix_([i, j], [i, j])] += value * np.array([[1, -1], [-1, 1]])
    return matrix


def chain_response(s, segments, masses, coupling, damping):
    n = segments * masses
    inside = [(i, i + 1, 1) for i in range(n - 1) if (i + 1) % masses]
    between = [(i, i + 1, coupling) for i in range(masses - 1, n - 1, masses)]
    stiffness, dampers = assembled([1] * n, inside + between), damping * assembled([1] * n, inside)
    return la.inv(s**2 * np.eye(n) + s * dampers + stiffness)[masses - 1 :: masses, ::masses]


def assert_close(actual, expected):
    assert la.norm(actual - expected) <= 1e-9 * la.norm(expected)


@pytest.mark.parametrize(("segments", "masses"), [(1, 1), (1, 3), (3, 1), (4, 4)])
def test_chain_is_the_second_order_model(segments, masses):
    chain = examples.mass_spring_chain(segments, masses, 0.7)
    for s in POINTS:
        assert_close(transfer(chain, s), chain_response(s, segments, masses, 0.7, 0.5))


@pytest.mark.parametrize(("rows", "columns", "layers"), [(1, 1, 1), (3, 1, 2), (2, 3, 5)])
def test_thermal_network_is_the_heat_balance(rows, columns, layers):
    air = (layers + 1) * np.arange(rows * columns).reshape(rows, columns)
    links = [(node + k, node + k + 1, 2) for node in air.flat for k in range(layers)]
    for first, second in ((air[1:], air[:-1]), (air[:, 1:], air[:, :-1])):
        links += [(i, j, 0.7) for i, j in zip(first.flat, second.flat, strict=True)]
    conductance = assembled(([1] + [0] * (layers - 1) + [2]) * air.size, links)
    capacity = np.diag(([1] + [2] * layers) * air.size)
    network = examples.thermal_network(rows, columns, layers, 0.7)
    for s in POINTS:
        expected = la.inv(s * capacity + conductance)[np.ix_(air.ravel(), air.ravel())]
        assert_close(transfer(network, s), expected)


@pytest.mark.parametrize(("masses", "weight"), [(1, 2.0), (6, 0.1)])
def test_lqg_loop_has_the_h2_optimal_controller(masses, weight):
    loop = examples.lqg_loop(masses, weight)
    G, K = loop.subsystems
    assert (G.name, K.name) == ("plant", "controller")
    # From (disturbance, noise, u) to (y, weighted u, measured y).
    B, C = np.hstack([G.B, 0 * G.B, G.B]), np.vstack([G.C, 0 * G.C, G.C])
    D = [[0, 0, 0], [0, 0, np.sqrt(weight)], [0, 1, 0]]
    optimal = control.h2syn(control.ss(G.A, B, C, D), 1, 1)
    for s in POINTS:
        plant = chain_response(s, 1, masses, 0, 0.1)
        assert_close(transfer(loop, s), plant / (1 - plant * optimal(s)))


@pytest.mark.parametrize(
    ("name", "order"),
    [("mass-spring-chain", (4,) * 4), ("thermal-network", (2,) * 6), ("lqg-loop", (None, 4))],
)
@pytest.mark.slow
def test_default_reduction_is_certified(name, order):
    model = examples.by_name(name)
    result = lmimor.reduce(model, order)
    assert_certified(model, result)
    assert result.bound < 0.1 * lmimor.hinf_norm(model)


def test_wiring_of_large_networks_is_sparse():
    for network in (examples.mass_spring_chain(400, 1), examples.thermal_network(20, 20, 1)):
        wiring = (network.coupling, network.inputs, network.outputs)
        assert all(is_sparse(matrix) and matrix.nnz <= 5 * 400 for matrix in wiring)


@pytest.mark.parametrize(
    ("example", "arguments", "message"),
    [
        (examples.mass_spring_chain, [0], "segments is 0"),
        (examples.mass_spring_chain, [2, 1.5], "masses is 1.5"),
        (examples.mass_spring_chain, [2, 2, -1], "coupling is -1"),
        (examples.mass_spring_chain, [10**12], "GB"),
        (examples.thermal_network, [2, "3"], "columns is '3'"),
        (examples.thermal_network, [2, 2, 10**7], "GB"),
        (examples.lqg_loop, [3, 0], "control_weight is 0"),
        (examples.lqg_loop, [10**7], "GB"),
    ],
)
def test_bad_parameters(example, arguments, message):
    with pytest.raises(lmimor.LmimorError, match=message):
        example(*arguments)
