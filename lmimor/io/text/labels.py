"""What the labels of rows and columns say about a model that has one matrix to a file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from lmimor.io.text.delimited import Table

# A unit or the mark of a derivative, as in "pos [m]", "pos_dot", "pos'" and "dpos/dt".
_DECORATION = re.compile(r"(?:[ _]?dot|'|/dt)?(?:\s*\[[^\[\]]*\]|\s+\([^()]*\))?$")
# The names that R, MATLAB and spreadsheets make up.
_MADE_UP = re.compile(r"(V|Var|Column ?|Unnamed: )\d+|\d+")
_AXES = ("rows", "columns")
_STATE, _INPUT, _OUTPUT = "state", "input_names", "output_names"
_KINDS = {"B": (_STATE, _INPUT), "D": (_OUTPUT, _INPUT)} | dict.fromkeys(
    ("C", "Cp", "Cv"), (_OUTPUT, _STATE)
)


def aligned(
    tables: Mapping[str, Table], files: Mapping[str, str], square: Collection[str]
) -> tuple[dict[str, Table], dict[str, tuple[str, ...]], list[str]]:
    """The tables with equal labels in one order, the names of the signals, and notes.

    `tables` and `files` go by the matrix, such as A. The first labels of a kind set the order.
    """
    result, names, notes = dict(tables), {}, []
    seen: dict[str, list[tuple[str, list[str]]]] = {_STATE: [], _INPUT: [], _OUTPUT: []}
    size = max((tables[role].matrix.shape[0] for role in square if role in tables), default=0)
    for role in sorted(tables, key=lambda role: (role not in square, role)):
        table = tables[role]
        kinds = (_STATE, _STATE) if role in square else _KINDS.get(role, ())
        if role == "B" and size > 1 and table.matrix.shape == (1, size):
            kinds = kinds[::-1]
        for axis, kind in enumerate(kinds):
            labels = table.labels[axis]
            if not labels or all(map(_MADE_UP.fullmatch, labels)):
                continue
            if len(labels) != table.matrix.shape[axis]:
                continue
            place, keys = f"{_AXES[axis]} of {files[role]}", _keys(labels)
            related = [entry for entry in seen[kind] if set(entry[1]) & set(keys)]
            same = [entry for entry in related if sorted(entry[1]) == sorted(keys)]
            if same and same[0][1] != keys and len(set(keys)) == len(keys):
                position = {key: index for index, key in enumerate(keys)}
                order = [position[key] for key in same[0][1]]
                matrix = np.take(np.asarray(result[role].matrix), order, axis)
                result[role] = replace(result[role], matrix=matrix)
                notes.append(
                    f"The {place} are labelled {_listing(labels)}, and are reordered to match the "
                    f"{same[0][0]}. Rows and columns without labels are taken to be in that order."
                )
                continue
            is_title = axis == 1 and table.may_be_title
            if related and not is_title and all(entry[1] != keys for entry in related):
                notes.append(
                    f"The {place} are labelled {_listing(labels)}, unlike the {related[0][0]}. "
                    "They are read by position."
                )
            seen[kind].append((place, keys))
            if kind != _STATE and not is_title and labels != (role,) and len(seen[kind]) == 1:
                names[kind] = labels
    return result, names, notes


def _keys(labels: tuple[str, ...]) -> list[str]:
    keys = [_DECORATION.sub("", label[:200].casefold(), count=1) for label in labels]
    if all(key.startswith("d") for key in keys):
        keys = [key[1:].lstrip("_ ") for key in keys]
    # A position x and its velocity x_dot may both be states.
    return keys if len(set(keys)) == len(keys) else [label.casefold() for label in labels]


def _listing(labels: tuple[str, ...]) -> str:
    return ", ".join(labels[:6]) + ", …" * (len(labels) > 6)
