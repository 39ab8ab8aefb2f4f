"""The judge of large models agrees with other arithmetic, and notices what it should."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from flint import acb, ctx

import lmimor
from experiments import soundness
from experiments.soundness import large_judge, large_models
from experiments.soundness.exact import Transfer
from experiments.soundness.models import Case
from tests.support import slycot_error

KINDS = [name for name in large_models.FAMILIES if name != "sketched network"]


def drawn(family, severity, n=18, seed=0):
    return large_models.FAMILIES[family][0](np.random.default_rng(seed), n, severity)[0]


def faults(model, reduced, bound):
    result = SimpleNamespace(
        model=reduced, bound=bound, certified=True, norm="hinf", certificate=None
    )
    return large_judge.judge(Case(model, None), result)["faults"]


@pytest.mark.parametrize("family", KINDS)
def test_balls_agree_with_rational_arithmetic_on_severe_models(family):
    model = drawn(family, 0.9)
    exact = Transfer.of(model)
    with ctx.workprec(400):
        s = acb(0, 1e-7)
        response = large_judge.value_at(model, (1 + s) / (1 - s) if model.dt else s).response
    assert complex(response[0, 0]) == pytest.approx(exact.response(1e-7).item(), rel=1e-14, abs=0)
    if family != "α shift":
        assert large_judge.is_proven_unstable(model) != exact.is_stable


def test_loops_that_rounding_makes_unstable_are_told_from_the_others():
    loops = [drawn("algebraic loop", 1, seed=seed) for seed in range(12)]
    stable = [Transfer.of(loop).is_stable for loop in loops]
    assert set(stable) == {True, False}
    assert [not large_judge.is_proven_unstable(loop) for loop in loops] == stable
    unstable = loops[stable.index(False)]
    assert faults(unstable, lmimor.System(-1, 1, 1), 1e300) == ["false bound"]


@pytest.mark.parametrize("family", ["sampled rod", "sampled chain", "symmetric", "large D"])
def test_a_bound_lowered_by_half_a_percent_is_caught(family):
    model = drawn(family, 0.01, n=30)
    reduced = lmimor.reduce(model, 3, method="balanced").model
    error = slycot_error(model, reduced)
    assert faults(model, reduced, error * (1 + 1e-6)) == []
    assert faults(model, reduced, error * 0.995) == ["false bound"]
    assert faults(model, reduced.replace(A=2 * np.eye(3)), 1e300) == ["false bound"]


def test_a_pivot_of_zero_is_no_acquittal():
    A = -np.eye(18)
    A[:2, :2] = [[0, 1], [-1, -1]]
    model = lmimor.System(A, np.ones(18), np.ones(18))
    assert faults(model, lmimor.System(-1, 1, 1), 1e300) == ["not judged"]


@pytest.mark.slow
def test_jobs_and_ranges_of_seeds_give_the_same_rows(tmp_path):
    def run(*flags):
        soundness.main([*flags, "--output", str(tmp_path)])
        rows = json.loads((tmp_path / "soundness.json").read_text(encoding="utf-8"))
        return {key: row | {"seconds": 0} for key, row in rows.items()}

    serial = run("--systems", "4")
    assert len(run("--first", "2", "--systems", "2")) == 2
    assert run("--systems", "4", "--resume", "--jobs", "2") == serial
