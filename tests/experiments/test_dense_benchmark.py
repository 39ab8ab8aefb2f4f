import json

import pytest

from experiments.benchmarks import dense_benchmark


def test_the_balanced_routes_agree_with_slicot(tmp_path):
    dense_benchmark.main(["--quick", "--threads", "1", "--output", str(tmp_path)])
    saved = json.loads((tmp_path / "dense_benchmark-quick.json").read_text())
    errors = {row["route"]: row["static error"] for row in saved.values()}
    for route in ("as-given", "auto", "sign", "hammarling"):
        assert errors[route] == pytest.approx(errors["slicot"], rel=1e-3)
    assert errors["modal"] > errors["slicot"]
