"""The `time_limit` of the call that is running."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A step may end this many seconds late, so that a small model keeps all its cheap starts.
_GRACE = 1.0

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Count these seconds from now. An earlier deadline of the caller still holds."""
    token = _deadline.set(min(deadline(), time.monotonic() + (seconds or math.inf)))
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline() -> float:
    """On the clock of `time.monotonic`, and infinite if there is no limit."""
    return _deadline.get()


def seconds_left() -> float:
    return deadline() - time.monotonic()


def has_time_for(seconds: float = 0.0) -> bool:
    """Whether a step of this length would end about in time."""
    return seconds <= seconds_left() + _GRACE
