"""The forms in which files hold a model, each turned into a `System`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Matrix, block_diagonal, dense, identity_like, is_sparse
from lmimor.errors import InputError
from lmimor.resources import require_memory
from lmimor.systems.system import System
from lmimor.validation import real_matrix, shaped


def stored_matrix(name: str, value: Any) -> Matrix:
    """`real_matrix`, refused if the copy cannot fit. A sparse matrix may declare any shape."""
    entries = 2 * value.nnz + sum(value.shape) if is_sparse(value) else np.size(value)
    _require_room(entries, f"The matrix {name} of shape {np.shape(value)}")
    return real_matrix(name, value)


def first_order(matrices: Mapping[str, Matrix], notes: list[str]) -> System:
    """E x' = A x + B u, y = C x + D u."""
    A, B, C, D, E = (matrices.get(name) for name in "ABCDE")
    B = _input_matrix(B, matrices["A"])
    if C is None:
        C = B.T
        notes.append("No C is stored: C = B' is assumed.")
    return _system(A, B, C, D, E)


def second_order(
    matrices: Mapping[str, Matrix], chosen: Mapping[str, str], notes: list[str]
) -> System:
    """M q'' + D q' + K q = B u, y = Cp q + Cv q', with the state (q, q')."""
    size = (matrices["M"].shape or (1,))[0]
    M = shaped("M", matrices["M"], size, size, "it must be square")
    K = shaped("K", matrices["K"], size, size, "the shape of M")
    damping, feedthrough = _damping(matrices, chosen, size, notes)
    B = dense(shaped("B", _input_matrix(matrices["B"], M), size, None, "one for each row of M"))
    C = _output_matrix(matrices, B, notes)
    sparse = any(map(is_sparse, (M, damping, K)))
    A: Matrix
    if sparse:
        M, K = sp.csr_array(M), sp.csr_array(K)
        lower = None if damping is None else -sp.csr_array(damping)
        A = sp.block_array([[None, identity_like(M)], [-K, lower]], format="csr")
    else:
        _require_room(8 * size**2, f"The first-order form of {size} equations")
        zero = np.zeros((size, size))
        A = np.block([[zero, np.eye(size)], [-K, zero if damping is None else -damping]])
    E = block_diagonal([identity_like(M), M], sparse=sparse)
    return _system(A, np.vstack([np.zeros_like(B), B]), C, feedthrough, E)


def packed(ABCD: Matrix, states: Matrix) -> System:
    """Dymola's [A, B; C, D], of which the first `states` rows and columns belong to A."""
    ABCD, states = np.atleast_2d(dense(ABCD)), dense(states)
    if states.size != 1 or states.item() not in range(min(ABCD.shape) + 1):
        raise InputError(
            f"nx is {states.ravel()} and ABCD has shape {ABCD.shape}. Store the number of states "
            "in nx."
        )
    n = int(states.item())
    return System(ABCD[:n, :n], ABCD[:n, n:], ABCD[n:, :n], ABCD[n:, n:])


def _damping(
    matrices: Mapping[str, Matrix], chosen: Mapping[str, str], size: int, notes: list[str]
) -> tuple[Matrix | None, Matrix | None]:
    """The damping and the feedthrough. Some collections call them E and D."""

    def square(name: str) -> bool:
        return name in matrices and (matrices[name].shape or (1, 1)) == (size, size)

    if square("E") and ("D" not in chosen or "E" in chosen):
        if "E" not in chosen:
            if square("D"):
                raise InputError(
                    "D and E both have the shape of M. Say which is the damping, with "
                    "names={'D': 'D'} or names={'E': 'E'}."
                )
            notes.append("Beside M and K, E is taken as the damping matrix.")
        return np.reshape(matrices["E"], (size, size)), matrices.get("D")
    if "D" in matrices:
        return shaped("D", matrices["D"], size, size, "beside M and K it is the damping"), None
    if square("C") and "C" not in chosen:
        raise InputError(
            "There is no damping matrix D, and C has the shape of M. Give names={'D': 'C'} if C "
            "is the damping, or names={'C': 'C'} if it is the output matrix."
        )
    notes.append("No D is stored beside M and K: the model is taken as undamped.")
    return None, None


def _output_matrix(matrices: Mapping[str, Matrix], B: Matrix, notes: list[str]) -> Matrix:
    size = len(B)
    position = "Cp" if "Cp" in matrices else "C"
    if position == "Cp" and "C" in matrices:
        notes.append("The variable C is ignored, as Cp is stored.")
    if position == "C" and "C" in matrices and "Cv" not in matrices:
        C = np.atleast_2d(dense(matrices["C"]))
        if C.shape[1] == 2 * size:
            return C
    Cp, Cv = (
        dense(shaped(name, matrices[name], None, size, "one for each column of M"))
        if name in matrices
        else None
        for name in (position, "Cv")
    )
    if Cv is None:
        if Cp is None:
            Cp = B.T
            notes.append("No C is stored: Cp = B' is assumed.")
        return np.hstack([Cp, np.zeros_like(Cp)])
    if Cp is None:
        return np.hstack([np.zeros_like(Cv), Cv])
    return np.hstack([Cp, shaped("Cv", Cv, len(Cp), size, f"the shape of {position}")])


def _input_matrix(B: Matrix, square: Matrix) -> Matrix:
    # savemat stores a one-dimensional array as a row, which can only be a single input's B.
    return B.T if B.shape == (1, *square.shape[:1]) else B


def _system(A: Matrix, B: Matrix, C: Matrix, D: Matrix | None, E: Matrix | None) -> System:
    if B.ndim == C.ndim == 2:
        (states, inputs), outputs = B.shape, C.shape[0]
        entries = states * inputs + outputs * (C.shape[1] + inputs)
        _require_room(entries, f"A model with B of shape {B.shape} and C of shape {C.shape}")
    return System(A, B, C, D, E)


def _require_room(entries: float, what: str) -> None:
    # Once here, and once as the model's own copy.
    require_memory(16 * entries, what, "Use a smaller model or more memory.")
