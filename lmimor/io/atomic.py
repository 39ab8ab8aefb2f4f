"""Writing files so that they are either complete or untouched."""

import os
import shutil
import signal
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from threading import current_thread, main_thread
from typing import BinaryIO

from lmimor.errors import InputError

UNCHANGED = "Nothing was changed"
# The signals by which a batch system or a closed terminal ends a process.
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# Seconds to wait for another process that is renaming files.
PATIENCE = 2.0


def require_writable(path: Path) -> None:
    """Refuse a path that `atomic_write` could not fill, without touching it."""
    with _explained(path):
        target = _target(path)
        folder = target.parent
        if not folder.is_dir():
            problem = f"the folder {folder} does not exist. Create it, or choose another path"
        elif (mode := _mode(target)) is not None and not stat.S_ISREG(mode):
            problem = "it is a folder or a device. Give the name of a file"
        elif not os.access(folder, os.W_OK | os.X_OK):
            problem = f"the folder {folder} is read-only. Choose another folder"
        elif mode is not None and not os.access(target, os.W_OK) and not _is_moving(target):
            problem = "it is read-only. Choose another name"
        else:
            return
    raise InputError(f"Cannot write {path}: {problem}.")


class _Batch:
    """The draft that is to replace each file, or None for a file that is to go."""

    def __init__(self) -> None:
        self.drafts: dict[Path, Path | None] = {}
        self._is_renaming = False
        self._ending: int | None = None

    def commit(self) -> None:
        self._is_renaming = True
        first, draft = next(iter(self.drafts.items()))
        if draft is not None and len(self.drafts) == 1:
            with _explained(first):
                draft.replace(first)
            return
        with _in_turn(first.parent):
            self._exchange()

    def _exchange(self) -> None:
        """No file system renames several files in one step, so the first leaves first and arrives
        last: a killed process may leave a set without it, but never a whole set of old and new.
        """
        backups = {t: _hidden_beside(t, "old") for t in self.drafts if os.path.lexists(t)}
        with ExitStack() as undo:
            for target, backup in backups.items():
                undo.callback(_move_back, backup, target)
                with _explained(target):
                    target.replace(backup)
            for target, draft in reversed(self.drafts.items()):
                if draft is not None:
                    undo.callback(target.unlink, missing_ok=True)
                    with _explained(target):
                        draft.replace(target)
            undo.pop_all()
        for backup in backups.values():
            backup.unlink()

    def on_signal(self, number: int, _: object) -> None:
        self._ending = number
        if not self._is_renaming:
            self.close()

    def close(self) -> None:
        """Remove what is left of the drafts, and then obey any signal that came."""
        for draft in filter(None, self.drafts.values()):
            with suppress(OSError):
                draft.unlink()
        self._is_renaming = False
        if self._ending is not None:
            signal.signal(self._ending, signal.SIG_DFL)
            signal.raise_signal(self._ending)


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def together() -> Iterator[_Batch]:
    """All files that are written in this block are replaced at its end, or none is."""
    if (batch := _batch.get()) is not None:
        yield batch
        return
    with ExitStack() as stack:
        stack.callback(_batch.reset, _batch.set(batch := _Batch()))
        for number in _ENDINGS if current_thread() is main_thread() else ():
            if signal.getsignal(number) is signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, batch.on_signal))
        stack.callback(batch.close)
        yield batch
        if batch.drafts:
            batch.commit()


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A stream whose bytes replace `path` only once the block has ended without an error."""
    require_writable(path)
    target = _target(path)
    with together() as batch, _explained(path):
        batch.drafts[target] = draft = _hidden_beside(target, "part")
        with _drafting(draft, target) as stream:
            yield stream


def atomic_write_all(writers: Mapping[Path, Callable[[BinaryIO], None] | None]) -> None:
    """Replace several files together, and remove those whose writer is None."""
    for path in writers:
        require_writable(path)
    with together() as batch:
        for path, write in writers.items():
            if write is None:
                batch.drafts[path] = None
                continue
            with atomic_write(path) as stream:
                write(stream)


def is_being_replaced(folder: Path) -> bool:
    """Whether files of this folder have been moved aside for their successors."""
    return any(folder.glob(f".*.{'[0-9a-f]' * 32}.old"))


@contextmanager
def _in_turn(folder: Path) -> Iterator[None]:
    """Keep two writers from interleaving their renames, where the system has locks."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                deadline = time.monotonic() + PATIENCE
                while time.monotonic() < deadline:
                    with suppress(BlockingIOError):
                        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.002)
        yield


def _mode(target: Path) -> int | None:
    try:
        return target.stat().st_mode
    except FileNotFoundError:
        return None


def _is_moving(target: Path) -> bool:
    """Whether a second look shows that another writer had only moved the file aside."""
    return not target.exists() or os.access(target, os.W_OK)


def _move_back(backup: Path, target: Path) -> None:
    if os.path.lexists(backup):
        backup.replace(target)


def _hidden_beside(target: Path, kind: str) -> Path:
    return target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.{kind}")


@contextmanager
def _drafting(draft: Path, target: Path) -> Iterator[BinaryIO]:
    with draft.open("xb") as stream:
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


def _target(path: Path) -> Path:
    """The file behind any symbolic links, which must stay links."""
    return Path(os.path.realpath(path))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. {UNCHANGED}; choose another path."
        ) from error
