"""Ctrl-C, closed pipes, and consoles that lack some characters."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from lmimor.cli.exits import INTERRUPTED
from lmimor.spelling import SPELLED


def prepare() -> None:
    """Set up a process that runs nothing but the command."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # A KeyboardInterrupt inside an import can be lost, or come out as an ImportError.
        signal.signal(signal.SIGINT, _leave)
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELLED)


@contextmanager
def tidy_on_interrupt() -> Iterator[None]:
    """Let this block clean up after itself before Ctrl-C ends the process."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        yield
    except KeyboardInterrupt:
        _leave()
    finally:
        signal.signal(signal.SIGINT, _leave)


def _leave(*_: object) -> NoReturn:
    with suppress(OSError):
        os.write(2, b"Interrupted.\n")
    # A solver may still be running in its thread, and a normal exit would wait or crash.
    os._exit(INTERRUPTED)
