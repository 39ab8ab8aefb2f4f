"""Digests that tell whether a saved row belongs to the same model and settings."""

import hashlib
import pickle
import uuid
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import is_sparse
from lmimor.models.interconnection import Interconnection
from lmimor.systems.system import System


def fingerprint(value: Any) -> str:
    """A digest of the content. What cannot be read gets a new one each time, and never matches."""
    digest = hashlib.sha256()
    try:
        for chunk in _chunks(value):
            digest.update(f"{len(chunk)}:".encode())
            digest.update(chunk)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return uuid.uuid4().hex
    return digest.hexdigest()[:32]


def _chunks(value: Any) -> Iterator[bytes]:
    if value is None or isinstance(value, int | float | str | bytes):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"array {value.dtype.str} {value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, list | tuple):
        yield f"list {len(value)}".encode()
        for entry in value:
            yield from _chunks(entry)
    elif (parts := _parts(value)) is not None:
        yield from _chunks(parts)
    else:
        yield pickle.dumps(value, protocol=5)


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, System | Interconnection):
        return ["model", *value._arguments().values()]
    if is_sparse(value):
        rows = sp.csr_array(value)
        return ["sparse", rows.shape, rows.data, rows.indices.astype("<i8"), rows.indptr.tolist()]
    if isinstance(value, Mapping):
        return ["mapping", *sorted(value.items(), key=lambda item: repr(item[0]))]
    if isinstance(value, set | frozenset):
        return ["set", *sorted(value, key=repr)]
    if isinstance(value, partial):
        return ["partial", value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return ["function", value.__code__, value.__defaults__, value.__kwdefaults__, captured]
    if isinstance(value, CodeType):
        return ["code", value.co_code, value.co_consts, value.co_names]
    return None
