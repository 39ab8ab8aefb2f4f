"""Eigenvalues of large matrices, which several steps ask for in turn."""

from hashlib import sha1

import numpy as np

from lmimor.arrays import Array, read_only

_SMALL, _KEPT = 100, 8
_known: dict[bytes, Array] = {}


def eigenvalues(A: Array) -> Array:
    """Those of the last few large matrices, and of their transposes, are remembered."""
    if len(A) <= _SMALL:
        return np.linalg.eigvals(A).astype(complex)
    key = min(sha1(M.tobytes(), usedforsecurity=False).digest() for M in (A, A.T))
    if (found := _known.get(key)) is None:
        found = _known[key] = read_only(np.linalg.eigvals(A).astype(complex))
        for old in list(_known)[:-_KEPT]:
            _known.pop(old, None)
    return found
