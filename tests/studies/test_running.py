import math
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lmimor
from lmimor.examples import feedback_loop, sandberg_system
from lmimor.resources import blas_threads
from lmimor.studies import study
from tests.studies.cluster import dask_cluster


def lag(pole):
    return lmimor.System(-pole, 1, 1)


def random_system(n, seed):
    return sandberg_system(n, seed)


def error_and_threads(model, result):
    with blas_threads(10_000):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {"error": result.error(), "threads": max(pool["num_threads"] for pool in pools)}


def mixed_rows(executor, methods=("balanced",)):
    """Without the times. The first case is the slowest, and n = -1 has no model."""
    parameters = {"n": [30, -1, 4], "seed": [0, 1]}
    options = {"methods": methods, "measure": error_and_threads, "executor": executor}
    return [
        row | {"seconds": None} for row in study(random_system, parameters, orders=1, **options)
    ]


def test_rows_against_a_closed_form():
    # 1/(s + a) has the norm 1/a and the Hankel singular value 1/(2a).
    table = study(lag, {"pole": np.array([1.0, 4.0])}, orders=[0, 1], methods="balanced")
    assert [(row["pole"], row["order"]) for row in table] == [(1, 0), (1, 1), (4, 0), (4, 1)]
    for row in table:
        error = 0 if row["order"] else 1 / row["pole"]
        assert (row["status"], row["states"], row["norm"]) == ("ok", row["order"], "hinf")
        assert row["error"] <= row["bound"] == pytest.approx(error)
        assert row["error"] == pytest.approx(error)
        assert {type(value) for value in row.values()} <= {int, float, str, bool, type(None)}


def test_named_models_tolerances_and_variants():
    models = {"slow": lag(1), "fast": (-100, 1, 1)}
    methods = {"balanced": {}, "matched": {"method": "singular-perturbation"}}
    table = study(models, tols=0.1, methods=methods)
    assert [(row["model"], row["method"], row["states"]) for row in table] == [
        ("slow", "balanced", 1),
        ("slow", "matched", 1),
        ("fast", "balanced", 0),
        ("fast", "matched", 0),
    ]


def test_failed_and_infeasible_cases_are_rows():
    gains = [{"gain": 0.15}, {"gain": "high"}]
    methods = ["generalized", "balanced"]
    table = study(feedback_loop, gains, orders=[(4, 2)], methods=methods, objective="trace")
    assert [row["status"] for row in table] == ["infeasible", "failed", "failed", "failed"]
    assert "would mix the states" in table[1]["reason"]
    assert "2, 3: The model was not built" in repr(table)
    assert all(row["bound"] is row["error"] is None for row in table)


@pytest.mark.parametrize(
    ("measure", "reason"),
    [
        (lambda model, result: 1 / 0, "ZeroDivisionError"),
        (lambda model, result: 1, "Return a dictionary"),
        (lambda model, result: {"bound": 0}, "name of its own"),
        (lambda model, result: {"pole": 1j}, "type complex"),
    ],
)
def test_a_failed_measurement_keeps_the_bound(measure, reason):
    [row] = study(lag(1), orders=0, methods="balanced", measure=measure)
    assert (row["status"], row["bound"]) == ("unmeasured", pytest.approx(1))
    assert reason in row["reason"]


