"""One matrix as rows of text, as spreadsheets, programs and people write them."""

import csv
import io
import re
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from lmimor.arrays import Matrix
from lmimor.errors import InputError
from lmimor.io.text.decoding import NUMBER, excerpt, python_spelling
from lmimor.io.text.grouping import OTHER_MARK, Doubt, Row, doubt, ungrouped, without_mark
from lmimor.io.text.headings import (
    GAP,
    TOKEN,
    Labels,
    below_headings,
    is_numbering,
    is_text,
    labels_around,
    require_plain_layout,
    without_labels,
    without_remarks,
)

_BLANKS, _ONE_COLUMN = " ", ""
_COMMENT = re.compile(
    rf"""^[\s"]*(?!{GAP})(?:[#%!]|//|```).*|\s(?!{GAP})(?:[#!]|//|%\s*[^\W\d]).*"""
)
_DECLARED_SEPARATOR = re.compile(r'\s*"?sep=(.)"?[,;\t]*$', re.MULTILINE)
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?\[(\s*[-+.\d\[][^=]*|\s*)\][\s;]*")
_ASSIGNMENT = re.compile(r"\w+\s*=\s*(?=\S+$)")
_PACKED_BY_OCTAVE = re.compile(r"^# type: (.*(?:sparse|diagonal|permutation|range).*)", re.M)

_PLAIN_BYTES = b"0123456789eE+-.,; \t\n"
_DATA_LINE = re.compile(r"^[^\n#%!/\d]*\d", re.MULTILINE)
# The style of a long file is taken from this many lines.
_HEAD = 200

Line = tuple[int, str]


class Comma(Enum):
    SEPARATOR = "separators"
    DECIMAL = "decimal commas"


@dataclass(frozen=True)
class Table:
    """One way to read a file, and what its style says about the others of its set.

    Attributes:
        comma: What a comma means, if the style says.
        decimal: The decimal mark, if the numbers or their separator show it.
        groups: Whether the other mark is shown to group thousands.
        doubt: Set if all cells with a mark are like 1,000. `matrix` takes it for a decimal mark.
        if_grouped: The matrix if that mark groups thousands.
        labels: Those of the rows and those of the columns, or none.
        may_be_title: Whether the labels of the columns might be the words of a title.
    """

    matrix: Matrix
    comma: Comma | None = None
    decimal: str | None = None
    groups: bool = False
    doubt: Doubt | None = None
    if_grouped: Matrix | None = None
    labels: tuple[Labels, Labels] = ((), ())
    may_be_title: bool = False

    def below_column_numbers(self) -> "Table":
        """The table without a first row of 0, 1, 2, …, which may be a header or may be data."""
        matrix = self.matrix
        is_table = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and len(matrix) > 1
        if is_table and is_numbering(list(matrix[0])):
            grouped = None if self.if_grouped is None else self.if_grouped[1:]
            return replace(self, matrix=matrix[1:], if_grouped=grouped)
        return self


def parse(text: str, *, square: bool = False) -> list[Table]:
    """The readings of the text: one, or two where `1,5` may be one number or two.

    A long table that must be `square` and is far from it is refused from its first lines.
    """
    *first, rest = text.split("\n", _HEAD)
    head = "\n".join(first)
    if len(first) < _HEAD:
        return _readings(text)
    try:
        tables = _readings(head)
    except InputError:
        return _readings(text)
    if square and all(table.matrix.shape[0] > _HEAD / 4 for table in tables):
        rows, columns = tables[0].matrix.shape
        rows += sum(1 for _ in _DATA_LINE.finditer(rest))
        if rows > 2 * max(columns, _HEAD):
            raise InputError(
                f"It has {rows} rows of {columns} numbers, but the matrix must be square. Export "
                "it with one row to a line, or as Matrix Market if it is a list of entries."
            )
    whole = _continued(tables[0], head, rest) if len(tables) == 1 else None
    return [whole] if whole else _readings(text)


def _continued(table: Table, head: str, rest: str) -> Table | None:
    """The table with the rest of its file, if that is plain numbers which NumPy reads quickly."""
    body = rest.encode()
    if table.doubt or table.groups or body.translate(None, _PLAIN_BYTES) or not body.strip():
        return None
    lines = _lines(head)
    separator = _separators(lines)[0]
    marks = {mark for mark in OTHER_MARK if mark != separator and mark in rest}
    if not marks <= {table.decimal} or _DECLARED_SEPARATOR.match(head):
        return None
    body = lines[-1][1].encode() + b"\n" + body
    try:
        below = np.loadtxt(
            io.BytesIO(body if separator == "," else body.replace(b",", b".")),
            delimiter=None if separator in (_BLANKS, _ONE_COLUMN) else separator,
            ndmin=2,
        )
    except ValueError:
        return None
    above = np.asarray(table.matrix)
    # The head's last line is read both ways, so labels or an indent show here.
    if not np.array_equal(below[0], above[-1]):
        return None
    return replace(table, matrix=np.vstack([above, below[1:]]))


def _readings(text: str) -> list[Table]:
    if packed := _PACKED_BY_OCTAVE.search(text):
        raise InputError(f"It holds Octave's packed {packed[1]}. Save full(X) with save -ascii.")
    if declared := _DECLARED_SEPARATOR.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    lines = _lines(text)
    if not lines:
        raise InputError("It holds no numbers. Export it again, or remove it.")
    if literal := _LITERAL.fullmatch("\n".join(line for _, line in lines)):
        return [_literal(literal[1], lines[0][0])]
    if len(lines) == 1:
        lines = [(lines[0][0], _ASSIGNMENT.sub("", lines[0][1], count=1))]
    tables: dict[tuple[int, ...], Table] = {}
    errors = []
    for separator in [declared[1]] if declared else _separators(lines):
        try:
            table = _table(lines, separator)
            tables.setdefault(table.matrix.shape, table)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return list(tables.values())


def _lines(text: str) -> list[Line]:
    """The lines that hold more than comments and separators, with their numbers."""
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        if any(mark in line for mark in "#%!/`"):
            line = _COMMENT.sub("", line)
        if TOKEN.search(line):
            lines.append((number, line.rstrip(",; \t")))
    return lines


def _literal(content: str, first_line: int) -> Table:
    """A matrix in the brackets of MATLAB or Python."""
    rows = [
        (number, cells)
        for number, line in enumerate(content.replace("[", " ").split("\n"), start=first_line)
        for row in re.split(r"[;\]]", line)
        if (cells := TOKEN.findall(row))
    ]
    return Table(_matrix(rows) if rows else np.zeros((0, 0)))


def with_common_marks(table: Table, others: list[Table]) -> Table:
    """The table with its doubt settled by the other files of its set."""
    if table.doubt is None:
        return table
    mark, line, cell = table.doubt
    shown = {other.decimal for other in others}
    if mark in shown or (mark == "." and "," not in shown):
        return table
    if any(other.groups for other in others):
        return replace(table, matrix=table.if_grouped)
    raise InputError(
        f"Line {line} has {cell!r}, in which the {'comma' if mark == ',' else 'point'} may be a "
        f"decimal mark or may group thousands. Write {cell}0 there for a decimal mark, or export "
        "the numbers without grouping."
    )


def _separators(lines: list[Line]) -> list[str]:
    """The separators that the rows of numbers may have."""
    first = next((index for index, (_, line) in enumerate(lines) if not is_text(line)), -1)
    sample = "\n".join(line for _, line in lines[first:][:100])
    for separator in ";|":
        if separator in sample:
            return [separator]
    spaced = re.search(r'[\d"][ \t]+[-+"\d]', sample)
    if "," in sample and (not spaced or re.search(r",\D|\D,", sample)):
        return [",", _ONE_COLUMN]
    if "\t" in sample and not re.search(r"\t\t|[\d.] +[-+.\d]", sample):
        return ["\t"]
    return [_BLANKS] if re.search(r"\S[^\S\n]+\S", sample) else [_ONE_COLUMN]


def _table(lines: list[Line], separator: str) -> Table:
    rows = [(number, _cells(line, separator)) for number, line in lines]
    rows, grouping = ungrouped(without_remarks(rows))
    require_plain_layout(rows)
    numbers = below_headings(without_labels(rows))
    labels = labels_around(rows, numbers)
    # Blanks separate the words of a title too, and above one column any text would fit.
    may_be_title = not labels[0] and (
        separator == _BLANKS or (len(labels[1]) == 1 and " " in labels[1][0])
    )
    table = _numbers(numbers, separator, grouping)
    return replace(table, labels=labels, may_be_title=may_be_title)


def _numbers(rows: list[Row], separator: str, grouping: str | None) -> Table:
    # A table may start in any column of a spreadsheet.
    while all(len(cells) > 1 and not cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    matrix = _matrix(rows)
    point, comma = (
        next((row for row in rows if mark in "".join(row[1])), None) for mark in (".", ",")
    )
    if point and comma:
        cell = next(cell for cell in comma[1] if "," in cell)
        raise InputError(
            f"Line {comma[0]} has a comma in {excerpt(cell)} and line {point[0]} has a point, so "
            "one of them may group thousands. Use one decimal mark, and no grouping."
        )
    mark = "," if comma else "." if point else None
    style = Comma.SEPARATOR if separator == "," else None
    if comma or (separator == ";" and not point):
        style = Comma.DECIMAL
    if grouping is not None:
        return Table(matrix, style, OTHER_MARK[grouping], groups=True)
    # Programs separate by semicolons because the comma is their decimal mark.
    if mark is None or (mark, separator) == (",", ";") or not (unsure := doubt(rows, mark)):
        return Table(matrix, style, mark)
    return Table(matrix, style, doubt=unsure, if_grouped=_matrix(without_mark(rows, mark)))


def _cells(line: str, separator: str) -> list[str]:
    if separator == _ONE_COLUMN:
        cells = [line]
    elif separator == _BLANKS:
        cells = line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except (csv.Error, ValueError):
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t\"'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _matrix(rows: list[Row]) -> Matrix:
    first, width = rows[0][0], len(rows[0][1])
    matrix = []
    for number, cells in rows:
        if not all(map(NUMBER.fullmatch, cells)):
            raise _bad_cell(number, cells, is_first=number == first)
        if len(cells) != width:
            raise InputError(
                f"Line {number} has {len(cells)} entries and line {first} has {width}, so a value "
                "is missing or the file is truncated. Give every row the same length."
            )
        matrix.append(np.array(list(map(float, python_spelling(" ".join(cells)).split()))))
    return np.array(matrix)


def _bad_cell(line: int, cells: list[str], *, is_first: bool) -> InputError:
    column, cell = next((i, cell) for i, cell in enumerate(cells, 1) if not NUMBER.fullmatch(cell))
    return InputError(
        f"Line {line}, column {column} is {excerpt(cell) if cell else 'empty'}. Write a finite "
        "number such as -1234.5 there, without units"
        + (", or start the line with # if it is a title." if is_first else ".")
    )
