import json

import pytest
from numpy.testing import assert_allclose

from experiments.benchmarks import scalapack_benchmark
from experiments.ranks import missing


@pytest.mark.slow
@pytest.mark.skipif(bool(missing()), reason=str(missing()))
def test_quick_run(tmp_path):
    scalapack_benchmark.main(["--quick", "--output", str(tmp_path)])
    serial, spread = json.loads((tmp_path / "scalapack-quick.json").read_text())
    assert spread["ranks"] == 2
    assert spread["steps"] > 0
    assert_allclose(spread["values"], serial["values"], rtol=1e-6)
