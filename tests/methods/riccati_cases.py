"""Models for the Riccati-based methods, and measurements by SLICOT or by plain solves."""

import control
import numpy as np
import pytest
from hypothesis import settings, strategies as st

import lmimor
from tests.support import (
    matrices,
    random_system,
)

METHODS = ["stochastic", "lqg", "hinf", "positive-real", "bounded-real"]
methods = pytest.mark.parametrize("method", METHODS)
domains = pytest.mark.parametrize("dt", [0, 0.1])
times, orders = st.sampled_from([0, 0.1]), st.integers(0, 5)
shapes = st.sampled_from([(1, 1), (2, 2), (3, 2), (1, 2)])
quick = settings(max_examples=10)


def peer(model):
    return control.ss(*matrices(model), bool(model.dt))


def gain(model):
    return control.linfnorm(peer(model), tol=1e-10)[0]


def response(model):
    s = 1j * np.append(np.geomspace(1e-3, 1e4, 1500), 0)
    points = ((1 + s) / (1 - s) if model.dt else s)[:, None, None]
    A, B, C, D = matrices(model)
    return C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) + D


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def least_dissipation(model):
    values = response(model)
    return np.linalg.eigvalsh(values + values.conj().mT).min() / 2


def contractive(seed, dt, shape=(2, 2), size=0.9):
    G = random_system(seed, 6, *shape, dt, feedthrough=True)
    return G.replace(C=G.C * size / gain(G), D=G.D * size / gain(G))


def passive(seed, dt, ports=2):
    """Strictly passive, and so minimum phase. Its gain is below 1, so every method takes it."""
    G = contractive(seed, dt, (ports, ports), 0.45)
    return G.replace(D=G.D + 0.5 * np.eye(ports))


def port_hamiltonian(seed, ports):
    rng = np.random.default_rng(seed)
    J, R, B = (rng.standard_normal((8, columns)) for columns in (8, 8, ports))
    return lmimor.System(J - J.T - R @ R.T / 8, B, B.T)


def unstable(seed, dt, shape=(2, 2)):
    G = random_system(seed, 6, *shape, dt, feedthrough=seed % 2)
    return G.replace(A=1.5 * G.A if dt else G.A + np.eye(6))


def assert_within_theorem(result, error):
    """The theorem alone covers the error: the check on the computed model has nothing to add."""
    assert result.certified
    assert error <= result.bound
    assert dict(result.parts)["rounding"] < 1e-6 * result.bound + 1e-9
