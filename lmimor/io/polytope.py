"""The entries of a family's certificate that prove its bound for the members' mixtures."""

from collections.abc import Mapping

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.gramian_check import Gramians
from lmimor.certificates.polytope import PolytopeProof
from lmimor.io.entries import floats, values

_KEYS = [f"polytope.{name}" for name in ("basis", *"PRQS", "resolvent.P", "resolvent.R")]
_BOUND = "polytope.bound"


def encode_polytope(proof: PolytopeProof | None) -> dict[str, Array]:
    if proof is None:
        return {}
    matrices = (proof.basis, *proof.gramians, *proof.resolvent)
    return dict(zip(_KEYS, matrices, strict=True)) | {_BOUND: np.array(proof.bound, float)}


def decode_polytope(arrays: Mapping[str, Array]) -> PolytopeProof | None:
    if not any(key.startswith("polytope.") for key in arrays):
        return None
    basis, *gramians, P, R = (floats(arrays, key) for key in _KEYS)
    return PolytopeProof(basis, Gramians(*gramians), (P, R), values(arrays, _BOUND, "f"))
