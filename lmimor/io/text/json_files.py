"""JSON: lists of rows are matrices, and objects are structs."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from lmimor.errors import InputError
from lmimor.io.on_demand import OnDemand
from lmimor.io.text.decoding import excerpt, stream_text, unfenced
from lmimor.io.variables import Reading, model_from_variables

# Bytes of memory for a byte of text: "0," becomes a Python float in a list, and then a double.
_EXPANSION = 32


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    text = unfenced(stream_text(stream, exact=True, expansion=_EXPANSION))
    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=_object)
        if not _holds_objects(document):
            raise InputError('It holds no named matrices. Write {"A": [[…], …], "B": …, "C": …}.')
        loaders = dict(_variables(document, ""))
    except json.JSONDecodeError as error:
        raise InputError(
            f"It is not valid JSON, or it is truncated: {error}, at {excerpt(text[error.pos :])}. "
            "Write one object, with straight double quotes, and no comments or trailing commas."
        ) from None
    except RecursionError:
        raise InputError("It is nested too deeply. Save only the model's matrices.") from None
    return model_from_variables(OnDemand(loaders), names)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"An object has the key {key!r} more than once. Keep only one.")
    return members


def _holds_objects(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _variables(value: Any, path: str) -> Iterator[tuple[str, Callable[[], Any]]]:
    # An object is listed too: an E that is no list of rows must fail, and not go missing.
    if path and value is not None:
        yield path, partial(_array, value, path)
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _variables(member, f"{path}.{key}" if path else key)
    elif _holds_objects(value):
        for number, member in enumerate(value, 1):
            yield from _variables(member, f"{path}({number})")


def _array(value: Any, path: str) -> Any:
    cells = np.array(value, dtype=object)
    kinds = set(map(type, cells.ravel()))
    if kinds == {str} and cells.ndim < 2:
        return np.array(value, dtype=np.dtypes.StringDType())
    if kinds <= {float} or kinds == {bool}:
        return cells.astype(bool if bool in kinds else float)
    if list in kinds:
        raise InputError(f"The rows of {path} differ in length. Give every row the same length.")
    stranger = next(cell for cell in cells.ravel() if not isinstance(cell, float))
    raise InputError(
        f"{path} holds {excerpt(json.dumps(stranger))}. Write a matrix as a list of rows of "
        "numbers without quotes, as in [[1, 2], [3, 4]]."
    )
