"""Frequency, step and impulse responses, each with shape (points, outputs, inputs)."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import Array, dense, identity_like, is_sparse
from lmimor.errors import InputError
from lmimor.models.interconnection import as_system
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import well_scaled
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import real_matrix


def frequency_response(model: Any, frequencies: Any) -> Array:
    """G(iω), or G(exp(iω dt)) in discrete time, at frequencies ω in radians per unit of time."""
    system = as_system(model)
    omega = _vector("frequencies", frequencies)
    points = np.exp(1j * omega * system.dt) if system.is_discrete else 1j * omega
    with blas_threads(system.order), np.errstate(divide="ignore", invalid="ignore"):
        if is_sparse(system.A) or system.E is not None:
            values = np.array([_solve_at(system, point) for point in points], complex)
            values = values.reshape(len(points), *system.D.shape)
        else:
            values = TriangularModel(system).transfer(points)
    singular = ~np.isfinite(values).all(axis=(1, 2))
    if singular.any():
        raise InputError(
            f"The model has a pole at the frequency {omega[singular][0]:g}. Leave that one out."
        )
    return values


def step_response(model: Any, times: Any) -> Array:
    """The outputs after a unit step on each input at time 0.

    `times` must not decrease. In discrete time they are multiples of `dt` (of 1 if it is True).
    """
    system = well_scaled(proper_form(as_system(model)))
    order, inputs = system.B.shape
    held = np.eye(inputs) * system.is_discrete
    A = np.block([[system.A, system.B], [np.zeros((inputs, order)), held]])
    start = np.eye(order + inputs)[:, order:]
    return _free_response(A, start, np.hstack([system.C, system.D]), times, system.dt)


def impulse_response(model: Any, times: Any) -> Array:
    """C exp(At) B, without the impulse through D; in discrete time D, CB, CAB, and so on.

    The discrete input is a pulse of height 1. `times` are as for `step_response`.
    """
    system = well_scaled(proper_form(as_system(model)))
    if not system.is_discrete:
        return _free_response(system.A, system.B, system.C, times, 0)
    order, inputs = system.B.shape
    A = np.block([[system.A, system.B], [np.zeros((inputs, order + inputs))]])
    start = np.eye(order + inputs)[:, order:]
    return _free_response(A, start, np.hstack([system.C, system.D]), times, system.dt)


def _solve_at(system: System, point: complex) -> Array:
    pencil = point * (identity_like(system.A) if system.E is None else system.E) - system.A
    try:
        if is_sparse(system.A):
            states = splu(sp.csc_array(pencil)).solve(system.B.astype(complex))
        else:
            states = np.linalg.solve(pencil, system.B)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.full(system.D.shape, np.inf)
    return np.asarray(system.C @ states + system.D)


def _free_response(A: Array, state: Array, C: Array, times: Any, dt: float) -> Array:
    times = _vector("times", times)
    steps = np.diff(times, prepend=0.0)
    if np.any(steps < 0):
        raise InputError("times are negative or decrease. Give them in order, from 0 or later.")
    if dt:
        samples = np.round(times / dt)
        if not np.allclose(times / dt, samples, rtol=1e-9, atol=1e-9):
            raise InputError(f"times fall between samples. Give multiples of dt={float(dt):g}.")
        steps = np.diff(samples, prepend=0.0)

    @lru_cache(maxsize=16)  # an even grid has only a few distinct steps, which differ by rounding
    def transition(step: float) -> Array:
        return np.asarray(np.linalg.matrix_power(A, int(step)) if dt else la.expm(A * step))

    outputs = np.empty((len(times), len(C), state.shape[1]))
    with blas_threads(len(A)), np.errstate(over="ignore", invalid="ignore"):
        for index, step in enumerate(steps):
            state = transition(step) @ state
            outputs[index] = C @ state
    overflowed = ~np.isfinite(outputs).all(axis=(1, 2))
    if overflowed.any():
        raise InputError(f"The response overflows at time {times[overflowed][0]:g}. Stop earlier.")
    return outputs


def _vector(name: str, values: Any) -> Array:
    if isinstance(values, complex | np.ndarray) and np.asarray(values).imag.any():
        raise InputError(f"{name} are complex. Give real numbers: ω, not iω.")
    vector = np.atleast_1d(dense(real_matrix(name, values)))
    if vector.ndim == 2 and 1 not in vector.shape:
        raise InputError(f"{name} has shape {vector.shape}. Pass a flat list of numbers.")
    return vector.ravel()
