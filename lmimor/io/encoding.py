"""A model as a flat dictionary of plain arrays, with nothing lost and nothing pickled.

Every key starts with a prefix, so that one archive can hold several models beside other data.
Files that users keep depend on these keys: a change needs a new version in `npz.py`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, Model
from lmimor.systems.system import System

_WIRING = ("coupling", "inputs", "outputs")
_SIGNAL_NAMES = ("input_names", "output_names")
_SPARSE_PARTS = ("data", "indices", "indptr")


def encode_model(model: Model, prefix: str = "") -> dict[str, Array]:
    """The arrays from which `decode_model` rebuilds the model exactly."""
    arrays: dict[str, Array] = {}
    if isinstance(model, Interconnection):
        matrices, labels = [*_WIRING, "direct"], list(_SIGNAL_NAMES)
        arrays[f"{prefix}subsystems"] = np.array(len(model.subsystems))
        for index, part in enumerate(model.subsystems):
            arrays |= encode_model(part, f"{prefix}subsystem{index}.")
    else:
        matrices, labels = list("ABCDE"), [*_SIGNAL_NAMES, "name"]
        # The array's type tells True from a period of 1.
        arrays[f"{prefix}dt"] = np.array(model.dt, dtype=bool if model.dt is True else float)
    for field in matrices:
        if getattr(model, field) is not None:
            arrays |= encode_matrix(getattr(model, field), prefix + field)
    for field in labels:
        if getattr(model, field) is not None:
            arrays[prefix + field] = np.array(getattr(model, field), dtype=str)
    return arrays


def decode_model(arrays: Mapping[str, Array], prefix: str = "") -> Model:
    """The model that `encode_model` stored under `prefix`, validated like any other."""

    def labels(*fields: str) -> dict[str, Any]:
        return {name: arrays[prefix + name].tolist() for name in fields if prefix + name in arrays}

    def optional(field: str) -> Matrix | None:
        stored = any(prefix + field + part in arrays for part in ("", ".data", ".shape"))
        return decode_matrix(arrays, prefix + field) if stored else None

    if f"{prefix}subsystems" in arrays:
        count = decode_integer(arrays, f"{prefix}subsystems")
        parts = [decode_model(arrays, f"{prefix}subsystem{index}.") for index in range(count)]
        K, H, F = (decode_matrix(arrays, prefix + field) for field in _WIRING)
        return Interconnection(parts, K, H, F, optional("direct"), **labels(*_SIGNAL_NAMES))
    A, B, C, D = (decode_matrix(arrays, prefix + field) for field in "ABCD")
    dt = entry(arrays, f"{prefix}dt").tolist()
    return System(A, B, C, D, optional("E"), dt, **labels(*_SIGNAL_NAMES, "name"))


def encode_members(members: Iterable[Mapping[str, Array]]) -> dict[str, Array]:
    """The arrays of a family, from those of each member."""
    each = list(members)
    arrays = {f"member{i}.{key}": X for i, own in enumerate(each) for key, X in own.items()}
    return {"members": np.array(len(each)), **arrays}


def member_prefixes(arrays: Mapping[str, Array]) -> Iterator[str]:
    count = decode_integer(arrays, "members")
    stored = {key.partition(".")[0] for key in arrays if re.match(r"member\d+\.", key)}
    if count < 1 or count != len(stored):
        raise InputError(f"The entry members is {count}, and {len(stored)} are stored. Save again.")
    return (f"member{index}." for index in range(count))


def has_direct_term(arrays: Mapping[str, Array]) -> bool:
    """Whether any loop in there has one. An older reader would drop it, and so must refuse it."""
    return any("direct" in key.split(".") for key in arrays)


def encode_matrix(matrix: Matrix, key: str) -> dict[str, Array]:
    """A dense matrix under `key`, or a sparse one's compressed rows under `key.data` and so on."""
    if isinstance(matrix, np.ndarray):
        return {key: matrix}
    rows = sp.csr_array(matrix)
    return {f"{key}.{part}": np.asarray(getattr(rows, part)) for part in (*_SPARSE_PARTS, "shape")}


def checked_sparse(matrix: Any) -> Any:
    """Compiled code trusts the indices of a compressed matrix, so they are checked before use."""
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("the rows or columns of a sparse matrix are out of order")
    return matrix


def decode_matrix(arrays: Mapping[str, Array], key: str) -> Matrix:
    if f"{key}.data" not in arrays:
        return entry(arrays, key)
    parts: Any = tuple(entry(arrays, f"{key}.{part}") for part in _SPARSE_PARTS)
    shape: Any = entry(arrays, f"{key}.shape")
    try:
        matrix = checked_sparse(sp.csr_array(parts, shape=tuple(shape)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The sparse matrix {key} is damaged ({error}). Save the model again."
        ) from error
    return matrix


def decode_integer(arrays: Mapping[str, Array], key: str) -> int:
    value = entry(arrays, key)
    if value.shape or value.dtype.kind not in "iu":
        raise InputError(f"The entry {key} is {value}, not an integer. Save the model again.")
    return int(value)


def entry(arrays: Mapping[str, Array], key: str) -> Array:
    if key not in arrays:
        raise InputError(f"The entry {key} is missing. Save the model again.")
    return arrays[key]
