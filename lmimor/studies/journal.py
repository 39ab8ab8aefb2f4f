"""Finished rows on disk, so that an interrupted run can go on."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from lmimor.errors import InputError
from lmimor.io.atomic import atomic_write, require_writable

_FORMAT, _VERSION = "lmimor-study", 1


class Journal:
    """A file of JSON lines that only grows: a header, then a key, a value and a checksum on each.

    A line that was cut short or damaged is passed over, and the last line of a key counts.
    """

    def __init__(self, path: Path) -> None:
        require_writable(path)
        self._path = path
        self.entries: dict[str, Any] = {}
        if not path.exists() or not path.stat().st_size:
            with atomic_write(path) as stream:
                stream.write(json.dumps({"format": _FORMAT, "version": _VERSION}).encode())
        with self._opened("rb", "read") as stream:
            self._require_header(stream.readline(1000))
            for line in stream:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    if entry["crc32"] == _checksum(entry["key"], entry["value"]):
                        self.entries[entry["key"]] = entry["value"]

    def add(self, key: str, value: Any) -> None:
        """Save a value. `entries` gets it as it would be read back."""
        value = json.loads(json.dumps(value))
        line = json.dumps({"key": key, "value": value, "crc32": _checksum(key, value)})
        with self._opened("ab", "add a row to") as stream:
            # The line break comes first, so that a torn line cannot spoil the next one.
            stream.write(f"\n{line}".encode())
            stream.flush()
            os.fsync(stream.fileno())
        self.entries[key] = value

    @contextmanager
    def _opened(self, mode: str, action: str) -> Iterator[IO[bytes]]:
        try:
            with self._path.open(mode) as stream:
                yield stream
        except OSError as error:
            raise InputError(
                f"Cannot {action} {self._path}: {error.strerror or error}. The rows in it are "
                "kept. Mend that, or copy the file elsewhere, and run the study again to go on."
            ) from error

    def _require_header(self, line: bytes) -> None:
        header = None
        with suppress(ValueError):
            header = json.loads(line)
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise InputError(
                f"{self._path} exists and does not hold a study. It was left as it is; "
                "choose another name."
            )
        if header.get("version") != _VERSION:
            raise InputError(
                f"{self._path} is a study file of version {header.get('version')!r}, and this "
                f"lmimor reads version {_VERSION}. Upgrade lmimor, or choose another name."
            )


def _checksum(key: str, value: Any) -> int:
    return zlib.crc32(json.dumps([key, value]).encode())
