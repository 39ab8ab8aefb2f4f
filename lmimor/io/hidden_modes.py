"""The entries of a certificate's file that list the hidden modes of its two models."""

from collections.abc import Mapping
from itertools import count, takewhile

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.io.encoding import entry
from lmimor.models.hidden_modes import Mode, Modes

_SIDES = ("hidden.original.", "hidden.reduced.")
# The kind of number and the axes of each field.
_FIELDS = {"pole": ("c", 0), "is_unseen": ("b", 0), "pinned": ("i", 1), "X": ("f", 2)}


def encode_hidden(hidden: tuple[Modes, Modes] | None) -> dict[str, Array]:
    return {
        f"{side}{index}.{name}": np.array(value)
        for side, modes in zip(_SIDES, hidden or (), strict=False)
        for index, mode in enumerate(modes)
        for name, value in mode._asdict().items()
    }


def decode_hidden(arrays: Mapping[str, Array]) -> tuple[Modes, Modes] | None:
    original, reduced = (_modes(arrays, side) for side in _SIDES)
    return (original, reduced) if original or reduced else None


def _modes(arrays: Mapping[str, Array], side: str) -> Modes:
    prefixes = takewhile(lambda key: f"{key}pole" in arrays, (f"{side}{i}." for i in count()))
    return tuple(_mode(arrays, prefix) for prefix in prefixes)


def _mode(arrays: Mapping[str, Array], prefix: str) -> Mode:
    pole, is_unseen, pinned, X = found = [entry(arrays, prefix + name) for name in _FIELDS]
    for (name, expected), array in zip(_FIELDS.items(), found, strict=True):
        if (array.dtype.kind, array.ndim) != expected:
            raise InputError(
                f"The entry {prefix}{name} has shape {array.shape} and type {array.dtype}."
            )
    return Mode(complex(pole), bool(is_unseen), pinned.astype(int), X.astype(float))
