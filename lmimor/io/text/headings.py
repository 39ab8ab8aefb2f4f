"""Telling a table's numbers from the titles, labels and remarks around them."""

import re
from itertools import takewhile

from lmimor.errors import InputError
from lmimor.io.text.decoding import NUMBER
from lmimor.io.text.grouping import Row

# What stands where a number has gone missing. Such a cell is never a title, label or comment.
GAP = r"(?i:[-+]?(?:nan|inf|infinity)|n/?a|null|none)|#[A-Z/0]+[!?]|#N/?[AVD]|#{3,}(?=[,;\t]\S)"
_VALUE = re.compile(rf"{NUMBER.pattern}|{GAP}")
TOKEN = re.compile(r"""[^\s,;|"']+""")
_WORD = re.compile(r"^[^\W\d]|[^\W\d_eEdD]|^\d+([-/.])\d+\1\d+$")
_NUMBERED_NAME = re.compile(r"(\D+)(\d{1,9})\W?")
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.IGNORECASE)
_REMARKS = re.compile(r"(note|comment|remark|description|unit)s?", re.IGNORECASE)

Labels = tuple[str, ...]


def is_text(line: str) -> bool:
    """Whether the line has a word or a date, or no digit. A misspelt number is not text."""
    tokens = TOKEN.findall(line)
    others = [token for token in tokens if not _VALUE.fullmatch(token)]
    return any(map(_WORD.search, others)) or (others == tokens and not re.search(r"\d", line))


def without_remarks(rows: list[Row]) -> list[Row]:
    """The rows without the last columns, if their headings say that they are no part of the matrix.

    Words under any other heading might be symbols that stand for entries.
    """
    for index, (_, cells) in enumerate(takewhile(lambda row: is_text(" ".join(row[1])), rows)):
        width = len(cells) - len(list(takewhile(_REMARKS.fullmatch, reversed(cells))))
        if 0 < width < len(cells) and not any(map(_VALUE.fullmatch, cells)):
            below = rows[index + 1 :]
            if not any(_VALUE.fullmatch(cell) for _, row in below for cell in row[width:]):
                return rows[:index] + [(number, row[:width]) for number, row in rows[index:]]
    return rows


def require_plain_layout(rows: list[Row]) -> None:
    """Refuse labels which say that the numbers are not the matrix."""
    if _TOTAL.fullmatch(rows[-1][1][0]):
        raise InputError(f"Line {rows[-1][0]} is labelled {rows[-1][1][0]!r}. Remove that row.")
    for number, cells in takewhile(lambda row: not _VALUE.fullmatch(row[1][0]), rows):
        names = [name for name in map(_NUMBERED_NAME.fullmatch, cells) if name]
        order = [float(name[2]) for name in names]
        if (
            len({name[1] for name in names}) == 1
            and is_numbering(sorted(order))
            and not is_numbering(order)
        ):
            raise InputError(
                f"Line {number} names the columns out of order, and they are read by position. "
                "Sort the columns, or remove that line if their order is right."
            )


def without_labels(rows: list[Row]) -> list[Row]:
    """The rows without a first column of names, or of numbers below an empty corner."""
    for index, (_, cells) in enumerate(rows[:-1]):
        if _VALUE.fullmatch(cells[0]):
            break
        if cells[0] or len(cells) != len(rows[-1][1]):
            continue
        labels = [row[0] for _, row in rows[index + 1 :]]
        if _are_labels(cells[1:]) and _are_labels(labels):
            return [(number, row[1:] or [""]) for number, row in rows[index + 1 :]]
    label, *values = rows[-1][1]
    named = label[:1].isalpha() and not any(_VALUE.fullmatch(cells[0]) for _, cells in rows)
    if named and any(map(_VALUE.fullmatch, values)):
        return [(number, cells[1:]) for number, cells in rows if len(cells) > 1]
    return rows


def below_headings(rows: list[Row]) -> list[Row]:
    """The rows from the first one of numbers. One with a few bad cells is kept, and refused."""
    width = len(rows[-1][1])
    start = 0
    for index, (_, cells) in enumerate(rows):
        if not is_text(" ".join(cells)):
            return rows[start:]
        values = sum(bool(_VALUE.fullmatch(cell)) for cell in cells)
        like_data = (values > 0 and len(cells) == width) or values >= max(width, 2)
        if not like_data or cells[0].endswith(":"):
            start = index + 1
    return rows[start:] or rows[-1:]


def labels_around(rows: list[Row], numbers: list[Row]) -> tuple[Labels, Labels]:
    """The labels of the rows and of the columns, from the cells around the `numbers`."""
    whole, (start, first) = dict(rows), numbers[0]
    left = tuple(whole[line][0] for line, cells in numbers if len(whole[line]) > len(cells))
    width = len(first) - len(list(takewhile(lambda cell: not cell, first)))
    headers = [
        tuple(cells[-width:])
        for line, cells in rows
        if line < start and len(cells) in (width, len(whole[start])) and not cells[0].endswith(":")
    ]
    # A title stands above the header, and units stand below it.
    named = [h for h in headers if len(set(h)) == width and all(cell[:1].isalpha() for cell in h)]
    nearest = named[-1:] if width == 1 else named[:1]
    return left if all(left) else (), nearest[0] if nearest else ()


def _are_labels(cells: list[str]) -> bool:
    if all(cell.isdecimal() for cell in cells):
        return is_numbering([float(cell) for cell in cells])
    return all(cell and not _VALUE.fullmatch(cell) for cell in cells)


def is_numbering(numbers: list[float]) -> bool:
    return any(numbers == list(range(first, first + len(numbers))) for first in (0, 1))
