"""`study`: many reductions, on any executor."""

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from lmimor import __version__
from lmimor.errors import InputError
from lmimor.models.interconnection import Model
from lmimor.progress import report
from lmimor.reduction.orders import Order
from lmimor.reduction.result import Reduction
from lmimor.studies import grid
from lmimor.studies.cases import COLUMNS, Case, Measure, Outcome, explained, plain, same_conditions
from lmimor.studies.fingerprint import fingerprint
from lmimor.studies.journal import Journal
from lmimor.studies.table import Row, Study

# A failure may be one of memory or of a worker, so it is tried again.
_FINAL = ("ok", "infeasible")


def study(
    models: Any,
    parameters: Mapping[str, Any] | Iterable[Mapping[str, Any]] | None = None,
    *,
    orders: int | Iterable[Order] | None = None,
    tols: float | str | Iterable[float | str] | None = None,
    methods: str | Iterable[str] | Mapping[str, Mapping[str, Any]] = "auto",
    measure: Measure | None = None,
    executor: Executor | None = None,
    file: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Study:
    """Reduce every combination of model, parameters, method and order, and tabulate the results.

    A case that fails or is infeasible gets a row with the reason. Each case runs on one BLAS
    thread, so the rows and their order do not depend on the executor, times aside.

    Args:
        models: A model, a function that builds one, or a list or dictionary of either.
        parameters: The functions' keywords: a dictionary of lists for all their combinations, or
            a list with a dictionary for each point.
        orders, tols: The values of `order`, or else of `tol`, as for `reduce`.
        methods: Their names, or a dictionary from a label to keywords of `reduce`.
        measure: A function of the model and its `Reduction` that returns further columns as a
            dictionary. The default gives "error", which is `result.error()`.
        executor: Any `concurrent.futures.Executor`, which is left open. None runs serially.
        file: Where each row is saved as it arrives. A row found there is used again if its model,
            its settings and the version of this package are the same, unless it had failed.
        **options: As for `reduce`. Each goes to the methods that have it.

    Raises:
        InputError: if an argument cannot be used, or `file` holds something else.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is {executor!r}. Give a concurrent.futures.Executor, such as "
            "ProcessPoolExecutor(), or client.get_executor() of a Dask client."
        )
    if file is not None and not isinstance(file, str | os.PathLike):
        raise InputError(f"file is {file!r}. Give a path, such as 'study.jsonl'.")
    measure = _error if measure is None else measure
    cases = grid.cases(models, parameters, orders, tols, methods, measure, options)
    journal = None if file is None else Journal(Path(file))
    keys = [] if journal is None else [_key(case) for case in cases]
    saved = [{}] * len(cases) if journal is None else [journal.entries.get(k, {}) for k in keys]
    rows: dict[int, Row] = {}
    resumed = 0
    outcomes = _outcomes(cases, [entry.get("model") for entry in saved], executor)
    # Here too: threadpoolctl lets only one thread limit OpenBLAS, and a pool's may not be that one.
    with same_conditions(), closing(outcomes):
        for index, (model, row) in outcomes:
            if row is None:
                row = {name: plain(name, value) for name, value in saved[index]["row"].items()}
                resumed += 1
            elif journal is not None and row["status"] in _FINAL:
                journal.add(keys[index], {"model": model, "row": row})
            rows[index] = row
            report(f"{len(rows)} of {len(cases)} cases")
    ordered = [rows[index] for index in range(len(cases))]
    labels = [name for case in cases for name in case.labels]
    measured = ["error"] if measure is _error else [name for row in ordered for name in row]
    measured = [name for name in measured if name not in COLUMNS]
    columns = dict.fromkeys([*labels, *COLUMNS[:-3], *measured, *COLUMNS[-3:]])
    return Study(tuple(columns | row for row in ordered), resumed)


def _error(model: Model, result: Reduction) -> Row:
    return {"error": result.error()}


def _key(case: Case) -> str:
    measure = None if case.measure is _error else case.measure
    return fingerprint([__version__, case.labels, case.options, measure])


def _outcomes(
    cases: Sequence[Case], saved_models: Sequence[str | None], executor: Executor | None
) -> Generator[tuple[int, Outcome], None, None]:
    """The number and outcome of each case as it ends. Closing this cancels those that wait."""
    futures: dict[Future[Outcome], int] = {}
    try:
        for index, (case, saved_model) in enumerate(zip(cases, saved_models, strict=True)):
            if executor is None:
                yield index, case.run(saved_model)
                continue
            try:
                futures[executor.submit(case.run, saved_model)] = index
            except BrokenExecutor as failure:
                yield index, _lost(case, failure)
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as failure:
                outcome = _lost(cases[futures[future]], failure)
            yield futures[future], outcome
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _lost(case: Case, failure: Exception) -> Outcome:
    if "pickl" in explained(failure).lower():
        raise InputError(
            f"A case cannot be sent to the workers ({failure}). Define the model's function and "
            "measure at the top level of a module, not as lambdas or inside a function."
        ) from failure
    return case.failed(f"The executor lost this case. {explained(failure)}")
