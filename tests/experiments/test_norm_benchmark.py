import json

import pytest

from experiments.benchmarks import norm_benchmark, version_benchmark


def test_the_norm_is_slicots_and_the_error_is_within_its_bound(tmp_path):
    norm_benchmark.main(["--quick", "--output", str(tmp_path)])
    norm, error = json.loads((tmp_path / "norm_benchmark-quick.json").read_text()).values()
    assert norm["value"] == pytest.approx(norm["reference"], rel=1e-8)
    assert error["value"] <= error["reference"]


@pytest.mark.slow
def test_a_copy_gives_the_same_bound_as_itself(tmp_path):
    version_benchmark.main([str(version_benchmark.HERE), "--quick", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "version_benchmark-quick.json").read_text()).values()
    assert row["bound"] == pytest.approx(row["other bound"])
