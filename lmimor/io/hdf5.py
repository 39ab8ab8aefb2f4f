"""Plain HDF5: datasets and attributes are variables, and groups are structs."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from lmimor.errors import InputError, LmimorError, is_out_of_memory
from lmimor.io.encoding import checked_sparse
from lmimor.io.matlab import files as matlab
from lmimor.io.on_demand import OnDemand
from lmimor.io.selection import checked_names
from lmimor.io.variables import Reading, model_from_variables
from lmimor.resources import require_memory

_SPARSE_PARTS = ("data", "indices", "indptr")
_LAYOUTS = {"csr": sp.csr_array, "csc": sp.csc_array}


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    import h5py

    from_matlab = stream.read(6) == b"MATLAB"
    stream.seek(0)
    if from_matlab:  # Its arrays are stored transposed.
        return matlab.read(stream, names)
    names = {key: _dotted(name) for key, name in checked_names(names).items()}
    loaders: dict[str, Callable[[], Any]] = {}

    def enter(path: str, link: Any) -> None:
        loaders[_dotted(path)] = partial(_variable, file, path)
        if isinstance(link, h5py.HardLink) and isinstance(file[path], h5py.Group):
            enter_attributes(path)

    def enter_attributes(path: str) -> None:
        for name in file[path].attrs:
            loaders[_dotted(f"{path}/{name}")] = partial(_attribute, file[path], name)

    with _undamaged():
        file = h5py.File(stream, "r")
    with file:
        with _undamaged():
            enter_attributes("/")
            file.visititems_links(enter)
        return model_from_variables(OnDemand(loaders), names)


def _dotted(path: str) -> str:
    return path.strip("/").replace("/", ".")


def _variable(file: Any, path: str) -> Any:
    import h5py

    with _undamaged():
        # A soft link may lead through an external one.
        if not isinstance(file.get(path, getlink=True), h5py.HardLink):
            raise InputError(f"{path} is a link, which is never followed. Store the array itself.")
        node = file[path]
        if isinstance(node, h5py.Group):
            return _sparse(file, path)
        if node.external or node.is_virtual:
            raise InputError(f"{path} keeps its data in another file. Store the array itself.")
        if node.shape is None:
            return np.zeros((0, 0))
        # A compressed chunk is unpacked whole, and may be larger than its array.
        count = math.prod(node.shape) + math.prod(node.chunks or [0])
        size = 3 * max(node.dtype.itemsize, 8) * count
        require_memory(size, f"The dataset {path}", "Use a smaller model or more memory.")
        return _plain(node[()])


def _attribute(node: Any, name: str) -> Any:
    with _undamaged():
        return _plain(node.attrs[name])


def _plain(stored: Any) -> Any:
    array = np.asarray(stored)
    if array.dtype.kind in "SO" and all(isinstance(text, bytes | str) for text in array.flat):
        return np.array([t if isinstance(t, str) else t.decode() for t in array.flat], dtype=str)
    return array


def _sparse(file: Any, path: str) -> Any:
    """SciPy's three arrays, with the attributes that anndata and h5sparse also write."""
    group = file[path]
    stated = {key.removeprefix("h5sparse_"): _attribute(group, key) for key in group.attrs}
    if "shape" in group:
        stated["shape"] = _variable(file, f"{path}/shape")
    layout = "".join(map(str, np.ravel(stated.get("format", stated.get("encoding-type", "")))))[:3]
    if layout not in _LAYOUTS or "shape" not in stated or not set(_SPARSE_PARTS) <= set(group):
        raise InputError(
            f"{path} is a group and not an array. A sparse matrix needs the datasets data, indices "
            "and indptr, and the attributes shape and format, which is 'csr' or 'csc'."
        )
    parts: Any = tuple(_variable(file, f"{path}/{part}") for part in _SPARSE_PARTS)
    return checked_sparse(_LAYOUTS[layout](parts, shape=tuple(stated["shape"])))


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except (LmimorError, MemoryError):
        raise
    except Exception as error:  # The library fails on damaged bytes with any kind of error.
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(
            f"It is not an HDF5 file, or it is truncated or damaged ({error}). Save it again."
        ) from error
