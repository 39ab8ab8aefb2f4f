"""The frequencies and weights that give the highest floor; see `certificates.floor`.

The floor is the j-th smallest generalized eigenvalue μ of two forms that are linear in the weights.
A barrier method raises it, on a few frequencies that are exchanged for better ones as it goes.
For j = 1 that is a semidefinite program, and the optimum is global. No proof rests on this.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, block_diagonal, largest_gains
from lmimor.measures.peak.zoom import grid_maxima

# The barrier's weights in turn, as about the share of the floor that each leaves open.
BARRIERS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
_STEPS, _EXCHANGES = 6, 5
# A step changes the logarithm of a weight by at most the first, and goes on if it gains the second.
_REACH, _SETTLED = 2.0, 0.02
# A frequency is dropped if it carries less than this share of the mean, times the barrier's root.
_IDLE = 0.03


class Sides(NamedTuple):
    """The matrices whose products with (y, u) are the two sides of the inequality, on a grid."""

    frequencies: Array
    error: Array
    drive: Array

    @classmethod
    def of(cls, frequencies: Array, rest: Array, K: Array) -> "Sides | None":
        """From the responses of an `Opened` model. None if R lacks full row rank."""
        p, m = K.shape[1:]
        L, R, M = rest[:, :-m, -p:], rest[:, -m:, :-p], rest[:, -m:, -p:]
        if R.shape[2] < m:
            return None
        root = np.asarray(np.linalg.qr(R.conj().mT, mode="r")).conj().mT
        sizes = np.abs(np.diagonal(root, axis1=1, axis2=2))
        kept = np.all(sizes > 1e-10 * np.linalg.norm(R, axis=2), axis=1)
        kept &= np.isfinite(rest).all(axis=(1, 2)) & np.isfinite(K).all(axis=(1, 2))
        if kept.sum() < len(kept) / 4:
            return None
        K, L, M, root = K[kept], L[kept], M[kept], root[kept]
        one, other = (np.broadcast_to(np.eye(n), (len(K), n, n)) for n in (m, p))
        seen = np.linalg.qr(np.linalg.solve((other - K @ M).mT, L.mT).mT, mode="r")
        error = seen @ np.concatenate([-K, other], axis=2)
        return cls(
            frequencies[kept], error, np.linalg.solve(root, np.concatenate([one, -M], axis=2))
        )


def orthonormal_basis(poles: Array, degree: int) -> Array:
    """[A b] with A + A' + bb' = 0, whose states are orthonormal rational functions.

    It has as many of these poles as fit, the least damped first, and then real ones.
    """
    poles = poles[(poles.imag >= 0) & (poles != 0) & np.isfinite(poles)]
    sizes = np.abs(poles) if len(poles) else np.ones(1)
    blocks: list[Array] = []
    for pole in poles[np.argsort(np.abs(poles.real / poles))]:
        decay = max(abs(pole.real), 1e-4 * abs(pole))
        block = [[-2 * decay, abs(pole)], [-abs(pole), 0]] if pole.imag else [[-decay]]
        if sum(map(len, blocks)) + len(block) <= degree:
            blocks.append(np.array(block))
    more = np.geomspace(sizes.min() / 2, 2 * sizes.max(), degree - sum(map(len, blocks)))
    A = block_diagonal([*blocks, np.diag(-more)])
    b = np.sqrt(-2 * np.diagonal(A))[:, None]
    return np.hstack([A - np.tril(b @ b.T, -1), b])


class _Spectrum(NamedTuple):
    """The eigenvalues from the j-th on, over `unit`², and all eigenvectors."""

    ratios: Array
    vectors: Array
    unit: float


class FloorSearch:
    """For replacements with `order` states, and polynomials in this `basis`.

    `guide` is the response of one such replacement, from which the first weights come.

    Attributes:
        level: The highest floor so far.
    """

    def __init__(self, sides: Sides, order: int, basis: Array, guide: Array) -> None:
        self.sides, self.basis, degree = sides, basis, len(basis)
        A, points = basis[:, :-1], 1j * sides.frequencies[:, None, None]
        states = np.linalg.solve(points * np.eye(degree) - A, basis[None, :, -1:])
        self._phi = np.hstack([states[:, :, 0], np.ones((len(points), 1))])
        self._below = sides.drive.shape[1] * (degree + 1) - order - 1
        self._errors = 2 * sides.error.shape[1]
        # The guide's own oscillations are to count alike, and most where its error peaks.
        pairs = np.concatenate(
            [np.broadcast_to(np.eye(guide.shape[2]), (len(guide), *[guide.shape[2]] * 2)), guide],
            axis=1,
        )
        drive = sides.drive @ pairs
        errors = largest_gains(np.linalg.solve(drive.mT, (sides.error @ pairs).mT))
        self._unit = float(errors.max())
        if not 1e-150 < self._unit < 1e150:
            raise FloatingPointError("The guide's error is zero, or its square is no float.")
        even = np.linspace(0, len(points) - 1, 3 * degree + 20).astype(int)
        chosen = np.union1d(even, grid_maxima(errors, 4 * degree + 8))
        sizes = np.linalg.norm(drive[chosen], axis=(1, 2)) ** 2
        self._choose(chosen, ((errors[chosen] / self._unit) ** 4 + 1e-3) / sizes)
        self.level, self._best = 0.0, (self._chosen, self._weights)

    def raise_at(self, barrier: float, enough: float = np.inf) -> float:
        """Follow the central path to this weight of the barrier, or until the floor is `enough`."""
        for _ in range(_EXCHANGES):
            self._exchange(barrier)
            steps = 0
            while steps < _STEPS and not self.level > enough and self._step(barrier):
                steps += 1
            if steps < 2:
                break
        return self.level

    def finished(self, loss: float) -> tuple[float, Array, Array, Array]:
        """The floor, frequencies, weights and eigenvectors, thinned as far as `loss` allows."""
        self._choose(*self._best)
        shares = self._weights * self._parts(self._rows, self._spectrum(self._weights)).sum(
            axis=(0, 2)
        )
        for least in (0.1, 0.03, 0.01, 1e-3, 1e-4, 0.0):
            kept = shares > least * shares.mean()
            found = self._spectrum(self._weights * kept)
            if (level := found.unit * np.sqrt(found.ratios[0])) >= (1 - loss) * self.level:
                break
        frequencies = self.sides.frequencies[self._chosen[kept]]
        return float(level), frequencies, np.sqrt(self._weights[kept]), found.vectors

    @property
    def lowest(self) -> int:
        """The j of the floor."""
        return int(self._below) + 1

    def _choose(self, chosen: Array, weights: Array) -> None:
        self._chosen, self._weights, self._rows = chosen, weights, self._rows_at(chosen)

    def _rows_at(self, chosen: Array | slice) -> Array:
        """The real rows of both sides at each of these frequencies, the error's first."""
        phi = self._phi[chosen][:, None, None]
        parts = [
            (side[chosen][..., None] * phi).reshape(len(phi), side.shape[1], -1)
            for side in (self.sides.error, self.sides.drive)
        ]
        return np.concatenate([part for rows in parts for part in (rows.real, rows.imag)], axis=1)

    def _spectrum(self, weights: Array) -> _Spectrum:
        """From square roots, since the forms themselves would square the cancellation."""
        rows, count = self._rows * np.sqrt(weights)[:, None, None], self._rows.shape[2]
        rows[:, : self._errors] /= self._unit
        stacked = rows.reshape(-1, count)
        # Too few frequencies leave some polynomials unseen, which then count as having no error.
        faint = np.diag(1e-15 * np.linalg.norm(stacked, axis=0))
        R = la.qr(np.vstack([stacked, faint]), mode="r", check_finite=False)[0][:count]
        inverse = la.solve_triangular(R, np.eye(count), check_finite=False)
        error = rows[:, : self._errors].reshape(-1, count) @ inverse
        shares, vectors = np.linalg.eigh(error.T @ error)
        shares = np.clip(shares[self._below :], 1e-14, 1 - 1e-14)
        return _Spectrum(shares / (1 - shares), inverse @ vectors, self._unit)

    def _parts(self, rows: Array, found: _Spectrum) -> Array:
        """The squares of the error and of the drive, at each frequency and for each eigenvector."""
        squares = (rows.reshape(-1, rows.shape[2]) @ found.vectors[:, self._below :]) ** 2
        squares = squares.reshape(*rows.shape[:2], -1)
        error, drive = (
            squares[:, : self._errors].sum(axis=1),
            squares[:, self._errors :].sum(axis=1),
        )
        return np.array([error / found.unit**2, drive])

    def _slopes(self, parts: Array, found: _Spectrum, t: float) -> Array:
        """How Σ log((μ - t) / (μ + t)) grows with each weight."""
        (error, drive), mu = parts, found.ratios
        return np.asarray((error - mu * drive) @ (2 * t * (1 + mu) / ((mu - t) * (mu + t))))

    def _exchange(self, barrier: float) -> None:
        found = self._recorded(self._weights)
        t = _soft_least(found.ratios, barrier)[0]
        parts = self._parts(self._rows_at(slice(None)), found)
        sizes = parts.sum(axis=(0, 2))
        gains = self._slopes(parts, found, t) / sizes
        tops = grid_maxima(np.maximum(gains, 0), 2 * len(self.basis) + 6, 1e-6)
        new = np.setdiff1d(tops[gains[tops] > 0], self._chosen)
        shares = self._weights * sizes[self._chosen]
        is_idle = (shares < np.sqrt(barrier) * _IDLE * shares.mean()) & (gains[self._chosen] < 0)
        kept = ~is_idle
        first = np.minimum(0.3 / gains[new] / len(shares), 0.1 * shares.mean()) / sizes[new]
        self._choose(np.append(self._chosen[kept], new), np.append(self._weights[kept], first))

    def _recorded(self, weights: Array) -> _Spectrum:
        found = self._spectrum(weights)
        level = float(found.unit * np.sqrt(found.ratios[0]))
        if level > self.level:
            self.level, self._best = level, (self._chosen, weights)
        return found

    def _step(self, barrier: float) -> bool:
        """Newton's step in the logarithms of the weights and of t. False once it is small."""
        self._unit = max(self.level, 1e-3 * self._unit) if self.level else self._unit
        weights, found = self._weights, self._recorded(self._weights)
        mu, (t, value), count = found.ratios, _soft_least(found.ratios, barrier), len(weights)
        parts, spread = self._parts(self._rows, found), 1 / count
        sizes = parts.sum(axis=(0, 2))
        gradient = (
            weights * self._slopes(parts, found, t) + spread - weights * sizes / (weights @ sizes)
        )
        # In these coordinates the form at the level t is the identity.
        X = self._rows @ (found.vectors[:, self._below :] * np.sqrt((1 + mu) / (mu - t)))
        factors = np.where(np.arange(X.shape[1]) < self._errors, found.unit**-2, -t)
        changes = (X * (weights[:, None] * factors)[:, :, None]).mT @ X
        changes = np.append(changes, np.diag(-t / (mu - t))[None], axis=0).reshape(count + 1, -1)
        hessian = changes @ changes.T + spread * np.eye(count + 1)
        step = np.linalg.solve(hessian, np.append(gradient, 0))[:-1]

        def merit(trial: Array, own: float) -> float:
            return float(own + spread * np.log(trial).sum() - np.log(trial @ sizes))

        def tried(length: float) -> tuple[float, Array]:
            trial = weights * np.exp(np.clip(length * step, -_REACH, _REACH))
            return merit(trial, _soft_least(self._recorded(trial).ratios, barrier)[1]), trial

        before, length = merit(weights, value), 1.0
        after, best = tried(length)
        # For j > 1 the curvature is overrated, so a step that gains all it promised is stretched.
        while after - before > 0.7 * length * gradient @ step and length < 100:
            if not (longer := tried(length := 3 * length))[0] > after:
                break
            after, best = longer
        while not after > before and length > 1e-3:
            after, best = tried(length := length / 3)
        self._weights = best if after > before else weights
        return bool(after - before > _SETTLED)


def _soft_least(ratios: Array, barrier: float) -> tuple[float, float]:
    """The t that maximizes log t / barrier + Σ log((μ - t) / (μ + t)), and that maximum."""
    t = ratios[0] * (1 - barrier / 2)
    for _ in range(30):
        # The reciprocal of the sum is nearly linear in t.
        terms = 2 * ratios * t / ((ratios - t) * (ratios + t))
        total, slope = terms.sum(), (terms * (ratios**2 + t**2) / (ratios**2 - t**2)).sum() / t
        change = (1 - barrier * total) * total / slope
        t = float(np.clip(t + change, t / 2, (t + ratios[0]) / 2))
        if abs(change) < 1e-3 * (ratios[0] - t):
            break
    return t, float(np.log(t) / barrier + np.log((ratios - t) / (ratios + t)).sum())
