"""A model between an input weight and an output weight."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import dense, is_sparse
from lmimor.errors import InputError
from lmimor.measures.norms import hinf_norm, linf_error
from lmimor.models.interconnection import Interconnection, Model, as_system, wiring_matrices
from lmimor.systems.descriptor import proper_form
from lmimor.systems.system import System, common_sample_time, on_every_channel, time_domain
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import real_matrix


@dataclass(frozen=True)
class Weights:
    """Stable Wi and Wo that fit one model.

    A weight that is not given is the identity, and a SISO one acts on every channel.
    """

    input: System
    output: System

    @classmethod
    def of(cls, model: Model, input_weight: Any, output_weight: Any) -> "Weights":
        Wi = _checked("input_weight", input_weight, model, model.n_inputs)
        Wo = _checked("output_weight", output_weight, model, model.n_outputs)
        if Wi.n_outputs != model.n_inputs:
            raise InputError(
                f"input_weight has {Wi.n_outputs} outputs, and the model has {model.n_inputs} "
                "inputs. Give a weight with one output for each of them."
            )
        if Wo.n_inputs != model.n_outputs:
            raise InputError(
                f"output_weight has {Wo.n_inputs} inputs, and the model has {model.n_outputs} "
                "outputs. Give a weight with one input for each of them."
            )
        return cls(Wi, Wo)

    @property
    def orders(self) -> tuple[int, int]:
        return self.input.order, self.output.order

    @cached_property
    def gain(self) -> float:
        """The most by which the weights can magnify an error."""
        return hinf_norm(self.input) * hinf_norm(self.output)

    def around(self, model: Model) -> Interconnection:
        """Wo G Wi. The model's subsystems come first, with their own wiring, then Wi and Wo."""
        loop = model if isinstance(model, Interconnection) else Interconnection([model])
        K, H, F, J = map(sp.csr_array, wiring_matrices(loop).values())
        sources, sinks = self.input.n_inputs, self.output.n_outputs
        unconnected = sp.csr_array((sources, sinks))
        coupling = sp.block_array([[K, H, None], [None, None, unconnected], [F, J, None]])
        rows, columns = coupling.shape
        inputs = sp.eye_array(rows, sources, k=-K.shape[0])
        outputs = sp.eye_array(sinks, columns, k=columns - sinks)
        wiring = [X if is_sparse(loop.coupling) else dense(X) for X in (coupling, inputs, outputs)]
        return Interconnection([*loop.subsystems, self.input, self.output], *wiring)

    def difference(self, original: Model, reduced: Model) -> System:
        """Wo (G - Gr) Wi."""
        return self.around(as_system(original) - as_system(reduced)).closed_loop()

    def error(self, original: Model, reduced: Model) -> float:
        """‖Wo (G - Gr) Wi‖∞."""
        return hinf_norm(self.around(as_system(original) - as_system(reduced)))

    def peak(self, original: Model, reduced: Model) -> float:
        """The same on the stability boundary alone, for models with unstable poles."""
        return linf_error(self.around(original), self.around(reduced))


def _checked(name: str, weight: Any, model: Model, channels: int) -> System:
    if weight is None or isinstance(weight, Real):
        weight = np.diag(np.full(channels, 1.0 if weight is None else float(weight)))
    if isinstance(weight, np.ndarray):
        weight = System([], [], [], real_matrix(name, weight))
    try:
        system = proper_form(as_system(weight))
    except InputError as error:
        raise InputError(f"{name} is not a number, an array or a usable model. {error}") from None
    try:
        fits = bool(common_sample_time([as_system(model), system])) == model.is_discrete
    except InputError:
        fits = False
    if not fits:
        raise InputError(
            f"{name} is in {time_domain(system.dt)}, and the model in {time_domain(model.dt)}. "
            "Convert the weight to the model's sample time."
        )
    if system.D.size and not (system.D.any() or (system.B.any() and system.C.any())):
        raise InputError(f"{name} is zero, so every model would have no error. Give another one.")
    system = system.replace(dt=model.dt, name=name)
    TriangularModel(system).require_stable(
        name, "Give a stable weight: move an integrator's pole slightly into the stable region."
    )
    return on_every_channel(system, channels)
