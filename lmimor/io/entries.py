"""The entries of a certificate's file, each with the type and shape that it must have."""

from collections.abc import Mapping
from typing import Any

from lmimor.arrays import Array
from lmimor.certificates.inequality import Storage
from lmimor.errors import InputError
from lmimor.io.encoding import entry


def values(arrays: Mapping[str, Array], key: str, kind: str, axes: int = 0) -> Any:
    array = entry(arrays, key)
    if array.dtype.kind != kind or array.ndim != axes:
        raise InputError(f"The entry {key} has shape {array.shape} and type {array.dtype}.")
    return (array.astype(float) if kind == "f" else array).tolist()


def floats(arrays: Mapping[str, Array], key: str) -> Array:
    X = entry(arrays, key)
    if X.dtype.kind != "f":
        raise InputError(f"The entry {key} has type {X.dtype}, and is no real array.")
    return X.astype(float)


def encode_storage(storage: Storage, prefix: str) -> dict[str, Array]:
    return {f"{prefix}storage.{name}": X for name, X in storage._asdict().items()}


def decode_storage(arrays: Mapping[str, Array], prefix: str) -> Storage:
    return Storage(*(floats(arrays, f"{prefix}storage.{name}") for name in Storage._fields))
