"""Progress messages from long computations, for whoever listens.

A stage is named in the user's words. A report within it may be technical: listeners get it, but a
display shows only the stages, the share that is done and the best result so far.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lmimor.deadline import has_time_for

# Work of this many seconds is announced beforehand, and of this many if it overruns a time limit.
LONG_WAIT, _NOTICEABLE = 60.0, 1.5
# The share of an iteration from which its pace is judged.
_TELLING_SHARE = 0.1


class Best(NamedTuple):
    """The least "error" or "bound" so far."""

    kind: str
    value: float

    def __str__(self) -> str:
        return f"best {self.kind} so far {self.value:.4g}"


class Status(NamedTuple):
    """The stages, outermost first, and the share done of the outermost one that knows it."""

    stages: tuple[str, ...] = ()
    share: float | None = None
    best: Best | None = None


class Display(Protocol):
    def update(self, status: Status) -> None: ...

    def note(self, text: str) -> None: ...


@dataclass
class _Stage:
    name: str
    share: float | None = None
    best: Best | None = None
    # That of the last stage within this one, which still stands while it is being proven.
    handed_up: Best | None = None
    # When it began, if it must run to its end and has not yet been announced as late.
    began: float | None = None


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_display: ContextVar[Display | None] = ContextVar("display", default=None)
_stages: ContextVar[tuple[_Stage, ...]] = ContextVar("stages", default=())


@contextmanager
def on_progress(listener: Callable[[str], None]) -> Iterator[None]:
    """Call `listener` with a line of text at each step of the computations in this block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def displayed(display: Display) -> Iterator[None]:
    """Keep `display` up to date with the computations in this block."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def stage(name: str, *, share: float | None = None, best: Best | None = None) -> Iterator[None]:
    """Announce a stage, and put its name before the reports made within it."""
    outer, own = _stages.get(), _Stage(name)
    token = _stages.set((*outer, own))
    try:
        report(share=share, best=best)
        yield
    finally:
        _stages.reset(token)
        if outer and own.best is not None:
            outer[-1].handed_up = own.best
        _show()


@contextmanager
def whole_stage(name: str) -> Iterator[None]:
    """A stage that must run to its end. It says so once its pace shows that it will end late."""
    with stage(name):
        _stages.get()[-1].began = time.monotonic()
        yield


def _watch_pace(own: _Stage) -> None:
    if own.began is None or own.share is None or own.share < _TELLING_SHARE:
        return
    remaining = (time.monotonic() - own.began) * (1 / own.share - 1)
    if not has_time_for(remaining) and is_long(remaining):
        own.began = None
        expect(remaining, f"The rest of {own.name}", "Allow more time, to leave some for tuning.")


def report(*detail: str, share: float | None = None, best: Best | None = None) -> None:
    """A step of the current stage, whose `share` done only rises and whose `best` only falls."""
    stages = _stages.get()
    if stages and share is not None:
        stages[-1].share = max(stages[-1].share or 0.0, min(share, 1.0))
        _watch_pace(stages[-1])
    if stages and best is not None:
        stages[-1].best = best = min(stages[-1].best or best, best)
    _show()
    if (listener := _listener.get()) is not None:
        line = ": ".join((*(each.name for each in stages), *detail))
        listener(f"{line} ({best})" if best and math.isfinite(best.value) else line)


def digits_gained(residual: float, tolerance: float) -> float:
    """The share done of an iteration that takes a residual from 1 to `tolerance`."""
    if not (residual < 1 and 0 < tolerance < 1):
        return 0.0
    return math.log(max(residual, tolerance)) / math.log(tolerance)


def is_long(seconds: float) -> bool:
    """Whether work that cannot be cut short will take minutes, or overrun the time limit."""
    return seconds >= LONG_WAIT or (seconds >= _NOTICEABLE and not has_time_for(seconds))


def expect(seconds: float, work: str, remedy: str) -> None:
    """Say beforehand that `work` `is_long`, if it is, and name the quicker route.

    Without a display this is logged. A warning would stop programs that make warnings errors.
    """
    if not is_long(seconds):
        return
    minutes = math.ceil(seconds / 60)
    wait = f"{max(minutes, 2)} minutes" if minutes < 120 else f"{minutes // 60} hours"
    wait = wait if seconds >= LONG_WAIT else f"{math.ceil(seconds)} seconds"
    late = "" if has_time_for(seconds) else ", and time_limit cannot cut it short"
    text = f"{work} may take about {wait}{late}. {remedy}"
    if (listener := _listener.get()) is not None:
        listener(text)
    if (display := _display.get()) is not None:
        display.note(text)
    else:
        logging.getLogger("lmimor").warning(text)


def _show() -> None:
    if (display := _display.get()) is None:
        return
    stages = _stages.get()
    share = next((each.share for each in stages if each.share is not None), None)
    best = next(filter(None, (each.best or each.handed_up for each in reversed(stages))), None)
    finite = best if best and math.isfinite(best.value) else None
    display.update(Status(tuple(each.name for each in stages), share, finite))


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
