"""Rough diagonal blocks of a large network's Gramians, in time linear in its size."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor.arrays import Array, Matrix, slices
from lmimor.errors import UnstableError
from lmimor.models.interconnection import parts_of
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.systems.balancing import Balancing, balance_factors
from lmimor.systems.realization import standard_form, state_scales

_POINTS = 96
_PROBES = 12


def sketched_balancings(
    model: Partitioned, frequency: float | None, padding: float
) -> list[Balancing]:
    """Those of each subsystem of a loop; see `sketch_factors`."""
    with stage("computing the Gramians"):
        Lp, Lq = sketch_factors(*model.matrices(sparse=True), model.blocks, frequency)
    scales = np.concatenate([state_scales(standard_form(G)) for G in parts_of(model.model)])
    factors = Lp / scales[:, None], Lq * scales[:, None]
    return balance_factors(factors, model.blocks, scales, padding)


def sketch_factors(
    A: Matrix, B: Matrix, C: Matrix, blocks: Sequence[int], frequency: float | None
) -> tuple[Array, Array]:
    """Lp and Lq such that the rows of each block give about that block of the Gramians.

    P = (1/2π) ∫ X X* dω with X = (sI - A)⁻¹ B is summed over points on the stability boundary.
    Inputs that are `_PROBES` apart share a column, since in a network they reach different states.
    The sketch only chooses states and scales: no bound rests on its accuracy. `frequency` is a
    typical pole modulus of a continuous model, and None for a discrete one.
    """
    angles = np.pi * (np.arange(_POINTS) + 0.5) / _POINTS
    if frequency is None:
        points, weights = np.exp(1j * angles), np.full(_POINTS, 1 / _POINTS)
    else:
        exponents = 12 * (angles / np.pi - 0.5)
        points = 1j * frequency * np.exp(exponents)
        weights = points.imag * (exponents[1] - exponents[0]) / np.pi
    sides = (_probed(B), _probed(C.T))
    spans, width = slices(blocks), max(blocks)
    rows = np.full((len(blocks), width), A.shape[0])
    for row, span in zip(rows, spans, strict=True):
        row[: span.stop - span.start] = np.arange(span.start, span.stop)
    sums = np.zeros((2, len(blocks), width, width))
    for point, weight in zip(points, weights, strict=True):
        lu = factorize(point * sp.eye_array(A.shape[0]) - A)
        for total, right, transpose in zip(sums, sides, "NT", strict=True):
            X = np.pad(lu.solve(right, transpose), ((0, 1), (0, 0)))[rows]
            total += weight * (X @ X.conj().swapaxes(1, 2)).real
    first, second = (
        np.vstack([_factor(X[:size, :size], width) for X, size in zip(total, blocks, strict=True)])
        for total in sums
    )
    return first, second


def factorize(matrix: Matrix) -> Matrix:
    """The sparse LU factors of sI - A, for a point s on the stability boundary."""
    try:
        return splu(sp.csc_array(matrix))
    except RuntimeError:
        raise UnstableError(
            "The closed loop is not stable: it has a pole on the stability boundary. "
            "Its subsystems may be unstable, but it may not."
        ) from None


def _probed(B: Matrix) -> Array:
    inputs = np.arange(B.shape[1])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(inputs))
    mixing = sp.csr_array((signs, (inputs, inputs % _PROBES)), shape=(len(inputs), _PROBES))
    return np.asarray((B @ mixing).toarray(), complex)


def _factor(X: Array, width: int) -> Array:
    scales = np.sqrt(np.diagonal(X))
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = la.eigh(X / np.outer(scales, scales))
    L = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return np.pad(L, ((0, 0), (0, width - len(X))))
