"""Progress messages from long computations, for whoever listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_stages: ContextVar[tuple[str, ...]] = ContextVar("stages", default=())


@contextmanager
def on_progress(listener: Callable[[str], None]) -> Iterator[None]:
    """Call `listener` with a line of text at each step of the computations in this block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Announce a stage, and put its name before the reports made within it."""
    token = _stages.set((*_stages.get(), name))
    try:
        report()
        yield
    finally:
        _stages.reset(token)


def report(*detail: str) -> None:
    listener = _listener.get()
    if listener is not None:
        listener(": ".join((*_stages.get(), *detail)))


class Interruption:
    """A wish to stop early. It is heeded while `is_heeded`, by work that has a result to keep."""

    is_heeded = False
    is_asked = False


_interruption: ContextVar[Interruption | None] = ContextVar("interruption", default=None)


@contextmanager
def interruption() -> Iterator[Interruption]:
    """The handle by which another thread can ask the work that starts in this block to stop."""
    token = _interruption.set(handle := Interruption())
    try:
        yield handle
    finally:
        _interruption.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """Work that watches `interrupted`, and then ends with the best that it has."""
    handle = _interruption.get() or Interruption()
    before, handle.is_heeded = handle.is_heeded, True
    try:
        yield
    finally:
        handle.is_heeded = before


def interrupted() -> bool:
    return (_interruption.get() or Interruption()).is_asked
