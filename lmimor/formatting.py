"""Numbers, orders and tables as text, HTML and JSON."""

import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from html import escape
from typing import Any
from unicodedata import normalize

import numpy as np

from lmimor.arrays import Array
from lmimor.spelling import printable, visible

# Notebooks typeset whatever stands between two dollar signs, except within these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
_SHOWN = 10


def html_text(text: str) -> str:
    return escape(visible(text))


def html_table(rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """A table in which each row's first cell is its heading. All text is shown literally."""
    lines = [f"<caption>{html_text(caption)}</caption>"] if caption else []
    for heading, *cells in rows:
        data = "".join(f'<td style="text-align: left">{html_text(cell)}</td>' for cell in cells)
        lines.append(
            f'<tr><th scope="row" style="text-align: left">{html_text(heading)}</th>{data}</tr>'
        )
    return "\n".join([f'<table class="{_NO_MATH}">', *lines, "</table>"])


def value_rows(values: Array | tuple[Array, ...], names: Sequence[str | None]) -> list[list[str]]:
    """The leading singular values: a row of state numbers, and one for each block."""
    blocks = values if isinstance(values, tuple) else (values,)
    width = min(max(map(len, blocks)), _SHOWN)
    if not width:
        return [["values", "none"]]
    rows = [["state", *map(str, range(1, width + 1))]]
    for index, block in enumerate(blocks[:_SHOWN]):
        label = f"block {index}" if isinstance(values, tuple) else "values"
        cells = [f"{value:.4g}" for value in block[:_SHOWN]] + ["…"] * (len(block) > _SHOWN)
        rows.append([(names[index] if names else None) or label, *cells])
    return rows + [[f"{len(blocks) - _SHOWN} more"]] * (len(blocks) > _SHOWN)


def aligned(table: Iterable[list[str]]) -> str:
    """The rows of cells in columns, as standard output can show them."""
    rows = [[printable(visible(cell)) for cell in cells] for cells in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows)


def inert(cell: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula. Numbers stay as they are."""
    if isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[-=+@]", normalize("NFKC", cell)):
        return f"'{cell}"
    return cell


def rounded_up(bound: float) -> str:
    """Four digits of a bound that are still a bound."""
    return _rounded(bound, ROUND_CEILING)


def rounded_down(bound: float) -> str:
    """Four digits of a lower bound that are still one."""
    return _rounded(bound, ROUND_FLOOR)


def _rounded(value: float, direction: str) -> str:
    return f"{float(Context(4, direction).create_decimal(repr(float(value)))):.4g}"


def written_orders(order: int | tuple[int, ...]) -> str:
    if isinstance(order, int):
        return str(order)
    return (
        " + ".join(map(str, order)) if len(order) <= 8 else f"{sum(order)} in {len(order)} blocks"
    )


def plain_values(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: plain_values(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain_values(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value
