"""A model in the forms in which it is implemented: zeros and poles, sections, and modes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError, warn
from lmimor.models.interconnection import as_system
from lmimor.systems.block_diagonal import modal_form
from lmimor.systems.descriptor import proper_form
from lmimor.systems.fidelity import Reference
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System
from lmimor.systems.transfer.biquads import biquad_response, biquads
from lmimor.systems.transfer.zeros import factored
from lmimor.validation import counted

# The share by which a form may miss the model's response without a warning.
_MISMATCH = 1e-6
_USE_MODES = "Implement lmimor.modal_realization(model) instead"


@dataclass(frozen=True, eq=False)
class ZerosPolesGain:
    """gain · ∏(s - zero) / ∏(s - pole), with z for s if `dt` is not 0. It unpacks as `z, p, k`."""

    zeros: Array
    poles: Array
    gain: float
    dt: float

    def __iter__(self) -> Iterator[Any]:
        return iter((self.zeros, self.poles, self.gain))


def to_zpk(model: Any) -> ZerosPolesGain:
    """The `zeros`, `poles` and `gain` of a model of one input and one output, and its `dt`.

    It unpacks as `z, p, k`, for `zpk` in MATLAB or python-control. Roots come slowest first, in
    exact conjugate pairs, and none is cancelled. Of a larger model, pass one channel: `G[0, 1]`.
    A warning says if the result misses the model's response by more than 1e-6.
    """
    system = _channel(model, "Zeros and a gain")
    zeros, poles, gain, miss = factored(Reference(system))
    _report(miss, "The zeros and poles", f"{_USE_MODES}, or reduce the model further.")
    return ZerosPolesGain(zeros, poles, gain, system.dt)


def to_sos(model: Any) -> Array:
    """Second-order sections of a model of one input and one output, in SciPy's layout.

    Each row [b0, b1, b2, a0, a1, a2] is a factor (b0 + b1/z + b2/z²) / (1 + a1/z + a2/z²), for
    `scipy.signal.sosfilt` or MATLAB's `sosfilt`. The model's delay is kept, as leading zeros of b.
    In continuous time a row is (b0 s² + b1 s + b2) / (a0 s² + a1 s + a2). The rows hold the gain.
    Of a larger model, pass one channel: `G[0, 1]`. A warning says if the coefficients miss the
    model's response by more than 1e-6, as they do when it is sampled very fast.
    """
    system = _channel(model, "Second-order sections")
    reference, discrete = Reference(system), system.is_discrete
    rows = biquads(*factored(reference)[:3], discrete, reference.points)
    miss = reference.miss(biquad_response(rows, discrete, reference.points)[:, None, None])
    _report(miss, "The sections", f"{_USE_MODES}{', or sample more slowly' * discrete}.")
    return rows


def modal_realization(model: Any) -> System:
    """The same model in real modal form: A is block diagonal, with the slowest block first.

    A real pole is a block of its own, and a pair σ ± jω is the block [σ ω; -ω σ]. Poles that could
    be parted only by large terms that cancel, such as a chain of integrators, share a block that
    is triangular but for its pairs. The names and the sample time are kept.
    """
    system = _standard(model)
    if not system.D.size:
        raise InputError("The model has no inputs or no outputs. Pass one with both.")
    if not system.order:
        return system
    reference = Reference(system)
    modal, miss = modal_form(reference)
    _report(miss, "The modes", "Keep the model's own matrices, or reduce it further.")
    return modal.replace(A=modal.A + reference.origin * np.eye(modal.order), dt=system.dt)


def _standard(model: Any) -> System:
    return standard_form(proper_form(as_system(model)))


def _channel(model: Any, what: str) -> System:
    system = as_system(model)
    if system.D.shape != (1, 1):
        raise InputError(
            f"{what} describe one channel, and the model has {counted(system.n_inputs, 'input')} "
            f"and {counted(system.n_outputs, 'output')}. Pass each as G[output, input], such as "
            "G[0, 0], or use lmimor.modal_realization, which holds all."
        )
    return _standard(system)


def _report(miss: float, what: str, remedy: str) -> None:
    if miss > _MISMATCH:
        warn(f"{what} miss the model's response by a share of up to {miss:.2g}. {remedy}")
