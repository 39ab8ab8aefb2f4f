"""The linearizations that OpenFAST and FAST 8 write to .lin files."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.io.text.decoding import excerpt, stream_text, unfenced
from lmimor.io.text.market import number_rows
from lmimor.io.variables import Reading, model_from_variables

_COUNT = re.compile(r"Number\s+of\s+(\w+)(?:\s+states)?:\s*(\d{1,12})\b", re.IGNORECASE)
_BLOCK = re.compile(r"^[^\S\n]*(\w[\w ]{0,40}):[^\S\n]*(\d{1,12})\s*x\s*(\d{1,12})[^\S\n]*$", re.M)
_HEADING = re.compile(r"^[^\S\n]*(?:Order\s+of|Linearized|Jacobian)\b.*", re.M | re.IGNORECASE)
# A number, the operating point, whether the frame rotates, and the rest.
_SIGNAL = re.compile(r"(\d{1,12}) .*? [TF] (.*)")
# Fortran drops the E of an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}\s)")
_REMEDIES = {
    "continuous": "Enable a degree of freedom",
    "inputs": "Set LinInputs to 1 or 2",
    "outputs": "Set LinOutputs to 1 or 2",
}


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    text = unfenced(stream_text(stream))
    counts = {kind.lower(): int(count) for kind, count in _COUNT.findall(text)}
    for kind, remedy in _REMEDIES.items():
        what = kind.replace("continuous", "continuous states")
        if kind not in counts:
            raise InputError(
                f"It has no line 'Number of {what}:', so it is truncated, or no linearization by "
                "OpenFAST or FAST 8. From FAST 7, save the matrices of GetMats to a .mat file."
            )
        if not counts[kind]:
            raise InputError(f"It has no {what}. {remedy} in OpenFAST, and linearize again.")
    n, m, p = (counts[kind] for kind in _REMEDIES)
    blocks = list(_BLOCK.finditer(text))
    variables: dict[str, Any] = {
        name: _matrix(text, blocks, name, shape)
        for name, shape in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items()
    }
    variables["dt"] = np.zeros(1)
    variables["input_names"] = _signals(text, "inputs", m)
    variables["output_names"] = _signals(text, "outputs", p)
    reading = model_from_variables(variables, names)
    notes = [
        f"Its {counts[kind]} {kind} states are not in A, B, C and D, and are left out."
        for kind in ("discrete", "constraint")
        if counts.get(kind)
    ]
    return Reading(reading.model, (*reading.notes, *notes))


def _matrix(text: str, blocks: list[re.Match[str]], name: str, shape: tuple[int, int]) -> Array:
    found = [block for block in blocks if block[1] == name]
    if len(found) != 1 or (int(found[0][2]), int(found[0][3])) != shape:
        raise InputError(
            f"Its header calls for one block '{name}: {shape[0]} x {shape[1]}', and it has "
            f"{', '.join(repr(block[0].strip()) for block in found[:3]) or 'none'}, so it is "
            "truncated or altered. Copy it again."
        )
    start = found[0].end()
    ends = filter(None, (_BLOCK.search(text, start), _HEADING.search(text, start)))
    body = text[start : min((end.start() for end in ends), default=len(text))]
    # Blank lines in front keep the file's line numbers in messages.
    lines = "\n" * text.count("\n", 0, start) + _BARE_EXPONENT.sub("E", body + "\n")
    matrix = number_rows(lines, 0, shape[1])
    if len(matrix) != shape[0]:
        raise InputError(
            f"{name} has {len(matrix)} of its {shape[0]} rows, so the file is truncated or "
            "altered. Copy it again."
        )
    first, last = body.split(None, 1)[0], body.rsplit(None, 1)[-1]
    if text.endswith(last) and "E" in first and not re.search(r"[-+]\d\d+$", last):
        raise InputError(f"It ends in {excerpt(last)}, so it is truncated. Copy it again.")
    return matrix


def _signals(text: str, kind: str, count: int) -> Array:
    """The descriptions in a table, of which repeated ones get their number in it."""
    heading = re.search(rf"Order\s+of\s+{kind}:", text, re.IGNORECASE)
    end = heading and _HEADING.search(text, heading.end())
    table = text[heading.end() : end.start() if end else None] if heading else ""
    lines = [" ".join(line.split()) for line in table.split("\n")]
    rows = [row for row in map(_SIGNAL.fullmatch, lines) if row]
    if [int(row[1]) for row in rows] != list(range(1, count + 1)):
        raise InputError(
            f"Its table 'Order of {kind}' does not list {kind} 1 to {count} in turn, so the file "
            "is altered. Copy it again."
        )
    has_order = any("derivative order" in line.lower() for line in lines)
    texts = [row[2].partition(" ")[2] if has_order else row[2] for row in rows]
    times = Counter(texts)
    unique = [f"{t} #{number}" if times[t] > 1 else t for number, t in enumerate(texts, 1)]
    return np.array(unique, dtype=np.dtypes.StringDType())
