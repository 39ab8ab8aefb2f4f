import pytest

import lmimor
from tests.support import diagonal, slycot_error

LINE = "compare G.npz --order 1 --methods balanced,lqg --method bounded-real"


def test_json(shell):
    found, G = shell.json(LINE), diagonal(-1, -2, -7)
    balanced, lqg, refused = found["rows"]
    assert (found["error_norm"], balanced["norm"], lqg["norm"]) == ("hinf", "hinf", "coprime")
    for row in (balanced, lqg):
        reduced = lmimor.reduce(G, 1, method=row["method"]).model
        assert row["error"] == pytest.approx(slycot_error(G, reduced), rel=1e-6)
    assert (refused["order"], "--option gamma=1" in refused["reason"]) == (None, True)


def test_table(shell):
    code, out, err = shell(LINE)
    assert (code, err) == (0, "")
    assert all(text in out for text in ("H∞ error", "coprime factors", "bounded-real: "))
    assert "bounded-real: " not in shell(f"{LINE} --option gamma=2")[1]


def test_no_result_is_a_failure(shell):
    code, out, err = shell("compare G.npz --order 1 --methods bounded-real")
    assert (code, "gamma" in out, "No method" in err) == (2, True, True)