@pytest.mark.slow
def test_a_fallback_is_a_note_whatever_the_warning_filter():
    with pytest.warns(lmimor.LmimorWarning):
        result = lmimor.reduce(feedback_loop(0.15), (4, 2), objective="tight")
    [row] = study(
        feedback_loop(0.15), orders=[(4, 2)], objective="tight", measure=lambda model, result: {}
    )
    assert (row["status"], row["notes"]) == ("ok", " ".join(result.notes))
    assert "subsystem" in row["notes"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"orders": None}, "Give orders or tols"),
        ({"tols": 0.1}, "not both"),
        ({"orders": []}, "orders is empty"),
        ({"order": 1}, r"orders=\[...\]"),
        ({"methods": "balance"}, "balanced"),
        ({"methods": {"balanced": 1}}, "dictionary of options"),
        ({"methods": {"balanced": {"solver": "scs"}}}, "no option 'solver'"),
        ({"solvr": "scs"}, "no option 'solvr'"),
        ({"models": []}, "models is empty"),
        ({"models": lag(1)}, "Pass a function"),
        ({"parameters": {"pol": [1]}}, "cannot be called"),
        ({"parameters": [1, 2]}, "by name"),
        ({"parameters": {"order": [1]}}, "name of a column"),
        ({"parameters": {"pole": [object()]}}, "cannot hold"),
        ({"measure": "error"}, "Give a function"),
        ({"executor": 4}, "ProcessPoolExecutor"),
        ({"file": 4}, "Give a path"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(lmimor.InputError, match=message):
        study(**{"models": lag, "parameters": {"pole": [1]}, "orders": 0} | arguments)


def test_printing_csv_and_pandas(tmp_path):
    table = study([lag(3), lag(0.5)], orders=[0, 5], methods="balanced")
    assert "0.3334" in repr(table)  # a bound is rounded up
    assert "0.3334" in table._repr_html_()
    frame = pd.DataFrame(table)
    assert list(frame) == list(table[0])
    table.to_csv(tmp_path / "rows.csv")
    read = pd.read_csv(tmp_path / "rows.csv")
    pd.testing.assert_frame_equal(read[["model", "bound"]], frame[["model", "bound"]])
    assert repr(table[0]["bound"]) in (tmp_path / "rows.csv").read_text(encoding="utf-8")
    assert math.isnan(read["reason"][0])
    long = study(lag(1), orders=[-1] * 45, methods="balanced")
    assert "5 more rows, of which 5 are not ok" in repr(long)


def test_threads_give_the_same_rows_and_restore_blas():
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = threadpool_info()
        rows = mixed_rows(pool)
        assert [library for library in before if library not in threadpool_info()] == []
    assert rows == mixed_rows(None)
    assert [row["threads"] for row in rows] == [1, 1, None, None, 1, 1]


@pytest.mark.slow
def test_a_process_pool(monkeypatch, tmp_path):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    methods = ["balanced", "extended"]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert mixed_rows(pool, methods) == mixed_rows(None, methods)
        with pytest.raises(lmimor.InputError, match="top level of a module"):
            study(lambda: lag(1), orders=0, executor=pool)
        options = {"orders": 0, "methods": "balanced", "file": tmp_path / "rows.jsonl"}
        first = study(lag, {"pole": [1, 2]}, **options)
        again = study(lag, {"pole": [1, 2]}, executor=pool, **options)
        assert (again.rows, again.resumed) == (first.rows, 2)
        for _ in range(2):  # the second time the pool is already broken
            [row] = study(end_the_worker, orders=0, executor=pool)
            assert row["status"] == "failed" and "BrokenProcessPool" in row["reason"]


def end_the_worker():
    os._exit(1)


@pytest.mark.slow
def test_a_dask_cluster():
    methods = ["balanced", "extended"]
    with dask_cluster() as cluster, cluster.get_client() as client:
        executor = client.get_executor(pure=False)
        assert mixed_rows(executor, methods) == mixed_rows(None, methods)
        where = {"measure": lambda model, result: {"process": os.getpid()}, "executor": executor}
        [row] = study(lag(1), orders=0, methods="balanced", **where)
        assert row["process"] in client.run(os.getpid).values()


def limits_after_studies():
    def threads_within(limit):
        with threadpool_limits(limit, user_api="blas"):
            return max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")

    found = []
    with ThreadPoolExecutor(2) as pool, ThreadPoolExecutor(1) as other:
        for executor in (None, pool):
            study(lag, {"pole": [1, 2, 3]}, orders=0, methods="balanced", executor=executor)
            found += [other.submit(threads_within, n).result() for n in (1, 2)]
    return found


@pytest.mark.slow
def test_other_threads_can_set_limits_after_a_study():
    # In a process of its own, since this one's main thread holds a limit.
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        assert process.submit(limits_after_studies).result() == [1, 2, 1, 2]


def test_a_file_that_cannot_grow_is_explained_and_resumed(tmp_path, monkeypatch):
    options = {"orders": 0, "methods": "balanced", "file": tmp_path / "rows.jsonl"}
    study(lag, {"pole": [1]}, **options)

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(lmimor.InputError, match=r"rows\.jsonl: No space left.*are kept"):
            study(lag, {"pole": [1, 2, 3]}, **options)
    assert study(lag, {"pole": [1, 3]}, **options).resumed == 1
