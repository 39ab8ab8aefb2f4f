"""Models of other libraries, recognized by their attributes so that none has to be installed."""

import re
from numbers import Number
from typing import Any

import numpy as np

from lmimor.errors import InputError, warn
from lmimor.systems.system import System
from lmimor.systems.transfer.rational import realize, realize_zpk

WIRING_CALL = (
    "To keep the subsystems of a loop apart, name their signals and call lmimor.interconnect("
    '[plant, controller], inputs="r", outputs="y", sums={"e": ["r", "-y"]}).'
)


def as_plain_system(model: Any) -> System:
    """A `System` from an (A, B, C[, D]) tuple or a python-control, scipy.signal or pyMOR model."""
    if isinstance(model, System):
        return model
    if isinstance(model, tuple | list) and any(hasattr(part, "dt") for part in model):
        raise InputError(
            "A list of models was given for one model. Pass each as its own argument, or, to "
            "reduce them together, as lmimor.Family(models)."
        )
    if isinstance(model, tuple | list) and len(model) in (3, 4):
        return _from_tuple(model)
    libraries = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if "control" in libraries and hasattr(model, "poles"):
        return from_control(model)
    if "control" in libraries and hasattr(model, "syslist"):
        raise InputError(
            f"The python-control loop has a nonlinear part. Linearize that first. {WIRING_CALL}"
        )
    if "scipy" in libraries and hasattr(model, "to_ss"):
        return _from_scipy(model)
    if "pymor" in libraries and hasattr(model, "to_abcde_matrices"):
        return _from_pymor(model)
    if "pymor" in libraries and hasattr(model, "to_lti"):
        return _from_pymor(model.to_lti())
    if "lmimor" in libraries and hasattr(model, "shared"):
        raise InputError(
            "A Family was given where one model is needed. Pick a member, as family[i], and its "
            "result as result.members[i]."
        )
    if "lmimor" in libraries and hasattr(model, "zeros"):
        return realize_zpk([[model.zeros]], [[model.poles]], [[model.gain]], model.dt)
    if "lmimor" in libraries and hasattr(model, "model") and hasattr(model, "certified"):
        raise InputError("A Reduction is not a model, but holds one. Pass result.model.")
    raise InputError(
        f"A value of type {type(model).__name__} is not a model. Pass a System, an "
        "Interconnection, a tuple (A, B, C) or (A, B, C, D), or a linear model of python-control, "
        "scipy.signal or pyMOR. Read a file with lmimor.load."
    )


def _from_tuple(parts: Any) -> System:
    """(A, B, C[, D]). SciPy reads two lists and a number as zeros, poles and gain instead."""
    if not (_is_flat(parts[0]) and _is_flat(parts[1]) and isinstance(parts[2], Number)):
        return System(*parts)
    letters, call = (
        ("A, B, C", "lti(zeros, poles, gain)")
        if len(parts) == 3
        else ("A, B, C, D", "dlti(zeros, poles, gain, dt=dt)")
    )
    readings = (
        f"The tuple is read as the matrices ({letters}). If it holds zeros, poles and a gain, "
        f"pass scipy.signal.{call} instead."
    )
    try:
        system = System(*parts)
    except InputError as error:
        raise InputError(f"{error} {readings}") from None
    warn(f"{readings} If it holds matrices, lmimor.System({letters}) says so.")
    return system


def _is_flat(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return all(isinstance(entry, Number) for entry in part)
    return isinstance(part, np.ndarray) and part.ndim == 1


def from_control(model: Any, loop_dt: float | None = None) -> System:
    """`loop_dt` settles the time domain of a subsystem that leaves it open."""
    dt = (loop_dt if model.dt is None else model.dt) or 0
    if hasattr(model, "A"):
        system = System(model.A, model.B, model.C, model.D, dt=dt)
    else:
        system = realize(model.num, model.den, dt)
    if model.dt is None and loop_dt is None and system.order:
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
        numerators = np.atleast_2d(model.num)
        return realize([[row] for row in numerators], [[model.den]] * len(numerators), dt)
    zeros = np.atleast_2d(model.zeros)
    if np.size(model.gain) not in (1, len(zeros)):
        raise InputError(
            f"The model has {np.size(model.gain)} gains and {len(zeros)} rows of zeros. "
            "Give one gain, or one for each row."
        )
    gains = np.broadcast_to(np.ravel(model.gain), len(zeros))
    return realize_zpk(
        [[row] for row in zeros], [[model.poles]] * len(zeros), [[gain] for gain in gains], dt
    )


def _from_pymor(model: Any) -> System:
    if model.parametric:
        raise InputError("The pyMOR model has parameters. Pass it with their values filled in.")
    A, B, C, D, E = model.to_abcde_matrices()
    name = None if re.match(r"(PH)?LTIModel|SecondOrderModel", model.name) else model.name
    return System(A, B, C, D, E, dt=model.sampling_time, name=name)
