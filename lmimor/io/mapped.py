"""A folder of .npy files as an `ImplicitModel`, whose A and E stay on disk."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lmimor.errors import InputError, ProblemTooLargeError, is_out_of_memory
from lmimor.models.implicit import ImplicitModel
from lmimor.resources import require_memory

_MATRICES = ("A", "B", "C", "D", "E")


def mapped_files(folder: Path, names: Mapping[str, str] | None = None) -> dict[str, Path]:
    """The file of each matrix, or nothing if the folder has no A.npy.

    `names` gives other stems, and an empty one leaves D or E out.
    """
    names = names or {}
    paths = {name: folder / f"{names.get(name, name)}.npy" for name in _MATRICES}
    if not os.path.exists(paths["A"]):  # noqa: PTH110  (Path.exists raises for a name too long)
        return {}
    unknown = [name for name in names if name not in _MATRICES]
    if unknown:
        raise InputError(f"There is no matrix {unknown[0]!r}. Name any of {', '.join(_MATRICES)}.")
    # A link that leads nowhere must fail, not pass for a model without that matrix.
    return {
        name: path
        for name, path in paths.items()
        if name in ("B", "C") or names.get(name, path.exists() or path.is_symlink())
    }


def read_mapped(files: Mapping[str, Path], dt: float = 0) -> ImplicitModel:
    return ImplicitModel(dt=dt, **{name: open_array(path) for name, path in files.items()})


def read_array(path: Path) -> Any:
    """The array in a .npy file, once it is known that a copy in double precision will fit."""
    array = open_array(path)
    remedy = "Store it as a sparse matrix, or reduce it with an engine, which reads it by blocks."
    require_memory(8 * array.size, f"The array in {path}", remedy)
    return np.asarray(array)


def open_array(path: Path) -> Any:
    """The array in a .npy file, which is not read until it is used and never unpickled."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # A damaged header fails in Python's own parser, in many ways.
        if is_out_of_memory(error):
            raise ProblemTooLargeError(
                f"Cannot read {path}: its {path.stat().st_size / 1e9:.3g} GB do not fit in the "
                "memory that this process may use. Raise its limit, or use a larger machine."
            ) from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {cause}. It must be an array of numbers from numpy.save, which "
            "every process can open."
        ) from None
