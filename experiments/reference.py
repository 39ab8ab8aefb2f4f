"""The error of a reduced model, measured by Slycot and without lmimor's numerics."""

import control
import numpy as np
import scipy.linalg as la

from lmimor import Interconnection
from lmimor.arrays import dense
from lmimor.models.interconnection import Model


def matrices(model: Model) -> tuple[np.ndarray, ...]:
    """A, B, C and D of a model without E, or of its closed loop."""
    if not isinstance(model, Interconnection):
        model = Interconnection([model])
    A, B, C, D = (
        la.block_diag(*(dense(getattr(part, name)) for part in model.subsystems)) for name in "ABCD"
    )
    K, H, F = map(dense, (model.coupling, model.inputs, model.outputs))
    inverse = np.linalg.inv(np.eye(K.shape[1]) - D @ K)
    through, to_y = inverse @ D @ H, inverse @ C
    return A + B @ K @ to_y, B @ (H + K @ through), F @ to_y, F @ through


def slycot_error(original: Model, reduced: Model) -> float:
    """The peak gain of the difference."""
    (A, B, C, D), (Ar, Br, Cr, Dr) = matrices(original), matrices(reduced)
    A, (scales, _) = la.matrix_balance(la.block_diag(A, Ar), permute=False, separate=True)
    B, C = np.vstack([B, Br]) / scales[:, None], np.hstack([C, -Cr]) * scales
    error = control.ss(A, B, C, D - Dr, int(bool(original.dt)))
    return float(control.linfnorm(error, tol=1e-10)[0])
