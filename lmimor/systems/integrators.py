"""A model's poles at s = 0, or z = 1, as a part in parallel with the rest."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.errors import SolverError
from lmimor.systems.realization import well_scaled
from lmimor.systems.splitting import split_poles
from lmimor.systems.system import System

# A singular value below this share of the matrix's norm is rounding, as a conversion leaves it.
_ROUNDING = 64 * EPS


def split_integrators(system: System) -> tuple[System, System]:
    """G = Gi + rest. The A of Gi is exactly triangular, with all its poles at s = 0 or z = 1."""
    system = well_scaled(system)
    size = float(la.norm(system.A, 1)) if system.order else 0.0
    point = float(system.is_discrete)
    sizes = _chains(system.A - point * np.eye(system.order), _ROUNDING * size)
    split = with_slowest_apart(system, sum(sizes))
    if not sizes or split is None:
        return system.replace(A=[], B=[], C=[], D=0 * system.D), system
    slow, rest = split
    # Each group of states is driven only by later ones. What else is left in A is rounding.
    A, V, done = slow.A - point * np.eye(slow.order), np.eye(slow.order), 0
    for count in sizes:
        tail = V[:, done:]
        V[:, done:] = tail @ la.svd(tail.T @ A @ tail)[2][::-1].T
        done += count
    groups = np.repeat(np.arange(len(sizes)), sizes)
    A = V.T @ A @ V * (groups[:, None] < groups) + point * np.eye(slow.order)
    return slow.replace(A=A, B=V.T @ slow.B, C=slow.C @ V), rest


def with_slowest_apart(system: System, count: int) -> tuple[System, System] | None:
    """The `count` poles nearest s = 0 or z = 1, and the rest with D. None if that parts a pair."""

    def slowest(poles: Array) -> Array:
        return np.argsort(np.argsort(np.abs(poles - system.is_discrete))) < count

    if not 0 < count <= system.order:
        return None
    try:
        slow, rest = split_poles(system, slowest)
    except SolverError:
        return None
    return (slow, rest) if slow.order == count else None


def _chains(A: Array, floor: float) -> list[int]:
    """The dimensions that the null spaces of A, A², … add. Eigenvalues would be blurred."""
    sizes = []
    while len(A):
        _, values, Vt = la.svd(A)
        rank = int(np.count_nonzero(values > floor))
        if rank == len(A):
            break
        sizes.append(len(A) - rank)
        A = Vt[:rank] @ A @ Vt[:rank].T
    return sizes
