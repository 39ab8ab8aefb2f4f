"""Gramian factors computed directly, by a recursive form of Hammarling's method.

Forming a Gramian and then factoring it would lose half the digits of its small eigenvalues.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import Array, largest_entry
from lmimor.equations.operands import triangular_factor
from lmimor.equations.schur import STRUCTURED_ORDER, SchurForm

_LEAF = 48
# Far below anything that can matter, and far enough above underflow to keep arithmetic fast.
_NEGLIGIBLE = 1e-100


def hammarling_factor(schur: SchurForm, B: Array, discrete: bool) -> Array:
    """A real square L such that X = L L' solves AX + XA' + BB' = 0, or AXA' - X + BB' = 0.

    `schur` is the Schur form of a real, stable A. Reference: Hammarling (1982).
    """
    order, gain = len(B), largest_entry(B)
    if gain == 0:
        return np.zeros((order, order))
    if B.shape[1] > order:
        B = la.qr(B.T, mode="economic")[1].T
    T, B = schur.T, schur.Z.conj().T @ (B / gain)
    if discrete:
        T, B = _cayley(T, B)
    rate = largest_entry(T)
    U = np.zeros((order, order), np.result_type(T, B))
    _factor(T / rate, B, U)
    sparse = order >= STRUCTURED_ORDER and np.count_nonzero(schur.Z) < order**2 / 50
    L = (sp.csr_array(schur.Z) if sparse else schur.Z) @ U * (gain / np.sqrt(rate))
    if np.iscomplexobj(L):
        L = triangular_factor(np.hstack([L.real, L.imag]).T).T
    return np.asarray(L)


def _cayley(T: Array, B: Array) -> tuple[Array, Array]:
    """A continuous-time pair with the same Gramian as the discrete-time pair (T, B)."""
    # The Gramian is unchanged by rotating T, so turn its eigenvalues away from the map's pole.
    turns = np.exp(2j * np.pi * np.arange(16) / 16) if np.iscomplexobj(T) else np.array([1, -1])
    clearance = np.abs(1 + np.outer(turns, np.diagonal(T))).min(axis=1)
    T = T * turns[np.argmax(clearance)]
    identity = np.eye(len(T))
    solved = la.solve_triangular(T + identity, np.hstack([T - identity, np.sqrt(2) * B]))
    return solved[:, : len(T)], solved[:, len(T) :]


def _factor(T: Array, B: Array, U: Array) -> Array:
    """Fill the upper triangular U with T UU* + UU* T* + BB* = 0, and return U⁻¹B."""
    size = np.sqrt(np.vdot(B, B).real)
    if size < _NEGLIGIBLE:
        return np.zeros(B.shape, U.dtype)
    if len(T) == 1:
        U[0, 0] = size / np.sqrt(-2 * T[0, 0].real)
        return np.asarray(B / U[0, 0])
    half = len(T) // 2
    top, bottom = slice(None, half), slice(half, None)
    W = _factor(T[bottom, bottom], B[bottom], U[bottom, bottom])
    Z = np.diag(np.diagonal(T)[bottom]) - np.triu(W @ W.conj().T, 1)
    right = -B[top] @ W.conj().T
    if T[top, bottom].any():
        right -= T[top, bottom] @ U[bottom, bottom]
    U[top, bottom] = triangular_sylvester(T[top, top], Z, right)
    return np.vstack([_factor(T[top, top], B[top] - U[top, bottom] @ W, U[top, top]), W])


def triangular_sylvester(T: Array, Z: Array, C: Array) -> Array:
    """X with T X + X Z* = C for upper triangular T and Z, by halving down to LAPACK's size."""
    rows, columns = C.shape
    if max(rows, columns) <= _LEAF:
        solve = la.lapack.ztrsyl if np.iscomplexobj(C) else la.lapack.dtrsyl
        X, scale, perturbed = solve(T, Z, C, tranb="C")
        # LAPACK takes a pole below EPS times the fastest for zero, so those two must be parted.
        if not perturbed or C.size == 1:
            return np.asarray(X / scale)
    half = max(rows, columns) // 2
    first, last = slice(None, half), slice(half, None)
    if rows >= columns:
        X2 = triangular_sylvester(T[last, last], Z, C[last])
        rest = C[first] - T[first, last] @ X2 if T[first, last].any() else C[first]
        X1 = triangular_sylvester(T[first, first], Z, rest)
        return np.vstack([X1, X2])
    X2 = triangular_sylvester(T, Z[last, last], C[:, last])
    X1 = triangular_sylvester(T, Z[first, first], C[:, first] - X2 @ Z[first, last].conj().T)
    return np.hstack([X1, X2])
