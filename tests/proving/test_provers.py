"""A theorem's bound is confirmed on the delivered model. The judge is ball arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lmimor
from lmimor import System, reduce
from lmimor.methods.balancing import balanced
from tests.certificates.exact import ladder, true_error
from tests.support import butterworth, diagonal, random_system, slycot_error


def companion(numerator, denominator):
    return System(*signal.tf2ss(numerator, denominator))


def chain(poles, zeros):
    """With a DC gain of 1."""
    top, bottom = np.poly(np.negative(zeros)), np.poly(np.negative(poles))
    return companion(top * bottom[-1] / top[-1], bottom)


def heat(states, stiffness=1.0):
    """A symmetric model, whose classical bound is attained."""
    A = np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states)
    port = np.eye(states, 1)
    return System(A, port, port.T, E=np.diag(np.geomspace(1 / stiffness, 1, states)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "order", "method"),
    [
        (companion([1, -1e-6], [1, 1e4, 1e6]), 1, "balanced"),
        (ladder([1e-10, 1, 1e-2, 1e-10, 1], 0), 3, "balanced"),
        (ladder([1e-10, 1, 1e-2, 1e-10, 1], 0), 3, "cross-gramian"),
        (ladder([1, 1e-11, 1e-13], 2), 2, "auto"),
        (ladder([1, 1e-11, 1e-13], 2), 2, "extended"),
        (chain([10, 1e7, 1e8, 1e11, 1e13], [3, 3, 3e4, 3e11]), 4, "auto"),
        (chain([10, 1e7, 1e8, 1e11, 1e13], [3, 3, 3e4, 3e11]), 4, "extended"),
        (butterworth(5, 0.02), 4, "auto"),
        (butterworth(5, 0.02), 4, "extended"),
    ],
)
def test_hard_models_get_a_true_bound(model, order, method):
    result = reduce(model, order, method=method)
    assert result.certified and true_error(model, result.model) <= result.bound
    if method in ("auto", "extended"):
        assert lmimor.verify(result) == pytest.approx(result.bound, rel=1e-12)


def test_equal_values_give_no_infinite_bound():
    model = companion([1, 0], [1, 1, 1])
    result = reduce(model, 1, method="cross-gramian")
    assert result.bound < 10 and true_error(model, result.model) <= result.bound


def test_a_huge_feedthrough_costs_nothing():
    model = diagonal(-1, -2, -3, -4, -5, -6).replace(D=1e14)
    result = reduce(model, 5, method="balanced")
    assert result.certified and result.bound == pytest.approx(4.4e-8, rel=0.05)


def test_the_coprime_error_of_a_narrow_filter():
    result = reduce(butterworth(6, 0.01), 5, method="lqg")
    assert result.certified and result.error() == pytest.approx(1.02e-3, rel=0.03)


@pytest.mark.filterwarnings("ignore:The certificate's norm")
def test_the_default_verifies_with_an_unstable_pole():
    result = reduce(diagonal(1, -2, -3, -4), 2)
    assert result.norm == "linf" and lmimor.verify(result) == result.bound


@pytest.mark.filterwarnings("ignore:The certificate's norm")
def test_an_integrator_leaves_an_estimate_with_the_reason():
    result = reduce(diagonal(0, -2, -3, -4), 2)
    assert not result.certified and any("only to rounding" in note for note in result.notes)
    assert result.certificate.substitute == "the stable part"
    assert lmimor.verify(result) <= result.bound


@pytest.mark.parametrize(("states", "method"), [(8, "balanced"), (110, "singular-perturbation")])
def test_a_theorem_that_promises_too_much_is_corrected(states, method, monkeypatch):
    monkeypatch.setattr(balanced, "twice_the_tail", lambda values: values.sum() / 2)
    result = reduce(heat(states), 2, method=method)
    error = slycot_error(heat(states), result.model)
    assert result.certified and error <= result.bound <= 1.01 * error


@pytest.mark.parametrize(("stiffness", "evidence"), [(1.0, "checked"), (1e13, "proof")])
def test_a_large_model_needs_the_proof_only_if_it_is_ill_conditioned(stiffness, evidence):
    model = heat(110, stiffness)
    result = reduce(model, 4, method="balanced")
    assert result.certified and result.evidence == evidence
    reduced = result.model
    at_dc = 110 / 111 + (reduced.C @ np.linalg.solve(reduced.A, reduced.B)).item()
    assert at_dc <= result.bound <= 1.001 * at_dc


def test_inaccurate_gramians_are_not_vouched_for(monkeypatch):
    exact = balanced.FactoredModel.factors.func

    def blurred(source):
        factors = exact(source)
        return replace(factors, Lp=0.9 * factors.Lp)

    monkeypatch.setattr(balanced.FactoredModel, "factors", property(blurred))
    result = reduce(heat(110), 3, method="balanced")
    assert result.certified and slycot_error(heat(110), result.model) <= result.bound


def test_the_error_system_has_the_error_as_its_norm():
    model = random_system(1, 5)
    for options in ({}, {"input_weight": diagonal(-1)}, {"alpha": 0.5}):
        result = reduce(model, 2, method="balanced", **options)
        assert lmimor.hinf_norm(result.error_system) == pytest.approx(result.error(), rel=1e-6)
    assert reduce(diagonal(1, -1, -2), 2, method="balanced").error_system is None


@pytest.mark.parametrize("method", ["auto", "extended"])
def test_a_file_of_a_shifted_model_says_its_norm(method, tmp_path):
    result = reduce(diagonal(-1, -2, -3, -4), 2, method=method, alpha=5)
    lmimor.save(path := tmp_path / "proof.npz", result.certificate)
    with pytest.warns(lmimor.LmimorWarning, match="α"):
        assert lmimor.verify(path) <= result.bound
    assert (lmimor.load_certificate(path).norm, lmimor.load_certificate(path).alpha) == (
        "hinf-alpha",
        5,
    )
