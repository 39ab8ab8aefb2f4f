"""The common interconnections."""

from numbers import Real
from typing import Any

import numpy as np

from lmimor.arrays import slices
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, as_system
from lmimor.systems.system import System, label


def feedback(plant: Any, controller: Any, sign: float = -1) -> Interconnection:
    """The loop u = w + sign · controller(y), from w to the plant's output y.

    A number as the controller stands for that gain on every output.
    """
    if np.ndim(sign) or sign not in (1, -1):
        raise InputError(f"sign is {sign!r}. Use -1 for negative feedback or 1 for positive.")
    G = as_system(plant)
    p, m = G.D.shape
    if isinstance(controller, Real):
        controller = System([], [], [], np.diag(np.full(p, float(controller))))
    K = as_system(controller)
    if K.D.shape != (m, p):
        raise InputError(
            f"The plant has {m} inputs and {p} outputs, so the controller needs {p} inputs and "
            f"{m} outputs; it has {K.n_inputs} and {K.n_outputs}."
        )
    coupling = np.block([[np.zeros((m, p)), sign * np.eye(m)], [np.eye(p), np.zeros((p, m))]])
    return Interconnection(
        [G, K],
        coupling,
        inputs=np.eye(m + p, m),
        outputs=np.eye(p, p + m),
        input_names=G.input_names,
        output_names=G.output_names,
    )


def lft(plant: Any, controller: Any) -> Interconnection:
    """The lower linear fractional transformation: a generalized plant under u = K y, from w to z.

    The plant's inputs are (w, u) and its outputs (z, y), as `hinfsyn` and `augw` have them. The
    controller's sizes tell u and y apart, and it holds any minus sign. The subsystems are the two,
    in this order, and are named "plant" and "controller" unless they have names.
    """
    P = as_system(plant)
    if isinstance(controller, Real | np.ndarray):
        controller = System([], [], [], np.atleast_2d(np.asarray(controller)))
    K = as_system(controller)
    (outputs, inputs), (m, p) = P.D.shape, K.D.shape
    if inputs <= m or outputs <= p:
        raise InputError(
            f"The controller has {p} inputs and {m} outputs, so the generalized plant needs more "
            f"than {m} inputs and {p} outputs; it has {inputs} and {outputs}. Pass the plant "
            "first, with its signals (w, u) and (z, y). For a plain loop, use lmimor.feedback."
        )
    w, z = inputs - m, outputs - p
    coupling = np.zeros((inputs + p, outputs + m))
    coupling[w:inputs, outputs:], coupling[inputs:, z:outputs] = np.eye(m), np.eye(p)
    return Interconnection(
        [P.replace(name=P.name or "plant"), K.replace(name=K.name or "controller")],
        coupling,
        inputs=np.eye(inputs + p, w),
        outputs=np.eye(z, outputs + m),
        input_names=P.input_names and P.input_names[:w],
        output_names=P.output_names and P.output_names[:z],
    )


def series(*models: Any) -> Interconnection:
    """A chain in which the signal passes through the first model first."""
    parts = _systems(models)
    inputs = slices([part.n_inputs for part in parts])
    outputs = slices([part.n_outputs for part in parts])
    m, p = inputs[-1].stop, outputs[-1].stop
    coupling = np.zeros((m, p))
    for index in range(1, len(parts)):
        sent, taken = parts[index - 1].n_outputs, parts[index].n_inputs
        if sent != taken:
            raise InputError(
                f"In the series, {label(parts, index - 1)} has {sent} outputs but "
                f"{label(parts, index)} has {taken} inputs. The two numbers must agree."
            )
        coupling[inputs[index], outputs[index - 1]] = np.eye(sent)
    return Interconnection(
        parts,
        coupling,
        inputs=np.eye(m)[:, inputs[0]],
        outputs=np.eye(p)[outputs[-1]],
        input_names=parts[0].input_names,
        output_names=parts[-1].output_names,
    )


def parallel(*models: Any) -> Interconnection:
    """Models that share their input and add their outputs."""
    parts = _systems(models)
    p, m = parts[0].D.shape
    for index, part in enumerate(parts):
        if part.D.shape != (p, m):
            raise InputError(
                f"In parallel, every model needs {m} inputs and {p} outputs, as the first has; "
                f"{label(parts, index)} has {part.n_inputs} and {part.n_outputs}."
            )
    return Interconnection(
        parts,
        inputs=np.tile(np.eye(m), (len(parts), 1)),
        outputs=np.tile(np.eye(p), len(parts)),
        input_names=parts[0].input_names,
        output_names=parts[0].output_names,
    )


def _systems(models: tuple[Any, ...]) -> list[System]:
    if not models:
        raise InputError("No models were given. Pass one or more, each as its own argument.")
    return [as_system(model) for model in models]
