import json

import pytest

from experiments.benchmarks import sparse_solvers


@pytest.mark.slow
def test_quick_run_solves_every_equation(tmp_path):
    sparse_solvers.main(["--quick", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "sparse-solvers-quick.json").read_text())
    assert [row["solver"] for row in rows] == list(sparse_solvers.SOLVERS)
    assert max(row["residual"] for row in rows) < 1e-10
