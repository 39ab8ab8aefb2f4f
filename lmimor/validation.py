"""Checks that turn what a user passes into matrices, sample times and names."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Matrix, is_sparse
from lmimor.errors import InputError
from lmimor.hints import meant, nearest

# From an argument's name and value to the value in its usual form, or an InputError.
Check: TypeAlias = Callable[[str, Any], Any]


def counted(number: int, noun: str) -> str:
    """As in "1 state" and "2 states"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def real_matrix(name: str, value: Any) -> Matrix:
    """A private copy in double precision, sparse if `value` is, with at most two dimensions."""
    if value is None:
        raise InputError(f"{name} is missing. Pass a matrix of real numbers.")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them with numbers.")
    matrix: Matrix
    sparse = is_sparse(value)
    if sparse and value.ndim == 2:
        matrix = sp.csr_array(value.astype(np.result_type(value.dtype, float)), copy=True)
        matrix.sum_duplicates()
        matrix.data = _real_entries(name, matrix.data)
        return matrix
    try:
        matrix = np.array(value.toarray() if sparse else value, order="C")
        if matrix.dtype == object:
            matrix = matrix.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} is not a matrix of numbers. Pass an array, or rows of equal length."
        ) from None
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {matrix.dtype} entries. Pass real numbers.")
    if matrix.ndim > 2:
        raise InputError(f"{name} has shape {matrix.shape}. Pass a matrix with two dimensions.")
    return _real_entries(name, matrix)


def _real_entries(name: str, entries: Matrix) -> Matrix:
    with np.errstate(over="ignore"):
        entries = entries.astype(complex if np.iscomplexobj(entries) else float, copy=False)
    bad = ~np.isfinite(entries)
    if bad.any():
        raise InputError(
            f"{name} has {bad.sum()} entries that are NaN or infinite (the first is "
            f"{entries[bad].flat[0]}). Replace them with finite numbers."
        )
    if np.iscomplexobj(entries) and entries.imag.any():
        raise InputError(
            f"{name} is complex (it holds {entries[entries.imag != 0].flat[0]:.4g}), and only "
            "real models are supported. Pass a real realization, such as [[Re, -Im], [Im, Re]]."
        )
    return np.array(entries.real, dtype=float, order="C", copy=None)


def shaped(name: str, matrix: Matrix, rows: int | None, columns: int | None, why: str) -> Matrix:
    """Check the dimensions that are known; a scalar or vector takes the shape that fits them."""
    given = matrix.shape
    if matrix.ndim < 2:
        size = matrix.size
        if rows is not None and columns is not None:
            fits = size == rows * columns and (size == 0 or 1 in (rows, columns))
            matrix = matrix.reshape((rows, columns) if fits else (1, size))
        elif rows is not None:
            matrix = matrix.reshape((1, size) if rows == 1 else (size, 1))
        else:
            matrix = matrix.reshape((size, 1) if columns == 1 else (1, size))
    if rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        needs = [
            f"{n} {what}" for n, what in ((rows, "rows"), (columns, "columns")) if n is not None
        ]
        transposed_fits = rows in (None, matrix.shape[1]) and columns in (None, matrix.shape[0])
        hint = " Its transpose would fit." if transposed_fits else ""
        raise InputError(f"{name} has shape {given} but needs {' and '.join(needs)}: {why}.{hint}")
    return matrix


def sample_time(dt: Any) -> float:
    """0 for continuous time, True for discrete time of unknown period, or the period."""
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    if not isinstance(dt, Real) or not 0 <= float(dt) < np.inf:
        raise InputError(
            f"dt is {dt!r}. Use 0 for continuous time, and a positive period or True for discrete."
        )
    return float(dt) or 0


def signal_names(argument: str, names: Iterable[str] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if len(given) != count or not all(isinstance(name, str) for name in given):
        raise InputError(f"{argument} is {names!r}. Give {count} strings, one for each signal.")
    repeated = [name for name, times in Counter(given).items() if times > 1]
    if repeated:
        raise InputError(f"{argument} repeats {repeated[0]!r}. Give each signal its own name.")
    return tuple(map(str, given))


def positive_number(argument: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{argument} is {value!r}. Give a positive, finite number.")
    return float(value)


def percentage(argument: str, text: str) -> float:
    """The number in "1%"."""
    number, sign, rest = text.strip().partition("%")
    with suppress(ValueError):
        if sign and not rest and 0 < float(number) < np.inf:
            return float(number)
    raise InputError(
        f"{argument} is {text!r}. Give a positive, finite number, or a share of the model's norm, "
        'such as "1%".'
    )


def choice(argument: str, value: Any, options: Iterable[str]) -> str:
    """One of `options`, in any letter case, with underscores or hyphens."""
    name = value.lower().replace("_", "-") if isinstance(value, str) else None
    if name is None or name not in options:
        hint = (meant if argument == "method" else nearest)(value, options)
        raise InputError(f"{argument} is {value!r}.{hint} Choose one of: {', '.join(options)}.")
    return name


def one_of(*options: str) -> Check:
    return partial(choice, options=options)


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def whole_number(argument: str, value: Any, least: int = 0) -> int:
    if not is_count(value) or value < least:
        limit = f" of at least {least}" if least else ""
        raise InputError(f"{argument} is {value!r}. Give a whole number{limit}.")
    return int(value)


def truth_value(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} is {value!r}. Give True or False.")
    return bool(value)
