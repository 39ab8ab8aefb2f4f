"""Reading several files that another process may be replacing."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from lmimor.errors import InputError
from lmimor.io import atomic

Value = TypeVar("Value")
_LEAST_ATTEMPTS = 3


def steadily(read: Callable[[], Value], files: Callable[[], Sequence[Path]], folder: Path) -> Value:
    """What `read` gives at a time when none of the `files` in this folder changes."""
    deadline, attempts = time.monotonic() + atomic.PATIENCE, 0
    while attempts < _LEAST_ATTEMPTS or time.monotonic() < deadline:
        attempts += 1
        listing, before = _stamps(lambda: [folder]), _stamps(files)
        try:
            value = read()
        except (InputError, OSError):
            # A set lacks files for a moment while it is saved, and for good if that was killed.
            is_moving = atomic.is_being_replaced(folder) or _stamps(lambda: [folder]) != listing
            if _stamps(files) == before and not (is_moving and time.monotonic() < deadline):
                raise
        else:
            if _stamps(files) == before:
                return value
        time.sleep(0.002)
    raise InputError(
        "Its files kept changing while they were read. Load it when nothing is saving to it."
    )


def _stamps(files: Callable[[], Sequence[Path]]) -> list[tuple[object, ...]] | None:
    try:
        found = [(file, file.stat()) for file in files()]
    except (InputError, OSError):
        return None
    return [(file, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in found]
