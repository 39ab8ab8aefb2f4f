import json
from importlib.util import find_spec

import pytest

from experiments.benchmarks import solver_benchmark


@pytest.mark.slow
def test_quick_mode(tmp_path):
    solver_benchmark.main(["--quick", "--output", str(tmp_path)])
    records = json.loads((tmp_path / "solver-benchmark-quick.json").read_text())
    names = ["native", "default", "clarabel", "scs"] + ["sdpa"] * bool(find_spec("sdpap"))
    assert [record["name"] for record in records] == names
    for record in records:
        assert record["optimum"] == pytest.approx(records[0]["optimum"], rel=1e-5)
        assert 1e7 < record["bytes"] < 1e9


def test_the_faster_thread_setting_counts():
    shared = {"order": 5, "bytes": 1e8, "optimum": 1.0}
    runs = [("native", 2, True), ("native", 1, True), ("scs", 3, False), ("scs", 9, False)]
    records = [{"name": n, "seconds": t, "converged": c, **shared} for n, t, c in runs]
    assert "| n = 5 | 1 |  |  | 3 (3.0×), unfinished |" in solver_benchmark.report(records)
