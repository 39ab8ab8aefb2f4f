"""The text of a file, however it was compressed and encoded, and the numbers in it."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from lmimor.errors import InputError
from lmimor.resources import require_memory

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MARK = b"\x1f\x8b"
_CHUNK = 2**20
# Bytes of memory for a byte of text: "0," becomes a double, and both are copied a few times.
_EXPANSION = 16
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_PLAIN_SIGNS = str.maketrans("−–\xa0\u202f\u3000", "--   ", "\u200b\ufeff") | _FULL_WIDTH
_NO_BREAK_IN_NUMBER = re.compile(r"\d[\xa0\u202f]\d")
_NO_BREAK_GROUPS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:[\xa0\u202f]\d{3})+(?!\d)")
_PYTHON_SPELLING = str.maketrans("dD,", "ee.")

NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?")


def read_text(path: Path, *, exact: bool = False) -> str:
    with path.open("rb") as stream:
        return stream_text(stream, exact=exact)


def stream_text(stream: BinaryIO, *, exact: bool = False, expansion: int = _EXPANSION) -> str:
    """The file's text with Unix line ends.

    Unless the text must be `exact`, typographic signs become plain ones, and letters of an unknown
    code page are replaced: they can stand in titles and comments, but never in a number.
    """
    content = _content(stream, expansion)
    encoding = _encoding(content)
    try:
        text = content.decode(
            encoding, "replace" if encoding == "utf-8" and not exact else "strict"
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding.upper()} text: the file has another encoding, or is "
            "truncated. Save it again as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError("It holds NUL bytes, so it is binary or damaged. Save it again as text.")
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text if exact or text.isascii() else _joined_groups(text).translate(_PLAIN_SIGNS)


def _joined_groups(text: str) -> str:
    """No-break spaces between digits group thousands, unless some can only separate numbers."""
    joined = _NO_BREAK_GROUPS.sub(lambda number: "".join(number[0].split()), text)
    return text if _NO_BREAK_IN_NUMBER.search(joined) else joined


def unfenced(text: str) -> str:
    """Text copied from a web page brings its code fence and no-break spaces along."""
    if "```" in text:
        text = re.sub(r"(?m)^[^\S\n]*```.*", "", text)
    return text.replace("\xa0", " ")


def python_spelling(numbers: str) -> str:
    """The text with decimal commas and Fortran's exponents written as `float` reads them."""
    return numbers.translate(_PYTHON_SPELLING)


def excerpt(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    zeros = [byte == 0 for byte in content[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8"


def _content(stream: BinaryIO, expansion: int) -> bytes:
    def require_room(size: int) -> None:
        require_memory(
            expansion * size,
            f"Reading {size / 1e6:,.0f} MB of text from {getattr(stream, 'name', 'a stream')}",
            "Store the model with sparse matrices, or in a .mat or .npz file.",
        )

    compressed = stream.read(len(_GZIP_MARK)) == _GZIP_MARK
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if not compressed:
        require_room(size)
        return stream.read()
    try:
        with gzip.GzipFile(fileobj=stream) as unpacked:
            # The size in a gzip trailer wraps at 4 GB, so it is counted in a first pass.
            while unpacked.read(_CHUNK):
                require_room(unpacked.tell())
            unpacked.seek(0)
            return unpacked.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(
            f"Its gzip stream is truncated or damaged ({error}). Copy or compress it again."
        ) from None
