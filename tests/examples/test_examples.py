import numpy as np
import pytest
import scipy.linalg as la
from scipy import signal

import lmimor
from lmimor import examples
from tests.support import stable, transfer

POINTS = np.exp(1j * np.array([0.1, 0.6, 2.0]))


def plant(z):
    """The five resonances, summed from the closed form of each."""
    w, rho = np.array([0.25, 0.6, 1.1, 1.7, 2.4]), np.array([0.97, 0.96, 0.95, 0.95, 0.94])
    c = np.array([-1, 0.8, 0.1, 0.05, 0.03])
    return np.sum(c * rho * np.sin(w) / (z**2 - 2 * rho * np.cos(w) * z + rho**2))


def low_pass(z):
    b, a = signal.butter(6, 0.25)
    return np.polyval(b, z) / np.polyval(a, z) - b[0]


@pytest.mark.parametrize("z", POINTS)
@pytest.mark.parametrize("k", [0, 0.05, 0.15])
def test_loop_has_the_papers_transfer_matrix(k, z):
    G1, G2 = plant(z), low_pass(z)
    expected = np.array([[G1, -k * G1 * G2], [k * G1 * G2, k * G2]]) / (1 + k * G1 * G2)
    assert la.norm(transfer(examples.feedback_loop(k), z) - expected) <= 1e-9 * la.norm(expected)


def test_filter_is_balanced():
    G = examples.feedback_loop().subsystems[1]
    P = la.solve_discrete_lyapunov(G.A, G.B @ G.B.T)
    Q = la.solve_discrete_lyapunov(G.A.T, G.C.T @ G.C)
    np.testing.assert_allclose([P, Q], [np.diag(np.diag(P))] * 2, atol=1e-11)


def test_stability_limit():
    assert stable(examples.feedback_loop(0.194))
    assert not stable(examples.feedback_loop(0.195))


@pytest.mark.parametrize("order", [1, 10, 30])
def test_random_system_is_scaled_as_in_the_paper(order):
    G = examples.sandberg_system(order, seed=3)
    assert (G.order, G.dt) == (order, 1)
    assert np.abs(np.linalg.eigvals(G.A)).max() == pytest.approx(0.99)
    assert transfer(G, 1).item() == pytest.approx(1000)


def test_seed_fixes_the_system():
    first, again, other = (examples.sandberg_system(5, seed).A for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_registry():
    assert examples.by_name("Feedback_Loop").orders == (10, 6)
    assert all(stable(examples.by_name(name)) for name in examples.names() if name != "power-grid")
    assert stable(examples.power_grid(infinite_bus=True))
    with pytest.raises(lmimor.InputError, match=r"'loop'.*feedback-loop"):
        examples.by_name("loop")


@pytest.mark.parametrize(
    ("example", "arguments", "message"),
    [
        (examples.feedback_loop, [np.nan], "gain is nan"),
        (examples.feedback_loop, ["1"], "gain is '1'"),
        (examples.sandberg_system, [0], "order is 0"),
        (examples.sandberg_system, [2.5], "order is 2.5"),
        (examples.sandberg_system, [3, -1], "seed is -1"),
        (examples.sandberg_system, [10**7], "GB"),
    ],
)
def test_bad_parameters(example, arguments, message):
    with pytest.raises(lmimor.LmimorError, match=message):
        example(*arguments)
