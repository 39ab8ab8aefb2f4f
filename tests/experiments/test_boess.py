import json

import numpy as np
import pytest

import lmimor
from experiments.replications import (
    boess_models as models,
    boess_shallow_water,
    boess_sweeps,
    boess_tables,
    boess_window,
)


def quick_run(experiment, name, folder):
    experiment.main(["--quick", "--output", str(folder)])
    assert (folder / f"boess-{name}-quick.md").read_text(encoding="utf-8").count("| --- |")
    return json.loads((folder / f"boess-{name}-quick.json").read_text())


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return quick_run(boess_tables, "tables", tmp_path_factory.mktemp("tables"))


def test_table_2_matches_to_its_printed_digits(tables):
    found = [f"{error:.4e}" for error in tables["Table 2"]["α-bounded"]]
    assert found == [f"{error:.4e}" for error in models.PAPER_ERRORS[5]]


def test_table_1_is_below_1e_10(tables):
    errors = tables["Table 1"]["α-bounded"]
    assert len(errors) == 30
    assert max(errors) < 1e-10


@pytest.mark.parametrize(("title", "order"), boess_tables.TABLE_ORDERS.items())
def test_standard_method_keeps_the_papers_poles(tables, title, order):
    printed = [number not in models.PAPER_EXACT_INPUTS[order] for number in range(1, 31)]
    np.testing.assert_allclose(tables[title]["standard"], np.array(printed, float), atol=1e-13)


@pytest.mark.parametrize("order", [1, 4, 5, 10, 17, 20])
def test_standard_method_cuts_only_when_it_must_and_parts_no_pair(order):
    model = models.second_model()
    poles = lmimor.poles(models.standard_method(model, order))
    unstable = poles[np.abs(poles) > 1]
    assert (len(poles), len(unstable)) == (order, min(order, 17))
    assert np.abs(unstable[:, None] - lmimor.poles(model)).min(axis=1).max() < 1e-10


@pytest.mark.parametrize("seed", [0, 1])
def test_second_model_is_dense_with_the_listed_poles(seed):
    A = models.second_model(seed).A
    poles = np.linalg.eigvals(A)
    assert A.shape == (30, 30)
    assert A.all()
    np.testing.assert_allclose(
        np.sort_complex(poles[poles.imag >= 0]), np.sort_complex(models.SECOND_POLES), atol=1e-12
    )
    assert np.abs(poles).max() == pytest.approx(1.68059430575381, rel=1e-12)


def gain_on_circle(model, reduced, alpha, samples):
    def transfer(system, z):
        return system.C @ np.linalg.solve(z * np.eye(system.order) - system.A, system.B) + system.D

    points = alpha * np.exp(1j * np.linspace(0, np.pi, samples))
    return max(np.linalg.norm(transfer(model, z) - transfer(reduced, z), 2) for z in points)


@pytest.mark.slow
def test_sweeps_stay_within_the_bound(tmp_path):
    sweeps = quick_run(boess_sweeps, "sweeps", tmp_path)
    assert len(sweeps) == 4
    for sweep in sweeps:
        model = boess_sweeps.MODELS[sweep["model"]][0]()
        for point in sweep["points"]:
            reduced = models.alpha_bounded(model, sweep["order"], point["alpha"]).model
            sampled = gain_on_circle(model, reduced, point["alpha"], 300)
            assert max(sampled, point["error"]) <= point["bound"]
            assert point["error"] == pytest.approx(sampled, rel=0.01, abs=1e-14)
        assert sweep["points"][-1]["impulse"] < 0.02 * sweep["standard"]


@pytest.mark.slow
def test_alpha_bounded_wins_early_and_loses_late(tmp_path):
    found = quick_run(boess_window, "window", tmp_path)
    errors = found["cases"]["First"]["errors"]
    np.testing.assert_allclose(errors["standard"][1:], models.FIRST_POLES[0] ** np.arange(20))
    assert max(errors["α-bounded"][:10]) < 1e-4
    assert 1e3 < errors["α-bounded"][20] < 1e5  # the paper has about 1e4
    assert max(found["rotations"]["α-bounded"]) < 1e-6 * min(found["rotations"]["standard"])


@pytest.mark.slow
def test_shallow_water_in_quick_mode(tmp_path):
    rows = list(quick_run(boess_shallow_water, "shallow-water", tmp_path).values())
    assert len(rows) == 6
    assert all(row["states"] == row["order"] for row in rows)
    bounded = [row for row in rows if row["method"] == "α-bounded"]
    for row in bounded:
        # Cauchy's estimate: the error at step i is at most α^i times the H∞,α norm.
        for step, errors in zip(boess_shallow_water.STEPS, row["errors"], strict=True):
            assert np.linalg.norm(errors) <= boess_shallow_water.ALPHA**step * row["bound"]
    half, tenth, _ = (np.mean(row["errors"]) for row in bounded)
    assert half < tenth
    assert (tmp_path / "boess-shallow-water-quick.png").read_bytes().startswith(b"\x89PNG")
