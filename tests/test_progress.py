import numpy as np
import pytest

import lmimor
from lmimor.progress import Best, displayed, report, stage
from lmimor.reduction.factorizations import FactoredModel
from tests.support import diagonal


class Record(list):
    update = note = list.append


def test_the_share_rises_and_the_best_falls_and_outlives_its_stage_by_one_level():
    with displayed(seen := Record()), stage("all"):
        with stage("order"):
            with stage("tuning"):
                report(share=0.5, best=Best("error", 2.0))
                report(share=0.2, best=Best("error", 3.0))
                assert seen[-1] == (("all", "order", "tuning"), 0.5, ("error", 2.0))
            with stage("proof"):
                assert seen[-1] == (("all", "order", "proof"), None, ("error", 2.0))
        assert seen[-1] == (("all",), None, None)


@pytest.mark.parametrize(("method", "kind"), [("auto", "error"), ("extended", "bound")])
def test_listeners_get_plain_lines_with_the_best_so_far(method, kind):
    with lmimor.on_progress((lines := []).append):
        result = lmimor.reduce(lmimor.examples.sandberg_system(), 3, method=method)
    assert {type(line) for line in lines} == {str}
    assert not [line for line in lines if "e+" in line or "controllability" in line]
    best = [float(line.split()[-1][:-1]) for line in lines if f"best {kind} so far" in line]
    assert min(best) == pytest.approx(result.bound, rel=0.02)


@pytest.mark.parametrize(("fill", "remedy"), [(0.0, 'gramians="adi"'), (1e-3, "hierarchical")])
def test_long_work_is_logged_before_it_starts(monkeypatch, caplog, fill, remedy):
    G = diagonal(*-np.arange(1.0, 61))
    monkeypatch.setattr("lmimor.reduction.factorizations.DENSE_SECONDS", 170 / 60**3)
    monkeypatch.setattr(FactoredModel, "factors", property(lambda _: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        lmimor.reduce(G.replace(A=G.A + fill), 2, method="balanced")
    assert "60 states may take about 3 minutes" in caplog.text
    assert remedy in caplog.text
