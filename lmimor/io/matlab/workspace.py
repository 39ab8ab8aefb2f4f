"""The variables of a MATLAB file under their full paths, each loaded when it is asked for."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

from lmimor.errors import InputError, LmimorError, is_out_of_memory
from lmimor.resources import require_memory

# Longer arrays of structs or cells, and deeper nests, are logs rather than models.
MOST_MEMBERS, DEEPEST = 100, 8
# The variables that hold the version and the subsystems of a loop.
LOOP_KEY, SUBSYSTEMS = "lmimor_loop", "subsystems"


class MatlabVariables(Mapping[str, Any]):
    """Arrays by paths such as A, plant.A, plants(2).A and plants{2}.A.

    `objects` has the class of each MATLAB object. `object_memory(name)` checks and estimates what
    it takes to load the top-level variable `name` together with the file's store of objects;
    it is None if there is no store.
    """

    def __init__(self) -> None:
        self.loaders: dict[str, Callable[[], Any]] = {}
        self.objects: dict[str, str] = {}
        self.object_memory: Callable[[str], float] | None = None

    def is_searched(self, path: str | None, members: int) -> bool:
        """Whether an array of so many structs or cells may hold a model."""
        return members <= MOST_MEMBERS or (path == SUBSYSTEMS and LOOP_KEY in self)

    def __getitem__(self, path: str) -> Any:
        loader = self.loaders[path]
        with undamaged():
            return loader()

    def __contains__(self, path: object) -> bool:
        return path in self.loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self.loaders)

    def __len__(self) -> int:
        return len(self.loaders)


def member_path(path: str, index: int, count: int, field: str | None) -> str:
    """MATLAB's spelling of a cell, or of a struct's field, from an index that starts at 0."""
    if field is None:
        return f"{path}{{{index + 1}}}"
    return f"{path}.{field}" if count == 1 else f"{path}({index + 1}).{field}"


def require_room(size: float, path: str) -> None:
    require_memory(size, f"The variable {path}", "Use a smaller model or more memory.")


def scipy_matlab() -> Any:
    """SciPy's module, imported on first use, and untyped because its stubs take no streams."""
    from scipy.io import matlab

    return matlab


@cache
def mat_io() -> Any:
    """mat-io, imported on first use. A failure to import is no fault of the file."""
    try:
        import pandas

        # Its import sets an option for the whole program, and one that pandas 4 no longer has.
        options, pandas.options = pandas.options, SimpleNamespace(future=SimpleNamespace())
        try:
            import matio
        finally:
            pandas.options = options
    except MemoryError:
        raise
    except Exception as error:
        raise ImportError(
            f"This MATLAB file needs the package mat-io, which fails to import ({error}). "
            "Run pip install --upgrade mat-io pandas."
        ) from error
    return matio


@contextmanager
def undamaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # The parsers warn of whatever they do not know, though it is no part of the model.
            warnings.simplefilter("ignore")
            yield
    except (LmimorError, MemoryError, ImportError):
        raise
    except Exception as error:  # The parsers fail on damaged bytes with any kind of error.
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(
            f"It is not a MATLAB file, or it is truncated or damaged ({error}). "
            "Save it again, in MATLAB or Octave with save -v7."
        ) from error
