"""The real modal form, by Bavely and Stewart's block diagonalization of a Schur form."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, largest_entry
from lmimor.systems.fidelity import FAITHFUL, Reference
from lmimor.systems.probes import response
from lmimor.systems.system import System

# Poles stay in one block if parting them would magnify the signals more than this.
_MOST_GROWTH = 1e3
# Skewed states, as in a companion form, need larger transformations even for poles far apart.
_TRANSFORMATIONS = (1e10, 1e6, _MOST_GROWTH)

Block = tuple[Array, Array, Array]


def modal_form(reference: Reference) -> tuple[System, float]:
    """The centred model with a block diagonal A, and the share by which it misses the response."""
    for limit in _TRANSFORMATIONS:
        modal = _diagonalized(reference.centred, limit)
        miss = reference.miss(response(modal, reference.points - reference.origin))
        if miss <= FAITHFUL and reference.cancellation(modal) <= _MOST_GROWTH:
            break
    return modal, miss


def _diagonalized(system: System, limit: float) -> System:
    blocks = [_normalized(*block) for block in _blocks(system, limit)]
    blocks.sort(key=lambda block: np.abs(np.linalg.eigvals(block[0])).min())
    A, B, C = zip(*blocks, strict=True)
    return system.replace(A=la.block_diag(*A), B=np.vstack(B), C=np.hstack(C))


def _blocks(system: System, limit: float) -> Iterator[Block]:
    T, Z = la.schur(system.A)
    B, C, size = Z.T @ system.B, system.C @ Z, 1
    while len(T):
        size += bool(size < len(T) and T[size, size - 1])
        own, rest = slice(size), slice(size, None)
        X = _decoupling(T[own, own], T[rest, rest], T[own, rest], limit)
        if X is not None:
            yield T[own, own], B[own] - X @ B[rest], C[:, own]
            T, B, C, size = T[rest, rest], B[rest], C[:, own] @ X + C[:, rest], 1
            continue
        poles = np.diagonal(T) + 1j * _frequencies(T)
        chosen = np.arange(len(T)) < size
        chosen[size + np.abs(poles[rest, None] - poles[own]).min(axis=1).argmin()] = True
        # Even a reordering that stops halfway, at poles too close to swap, leaves a Schur form.
        T, Z = la.lapack.dtrsen(chosen, T, np.eye(len(T)), job="N")[:2]
        B, C, size = Z.T @ B, C @ Z, size + 1


def _decoupling(first: Array, second: Array, coupling: Array, limit: float) -> Array | None:
    """X with first X - X second = -coupling, unless it is too large."""
    if not coupling.any():
        return np.zeros(coupling.shape)
    size = max(map(largest_entry, (first, second, coupling)))
    X, scale, _ = la.lapack.dtrsyl(first / size, second / size, -coupling / size, isgn=-1)
    return np.asarray(X) if scale == 1 and largest_entry(X) <= limit else None


def _frequencies(T: Array) -> Array:
    """The size of the imaginary part of each pole of a real Schur form."""
    pairs = np.sqrt(np.abs(np.diagonal(T, 1))) * np.sqrt(np.abs(np.diagonal(T, -1)))
    return np.asarray(np.append(pairs, 0.0) + np.append(0.0, pairs))


def _normalized(A: Array, B: Array, C: Array) -> Block:
    """A pair as [σ ω; -ω σ], unless it is nearly a double pole, and B and C of like size."""
    if len(A) == 2 and A[1, 0] and A[0, 1]:
        frequency = _frequencies(A)[0]
        scales = np.array([1.0, frequency / A[0, 1]])
        if 1 / _MOST_GROWTH <= abs(scales[1]) <= _MOST_GROWTH:
            A = np.array([[A[0, 0], frequency], [-frequency, A[1, 1]]])
            B, C = B / scales[:, None], C * scales
    drive, sight = largest_entry(B), largest_entry(C)
    even = np.ldexp(1.0, (np.frexp(sight)[1] - np.frexp(drive)[1]) // 2) if drive and sight else 1
    return A, B * even, C / even
