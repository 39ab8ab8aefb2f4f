"""Numbers with grouped thousands, and the cell 1,000, which may be one or a thousand."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from lmimor.io.text.decoding import NUMBER

# A line's number, and its cells.
Row = tuple[int, list[str]]

OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}({mark_pattern})\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )
    for mark, mark_pattern, decimal in ((",", ",", "."), (".", r"\.", ","), (" ", "[ '’]", ".,"))
}


class Doubt(NamedTuple):
    """The first cell of a table in which every `mark` may be a decimal mark or may group."""

    mark: str
    line: int
    cell: str


def ungrouped(rows: list[Row]) -> tuple[list[Row], str | None]:
    """The rows without the grouping that some cell proves, and the point or comma that grouped.

    A cell such as 1,234.5 or 1,234,567 is proof, unless another has that mark for its decimals.
    """
    odd = [cell for _, cell in _cells(rows) if not NUMBER.fullmatch(cell)]
    proven = [mark for mark, pattern in _GROUPED.items() if any(map(pattern.fullmatch, odd))]
    if " " in proven:
        rows = without_mark(rows, " ")
    for mark in OTHER_MARK:
        if mark in proven and OTHER_MARK[mark] not in proven and not _marks_decimals(rows, mark):
            return without_mark(rows, mark), mark
    return rows, None


def without_mark(rows: list[Row], mark: str) -> list[Row]:
    def plain(cell: str) -> str:
        grouped = _GROUPED[mark].fullmatch(cell)
        return cell.replace(grouped[1], "") if grouped else cell

    return [(number, list(map(plain, cells))) for number, cells in rows]


def doubt(rows: list[Row], mark: str) -> Doubt | None:
    """For rows of plain numbers: None if no cell has the mark, or one shows that it is decimal."""
    if _marks_decimals(rows, mark):
        return None
    return next((Doubt(mark, line, cell) for line, cell in _cells(rows) if mark in cell), None)


def _marks_decimals(rows: list[Row], mark: str) -> bool:
    return any(
        mark in cell and NUMBER.fullmatch(cell) and not _GROUPED[mark].fullmatch(cell)
        for _, cell in _cells(rows)
    )


def _cells(rows: list[Row]) -> Iterator[tuple[int, str]]:
    return ((number, cell) for number, cells in rows for cell in cells)
