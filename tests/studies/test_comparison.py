import json
import pickle
import tracemalloc

import numpy as np
import pytest

import lmimor
from lmimor.api import METHODS
from lmimor.examples import feedback_loop, heat_2d, sandberg_system
from tests.support import diagonal, slycot_error


@pytest.fixture(scope="module")
def comparison():
    return lmimor.compare(sandberg_system(), 3)


def gain_of_difference(first, second, points):
    def transfer(G):
        pencils = points[:, None, None] * np.eye(G.order) - G.A
        return G.C @ np.linalg.solve(pencils, G.B[None]) + G.D

    return np.abs(transfer(first) - transfer(second)).max()


def test_every_method_has_a_result_or_a_reason(comparison):
    assert [row.method for row in comparison] == [name for name in METHODS if name != "auto"]
    assert all((row.result is None) != (row.reason is None) for row in comparison)
    assert "gamma" in comparison["bounded-real"].reason


def test_errors_are_all_in_the_hinf_norm(comparison):
    rows = [row for row in comparison if row.result is not None and row.result.stable]
    assert comparison.norm == "hinf"
    assert {"hinf", "relative", "coprime"} <= {row.result.norm for row in rows}
    # A fine grid, since SLICOT misses these flat peaks by up to 1%.
    points = np.exp(1j * np.append(0, np.geomspace(1e-5, np.pi, 8000)))
    for row in rows:
        expected = gain_of_difference(sandberg_system(), row.result.model, points)
        assert row.error == pytest.approx(expected, rel=1e-5), row.method


@pytest.mark.parametrize("options", [{"alpha": 0.5}, {"input_weight": diagonal(-0.1)}])
def test_an_option_that_changes_the_bound_leaves_the_errors_norm(options):
    G = diagonal(-1, -2, -7)
    [row] = lmimor.compare(G, 1, methods="balanced", **options)
    assert row.result.norm != "hinf"
    assert row.error == pytest.approx(slycot_error(G, row.result.model), rel=1e-6)


def test_an_unstable_model_is_measured_on_the_axis():
    G = diagonal(1, -1, -2, -5)
    found = lmimor.compare(G, 2, methods=["balanced", "lqg", "modal", "stochastic"])
    points = 1j * np.append(0, np.logspace(-3, 4, 4000))
    assert (found.norm, found["stochastic"].result) == ("linf", None)
    assert "L∞ error" in repr(found)
    for row in found.rows[:3]:
        expected = gain_of_difference(G, row.result.model, points)
        assert row.error == pytest.approx(expected, rel=1e-4)


def test_an_unstable_result_has_no_finite_error():
    found = lmimor.compare(sandberg_system(6), 2, methods="lqg")
    assert np.abs(lmimor.poles(found["lqg"].result.model)).max() > 1
    assert (found["lqg"].error, found.to_dict()["rows"][0]["error"]) == (np.inf, None)


def test_a_kept_integrator_cancels():
    [row] = lmimor.compare(diagonal(0, -1, -2), 2, methods="balanced")
    assert row.error == pytest.approx(0.0379996878)


def test_structure():
    found = lmimor.compare(feedback_loop(), 8, methods=["subsystem", "balanced", "hankel"])
    assert sum(found["subsystem"].result.order) == 8
    assert "balanced, hankel: The method would mix" in repr(found)


def test_options_go_to_the_methods_that_have_them():
    names = ["balanced", "generalized", "modal"]
    found = lmimor.compare(
        diagonal(-1, -2, -7), tol=0.1, methods=names, objective="trace", margin=1.5
    )
    assert found["balanced"].result.bound <= 0.1
    assert found["generalized"].result.objective == "trace"
    assert lmimor.poles(found["modal"].result.model) == pytest.approx([-1])


def test_large_lmis_run_only_by_name(monkeypatch):
    monkeypatch.setattr("lmimor.limits.LMI_WORK", 1.0)
    G = diagonal(-1, -2, -7)
    assert 'method="extended"' in lmimor.compare(G, 1)["extended"].reason
    assert lmimor.compare(G, 1, methods="extended")["extended"].result.certified


@pytest.mark.slow
def test_a_large_sparse_model_stays_sparse():
    G = heat_2d(60)
    tracemalloc.start()
    try:
        found = lmimor.compare(G, 4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * G.order**2
    assert "methods=" in found["stochastic"].reason
    assert all(row.sampled for row in found if row.result is not None and row.result.stable)


def test_a_sampled_error_is_marked():
    found = lmimor.compare(heat_2d(8), 3, methods="balanced", gramians="adi")
    assert found["balanced"].sampled
    assert all(text in repr(found) for text in ("≥ ", "estimate"))


def test_displays(comparison):
    fields = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))
    assert [row["error"] for row in fields["rows"]] == [row.error for row in comparison]
    assert repr(pickle.loads(pickle.dumps(comparison))) == repr(comparison)
    assert comparison._repr_html_().count("<tr>") == len(comparison) + 1
    html = lmimor.compare(diagonal(-1, -2), 1, methods="balanced", variant="<b>")._repr_html_()
    assert "&lt;b&gt;" in html


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Neither order nor tol"),
        ({"order": 9}, "order is 9"),
        ({"order": 1, "methods": []}, "empty"),
        ({"order": 1, "methods": ["best"]}, "best"),
        ({"order": 1, "methods": 3}, "3"),
        ({"order": 1, "methods": "balanced", "gamma": 2}, "option 'gamma'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(lmimor.InputError, match=message):
        lmimor.compare(diagonal(-1, -2), **arguments)


@pytest.mark.slow
def test_on_a_loop_the_default_method_runs_too():
    loop = lmimor.feedback(
        lmimor.System(-1, 1, 1), lmimor.System([[-2, 0], [0, -9]], [1, 1], [1, 1])
    )
    table = lmimor.compare(loop, (None, 1))
    assert table["auto"].result.certified
    assert table["auto"].error < table["subsystem"].error
