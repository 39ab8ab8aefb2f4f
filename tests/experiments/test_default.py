import json
from statistics import geometric_mean

import pytest

from experiments.benchmarks import default_scaling, guard_costs, realistic_loops


def rows_of(experiment, folder, *arguments):
    experiment.main([*arguments, "--output", str(folder)])
    [path] = folder.glob("*.json")
    return list(json.loads(path.read_text()).values())


@pytest.mark.slow
def test_a_loop_in_quick_mode(tmp_path):
    [row] = rows_of(realistic_loops, tmp_path, "--quick")
    assert row["error"] <= row["bound"] < row["start"] / 2


@pytest.mark.slow
def test_all_realistic_loops(data, tmp_path):
    rows = rows_of(realistic_loops, tmp_path)
    assert [row["name"] for row in rows if not 1 <= row["bound"] / row["error"] <= 1.01] == []
    ratios = [row["bound"] / row["known"] for row in rows]
    assert len(ratios) == 17 and max(ratios) <= 2.5 and geometric_mean(ratios) <= 1.1


@pytest.mark.slow
def test_scaling_in_quick_mode(tmp_path):
    rows = rows_of(default_scaling, tmp_path, "--quick")
    assert [row["certified"] and row["lower"] <= row["bound"] for row in rows] == [True] * 5


@pytest.mark.slow
def test_the_cost_of_guards_in_quick_mode(tmp_path):
    guarded, free = rows_of(guard_costs, tmp_path, "--quick")
    assert free["error"] < guarded["error"] and guarded["noise"] <= 2 < free["noise"]
