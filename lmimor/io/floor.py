"""The entries of a certificate's floor."""

from collections.abc import Mapping

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.floor import FloorProof
from lmimor.io.entries import floats, values


def encode_floor(proof: FloorProof | None) -> dict[str, Array]:
    return {f"floor.{name}": np.array(X) for name, X in (proof._asdict() if proof else {}).items()}


def decode_floor(arrays: Mapping[str, Array]) -> FloorProof | None:
    if not any(key.startswith("floor.") for key in arrays):
        return None
    return FloorProof(
        values(arrays, "floor.level", "f"),
        tuple(values(arrays, "floor.members", "i", axes=1)),
        values(arrays, "floor.order", "i"),
        values(arrays, "floor.is_transposed", "b"),
        *(floats(arrays, f"floor.{name}") for name in FloorProof._fields[4:]),
    )
