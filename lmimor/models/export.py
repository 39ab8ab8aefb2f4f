"""Models for python-control, scipy.signal and pyMOR. An `Interconnection` gives its closed loop."""

import warnings
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, is_sparse
from lmimor.errors import InputError, LmimorError, LmimorWarning
from lmimor.models.interconnection import as_system
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# The share of its peak by which a transfer function may miss the model.
_MISMATCH = 1e-6


class MissingLibraryError(LmimorError, ImportError):
    """The library that a model is to be handed to is not installed."""


def to_control(model: Any, *, transfer_function: bool = False) -> Any:
    """A python-control `StateSpace` with the same `dt` and names, in standard form.

    With `transfer_function` it is a `TransferFunction`. That is checked against the model and
    refused if its coefficients have lost the response, as they do at high orders.
    """
    control = _library("control", "python-control")
    system = _standard(model)
    labels = {
        "inputs": _without_dots(system.input_names),
        "outputs": _without_dots(system.output_names),
        "name": system.name.replace(".", "_") if system.name else None,
    }
    labels = {key: label for key, label in labels.items() if label}
    if transfer_function:
        return control.tf(*_polynomials(system, control), system.dt, **labels)
    return control.ss(*_copies(system), system.dt, remove_useless_states=False, **labels)


def to_scipy(model: Any) -> Any:
    """A `scipy.signal.StateSpace`, continuous or discrete, in standard form and without names."""
    from scipy import signal

    system = _standard(model)
    period: dict[str, Any] = {"dt": system.dt} if system.is_discrete else {}
    return signal.StateSpace(*_copies(system), **period)


def to_pymor(model: Any) -> Any:
    """A pyMOR `LTIModel`, with E and sparse matrices as they are, and without signal names."""
    models = _library("pymor.models.iosys", "pyMOR")
    G = as_system(model)
    if G.dt is True:
        raise InputError(
            "The model has dt=True, and pyMOR needs the sampling period. Set it first, as in "
            "lmimor.as_system(model).replace(dt=1)."
        )
    A, B, C, D, E = (
        None if X is None else sp.csc_matrix(X, copy=True) if is_sparse(X) else np.array(X)
        for X in (G.A, G.B, G.C, G.D if G.D.any() else None, G.E)
    )
    return models.LTIModel.from_matrices(A, B, C, D, E, sampling_time=G.dt, name=G.name)


def _library(module: str, title: str) -> Any:
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"{title} cannot be imported ({error}). Install it with: pip install {package}"
        ) from error


def _standard(model: Any) -> System:
    return standard_form(proper_form(as_system(model)))


def _copies(G: System) -> tuple[Array, Array, Array, Array]:
    """The matrices unlocked, as the other library's users expect them."""
    return np.array(G.A), np.array(G.B), np.array(G.C), np.array(G.D)


def _without_dots(names: tuple[str, ...] | None) -> list[str]:
    allowed = [name.replace(".", "_") for name in names or ()]
    if dotted := [name for name in names or () if "." in name]:
        reason = f"python-control allows no dot in a signal name such as {dotted[0]!r}"
        if len(set(allowed)) < len(allowed):
            raise InputError(f"{reason}, and with underscores two names are equal. Rename them.")
        warnings.warn(f"{reason}, so dots became underscores.", LmimorWarning, stacklevel=3)
    return allowed


def _polynomials(system: System, control: Any) -> tuple[list[list[Array]], list[list[Array]]]:
    """Numerators and denominators whose ratios have the response of the model."""
    form = TriangularModel(system)
    # Points beside each pole, where a wrong coefficient shows most.
    poles = form.poles[form.poles.imag >= 0]
    if system.is_discrete:
        points = 1.01 * np.exp(1j * np.append(np.angle(poles), [0.1, 1, 3]))
    else:
        sizes = np.abs(poles)[np.abs(poles) > 1e-12 * np.abs(poles).max(initial=0.0)]
        points = (0.01 + 1j) * (sizes if len(sizes) else np.ones(1))
    G, values = form.system, form.transfer(points)
    gains = np.abs(values).max(axis=0)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # whatever goes wrong shows in the check below
        numerators: list[list[Array]] = [[] for _ in gains]
        denominators: list[list[Array]] = [[] for _ in gains]
        for (row, column), gain in np.ndenumerate(gains):
            # At unit gain, as a numerator comes from the difference of two polynomials.
            B, C, D = G.B[:, [column]], G.C[[row]] / (gain or 1), G.D[row, column] / (gain or 1)
            entry = control.tf(control.ss(G.A, B, C, D, remove_useless_states=False))
            top, bottom = gain * entry.num[0][0], entry.den[0][0]
            miss = np.polyval(top, points) / np.polyval(bottom, points) - values[:, row, column]
            if not np.abs(miss).max() <= _MISMATCH * gain + 1e-14 * gains.max():
                raise InputError(
                    f"Polynomials of degree {system.order} cannot hold this model's response in "
                    "double precision. Reduce it further, or export the state-space form."
                )
            numerators[row].append(top)
            denominators[row].append(bottom)
    return numerators, denominators
