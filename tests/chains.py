"""Chains, cascades and sampled models: well conditioned, but easy to scale badly."""

import numpy as np
import scipy.linalg as la
from scipy import signal

import lmimor
from tests.support import matrices, transformed


def sampled(system, rate):
    """With a zero-order hold."""
    parts = signal.cont2discrete(matrices(system), 1 / rate)[:4]
    return system.replace(**dict(zip("ABCD", parts, strict=True)), dt=1 / rate)


def structure(stiffness, damping, forces, positions, **names):
    """Unit masses."""
    zero, one = 0 * stiffness, np.eye(len(stiffness))
    A = np.block([[zero, one], [-stiffness, -damping * one]])
    B, C = np.vstack([0 * forces, forces]), np.hstack([positions, 0 * positions])
    return lmimor.System(A, B, C, **names)


def masses(count, spring=150.0, damping=0.1):
    """Masses in a row, from the motion of the ground under the first to that of the last."""
    one = np.eye(count)
    stiffness = spring * (2 * one - np.eye(count, k=1) - np.eye(count, k=-1))
    stiffness[-1, -1] = spring
    return structure(stiffness, damping, spring * one[:, :1], one[-1:])


def rod(count, flow=0.0):
    """Diffusion from one end to the other, carried along by a flow between -1 and 1."""
    one = np.eye(count)
    A = (1 + flow) * np.eye(count, k=-1) - 2 * one + (1 - flow) * np.eye(count, k=1)
    return lmimor.System(A, one[0], one[-1])


def hippo(order):
    """The HiPPO matrix of scaled Legendre polynomials, with an arbitrary output."""
    v = np.sqrt(2 * np.arange(order) + 1)
    A = -np.tril(np.outer(v, v), -1) - np.diag(np.arange(order) + 1.0)
    return lmimor.System(A, v, np.cos(np.arange(order) ** 2.0) / 16)


def in_series(parts):
    return lmimor.series(*parts).closed_loop()


def lags(count, spread=3.0):
    """First-order lags of unit gain in series."""
    return in_series(lmimor.System(-a, a, 1) for a in np.geomspace(1, spread, count))


def sections(rows, dt=0):
    """A filter as second-order sections in companion form."""
    return in_series(
        lmimor.System(*signal.tf2ss(np.trim_zeros(row[:3], "f"), row[3:]), dt=dt) for row in rows
    )


def all_pass(count):
    """Padé approximations of unequal delays in series, and a lag."""
    rows = [[1, -6 * w, 12 * w * w, 1, 6 * w, 12 * w * w] for w in np.linspace(1, 2, count)]
    return in_series([sections(np.array(rows)), lmimor.System(-1, 1, 1)])


def with_actuator(plant, rate):
    """Behind a lag that is `rate` times as fast as a unit of time, or as a sample."""
    pole = np.exp(-rate) if plant.dt else -rate
    return in_series([lmimor.System(pole, 1 - pole if plant.dt else rate, 1, dt=plant.dt), plant])


def convoy(cars, headway=0.7):
    """Identical cars, each of which follows the speed of the one before: 4 states a car."""
    A = np.array([[0, -1, 0, 0], [0, 0, 1, 0], [0, 0, -10, 10], [0.2, -0.7, 0, -1]])
    A[3] = (A[3] - headway * np.array([0, 0.2, 0.7, 0])) / headway
    B = [[1, 0], [0, 0], [0, 0], [0.7 / headway, 1 / headway]]
    car = lmimor.System(A, B, np.eye(4)[[1, 3]])
    coupling, ends = np.eye(2 * cars, k=-2), np.eye(2 * cars)
    return lmimor.Interconnection([car] * cars, coupling, ends[:, :1], ends[-2:-1])


def in_a_loop(plant, gain):
    return lmimor.feedback(plant, gain).closed_loop()


def rotated(system, seed=0):
    rng = np.random.default_rng(seed)
    return transformed(system, la.qr(rng.standard_normal(system.A.shape))[0])


def in_units(system, seed=0):
    """With each state in a unit between a millionth and a million. Nothing is rounded."""
    return transformed(
        system, np.diag(2.0 ** np.random.default_rng(seed).integers(-20, 21, system.order))
    )
