"""goal="performance" and `lft`, with Slycot as the judge."""

import pickle
import warnings
from itertools import pairwise

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from experiments.benchmarks import design_goal
from experiments.benchmarks.design_goal import four_disk_design, slycot_norm
from lmimor.refinement.further_starts import padded
from tests.support import random_system, seeds, transfer

GOAL = {"goal": "performance"}
QUICK = GOAL | {"effort": 0.03}


def assert_proven(result):
    norm = slycot_norm(result.model)
    assert (result.norm, result.evidence, result.lower_bound) == ("performance", "proof", None)
    assert norm <= result.bound <= 1.003 * norm and result.error() == pytest.approx(norm, rel=1e-5)


def small_design(seed, dt):
    """A stable plant under a weak controller."""
    P, K = random_system(seed, 3, 2, 3, dt, True), random_system(seed + 1, 2, 1, 1, dt)
    return lmimor.lft(P, K * (0.3 / lmimor.hinf_norm(K) / lmimor.hinf_norm(P)))


@given(seeds, st.sampled_from([0, 0.1]))
def test_lft_is_that_of_python_control(seed, dt):
    P, K = random_system(seed, 3, 4, 3, dt, True), random_system(seed + 1, 2, 2, 1, dt, True)
    loop = lmimor.lft(P.to_control(), K.to_control())
    assert loop(0.3 + 2j) == pytest.approx(P.to_control().lft(K.to_control(), 1, 2)(0.3 + 2j))


def test_lft_names_its_parts_and_refuses_swapped_ones():
    P, K = random_system(0, 3, 2, 2), random_system(1, 2)
    assert [part.name for part in lmimor.lft(P, 0.5).subsystems] == ["plant", "controller"]
    with pytest.raises(lmimor.InputError, match="Pass the plant first"):
        lmimor.lft(K, P)


@pytest.mark.filterwarnings("ignore:The loop's norm fell")
@settings(max_examples=3)
@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from([0, 1]))
def test_the_bound_is_on_the_loops_own_norm(seed, dt, order):
    loop = small_design(seed, dt)
    result = pickle.loads(pickle.dumps(lmimor.reduce(loop, (None, order), guard=False, **QUICK)))
    assert_proven(result)
    assert result.original_norm == pytest.approx(slycot_norm(loop), rel=1e-6)
    assert "the same norm before" in repr(result)
    with pytest.warns(lmimor.LmimorWarning, match="reduced loop itself"):
        assert lmimor.verify(result) == result.bound


@pytest.mark.parametrize("options", [{}, {"method": "subsystem"}, {"method": "generalized"}])
@pytest.mark.parametrize("order", [1, 2])
def test_without_tuning_and_at_full_order_it_is_still_that_norm(options, order):
    assert_proven(lmimor.reduce(small_design(1, 0), (None, order), refine=False, **GOAL, **options))


def test_a_tolerance_that_nothing_meets_gives_the_loop_itself():
    loop = small_design(1, 0)
    result = lmimor.reduce(loop, tol=0.1 * slycot_norm(loop), untouched=[0], **QUICK)
    assert result.model is loop and "No lower order meets" in result.notes[0]
    assert_proven(result)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (random_system(0), {}, "lmimor.lft"),
        (small_design(1, 0), {"band": (1, 2)}, "no band"),
        (small_design(1, 0), {"input_weight": 2.0}, "no weights"),
        (small_design(1, 0), {"alpha": 1.0}, "stable loop"),
        (small_design(1, 0), {"method": "modal"}, "Leave out the method"),
    ],
)
def test_what_the_goal_cannot_serve_is_refused(model, options, words):
    with pytest.raises(lmimor.InputError, match=words):
        lmimor.reduce(model, 4, **GOAL, **options)


def test_signals_that_are_no_goal_draw_a_warning():
    plant, controller = lmimor.System(-1.0, 1.0, 1.0), random_system(0, 2)
    controller = controller * (0.5 / lmimor.hinf_norm(controller))
    tracking = lmimor.Interconnection([plant, controller], [[0, 1], [-1, 0]], [[0], [1]], [[1, 0]])
    with pytest.warns(lmimor.LmimorWarning, match="can hardly be the design's goal"):
        lmimor.reduce(tracking, (None, 1), guard=False, **QUICK)


