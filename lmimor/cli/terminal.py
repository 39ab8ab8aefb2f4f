"""Results go to standard output; warnings, errors and progress go to standard error."""

import json
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, redirect_stdout
from contextvars import copy_context
from threading import Thread, current_thread, main_thread
from typing import TYPE_CHECKING, Any, TypeVar

from lmimor.cli.flags import as_flags
from lmimor.cli.process import tidy_on_interrupt
from lmimor.errors import LmimorWarning
from lmimor.progress import Status, displayed, interruption, stage
from lmimor.spelling import printable, visible, visible_lines

if TYPE_CHECKING:
    from rich.console import Console, ConsoleOptions, RenderResult

Value = TypeVar("Value")


def print_lines(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        print(f"{printable(visible(label)):<16}{visible(text)}", flush=True)


def print_table(table: Iterable[list[str]]) -> None:
    from lmimor.formatting import aligned

    print(aligned(table), flush=True)


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(fields, allow_nan=False), flush=True)


def print_problem(kind: str, text: str) -> None:
    if sys.stderr is not None:  # or print would take standard output
        print(f"{kind}: {visible_lines(as_flags(text))}", file=sys.stderr, flush=True)


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each warning as it is raised, as one line without a source location."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print_problem("Warning", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", LmimorWarning)
        warnings.showwarning = show  # type: ignore[assignment, unused-ignore]
        yield


def compute(title: str, work: Callable[[], Value]) -> Value:
    """Run `work`, showing its progress on a terminal, and leave at once on Ctrl-C.

    Only refinement is first asked to stop, since it has a model worth keeping.

    Python handles signals only between its own instructions, and a solver can spend minutes in
    compiled code. So the work gets a thread, and the main thread only waits.
    """
    outcome: Future[Value] = Future()

    def attempt() -> None:
        try:
            with stage(title):
                value = work()
            outcome.set_result(value)
        except BaseException as error:
            outcome.set_exception(error)

    # What a solver prints must not get into the result.
    with tidy_on_interrupt(), _progress(), redirect_stdout(sys.stderr), interruption() as stop:
        Thread(target=copy_context().run, args=(attempt,), daemon=True).start()
        while not outcome.done():
            try:
                wait([outcome], timeout=0.05)
                _reclaim_interrupt()
            except KeyboardInterrupt:
                if stop.is_asked or not stop.is_heeded:
                    raise
                stop.is_asked = True
                print_problem("Note", "Proving the best model so far. Ctrl-C again gives it up.")
    return outcome.result()


def _reclaim_interrupt() -> None:
    """SCS takes over Ctrl-C while it runs, and would report it as a mere failed solve."""
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler) and current_thread() is main_thread():
        signal.signal(signal.SIGINT, handler)


class _Screen:
    """Two lines on a terminal: what is being done, and how far it has come."""

    def __init__(self) -> None:
        self._status, self._started = Status(), time.monotonic()
        self._noted: set[str] = set()

    def update(self, status: Status) -> None:
        self._status = status

    def note(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            print_problem("Note", text)

    def __rich_console__(self, console: "Console", options: "ConsoleOptions") -> "RenderResult":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        stages, share, best = self._status
        names = list(dict.fromkeys(printable(visible(name)) for name in stages))
        while len(names) > 1 and len(": ".join(names)) > options.max_width:
            del names[0 if len(names) == 2 else 1]  # the innermost says most
        yield Text(": ".join(names), no_wrap=True, overflow="crop")
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        words = [share is not None and f"{share:.0%}", f"{minutes}:{seconds:02}", best]
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(total=None if share is None else 1.0, completed=share or 0.0, width=24),
            Text("  ".join(str(word) for word in words if word), no_wrap=True, overflow="crop"),
        )
        yield row


@contextmanager
def _progress() -> Iterator[None]:
    """Notes on long work are printed anywhere, and the two lines only on a terminal."""
    with displayed(screen := _Screen()):
        if sys.stderr is None or not sys.stderr.isatty():
            yield
            return
        from rich.console import Console
        from rich.live import Live

        with Live(screen, console=Console(stderr=True), transient=True, refresh_per_second=8):
            yield
