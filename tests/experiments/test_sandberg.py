import csv
import json

import pytest

import lmimor
from experiments.replications import sandberg_loop, sandberg_table
from lmimor.examples import feedback_loop
from tests.studies.cluster import dask_cluster
from tests.support import assert_certified


@pytest.mark.slow
def test_table_in_quick_mode(tmp_path, capsys):
    sandberg_table.main(["--quick", "--output", str(tmp_path)])
    text = (tmp_path / "sandberg-table-quick.md").read_text(encoding="utf-8")
    assert capsys.readouterr().out == text
    assert "(1.97)" in text
    records = json.loads((tmp_path / "sandberg-table-quick.json").read_text())
    assert len(records) == 4
    assert "Extended, native | Extended, Clarabel | Extended, tight objective" in text
    assert ["extended_clarabel_seconds" in record for record in records] == [True] * 2 + [False] * 2
    for record in records:
        assert record["tight_states"] <= record["extended_states"] == record["order"]
        assert record["sigma_2"] <= record["extended_error"] <= record["extended_bound"]
        assert record["tight_error"] <= record["tight_bound"] <= record["classical_bound"]
        assert record["generalized_bound"] == pytest.approx(record["classical_bound"], rel=0.03)
        assert record["extended_error"] == pytest.approx(record["classical_error"], rel=0.03)
    extended, classical = (
        sum(record[key] for record in records) for key in ("extended_bound", "classical_bound")
    )
    assert extended < 0.8 * classical

    sandberg_table.main(["--quick", "--resume", "--output", str(tmp_path)])
    assert json.loads((tmp_path / "sandberg-table-quick.json").read_text()) == records


@pytest.mark.slow
def test_table_has_the_same_rows_serially_on_processes_and_on_dask(tmp_path):
    def rows(*where):
        sandberg_table.main(["--quick", "--no-clarabel", "--output", str(tmp_path), *where])
        with (tmp_path / "sandberg-table-quick.csv").open(encoding="utf-8") as stream:
            return [row | {"seconds": None} for row in csv.DictReader(stream)]

    serial = rows()
    assert [row["status"] for row in serial] == ["ok"] * 16
    assert rows("--jobs", "2") == serial
    with dask_cluster() as cluster:
        assert rows("--scheduler", cluster.scheduler_address) == serial
        assert cluster.scheduler.n_tasks >= 16


@pytest.mark.slow
def test_loop_in_quick_mode(tmp_path):
    sandberg_loop.main(["--quick", "--output", str(tmp_path)])
    found = json.loads((tmp_path / "sandberg-loop-quick.json").read_text())
    for name, limit in {"generalized": 0.061, "extended": 0.106}.items():
        low, high = found["limits"][name]
        assert low < limit < high <= low + 0.05
        [point] = found["sweeps"][name]
        assert point["error"] <= point["bound"]
    assert found["limits"]["stable"][0] == pytest.approx(0.194, abs=1e-3)
    for figure in ("values", "errors"):
        assert (tmp_path / f"sandberg-loop-quick-{figure}.png").read_bytes()[1:4] == b"PNG"


def test_bisection_brackets_the_change():
    low, high = sandberg_loop.bisect(lambda x: x * x < 2, 5, 1e-6)
    assert low < 2**0.5 <= high <= low + 1e-6


# The reference figures below come from a separate implementation of the paper's LMIs.


@pytest.mark.parametrize(("method", "limit"), [("generalized", 0.061), ("extended", 0.106)])
def test_feasibility_limits(method, limit):
    loop = feedback_loop(0.97 * limit)
    assert_certified(loop, lmimor.reduce(loop, (4, 2), method=method, objective="trace"))
    with pytest.raises(lmimor.InfeasibleError):
        lmimor.reduce(feedback_loop(1.03 * limit), (4, 2), method=method, objective="trace")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "gain", "bound"),
    [
        ("generalized", 0.02, 16.8),
        ("generalized", 0.05, 103),
        ("extended", 0.02, 9.78),
        ("extended", 0.05, 20.8),
        ("extended", 0.09, 107),
    ],
)
def test_trace_bounds(method, gain, bound):
    loop = feedback_loop(gain)
    result = lmimor.reduce(loop, (4, 2), method=method, objective="trace")
    assert result.bound == pytest.approx(bound, rel=0.03)
    assert_certified(loop, result)
