"""What a study returns."""

import csv
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lmimor.formatting import aligned, html_table, inert, rounded_up
from lmimor.io.atomic import atomic_write
from lmimor.spelling import printable

Row = dict[str, Any]

_SHOWN = 40
_NOT_PRINTED = ("lower_bound", "sampled", "notes", "reason")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A row for each case. It prints as a table, and `pandas.DataFrame(study)` takes it.

    Attributes:
        rows: Dictionaries of plain values, all with the same keys. What is missing is None.
        resumed: How many of them were read from the study's file.
    """

    rows: tuple[Row, ...]
    resumed: int = 0

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write every column with all its digits. What is missing is an empty cell.

        Text that a spreadsheet would run as a formula, such as =1+1, gets an apostrophe before it.
        """
        text = io.StringIO()
        names = list(self.rows[0])
        table = [names, *([row[name] for name in names] for row in self.rows)]
        csv.writer(text).writerows(map(inert, cells) for cells in table)
        with atomic_write(Path(path)) as stream:
            stream.write(text.getvalue().encode())

    def _table(self) -> list[list[str]]:
        names = [name for name in self.rows[0] if name not in _NOT_PRINTED]
        return [["", *names]] + [
            [str(index), *(_cell(row, name) for name in names)]
            for index, row in enumerate(self.rows[:_SHOWN])
        ]

    def _remarks(self) -> list[tuple[str, str]]:
        """The reasons of the rows shown, each once, after the numbers of the rows that share it."""
        numbers: dict[str, list[str]] = {}
        for index, row in enumerate(self.rows[:_SHOWN]):
            if row["reason"] is not None:
                numbers.setdefault(row["reason"], []).append(str(index))
        remarks = [(", ".join(shared), reason) for reason, shared in numbers.items()]
        if hidden := self.rows[_SHOWN:]:
            bad = sum(row["status"] != "ok" for row in hidden)
            remarks.insert(0, ("…", f"{len(hidden)} more rows, of which {bad} are not ok."))
        return remarks

    def __repr__(self) -> str:
        remarks = "\n".join(f"{numbers}: {text}" for numbers, text in self._remarks())
        return "\n\n".join(filter(None, [aligned(self._table()), printable(remarks)]))

    def _repr_html_(self) -> str:
        return "\n".join(html_table(rows) for rows in (self._table(), self._remarks()) if rows)


def _cell(row: Row, name: str) -> str:
    value = row[name]
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if name == "bound":
        return rounded_up(value)
    return f"{'≥ ' if name == 'error' and row['sampled'] else ''}{value:.4g}"
