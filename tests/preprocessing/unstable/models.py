"""Unstable models whose parts are known, and the methods that the treatments serve."""

import numpy as np
import pytest
from scipy.stats import ortho_group

from lmimor.api import METHODS
from tests.support import random_system, transfer, transformed

BOUNDED = [name for name, method in METHODS.items() if method.absolute and name != "subsystem"]
CLASSICAL = [name for name in BOUNDED if name not in ("auto", "extended", "generalized")]
each_method = pytest.mark.parametrize("method", BOUNDED)
both_domains = pytest.mark.parametrize("dt", [0, 0.1])


def anti_stable(seed, order, size=1, dt=0):
    G = random_system(seed, order, size, size, dt)
    return G.replace(A=np.linalg.inv(G.A) if dt else -G.A)


def mixed(system, seed=0):
    """The model in dense coordinates that are not orthogonal to its own."""
    rng = np.random.default_rng(seed)
    U, V = (ortho_group.rvs(system.order, random_state=rng) for _ in "UV")
    return transformed(system, U * rng.uniform(0.3, 3, system.order) @ V)


def unstable_system(seed, stable_order=4, unstable_order=2, size=1, dt=0):
    stable = random_system(seed, stable_order, size, size, dt, feedthrough=True)
    return mixed(stable + anti_stable(seed + 1, unstable_order, size, dt), seed)


def on_boundary(dt, count=200):
    """Points of the imaginary axis or unit circle, away from frequency 0."""
    if dt:
        return np.exp(1j * np.linspace(0.02, np.pi, count))
    return 1j * np.geomspace(0.02, 1e3, count)


def sampled_error(G, reduced, points):
    return max(np.linalg.norm(transfer(G, z) - transfer(reduced, z), 2) for z in points)
