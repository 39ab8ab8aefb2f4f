"""Memory and BLAS threads."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import psutil

from lmimor.errors import InputError, ProblemTooLargeError

_PROCESS = Path("/proc/self")
# For each version of control groups: the files of the limit and the use, and the prefix in
# memory.stat of the figures that include the groups below.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_ALWAYS_FITS = 2**22
# Below this side length, waking BLAS threads costs more than they save.
_THREADED_SIZE = 500


def available_memory() -> float:
    """Bytes that a computation may take: `LMIMOR_MEMORY_GB` if set, else 80% of what is free."""
    setting = os.environ.get("LMIMOR_MEMORY_GB")
    if setting:
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 1e9
        raise InputError(f"LMIMOR_MEMORY_GB is {setting!r}. Set it to a positive number of GB.")
    free = min(psutil.virtual_memory().available, _room_under_ulimit(), *_room_in_groups())
    return 0.8 * max(free, 0.0)


def _room_in_groups() -> Iterator[float]:
    """What is left under each limit of a container or batch job. All its processes count."""
    for folder, version in _control_groups(_PROCESS):
        limit_file, use_file, prefix = _GROUP_FILES[version]
        try:
            limit = int((folder / limit_file).read_text())
        except (OSError, ValueError):  # no limit at this level
            continue
        try:
            used = int((folder / use_file).read_text())
        except (OSError, ValueError):
            yield limit - psutil.Process().memory_info().rss
            continue
        with suppress(OSError, ValueError):  # cached files give way to an allocation
            figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            used -= sum(
                int(figures.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive")
            )
        yield limit - used


@cache
def _control_groups(process: Path) -> list[tuple[Path, str]]:
    """The folders and versions of the process's memory control group and of all above it."""
    groups: list[tuple[Path, str]] = []
    with suppress(OSError, ValueError):
        own = {}
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own["cgroup" if controllers else "cgroup2"] = Path(path)
        for line in (process / "mountinfo").read_text(errors="replace").splitlines():
            fields = line.split()
            root, mount, version = fields[3], fields[4], fields[fields.index("-") + 1]
            if version in own and (version == "cgroup2" or "memory" in fields[-1].split(",")):
                # A container may see only its own part of the tree.
                inside = own[version].is_relative_to(root)
                below = own[version].relative_to(root) if inside else Path()
                groups += [(mount / level, version) for level in (below, *below.parents)]
    return groups


def _room_under_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    if sys.platform != "linux":  # other systems lack these limits, or do not enforce them
        return math.inf
    import resource

    room = math.inf
    for kind, use in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - getattr(psutil.Process().memory_info(), use))
    return room


def fits_in_memory(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available_memory()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a computation of `size` bytes that cannot fit, before it allocates."""
    if not fits_in_memory(size):
        raise ProblemTooLargeError(
            f"{what} needs about {_gigabytes(size)} of memory, "
            f"and {_gigabytes(available_memory())} is available. {remedy}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


# The limit belongs to the whole process, so all Python threads share one record of it.
_lock = Lock()
_open_limits: list[tuple[int, Any]] = []


@contextmanager
def blas_threads(size: int = 0) -> Iterator[None]:
    """Use one BLAS thread for matrices of a small `size`, and the user's setting for large ones.

    NumPy and SciPy each have a thread pool, and small calls that alternate between the two are
    several times slower than on one thread. Calls may nest; the setting is restored on exit.
    """
    pools = _blas()
    with _lock:
        # Not the least: SCS brings a BLAS that is built for one thread.
        current = max((pool.num_threads for pool in pools.lib_controllers), default=1)
        users = _open_limits[0][0] if _open_limits else current
        # Entered and exited, since only that lets another Python thread set limits afterwards.
        limit = pools.limit(limits=users if size >= _THREADED_SIZE else 1).__enter__()
        _open_limits.append((current, limit))
    try:
        yield
    finally:
        with _lock:
            _open_limits.pop()[1].__exit__(None, None, None)