@pytest.mark.slow
def test_the_default_names_the_goal_when_it_has_raised_the_norm():
    loop = four_disk_design()
    raised, kept = (lmimor.reduce(loop, (None, order), effort=0.03) for order in (2, 7))
    assert slycot_norm(raised.model) > 1.05 * slycot_norm(loop) > slycot_norm(kept.model)
    assert ['goal="performance"' in "".join(each.notes) for each in (raised, kept)] == [True, False]


@given(seeds, st.sampled_from([0, 0.1]), st.integers(0, 2))
def test_padding_keeps_the_transfer_function(seed, dt, order):
    original = random_system(seed, 5, 2, 2, dt)
    small = lmimor.reduce(original, order, method="balanced", certify=False).model
    for model in padded(small, original, (4,), np.array([0.1, 3.0])):
        assert model.order == 4 and lmimor.is_stable(model)
        assert transfer(model, 2j) == pytest.approx(transfer(small, 2j))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, GOAL], ids=["error", "performance"])
def test_a_rising_sweep_never_gets_worse(options):
    analysis = lmimor.analyze(four_disk_design(), guard=False, effort=0.1, **options)
    results = [analysis.reduce((None, order)) for order in range(1, 8)]
    assert [each.order[1] for each in results] == list(range(1, 8))
    assert all(high.error() <= low.error() * 1.001 for low, high in pairwise(results))


@pytest.mark.slow
def test_a_percentage_finds_the_least_order_and_guards_and_preserve_hold():
    loop = four_disk_design()
    result = lmimor.reduce(loop, tol="5%", untouched=[0], guard=False, **GOAL)
    assert result.order == (8, 2) and result.bound <= 1.05 * slycot_norm(loop)
    guarded = lmimor.reduce(loop, (None, 4), preserve="feedthrough", effort=0.3, **GOAL)
    assert_proven(guarded)
    effect = guarded.side_effects[1]
    assert (
        not guarded.model.subsystems[1].D.any() and effect.after.disk >= effect.before.disk / 1.25
    )


@pytest.mark.slow
def test_an_optimal_controller_loses_its_fast_pole_and_keeps_gamma():
    s = control.tf("s")
    G = (1 - s / 20) / ((s + 1) * (s / 5 + 1) * (s * s / 400 + s / 200 + 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        P = control.augw(G, (s / 1.5 + 2) / (s + 2e-4), control.tf(0.1, 1))
    K, _, gamma, _ = control.hinfsyn(P, 1, 1)
    result = lmimor.reduce(lmimor.lft(P, K), (None, K.nstates - 1), **GOAL)
    assert result.certified and slycot_norm(result.model) <= result.bound <= 1.01 * gamma


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "reached"),
    [
        *(("fourdisk_hinf", *row) for row in ((1, 1.4258), (3, 1.1922), (6, 1.1301))),
        ("jet_mixsyn", 5, 0.7345),
        ("spey_hinf", 3, 2.8873),
        ("helicopter_hinf", 6, 2.5005),
    ],
)
def test_designs_keep_their_gamma(data, name, order, reached):
    loop = lmimor.load(data / "loops" / f"{name}.npz")
    result = lmimor.reduce(loop, (None, order), guard=False, **GOAL)
    assert_proven(result)
    assert result.bound <= 1.01 * reached


@pytest.mark.slow
def test_a_large_plant_is_proven_through_its_stand_in():
    plant = lmimor.examples.heat_2d(46)
    plant = plant * (1 / np.abs(plant.dc_gain()).max())
    loop = lmimor.feedback(plant, lmimor.System(np.diag([-1.0, -30.0]), [1, 1], [0.3, 3]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmimor.LmimorWarning)
        result = lmimor.reduce(loop, (None, 1), **QUICK)
    assert result.certificate.kind == "small-gain" and result.certificate.check() == result.bound
    assert lmimor.hinf_norm(result.model) <= result.bound <= 1.06 * result.error()


@pytest.mark.slow
def test_the_experiment(tmp_path, capsys):
    design_goal.main(["--quick", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "has 1.1964" in printed and "no guards | 1.24" in printed
