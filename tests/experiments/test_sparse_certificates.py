import json

import pytest

from experiments.benchmarks import sparse_certificates


@pytest.mark.slow
def test_the_default_is_certified_and_verified_from_its_file(tmp_path, capsys):
    sparse_certificates.main(["--quick", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "sparse_certificates-quick.json").read_text()).values()
    assert row["certified"] and row["error"] <= row["bound"] <= 1.1 * row["error"]
    assert "| 2,116 |" in capsys.readouterr().out
