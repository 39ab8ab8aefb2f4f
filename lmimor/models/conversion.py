"""Models of other libraries, recognized by their attributes so that none has to be installed."""

import re
from typing import Any

import numpy as np

from lmimor.errors import InputError
from lmimor.systems.rational import realize
from lmimor.systems.system import System


def as_plain_system(model: Any) -> System:
    """A `System` from an (A, B, C[, D]) tuple or a python-control, scipy.signal or pyMOR model."""
    if isinstance(model, System):
        return model
    if isinstance(model, tuple | list) and any(isinstance(part, System) for part in model):
        raise InputError("A list of models was given for one model. Pass each as its own argument.")
    if isinstance(model, tuple | list) and len(model) in (3, 4):
        return System(*model)
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if "control" in libraries and hasattr(model, "poles"):
        return _from_control(model)
    if "scipy" in libraries and hasattr(model, "to_ss"):
        return _from_scipy(model)
    if "pymor" in libraries and hasattr(model, "to_abcde_matrices"):
        return _from_pymor(model)
    if "pymor" in libraries and hasattr(model, "to_lti"):
        return _from_pymor(model.to_lti())
    if "lmimor" in libraries and hasattr(model, "model") and hasattr(model, "certified"):
        raise InputError("A Reduction is not a model, but holds one. Pass result.model.")
    raise InputError(
        f"A value of type {type(model).__name__} is not a model. Pass a System, an "
        "Interconnection, a tuple (A, B, C) or (A, B, C, D), or a linear model of python-control, "
        "scipy.signal or pyMOR. Read a file with lmimor.load."
    )


def _from_control(model: Any) -> System:
    dt = model.dt or 0
    if hasattr(model, "A"):
        system = System(model.A, model.B, model.C, model.D, dt=dt)
    else:
        system = realize(model.num, model.den, dt)
    if model.dt is None and system.order:
        raise InputError(
            "The python-control model has dt=None, which leaves its time domain open. "
            "Build it with dt=0 for continuous time, or with its sampling period."
        )
    return system.replace(
        input_names=model.input_labels,
        output_names=model.output_labels,
        name=None if re.match(r"sys\[\d+\]", model.name) else model.name,
    )


def _from_scipy(model: Any) -> System:
    # SciPy's continuous models have dt=None, and any number, 0 too, means discrete time.
    dt = 0 if model.dt is None else model.dt or True
    if hasattr(model, "A"):
        return System(model.A, model.B, model.C, model.D, dt=dt)
    # SciPy's own conversions drop small coefficients, and give a static gain a pole at 0.
    if hasattr(model, "num"):
        numerators, denominator = np.atleast_2d(model.num), model.den
    else:
        zeros = np.atleast_2d(model.zeros)
        gains = np.broadcast_to(model.gain, len(zeros))
        numerators = np.array([k * np.poly(row) for k, row in zip(gains, zeros, strict=True)])
        denominator = np.poly(model.poles)
    return realize([[row] for row in numerators], [[denominator]] * len(numerators), dt)


def _from_pymor(model: Any) -> System:
    if model.parametric:
        raise InputError("The pyMOR model has parameters. Pass it with their values filled in.")
    A, B, C, D, E = model.to_abcde_matrices()
    name = None if re.match(r"(PH)?LTIModel|SecondOrderModel", model.name) else model.name
    return System(A, B, C, D, E, dt=model.sampling_time, name=name)
