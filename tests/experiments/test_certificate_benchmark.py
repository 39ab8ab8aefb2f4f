import json

from experiments.benchmarks import certificate_benchmark
from lmimor.certificates import error_system as enclosure


def test_the_bound_is_tight_and_the_memory_within_its_estimate(tmp_path):
    certificate_benchmark.main(["--quick", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "certificate_benchmark-quick.json").read_text()).values()
    assert row["error"] < row["bound"] < 1.002 * row["error"]
    assert 0 < row["megabytes"] < enclosure._BYTES_PER_ENTRY * (row["states"] + 4) ** 2 / 1e6
