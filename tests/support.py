"""Models and independent measurements that many tests share."""

import control
import numpy as np
import scipy.linalg as la
from hypothesis import strategies as st
from scipy.signal import butter

import lmimor
from lmimor.arrays import dense

seeds = st.integers(0, 2**32 - 1)


def diagonal(*poles, dt=0):
    """A = diag(poles), with B and C all ones."""
    ones = np.ones(len(poles))
    return lmimor.System(np.diag(poles), ones, ones, dt=dt)


def random_system(seed, order=6, inputs=1, outputs=1, dt=0, feedthrough=False):
    """A stable model with Gaussian entries."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((order, order))
    poles = np.linalg.eigvals(A)
    if dt:
        A *= rng.uniform(0.5, 0.95) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + rng.uniform(0.1, 1)) * np.eye(order)
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    return lmimor.System(A, B, C, feedthrough * rng.standard_normal((outputs, inputs)), dt=dt)


def transformed(system, T):
    """The same model in the states T x."""
    inverse = np.linalg.inv(T)
    return system.replace(A=T @ system.A @ inverse, B=T @ system.B, C=system.C @ inverse)


def skewed(system, condition):
    """The system under a similarity with this condition number, which no scaling undoes."""
    rng, order = np.random.default_rng(0), system.order
    U, V = (np.linalg.qr(rng.standard_normal((order, order)))[0] for _ in range(2))
    return transformed(system, U * np.geomspace(1, condition, order) @ V)


def butterworth(order, cutoff):
    """A discrete low-pass filter in companion form."""
    b, a = butter(order, cutoff)
    A = np.vstack([-a[1:], np.eye(order - 1, order)])
    return lmimor.System(A, np.eye(order, 1), b[1:] - b[0] * a[1:], b[0], dt=1)


def matrices(model):
    """Dense A, B, C, D of a model or of its closed loop, with E solved for."""
    system = model.closed_loop() if isinstance(model, lmimor.Interconnection) else model
    A, B = dense(system.A), system.B
    if system.E is not None:
        A, B = (np.linalg.solve(dense(system.E), matrix) for matrix in (A, B))
    return A, B, system.C, system.D


def transfer(model, point):
    """G at one complex point, by a plain solve."""
    A, B, C, D = matrices(model)
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


def stable(model):
    poles = np.linalg.eigvals(matrices(model)[0])
    return bool(np.all(np.abs(poles) < 1 if model.dt else poles.real < 0))


def slycot_error(original, reduced):
    """The peak gain of the difference of two models, by SLICOT's AB13DD."""
    (A, B, C, D), (Ar, Br, Cr, Dr) = matrices(original), matrices(reduced)
    error = control.ss(
        la.block_diag(A, Ar), np.vstack([B, Br]), np.hstack([C, -Cr]), D - Dr, bool(original.dt)
    )
    return independent_peak(error)


def independent_peak(model):
    """AB13DD's peak gain. It can stop short of a flat peak, so a small model gets a search too."""
    peak = control.linfnorm(model, tol=1e-10)[0]
    if not (0 < model.nstates <= 40 and np.isfinite(peak) and model.D.size):
        return peak
    poles = np.linalg.eigvals(model.A)
    sizes = np.abs((poles - 1) / (poles + 1) if model.dt else poles)
    if not 1e-8 * sizes.max() < sizes.min():
        return peak  # plain solves are too inaccurate
    grid = np.geomspace(sizes.min() / 100, sizes.max() * 100, 80)
    for _ in range(5):
        s = 1j * grid[:, None, None]
        pencils = ((1 + s) / (1 - s) if model.dt else s) * np.eye(model.nstates) - model.A
        gains = np.linalg.norm(model.C @ np.linalg.solve(pencils, model.B) + model.D, 2, (1, 2))
        best = np.clip(gains.argmax(), 1, len(grid) - 2)
        grid = np.linspace(grid[best - 1], grid[best + 1], 15)
    return gains.max() if gains.max() > peak * (1 + 1e-7) else peak


def grid_error(original, reduced):
    """The largest error on a grid, by plain solves. SLICOT can be 7% low on a flat peak."""
    sizes = np.abs(np.linalg.eigvals(matrices(original)[0]))
    if original.dt:
        points = np.exp(1j * np.linspace(0, np.pi, 300))
    else:
        points = 1j * np.geomspace(sizes.min() / 10, sizes.max() * 10, 300)
    first, second = (
        C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D
        for A, B, C, D in map(matrices, (original, reduced))
    )
    return np.linalg.norm(first - second, 2, axis=(1, 2)).max()


def assert_certified(original, result):
    """The result claims a proof, is stable, and its error by SLICOT and on a grid is within it."""
    assert result.certified
    assert stable(result.model)
    assert slycot_error(original, result.model) <= result.bound
    if 0 < original.order <= 40:
        assert grid_error(original, result.model) <= result.bound
