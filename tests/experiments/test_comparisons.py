import json

import numpy as np
import pytest

import lmimor
from experiments.benchmarks import compare_bounds, large_networks, network_scaling


def saved_rows(path):
    return list(json.loads(path.read_text()).values())


@pytest.mark.slow
def test_comparison_in_quick_mode_and_redrawn(tmp_path, capsys, monkeypatch):
    arguments = ["--quick", "--output", str(tmp_path)]
    compare_bounds.main(arguments)
    text = capsys.readouterr().out
    rows = saved_rows(tmp_path / "compare-bounds-quick.json")
    assert len(rows) == 6
    for row in rows:
        assert row["lower"] <= row["slycot_error"] <= row["tight"]
        assert row["tight"] <= min(row.get("trace", np.inf), row.get("classical", np.inf))
        assert row["lower"] <= row.get("default", row["tight"]) <= row["tight"]
        assert f"| {row['tight']:.4g} |" in text

    plot = tmp_path / "compare-bounds-quick.png"
    plot.unlink()
    monkeypatch.delattr(lmimor, "reduce")
    compare_bounds.main([*arguments, "--resume"])
    assert capsys.readouterr().out == text
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_comparison_names_a_missing_benchmark(tmp_path, monkeypatch):
    monkeypatch.setenv("LMIMOR_DATA", str(tmp_path))
    with pytest.raises(lmimor.InputError, match=r"build\.mat is not under LMIMOR_DATA"):
        compare_bounds.main(["--output", str(tmp_path)])


@pytest.mark.slow
def test_scaling_in_quick_mode(tmp_path, capsys):
    network_scaling.main(["--quick", "--output", str(tmp_path)])
    assert "generated" in capsys.readouterr().out
    [row] = saved_rows(tmp_path / "network-scaling-quick.json")
    assert row["certified"]
    assert row["error"] <= row["bound"] < row["summed"]
    assert 10 < row["before"] <= row["peak"] < 2000


def test_no_row_starts_after_the_time_is_up(tmp_path, capsys):
    network_scaling.main(["--seconds", "0", "--output", str(tmp_path)])
    assert "0 of 4 rows" in capsys.readouterr().err


def test_chain_from_a_file(tmp_path):
    generated, path = network_scaling.chain(3), tmp_path / "chain.npz"
    assert [lmimor.hinf_norm(G) for G in generated.subsystems] == pytest.approx([1, 1, 1])
    np.savez(path, **{M: [getattr(G, M) for G in generated.subsystems] for M in "ABC"})
    assert np.array_equal(network_scaling.chain(3, path).closed_loop().A, generated.closed_loop().A)
    with pytest.raises(lmimor.InputError, match="stack of 4"):
        network_scaling.chain(4, path)


@pytest.mark.slow
def test_large_networks(tmp_path):
    large_networks.main(["--quick", "--output", str(tmp_path)])
    (row,) = json.loads((tmp_path / "large-networks-quick.json").read_text()).values()
    assert row["error"] <= row["bound"] <= min(1.01 * row["error"], row["alone"])
    assert row["margin"] <= 1.25 and row["noise"] <= 2 and not row["warnings"]
