"""The four-disk benchmark of controller reduction."""

import numpy as np
import scipy.linalg as la

from lmimor.models.interconnection import Interconnection
from lmimor.systems.system import System
from lmimor.validation import positive_number

_DENOMINATOR = (0.161, 6.004, 0.58215, 9.9835, 0.40727, 3.982, 0, 0)
_NUMERATOR = (0, 0, 6.4432e-3, 2.3196e-3, 7.1252e-2, 1.0002, 0.10455, 0.99551)
_PENALIZED = (0, 0, 0, 0, 0.55, 11, 1.32, 18)


def four_disk(noise: float = 100.0) -> Interconnection:
    """Four disks on a flexible shaft, "plant", with an LQG "controller" of 8 states.

    The plant is 1/s² times three modes with 2% damping, and is not minimum phase. The regulator
    has Q = 10⁻⁶ H'H and R = 1, and the observer has W = noise · BB' and V = 1. A larger `noise`
    gives a faster observer, and a controller that is harder to reduce. The loop maps the reference
    to the output. Reference: Enns (1984), and Anderson and Liu (1989).
    """
    noise = positive_number("noise", noise)
    A, B, C = np.eye(8, k=-1), np.eye(8, 1), np.array([_NUMERATOR])
    A[0] = np.negative(_DENOMINATOR)
    H = np.array([_PENALIZED])
    regulator = B.T @ la.solve_continuous_are(A, B, 1e-6 * H.T @ H, np.eye(1))
    observer = la.solve_continuous_are(A.T, C.T, noise * B @ B.T, np.eye(1)) @ C.T
    plant = System(A, B, C, name="plant")
    controller = System(A - B @ regulator - observer @ C, observer, regulator, name="controller")
    return Interconnection([plant, controller], [[0, 1], [-1, 0]], [[0], [1]], [[1, 0]])
