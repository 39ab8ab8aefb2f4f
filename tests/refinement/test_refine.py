"""Refinement as users call it, judged by Slycot."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import InputError, System, examples, reduce
from lmimor.progress import interruption
from tests.support import (
    assert_certified,
    diagonal,
    independent_peak,
    matrices,
    random_system,
    seeds,
    slycot_error,
    transfer,
    transformed,
)

s = control.tf("s")
G = random_system(3, 6, 2, 2, feedthrough=True)
PI_LOOP = lmimor.feedback(
    1 / ((s + 1) * (0.2 * s + 1) * (0.05 * s + 1)),
    (1 + 1 / s) * (0.2 * s + 1) / ((0.02 * s + 1) * (0.01 * s + 1)),
)


def assert_tight(original, result):
    assert_certified(original, result)
    assert result.bound <= 1.01 * slycot_error(original, result.model)
    assert sum(part.value for part in result.parts) == pytest.approx(result.bound, rel=1e-14)


def test_one_state_less_reaches_the_least_hankel_value():
    model = random_system(1, 4)
    result = reduce(model, 3, method="balanced", refine=True)
    assert result.bound == pytest.approx(lmimor.hankel_singular_values(model)[3], rel=0.005)
    assert "no model of this order has a smaller error" in repr(result)


def test_the_best_constant_is_the_centre_of_the_nyquist_circle():
    result = reduce(diagonal(-1), 0, method="balanced", refine=True)
    assert (result.model.D.item(), result.bound) == pytest.approx((0.5, 0.5), rel=0.005)


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from(["auto", "hankel", "modal"]))
def test_never_worse_than_its_start(seed, dt, method):
    model = random_system(seed, 5, 1, 1 + seed % 2, dt, feedthrough=True)
    result = reduce(model, 2, method=method, refine=True)
    assert_tight(model, result)
    assert result.model.dt == dt and result.start.start is None
    assert result.lower_bound <= result.error() <= result.start.error() * (1 + 1e-6)


def test_the_start_is_the_methods_own_result():
    own, result = reduce(G, 2, method="balanced"), reduce(G, 2, method="balanced", refine=True)
    again = pickle.loads(pickle.dumps(result))
    assert (again.start.bound, again.start.certified) == (own.bound, True)
    assert own.start is None and result.bound < 0.8 * own.error()
    assert lmimor.verify(again, original=G, reduced=result.model) == result.bound


def test_repeatable_and_free_of_units():
    first, second = (reduce(G, 2) for _ in range(2))
    assert all(map(np.array_equal, matrices(first.model), matrices(second.model)))
    other = transformed(G, np.diag(1e3 ** np.arange(6)))
    other = other.replace(A=1e7 * other.A, B=1e7 * other.B, C=1e-9 * other.C, D=1e-9 * other.D)
    result = reduce(other, 2)
    assert result.bound == pytest.approx(1e-9 * first.bound, rel=0.005)
    P, Q = lmimor.gramians(result.model)
    assert np.all((np.diag(P) < 100 * np.diag(Q)) & (np.diag(Q) < 100 * np.diag(P)))


def test_a_model_from_anywhere():
    named = G.replace(input_names=["a", "b"])
    small = control.balred(control.ss(*matrices(G)), 2)
    result = lmimor.refine(named, tuple(control.ssdata(small)))
    assert_tight(G, result)
    assert result.start.error() == pytest.approx(slycot_error(G, lmimor.as_system(small)))
    assert result.bound < 0.8 * result.start.error() and result.model.input_names == ("a", "b")


def test_an_unstable_start_is_stabilized():
    result = lmimor.refine(diagonal(-1, -2, -3), System(0.5, 1, 1))
    assert result.stable and not result.start.stable and result.bound < 0.06


def test_without_a_stable_model_the_nearest_orders_are_named():
    loop = lmimor.feedback(1 / s**2, (s + 1) / ((0.1 * s + 1) * (0.01 * s + 1)))
    with pytest.warns(lmimor.LmimorWarning) as caught:  # no gain damps a double integrator
        result = reduce(loop, (None, 0))
    assert (result.stable, result.bound) == (False, None)
    assert any("(2, 1)" in str(each.message) for each in caught)
    assert any("closed loop is unstable" in str(each.message) for each in caught)


@pytest.mark.slow
def test_wiring_names_and_untouched_subsystems_stay():
    loop = examples.four_disk(100)
    result = reduce(loop, (None, 2))
    assert_tight(loop, result)
    assert result.bound < 0.33 and result.model.subsystems[0] is loop.subsystems[0]
    assert result.model.subsystems[1].name == "controller"
    assert np.array_equal(result.model.coupling, loop.coupling)
    own, new = lmimor.poles(loop), lmimor.poles(result.model)
    assert new.real.max() < 0.1 * own.real.max() and np.abs(new).max() < 10 * np.abs(own).max()


def test_uncoupled_blocks_stay_uncoupled_and_an_untouched_one_is_exact():
    parts = [random_system(seed, 3) for seed in range(3)]
    loop = lmimor.Interconnection(parts, 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    model = loop.closed_loop()
    result = reduce(model, (1, None, 2), blocks=(3, 3, 3))
    assert_tight(model, result)
    A = result.model.A
    assert result.order == (1, 3, 2) and not A[:1, 4:].any() and not A[4:, :1].any()
    assert np.array_equal(A[1:4, 1:4], model.A[3:6, 3:6])
    assert la.svdvals(A[1:4, 4:])[1] < 1e-12 * la.norm(A[1:4, 4:])
    assert result.bound < result.start.error()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "balanced", "extended"])
def test_weights(method):
    model, weight = diagonal(-1, -3, -10, -30), 1 / (s + 1) ** 2
    result = reduce(model, 1, method=method, input_weight=weight, refine=True)
    error = independent_peak(lmimor.to_control(model - result.model) * control.ss(weight))
    assert result.norm == "weighted" and result.certified
    assert error <= result.bound <= 1.01 * error < result.start.error()


def test_unstable_poles_are_kept():
    model = diagonal(1, -1, -3, -10)
    start = reduce(model, 2, method="balanced")
    for result in (reduce(model, 2), lmimor.refine(model, start.model)):
        assert lmimor.poles(result.model)[-1] == pytest.approx(1, rel=1e-12)
        assert result.certified and result.norm == "linf" and result.bound < 0.7 * start.error()


def test_a_sparse_model_is_refined_through_its_projection():
    model = examples.heat_2d(8)
    result = reduce(model, 2, gramians="adi")
    assert result.certified and result.error() < result.start.error()
    assert slycot_error(model, result.model) <= result.bound < 1.05 * result.error()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("preserve", ["feedthrough", "dc", ("dc", "feedthrough")])
def test_preserved_gains_are_exact(preserve, dt):
    model = random_system(2, 5, 1, 2, dt, feedthrough=True)
    result = reduce(model, 2, preserve=preserve)
    assert_tight(model, result)
    assert np.array_equal(result.model.D, model.D) == ("feedthrough" in preserve)
    gap = np.abs(transfer(model, dt) - transfer(result.model, dt)).max()
    assert (gap < 1e-11) == ("dc" in preserve)


@pytest.mark.slow
def test_discrete_models_keep_their_feedthrough_unless_it_is_freed():
    model = random_system(2, 5, dt=1)
    assert not reduce(model, 2).model.D.any() and reduce(model, 2, preserve=()).model.D.any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"refine": False}, {"preserve": ("integrators", "dc")}])
def test_a_pi_controller_keeps_its_integrator(options):
    result = reduce(PI_LOOP, (None, 1), **options)
    assert_tight(PI_LOOP, result)
    assert result.model.subsystems[1].A.item() == 0
    assert transfer(result.model, 0) == pytest.approx(transfer(PI_LOOP, 0), abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_double_integrator_stays_double(dt):
    plant = control.ss((s + 2) / ((s + 1) * (0.1 * s + 1)))
    controller = control.ss((s + 0.3) ** 2 / (s**2 * (0.2 * s + 1) * (0.05 * s + 1)))
    loop = lmimor.feedback(*(part.sample(dt) if dt else part for part in (plant, controller)))
    result = reduce(loop, (None, 3))
    assert_tight(loop, result)
    shifted = (result.model.subsystems[1].A - bool(dt) * np.eye(3))[:, :2]
    assert shifted.any() and not (shifted @ shifted[:2]).any()


def test_a_default_gives_way_and_a_named_property_does_not():
    assert any("integrators could not be kept" in note for note in reduce(PI_LOOP, (None, 0)).notes)
    with pytest.raises(InputError, match=r"integrators.*Raise the order"):
        reduce(PI_LOOP, (None, 0), preserve="integrators")


@pytest.mark.slow
def test_tol_takes_the_least_order():
    model = random_system(4, 7)
    bound = reduce(model, 3).bound
    assert reduce(model, tol=1.01 * bound).order == 3
    assert reduce(model, tol=0.98 * bound).order == 4


@pytest.mark.slow
def test_a_total_order_goes_where_it_lowers_the_error():
    # The second part has the larger values, but a constant replaces it far better.
    resonance = System([[-0.01, 1], [-1, -0.01]], [0, 1], [0.02, 0])
    loop = lmimor.Interconnection([resonance, diagonal(-0.8, -5)], inputs=[1, 1], outputs=[1, 1])
    errors = {(n, 2 - n): reduce(loop, (n, 2 - n)).bound for n in range(3)}
    assert reduce(loop, 2).bound <= 1.03 * min(errors.values())


def test_at_the_time_limit_or_on_request_the_best_so_far_is_proven():
    with interruption() as stop:
        stop.is_asked = True
        asked = reduce(G, 2)
    for result in (asked, reduce(G, 2, method="balanced", refine=True, time_limit=1e-9)):
        assert_tight(G, result)
        assert "cut short" in result.notes[-1]


def test_too_much_work_is_skipped_with_a_note():
    model = random_system(0, 40, 30, 30)
    result = reduce(model, 30, method="balanced", refine=True)
    assert result.certified and "Raise effort" in result.notes[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reduce(G, 2, preserve="gain"), "feedthrough, dc, integrators"),
        (lambda: reduce(G, 2, refine="yes"), "True or False"),
        (lambda: reduce(G, 2, method="hankel", preserve="dc", refine=False), "only by refinement"),
        (lambda: reduce(G, 2, method="hankel", effort=2), "no option 'effort'"),
        (lambda: reduce(G, 2, method="lqg", refine=True), "'coprime'"),
        (lambda: reduce(G, 2, alpha=1, preserve="dc"), "cannot preserve 'dc'"),
        (lambda: lmimor.refine(G, diagonal(-1)), "inputs, outputs"),
        (lambda: lmimor.refine(diagonal(-1), diagonal(-1, -2)), "original first"),
        (lambda: lmimor.refine(diagonal(1, -1, -2), diagonal(-1, -2)), "unstable poles"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("B", [np.zeros((2, 1)), np.zeros((2, 0))])
def test_a_model_without_gain(B):
    result = reduce(System(-np.eye(2), B, [1, 1]), 1)
    assert result.certified and result.error() == 0 and result.bound < 1e-15


@pytest.mark.slow
def test_a_note_says_when_named_properties_leave_the_integrators_free():
    assert "free to move" in reduce(PI_LOOP, (None, 1), preserve="feedthrough").notes[-1]
