"""Reductions of stiff and ill-conditioned models, judged in ball arithmetic."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.linalg import block_diag
from scipy.signal import butter

import lmimor
from lmimor import Interconnection, System
from tests.certificates.exact import error_at, ladder, true_error
from tests.support import butterworth, diagonal, random_system, seeds, skewed


def changed_coordinates(result):
    return any("better coordinates" in note for note in result.notes)


def assert_right(model, result):
    error = true_error(model, result.model)
    assert result.error() == pytest.approx(error, rel=1e-4, abs=0)
    assert (result.lower_bound or 0) <= error <= result.bound


@pytest.mark.parametrize("method", ["modal", "balanced", "auto"])
def test_a_slow_stable_pole_is_not_taken_for_marginal(method):
    model = ladder([1e-15, 0.1, 0.1, 1e-12, 1e-9], 1)
    result = lmimor.reduce(model, 4 if method == "modal" else 1, method=method)
    assert (result.stable, result.norm) == (True, "hinf")
    assert true_error(model, result.model) <= result.bound


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds)
def test_stiff_ladders_stay_stable(seed):
    rng = np.random.default_rng(seed)
    model = ladder(rng.permutation(np.geomspace(1e-15, 1, 6)), int(rng.integers(6)))
    result = lmimor.reduce(model, 1, method="balanced")
    assert result.stable
    assert result.certified
    assert_right(model, result)


def test_the_lower_bound_of_a_stiff_companion_form():
    denominator = np.poly([-10, -200, -3e3, -4e9, -5e12])
    numerator = np.poly([-30, -300, -3e3, -3e4])
    A = np.vstack([-denominator[1:], np.eye(4, 5)])
    model = System(A, np.eye(5, 1), numerator * denominator[-1] / numerator[-1])
    assert lmimor.reduce(model, 4, method="balanced").lower_bound <= 1.8e-17


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (butterworth(4, 0.005), {"method": "cross-gramian"}),
        (butterworth(6, 0.02), {"method": "bounded-real", "gamma": 2}),
        (butterworth(8, 0.02), {"method": "lqg"}),
    ],
)
def test_no_method_refuses_a_filter_for_its_coordinates(model, options):
    result = lmimor.reduce(model, model.order - 1, **options)
    assert changed_coordinates(result)
    assert result.order == model.order - 1
    assert result.error() <= result.bound
    if result.norm == "hinf":
        assert_right(model, result)


def test_the_coprime_error_of_a_filter():
    zeros, poles, gain = butter(6, 0.01, output="zpk")
    poles = poles[poles.imag > 0]
    gaps = poles[:, None] - np.append(poles, poles.conj()) + np.eye(3, 6)
    residues = gain * np.prod(poles[:, None] - zeros, axis=1) / np.prod(gaps, axis=1)
    A = block_diag(*([[pole.real, -pole.imag], [pole.imag, pole.real]] for pole in poles))
    modal = System(A, [1, 0] * 3, 2 * residues.conj().view(float), gain, dt=1)
    errors = [lmimor.reduce(G, 5, method="lqg").error() for G in (butterworth(6, 0.01), modal)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("method", ["balanced", "modal"])
@pytest.mark.parametrize("condition", [1e2, 1e4])
def test_the_error_with_kept_poles_is_that_of_the_delivered_model(method, condition):
    model = skewed(diagonal(1e-6, -1e-6, -3, -4), condition)
    assert_right(model, lmimor.reduce(model, 3, method=method))


@pytest.mark.slow
def test_the_error_with_kept_poles_is_right_or_warns():
    for condition in (4481.404746557166, *np.geomspace(1e3, 3e4, 12)):
        model = skewed(diagonal(1e-6, -1e-6, -3, -4), condition)
        result = lmimor.reduce(model, 3, method="modal")
        with suppress(lmimor.LmimorWarning):  # the tests turn it into an exception
            assert result.error() == pytest.approx(0.25, rel=1e-4)


def test_a_cut_between_equal_values_gives_a_result_or_our_own_error():
    model = System([[-1e3, -1e6], [1, 0]], [1, 0], [1, -1e-8])
    try:
        result = lmimor.reduce(model, 1, method="singular-perturbation")
    except lmimor.LmimorError as error:
        assert "equal or nearly so" in str(error)
    else:
        assert true_error(model, result.model) <= result.bound


def test_an_integrator_with_a_rounding_error_hides_no_other_state():
    result = lmimor.reduce(diagonal(-1e-17, -1, -2, -3), 3, method="balanced")
    rest = lmimor.reduce(diagonal(-1, -2, -3), 2, method="balanced")
    assert result.order == 3
    assert result.error() == pytest.approx(rest.error())


def test_subsystems_that_keep_their_states_are_the_users_own():
    parts = [butterworth(6, 0.02), butterworth(5, 0.02)]
    series = Interconnection(parts, [[0, 0], [1, 0]], [[1], [0]], [[0, 1]])
    result = lmimor.reduce(series, (5, 5), method="subsystem")
    assert changed_coordinates(result)
    assert result.model.subsystems[1] is series.subsystems[1]
    loops = series.closed_loop(), result.model.closed_loop()
    error = max(error_at(*loops, frequency) for frequency in np.linspace(0, 0.06, 300))
    assert result.error() == pytest.approx(error, rel=1e-3)


def test_states_stay_if_they_are_good_or_an_option_refers_to_them():
    assert not changed_coordinates(lmimor.reduce(random_system(0), 3, method="balanced"))
    model = butterworth(5, 0.05)
    assert changed_coordinates(lmimor.reduce(model, 3, method="balanced"))
    assert not changed_coordinates(lmimor.reduce(model, 3, method="balanced", variant="schur"))
