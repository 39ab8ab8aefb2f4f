import json

import pytest

from experiments.benchmarks import sparse_benchmark


def quick_rows(folder, *parts):
    sparse_benchmark.main(["--quick", "--threads", "1", "--output", str(folder), "--parts", *parts])
    return list(json.loads((folder / "sparse_benchmark-quick.json").read_text()).values())


@pytest.mark.slow
def test_the_heat_model_is_measured_beside_a_factorization(tmp_path, capsys):
    factorization, reduction = quick_rows(tmp_path, "heat")
    assert factorization["route"] == "factorization"
    assert reduction["values"][0] == pytest.approx(0.01417, rel=0.01)
    assert 1e7 < reduction["bytes"] < 1e10
    assert "| 2,116 |" in capsys.readouterr().out


@pytest.mark.slow
def test_the_values_agree_with_pymor_and_the_command_runs(tmp_path):
    _, ours, tight, command = quick_rows(tmp_path, "rail", "command")
    assert ours["values"][:4] == pytest.approx(tight["values"][:4], rel=1e-6)
    assert "2116" in command["output"]
