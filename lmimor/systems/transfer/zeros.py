"""The zeros, poles and gain of a state-space model of one channel. No polynomial is formed."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.systems.fidelity import FAITHFUL, Reference
from lmimor.systems.system import System
from lmimor.systems.transfer.sections import log_response


def factored(reference: Reference) -> tuple[Array, Array, float, float]:
    """Zeros, poles and gain, and the share by which they miss the response.

    Rounding blurs the relative degree, and one eigenvalue problem may not resolve all time scales
    of a stiff model. So several are tried, until one gives the model's response.
    """
    G, points = reference.centred, reference.points - reference.origin
    values, poles = reference.values[:, 0, 0], _sorted(reference.poles)
    if not values.any():
        return np.zeros(0, complex), poles + reference.origin, 0.0, reference.miss(0.0)
    # The gain comes from where the response is surest. That makes up for errors in distant zeros.
    blur = reference.blur[:, 0, 0]
    sure = blur <= 10 * blur.min()
    tried = []
    for zeros in _zeros(G, _relative_degree(G, reference.origin), np.abs(points)):
        shape = log_response(zeros, poles, points)
        with np.errstate(all="ignore"):
            gain = float(np.median(np.exp(np.log(values) - shape)[sure].real))
            miss = reference.miss(np.exp(np.log(complex(gain)) + shape)[:, None, None])
        tried.append((zeros + reference.origin, poles + reference.origin, gain, miss))
        if miss <= FAITHFUL:
            break
    return min(tried, key=lambda each: each[3])


def _relative_degree(G: System, origin: float) -> int:
    """The index of the first of D, CB, CAB, … that is more than the rounding of A + origin."""
    if G.D.any():
        return 0
    entries = np.abs(G.A + origin * np.eye(G.order))
    moved, size, blur = G.B, np.abs(G.B), np.abs(G.B)
    for degree in range(1, G.order + 1):
        if abs((G.C @ moved).item()) > 8 * EPS * G.order * (np.abs(G.C) @ blur).item():
            return degree
        moved, size, blur = G.A @ moved, np.abs(G.A) @ size, np.abs(G.A) @ blur + entries @ size
        scale = largest_entry(blur) or 1.0
        moved, size, blur = moved / scale, size / scale, blur / scale
    return 1


def _zeros(G: System, degree: int, sizes: Array) -> Iterator[Array]:
    """Candidates, with the fewest zeros first. `sizes` are frequencies that span the poles."""
    if degree == G.order:
        yield np.zeros(0, complex)
    rate = largest_entry(G.A) or 1.0
    drive, sight = (largest_entry(X) or 1.0 for X in (G.B, G.C))
    whole = np.block([[G.A / rate, G.B / drive], [G.C / sight, G.D * (rate / drive / sight)]])
    for lost in dict.fromkeys([degree, max(degree - 1, 0), 0]):
        pencil = _deflated(whole, lost)
        mass = np.diag(np.append(np.ones(len(pencil) - 1), 0.0))
        with np.errstate(all="ignore"):
            yield _least(rate * la.eigvals(pencil, mass), G.order - lost)
        if pencil[-1, -1]:
            inverse = pencil[:-1, :-1] - pencil[:-1, -1:] @ pencil[-1:, :-1] / pencil[-1, -1]
            yield _least(rate * np.linalg.eigvals(inverse), G.order - lost)
        mass = np.eye(len(whole), G.order)
        for shift in np.e / 3 * np.geomspace(sizes.min(), sizes.max(), 7)[[3, 2, 4, 1, 5]] / rate:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                inverse = np.linalg.solve(whole - shift * mass @ mass.T, mass)[:-1]
                yield _least(rate * (shift + 1 / np.linalg.eigvals(inverse)), G.order - lost)


def _deflated(whole: Array, count: int) -> Array:
    """[A B; C D] without `count` zeros at infinity. In each step D is zero, and y is a state."""
    for _ in range(count):
        order = np.argsort(-np.abs(whole[-1, :-1]))  # pivoting keeps the small entries accurate
        whole = whole[np.ix_(*[np.append(order, len(order))] * 2)]
        turn: Any = la.block_diag(la.qr(whole[-1:, :-1].T)[0], np.eye(1))
        whole = (turn.T @ whole @ turn)[:-1, 1:]
        whole = np.vstack([whole[1:], whole[:1] / (largest_entry(whole[:1]) or 1.0)])
    return whole


def _least(roots: Array, count: int) -> Array:
    """At most `count` finite roots, the smallest, as exact conjugates."""
    roots = roots[np.isfinite(roots) & (roots.imag >= 0)].astype(complex)
    roots = roots[np.argsort(np.abs(roots))]
    return _sorted(roots[np.cumsum(1 + (roots.imag > 0)) <= count])


def _sorted(roots: Array) -> Array:
    """The slowest first, and each root above the real axis followed by its conjugate."""
    upper = sorted(roots[roots.imag >= 0].astype(complex), key=abs)
    pairs = ([root, root.conjugate()] if root.imag else [root] for root in upper)
    return np.array([root for pair in pairs for root in pair], complex)
