"""One reduction of a study, as it runs on a worker."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lmimor.api import reduce
from lmimor.errors import InfeasibleError, InputError, LmimorError, LmimorWarning
from lmimor.models.interconnection import Model, as_model
from lmimor.reduction.orders import model_for
from lmimor.reduction.result import Reduction
from lmimor.studies.fingerprint import fingerprint
from lmimor.studies.table import Row

Measure = Callable[[Model, Reduction], Mapping[str, Any]]

_COPIED = ("bound", "norm", "certified", "lower_bound", "stable", "sampled")
COLUMNS = ("status", "states", *_COPIED, "seconds", "notes", "reason")


class Outcome(NamedTuple):
    """A row and the fingerprint of its model. There is no row if the saved one still holds."""

    model: str | None
    row: Row | None


@dataclass(frozen=True, eq=False)
class Case:
    """The leading columns of a row, a model or a call that builds it, and `reduce`'s keywords."""

    labels: Row
    model: Model | partial[Any]
    options: dict[str, Any]
    measure: Measure

    def run(self, saved_model: str | None) -> Outcome:
        with same_conditions():
            try:
                given = self.model
                model = prepared(given(), self.options) if isinstance(given, partial) else given
                digest = fingerprint(model)
                if digest == saved_model:
                    return Outcome(digest, None)
            except Exception as failure:
                return self.failed(f"The model was not built. {explained(failure)}")
            return Outcome(digest, self.labels | self._reduced(model))

    def failed(self, reason: str) -> Outcome:
        return Outcome(None, self.labels | {"status": "failed", "reason": reason})

    def _reduced(self, model: Model) -> Row:
        start = time.thread_time()
        try:
            result = reduce(model, **self.options)
        except Exception as failure:
            status = "infeasible" if isinstance(failure, InfeasibleError) else "failed"
            seconds = time.thread_time() - start
            return {"status": status, "seconds": seconds, "reason": explained(failure)}
        row = {"status": "ok", "seconds": time.thread_time() - start, "states": result.model.order}
        row |= {name: plain(name, getattr(result, name)) for name in _COPIED}
        row["notes"] = " ".join(result.notes) or None
        try:
            return row | self._measured(model, result)
        except Exception as failure:
            return row | {"status": "unmeasured", "reason": explained(failure)}

    def _measured(self, model: Model, result: Reduction) -> Row:
        columns = self.measure(model, result)
        if not isinstance(columns, Mapping):
            raise InputError(f"measure returned {columns!r}. Return a dictionary of columns.")
        for name in columns:
            if not isinstance(name, str) or name in COLUMNS or name in self.labels:
                raise InputError(f"measure returned a column {name!r}. Give it a name of its own.")
        return {name: plain(name, value) for name, value in columns.items()}


def prepared(model: Any, options: Mapping[str, Any]) -> Model:
    """The model as `reduce` will take it with these keywords."""
    return as_model(model_for(model, options.get("order"), options))


def explained(failure: BaseException) -> str:
    if isinstance(failure, LmimorError):
        return str(failure)
    return f"{type(failure).__name__}: {failure}"


def plain(name: str, value: Any) -> Any:
    """The value as a row holds it, which is also how it comes back from the file."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(plain(name, entry) for entry in value)
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(
        f"{name} has a value of type {type(value).__name__}, which a row cannot hold. "
        "Use real numbers, strings, None, or lists of these."
    )


# Both settings belong to the whole process: the first one in saves them, the last out restores.
_lock = Lock()
_settings = ExitStack()
_running = 0


@contextmanager
def same_conditions() -> Iterator[None]:
    """One BLAS thread, since rounding depends on their number, and no warning that a row notes."""
    global _running
    with _lock:
        if not _running:
            _settings.callback(_restore, threadpool_limits(1, user_api="blas"))
            _settings.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", LmimorWarning)
        # Every time, since some libraries keep a limit for each thread. It is entered and exited,
        # since only that lets another thread set limits afterwards.
        own = threadpool_limits(1, user_api="blas").__enter__()
        _running += 1
    try:
        yield
    finally:
        with _lock:
            own.__exit__(None, None, None)
            _running -= 1
            if not _running:
                _settings.close()


def _restore(limit: Any) -> None:
    """Put back the limits from before `limit`, in whichever thread is the last one out."""
    with limit:
        pass
