import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

import lmimor
from experiments import soundness
from experiments.soundness.exact import Transfer, peak
from experiments.soundness.judge import judge, measured_error
from experiments.soundness.models import CALLS, FAMILIES, Case, case, large
from tests.certificates.exact import error_at, ladder, static, true_error
from tests.support import diagonal, random_system, seeds, slycot_error, transfer
from tests.systems.constrained import chain

STIFF = ladder([1e-10, 1, 1e-2, 1e-10, 1], 0)
UNSTABLE = diagonal(1, -1, -2, -3)


def test_quick_slice_is_sound_and_resumes(tmp_path, monkeypatch):
    arguments = ["--quick", "--output", str(tmp_path)]
    soundness.main(arguments)
    text = (tmp_path / "soundness-quick.md").read_text(encoding="utf-8")
    assert "| all | 12 |" in text and "| false bound | 0 |" in text
    monkeypatch.setattr(lmimor, "reduce", lambda *_, **__: pytest.fail("ran again"))
    soundness.main([*arguments, "--resume"])
    assert (tmp_path / "soundness-quick.md").read_text(encoding="utf-8") == text


@pytest.mark.slow
def test_a_seeded_part_is_sound():
    rows = [soundness.measure(seed) for seed in range(300)]
    assert {seed: row["faults"] for seed, row in enumerate(rows) if row["faults"]} == {}
    assert {row["family"] for row in rows} == set(FAMILIES)
    assert {row["call"] for row in rows} == set(CALLS)
    assert np.mean([row["outcome"] == "certified" for row in rows if row["hinf"]]) >= 0.9


def faults(task, result, **changes):
    return judge(task, replace(result, certified=True, certificate=None, **changes))["faults"]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (random_system(1, 5, 2, 2), {}),
        (random_system(1, 5, 3, 2, 1), {}),
        (chain([1, 2, 3], [[1, 0, -1]])[0], {}),
        (UNSTABLE, {}),
        (UNSTABLE, {"alpha": 2}),
        (diagonal(1.5, 0.5, 0.2, -0.3, dt=1), {"alpha": 2}),
        (UNSTABLE, {"method": "lqg"}),
        (diagonal(1.5, 0.5, 0.2, -0.3, dt=1), {"method": "hinf", "gamma": 30}),
        (diagonal(-1, -2, -5), {"method": "stochastic", "regularization": 0.1}),
        (diagonal(-1, -2, -5), {"input_weight": diagonal(-3), "output_weight": diagonal(-1)}),
    ],
)
def test_a_bound_lowered_by_half_a_percent_is_caught_in_each_norm(model, options):
    task = Case(model, 2, {"method": "balanced"} | options)
    result = lmimor.reduce(model, 2, **task.options)
    error = result.error()  # these models are mild, so it is accurate
    assert faults(task, result, bound=error * (1 + 1e-6)) == []
    assert faults(task, result, bound=error * 0.995) == ["false bound"]


def test_a_lowered_bound_is_caught_on_a_stiff_model():
    task, result = Case(STIFF, 3), lmimor.reduce(STIFF, 3, method="balanced")
    error = true_error(STIFF, result.model)
    assert faults(task, result, bound=error * (1 + 1e-6)) == []
    for bound in (error * 0.995, error * (1 - 1e-9), np.nan, np.inf, None):
        assert faults(task, result, bound=bound) == ["false bound"]


@pytest.mark.parametrize("dt", [0, 1])
def test_other_faults_are_caught(dt):
    task = Case(random_system(1, 5, 2, 2, dt), 2)
    result = lmimor.reduce(task.model, 2, method="balanced")
    error = slycot_error(task.model, result.model)
    assert faults(task, result, lower_bound=error * (1 - 1e-6)) == []
    assert faults(task, result, lower_bound=error * (1 + 1e-6)) == ["lower bound above error"]
    assert faults(task, result, model=result.model.replace(A=np.diag([dt, -0.5]))) == [
        "false bound"
    ]
    assert faults(replace(task, options={"tol": error}), result) == ["above tol"]


@pytest.mark.parametrize("fault", ["crash", "warning", "certificate"])
def test_a_fault_fails_the_run(fault, tmp_path, monkeypatch):
    result = lmimor.reduce(diagonal(-1, -2), 1, method="balanced", certify=True)

    def reduce(*_, **__):
        if fault == "crash":
            raise ZeroDivisionError
        if fault == "warning":
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
            return result
        return replace(result, certified=False, certificate=replace(result.certificate, bound=1e-9))

    monkeypatch.setattr(lmimor, "reduce", reduce)
    monkeypatch.setattr(
        soundness.search, "case", lambda _: Case(diagonal(-1, -2), 1, {}, "mild", "auto")
    )
    with pytest.raises(SystemExit, match=r"seeds \[0, 1\]"):
        soundness.main(["--systems", "2", "--output", str(tmp_path)])
    name = "certificate does not verify" if fault == "certificate" else "foreign exception"
    assert f"| {name} | 2 |" in (tmp_path / "soundness.md").read_text(encoding="utf-8")


def test_a_resonance_below_rounding_is_found():
    damping = 1e-12
    mode = lmimor.System([[0, 1], [-1, -2 * damping]], [0, 1], [1e-30, 0])
    result = replace(lmimor.reduce(STIFF, 3, method="balanced"), model=STIFF)
    error = measured_error(Case(STIFF + mode, 5), result)
    assert error.peak == pytest.approx(1e-30 / (2 * damping), rel=1e-6, abs=0)
    assert error.transfer.frequency_above(0.995 * error.peak) == pytest.approx(1, abs=1e-11)


@given(seeds)
def test_the_search_and_the_exact_test_of_a_level_agree(seed):
    rng = np.random.default_rng(seed)
    G = Transfer.of(FAMILIES[rng.choice(list(FAMILIES)[:6])][0](rng, 5))
    top = peak(G.gain, G.poles)
    assert G.frequency_above(top * (1 + 1e-7)) is None
    if min(G.numerator.shape) == 1:
        assert G.gain(G.frequency_above(top * (1 - 1e-7))) > top * (1 - 2e-7)


@given(st.lists(st.sampled_from([-2, -1e-30, -1e30, 0, 1e-30, 3]), min_size=1, max_size=5))
def test_stability_is_exact(poles):
    assert Transfer.of(diagonal(*poles)).is_stable == (max(poles) < 0)


def test_poles_on_the_boundary_are_not_stable():
    assert not Transfer.of(lmimor.System([[0, 1], [-1, 0]], [0, 1], [1, 0])).is_stable
    assert not Transfer.of(diagonal(-1, 0.5, dt=1)).is_stable
    assert Transfer.of(diagonal(-1 + 2**-53, 0.5, dt=1)).is_stable


def test_the_transfer_function_of_a_network():
    parts = [random_system(seed, 3, feedthrough=True) for seed in (1, 2)]
    loop = lmimor.Interconnection(parts, [[0, -0.1], [0.2, 0]])
    G, K = np.diag([transfer(part, 2j).item() for part in parts]), np.array([[0, -0.1], [0.2, 0]])
    assert Transfer.of(loop).response(2.0) == pytest.approx(np.linalg.solve(np.eye(2) - G @ K, G))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_large_models_have_the_transfer_function_that_is_given_for_them(seed):
    model, known = large(np.random.default_rng(seed))
    assert known.gain(30.0) == pytest.approx(error_at(model, static([[0]]), 30), rel=1e-14)


def test_a_seed_fixes_its_case():
    first, second = case(7), case(7)
    assert np.array_equal(first.model.A, second.model.A) and first.order == second.order
