"""The error of a reduced model, measured by Slycot and without lmimor's numerics."""

import control
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from lmimor import Interconnection
from lmimor.arrays import dense, slices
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
    J = 0.0 if model.direct is None else dense(model.direct)
    return A + B @ K @ to_y, B @ (H + K @ through), F @ to_y, F @ through + J


def slycot_error(original: Model, reduced: Model) -> float:
    """The peak gain of the difference."""
    (A, B, C, D), (Ar, Br, Cr, Dr) = matrices(original), matrices(reduced)
    A, (scales, _) = la.matrix_balance(la.block_diag(A, Ar), permute=False, separate=True)
    B, C = np.vstack([B, Br]) / scales[:, None], np.hstack([C, -Cr]) * scales
    error = control.ss(A, B, C, D - Dr, int(bool(original.dt)))
    return float(control.linfnorm(error, tol=1e-10)[0])


class Sweep:
    """A continuous loop by plain solves at each frequency, for loops too large for Slycot."""

    def __init__(self, loop: Interconnection) -> None:
        self.loop = loop
        self.K, self.H, self.F = map(dense, (loop.coupling, loop.inputs, loop.outputs))

    def G(self, frequency: float) -> np.ndarray:
        found = []
        for part in self.loop.subsystems:
            if sp.issparse(part.A):
                states = splu(sp.csc_array(1j * frequency * part.E - part.A)).solve(part.B + 0j)
            else:
                states = np.linalg.solve(1j * frequency * np.eye(part.order) - part.A, part.B)
            found.append(part.C @ states + part.D)
        return la.block_diag(*found)

    def __call__(self, frequency: float) -> np.ndarray:
        G = self.G(frequency)
        return self.F @ G @ np.linalg.solve(np.eye(len(self.K)) - self.K @ G, self.H)

    def peaks(self, frequencies: np.ndarray) -> np.ndarray:
        """For each subsystem, those of its noise gain, and of S - I/2 at its inputs and outputs."""
        parts, K = self.loop.subsystems, sp.csr_array(self.K)
        ys, us = (slices([part.D.shape[axis] for part in parts]) for axis in (0, 1))
        blocks = [([], [], []) for _ in parts]
        for frequency in frequencies:
            G = sp.csr_array(self.G(frequency))
            S = np.linalg.inv(np.eye(len(self.K)) - (K @ G).toarray())
            N = G @ S
            NK = N @ K
            for (noise, inputs, outputs), y, u in zip(blocks, ys, us, strict=True):
                noise.append(N[y, u].copy())
                inputs.append(S[u, u] - np.eye(u.stop - u.start) / 2)
                outputs.append(NK[y, y] + np.eye(y.stop - y.start) / 2)
        return np.array([[la.norm(X, 2, axis=(1, 2)).max() for X in own] for own in blocks])


def swept_error(original: Interconnection, reduced: Interconnection, grid: np.ndarray) -> float:
    """The largest gain of the difference on the grid, with its highest maxima refined."""
    first, second = Sweep(original), Sweep(reduced)

    def loss(frequency: float) -> float:
        return -la.norm(first(frequency) - second(frequency), 2)

    values = np.array([loss(frequency) for frequency in grid])
    tops = 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]))
    found = [
        minimize_scalar(loss, bounds=grid[[i - 1, i + 1]], options={"xatol": 1e-4 * grid[i]}).fun
        for i in tops[np.argsort(values[tops])[:4]]
    ]
    return -float(min([values.min(), *found]))
