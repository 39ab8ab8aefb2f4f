"""MPI ranks that fail together: an error on one is raised on all, so that none is left waiting."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lmimor import errors
from lmimor.errors import InputError

INSTALL = (
    "Install with `pip install mpi4py` and, on Debian 12, `apt-get install openmpi-bin "
    "libscalapack-openmpi2.2 libopenblas0`."
)
_BUSY_SECONDS = 1e-3


def mpi() -> Any:
    """`mpi4py.MPI`. Importing it starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f'engine="scalapack" cannot load MPI ({cause}). {INSTALL}') from None
    return MPI


def communicator(comm: Any = None) -> Any:
    """`comm` once checked, or all ranks."""
    MPI = mpi()
    if comm is None:
        return MPI.COMM_WORLD
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(
            f"comm is {comm!r}. Give an intracommunicator of mpi4py that this rank belongs to."
        )
    return comm


def meet(comm: Any) -> None:
    """A barrier that leaves the core to the ranks that still work, where MPI's own would spin."""
    request, start = comm.Ibarrier(), time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > _BUSY_SECONDS:
            time.sleep(min(waited / 50, 0.01))


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """A block for all ranks, after which the error of the lowest that failed is raised on all.

    No rank may wait for another inside it, unless that one is sure to come.
    """
    own: BaseException | None = None
    try:
        yield
    except BaseException as error:
        own = error
    meet(comm)
    failures = comm.allgather(None if own is None else _portable(own))
    for rank, failure in enumerate(failures):
        if failure is not None:
            shared = own if own is not None and rank == comm.rank else failure
            if comm.rank:
                _leave_unprinted(shared)
            raise shared


def _portable(error: BaseException) -> BaseException:
    """The same message in a class that any rank can unpickle."""
    for kind in type(error).__mro__:
        if kind.__module__ == errors.__name__ or kind in (MemoryError, OSError, KeyboardInterrupt):
            portable: BaseException = kind(str(error))
            return portable
    return RuntimeError(f"{type(error).__name__}: {error}")


class _QuietHook:
    """Prints no traceback for an error that rank 0 raises too."""

    def __init__(self) -> None:
        self._previous = sys.excepthook

    def __call__(self, kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        if not getattr(error, "_raised_on_rank_0", False):
            self._previous(kind, error, traceback)


def _leave_unprinted(error: BaseException) -> None:
    vars(error)["_raised_on_rank_0"] = True
    if not isinstance(sys.excepthook, _QuietHook):
        sys.excepthook = _QuietHook()
