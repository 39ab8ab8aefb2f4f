"""Models like the two examples of Sandberg's paper, which gives neither's matrices.

H. Sandberg, "An extension to balanced truncation with application to structured model reduction".
"""

from numbers import Real

import numpy as np
import scipy.linalg as la

from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection
from lmimor.resources import require_memory
from lmimor.systems.realization import project
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import whole_number

# Angle, radius and weight of each pair of the plant's poles.
_RESONANCES = (
    (0.25, 0.97, -1.0),
    (0.6, 0.96, 0.8),
    (1.1, 0.95, 0.1),
    (1.7, 0.95, 0.05),
    (2.4, 0.94, 0.03),
)


def feedback_loop(gain: float = 0.05) -> Interconnection:
    """A resonant plant G1 of 10 states in a loop with a low-pass filter G2 of 6, with dt = 1.

    The wiring is that of the paper's Example 2: u1 = w1 - gain · y2, u2 = w2 + y1 and
    z = (y1, gain · y2). Positive gains below 0.194 give a stable loop.
    """
    if not isinstance(gain, Real) or not np.isfinite(float(gain)):
        raise InputError(f"gain is {gain!r}. Give a finite number, such as 0.05.")
    k = float(gain)
    return Interconnection(
        [_resonant_plant(), _low_pass_filter()],
        coupling=[[0, -k], [1, 0]],
        outputs=[[1, 0], [0, k]],
        input_names=("w1", "w2"),
        output_names=("z1", "z2"),
    )


def sandberg_system(order: int = 10, seed: int = 0) -> System:
    """A random discrete model with one input and one output, like those of the paper's Table I.

    The entries of A, B and C are uniform on [0, 1]. Then A is scaled to spectral radius 0.99, and
    B and C by one factor to G(1) = 1000.
    """
    order, seed = whole_number("order", order, least=1), whole_number("seed", seed)
    require_memory(32.0 * order**2, f"A model of {order:,} states", "Lower the order.")
    rng = np.random.default_rng(seed)
    A, B, C = rng.random((order, order)), rng.random(order), rng.random(order)
    A *= 0.99 / np.abs(np.linalg.eigvals(A)).max()
    scale = np.sqrt(1000 / (C @ np.linalg.solve(np.eye(order) - A, B)))
    return System(A, scale * B, scale * C, dt=1)


def _resonant_plant() -> System:
    blocks, B, C = [], [], []
    for angle, radius, weight in _RESONANCES:
        cos, sin, root = np.cos(angle), np.sin(angle), np.sqrt(abs(weight))
        blocks.append(radius * np.array([[cos, sin], [-sin, cos]]))
        B += [0, root]
        C += [np.sign(weight) * root, 0]
    return System(la.block_diag(*blocks), B, C, dt=1, name="plant")


def _low_pass_filter() -> System:
    """A Butterworth filter without its feedthrough, balanced, as the trace depends on the basis."""
    from scipy import signal

    A, B, C, _ = signal.tf2ss(*signal.butter(6, 0.25))
    form = TriangularModel(System(A, B, C, dt=1, name="filter"))
    left, right = form.observability_factor, form.controllability_factor
    U, values, Vt = la.svd(left.T @ right)
    # The signs of singular vectors vary between LAPACK builds; a positive B fixes them.
    weights = np.sign(U.T @ left.T @ form.system.B[:, 0]) / np.sqrt(values)
    return project(form.system, left @ U * weights, right @ Vt.T * weights)
