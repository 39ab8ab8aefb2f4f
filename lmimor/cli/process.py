"""Ctrl-C, closed pipes, stray output, and consoles that lack some characters."""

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
    _reserve_output()


def _reserve_output() -> None:
    """Give the result a descriptor of its own, and send what libraries print to standard error.

    Compiled code such as LAPACK writes to descriptor 1, and may flush only when the process ends.
    """
    old = sys.stdout
    if old is not sys.__stdout__ or not isinstance(old, io.TextIOWrapper):
        return
    old.flush()
    if sys.stderr is None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=old.encoding, errors=SPELLED)
    os.dup2(2, 1)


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
