"""Frequency, step and impulse responses, each with shape (points, outputs, inputs)."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, dense, identity_like, is_sparse, largest_entry
from lmimor.errors import InputError
from lmimor.measures.accurate_schur import accurate_form
from lmimor.models.interconnection import as_system
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import has_singular_E, proper_form
from lmimor.systems.integrators import cancelled_gain, has_rounded_integrator, integrating_gain
from lmimor.systems.operators import is_invertible, is_large
from lmimor.systems.realization import solve_regular, standard_form, well_scaled
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import real_matrix

# Only in states this skewed can a step of refinement fall short. It is enough if it changes the
# response by less than this share.
_SKEW, _SETTLED = 1e3, 1e-8


def frequency_response(model: Any, frequencies: Any) -> Array:
    """G(iω), or G(exp(iω dt)) in discrete time, at frequencies ω in radians per unit of time."""
    system = as_system(model)
    omega = _vector("frequencies", frequencies)
    points = np.exp(1j * omega * system.dt) if system.is_discrete else 1j * omega
    with blas_threads(system.order), np.errstate(divide="ignore", invalid="ignore"):
        if is_sparse(system.A) or system.E is not None:
            values = np.array([system._at(point) for point in points], complex)
            values = values.reshape(len(points), *system.D.shape)
        else:
            values = _dense_response(system, points)
    singular = ~np.isfinite(values).all(axis=(1, 2))
    if singular.any():
        raise InputError(
            f"The model has a pole at the frequency {omega[singular][0]:g}. Leave that one out."
        )
    return values


def _dense_response(system: System, points: Array) -> Array:
    """From the Schur form, or from better states where refinement does not settle."""
    form = TriangularModel(system)
    values = form.transfer(points)
    if values.size and np.isfinite(values).all() and form.sensitivity.skew > _SKEW:
        change = np.abs(values - form.transfer(points, refined=False)).max(axis=(1, 2))
        if (unsettled := change > _SETTLED * largest_entry(values)).any():
            values[unsettled] = accurate_form(system, form).transfer(points[unsettled])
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


def dc_gain(model: Any) -> Any:
    """G(0), or G(1) in discrete time: a number for a SISO model, and otherwise a matrix.

    An entry that an integrator reaches is infinite, with the sign in which its step response grows.
    """
    system = as_system(model)
    with blas_threads(system.order):
        gain = _regular_dc_gain(system)
        if gain is None:
            gain = integrating_gain(_plain(system))
    return float(gain[0, 0]) if gain.shape == (1, 1) else gain


def _regular_dc_gain(system: System) -> Array | None:
    """None if a pole lies at s = 0 or z = 1, to rounding."""
    if not system.order:
        return np.array(system.D)
    point = float(system.is_discrete)
    pencil = point * (identity_like(system.A) if system.E is None else system.E) - system.A
    if is_large(system):
        return system._at(point) if is_invertible(pencil) else None
    states = solve_regular(dense(pencil), system.B)
    if states is None:
        return None
    if not has_singular_E(system):
        if has_rounded_integrator(plain := _plain(system)):
            return None
        if (gain := cancelled_gain(plain)) is not None:
            return gain
    return np.asarray(system.C @ states + system.D)


def _plain(system: System) -> System:
    return standard_form(proper_form(system))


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
