"""A storage function from a model's modes, with no Riccati equation of twice its order.

Where A = diag(λ), the equation A*X + XA + C*C + W + K*K = 0 gives X entry by entry. Only the few
rows of K = R^(-1/2) (B*X + D'C) are unknown, and each step of an iteration for them takes O(n²)
operations. Rounding grows with the square of any cancellation between the modes, so this serves an
error that is not far below their own peaks. Nothing here has to be trusted.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, symmetric_part
from lmimor.measures.coordinates import Midpoint
from lmimor.progress import report

# A step's cost grows with the square of the number of inputs.
MOST_INPUTS = 8
_MOST_STEPS, _MEMORY, _PATIENCE = 400, 20, 80


class ModalStorage(NamedTuple):
    """X = factor' factor, and states in which the inequality is well scaled."""

    factor: Array
    states: Array


class Modes:
    """A stable model in the states in which A is diagonal."""

    def __init__(self, model: Midpoint) -> None:
        self._model = model
        self._poles, self._right = la.eig(model.schur.T, check_finite=False)
        self._left = np.linalg.inv(self._right)
        self._B = self._left @ (model.schur.Z.conj().T @ model.B)
        self._C = model.C @ model.schur.Z @ self._right

    @cached_property
    def _cauchy(self) -> Array:
        return np.asarray(-1 / (self._poles.conj()[:, None] + self._poles))

    @cached_property
    def _weights(self) -> Array:
        """The diagonal of a W with x*Wx ≤ |u|² in steady oscillation at any pole's frequency."""
        poles, driven = self._poles, np.sum(np.abs(self._B) ** 2, axis=1)
        weights = poles.real**2 / (driven + 0.01 * driven.mean())
        gaps = (np.append(poles.imag, 0)[:, None] - poles.imag) ** 2 + poles.real**2
        return np.asarray(weights / ((1 / gaps) @ (weights * driven)).max())

    def resolves(self, level: float, slack: float) -> bool:
        """Whether the rounding in X is likely to fit in the margin W."""
        weights = slack * level**2 * self._weights
        largest = ((np.sum(np.abs(self._C) ** 2, axis=0) + weights) / -self._poles.real).max()
        skew = la.norm(self._left, axis=1).max() ** 2
        return bool(EPS * skew * largest * np.abs(self._poles).max() < 0.1 * weights.min())

    def storage(self, level: float, slack: float) -> ModalStorage | None:
        """For a `level` that is the share `slack` above the peak. None if the iteration fails."""
        B, C, D = self._B / np.sqrt(level), self._C / np.sqrt(level), self._model.D / level
        # The square of the gain has twice the slack. The states and the inputs each get a part.
        margin, inputs, order = 0.6 * slack, D.shape[1], len(B)
        weights = margin * level * self._weights
        root = la.cholesky((1 - margin) * np.eye(inputs) - D.T @ D, lower=True)
        drive, cross = (np.linalg.solve(root, M) for M in (B.conj().T, D.T @ C))

        def solution(K: Array) -> Array:
            outputs = np.vstack([C, K])
            return np.asarray((outputs.conj().T @ outputs + np.diag(weights)) * self._cauchy)

        start = drive @ solution(np.zeros((0, order))) + cross

        def step(K: Array) -> Array:
            sums = (drive[:, None] * K.conj()).reshape(-1, order) @ self._cauchy
            return np.asarray(start + (sums.reshape(inputs, inputs, order) * K).sum(axis=1))

        # What K misses is made up by the two margins, if it is below their geometric mean.
        K = _fixed_point(step, start, 0.5 * np.sqrt(margin * weights))
        if K is None:
            return None
        left = self._left @ self._model.schur.Z.conj().T
        X = symmetric_part((left.conj().T @ (solution(K) @ left)).real)
        W = symmetric_part((left.conj().T @ (weights[:, None] * left)).real)
        # In these states W = I, and only the first few feel the far larger terms C*C and K*K.
        states = la.solve_triangular(la.cholesky(W), np.eye(order))
        outputs = np.vstack([C, K]) @ left @ states
        states = states @ la.qr(np.vstack([outputs.real, outputs.imag]).T)[0]
        return ModalStorage(la.cholesky(X), states)


def _fixed_point(step: Callable[[Array], Array], K: Array, tolerance: Array) -> Array | None:
    """K with ‖(step(K) - K) / tolerance‖ < 1, by Anderson's acceleration."""
    images: deque[Array] = deque(maxlen=_MEMORY)
    misses: deque[Array] = deque(maxlen=_MEMORY)
    sizes: list[float] = []
    for _ in range(_MOST_STEPS):
        image = step(K)
        miss = ((image - K) / tolerance).ravel().view(float)
        if not (size := la.norm(miss, check_finite=False)) >= 1:
            return K if size < 1 else None
        sizes.append(float(size))
        has_stalled = min(sizes) > min(sizes[:-_PATIENCE], default=np.inf) / 2
        if has_stalled or size > 1e12 * sizes[0]:  # mostly where the peak is at infinity
            return None
        report(f"iteration {len(sizes)}")
        if misses:
            # The map is not analytic, so the weights are real.
            mixing = la.lstsq((miss - np.array(misses)).T, miss, lapack_driver="gelsy")[0]
            K = image - np.tensordot(mixing, image - np.array(images), 1)
        else:
            K = image
        images.append(image)
        misses.append(miss)
    return None
