import json

import pytest

import lmimor
from experiments.benchmarks import four_disk


def test_the_example_is_the_published_loop(data):
    stored = lmimor.load(data / "loops" / "fourdisk_lqg_q1.npz").closed_loop()
    assert lmimor.hinf_norm(lmimor.examples.four_disk(1).closed_loop() - stored) < 1e-9


@pytest.mark.slow
def test_quick_mode(tmp_path):
    four_disk.main(["--quick", "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "four_disk-quick.json").read_text()).values()
    assert [row["default"] <= row["bound"] < 0.33 for row in rows] == [True, True]
    assert [row["alone"] for row in rows] == [None, None]
