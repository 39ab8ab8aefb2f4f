"""The default method on realistic loops and benchmarks, and what it keeps of the LMIs."""

import control
import numpy as np
import pytest

import lmimor
from lmimor import examples, limits, reduce
from tests.certificates.exact import true_error
from tests.support import assert_certified, diagonal, random_system, slycot_error

s = control.tf("s")
G = random_system(3, 6)
BENCHMARKS = [
    ("build", 10, 3.092e-4, 4.634e-4),
    ("CDplayer", 10, 9.451, 10.48),
    ("iss", 10, 2.338e-3, 4.514e-3),
    ("beam", 10, 3.777, 4.276),
    ("heat-cont", 4, 1.549e-5, None),
    ("pde", 2, 3.750e-3, None),
]


def assert_tight(original, result):
    assert_certified(original, result)
    assert result.stable and result.bound <= 1.01 * slycot_error(original, result.model)


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
def test_a_pid_loop_stays_stable(refine):
    plant = 1 / ((s + 1) * (0.5 * s + 1) * (0.1 * s + 1))
    loop = lmimor.feedback(plant, (1 + 1 / s) * (0.5 * s + 1) / ((0.05 * s + 1) * (0.01 * s + 1)))
    result = reduce(loop, (None, 2), refine=refine)
    assert_tight(loop, result)
    assert result.bound <= 0.0014


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
def test_a_mixed_sensitivity_loop_stays_stable(order, refine):
    plant = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
    controller = control.mixsyn(plant, (s / 1.5 + 10) / (s + 0.001), control.tf(1, 1))[0]
    loop = lmimor.feedback(plant, controller)
    result = reduce(loop, (None, order), refine=refine)
    # The synthesis leaves a pole beyond -1e8, wherever rounding puts it, and order 3 drops it.
    # It leaves Slycot no digits for the error.
    fastest = np.abs(controller.poles()).max()
    error = true_error(loop.closed_loop(), result.model.closed_loop())
    assert result.stable and result.certified
    assert error <= result.bound <= min(1.01 * error, {2: 0.044, 3: 1 / fastest}[order])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["subsystem", "krylov", "irka", "balanced", "extended"])
def test_any_method_can_be_certified(method):
    model = diagonal(-1, -2, -5, -20)
    result = reduce(model, 2, method=method, certify=True)
    assert_tight(model, result)
    assert lmimor.verify(result) == result.bound
    assert np.array_equal(result.model.A, reduce(model, 2, method=method).model.A)


def test_without_checks_a_bound_is_an_estimate():
    for method in ("auto", "balanced"):
        result = reduce(G, 2, method=method, certify=False)
        assert not result.certified and result.error() <= result.bound


def test_an_option_of_the_lmis_gives_their_result():
    named, own = reduce(G, 2, rounds=1), reduce(G, 2, method="extended", rounds=1)
    assert (named.bound, named.start) == (own.bound, None)
    assert reduce(G, 2, rounds=1, refine=True).bound < own.error()


@pytest.mark.parametrize("put_off", [False, True])
def test_the_lmi_solve_stays_readable(put_off, monkeypatch):
    if put_off:
        monkeypatch.setattr(limits, "QUICK_LMI_WORK", 1)
    result = reduce(G, 2)
    assert bool(result.statistics) != put_off
    assert result.gramians.R.shape == (result.certificate.working.order,) * 2
    assert result.statistics and result.rounds
    assert list(dict(result.parts)) == ["pre-reduction", "truncation", "restoration", "rounding"]


def test_a_bound_above_the_models_norm_gets_a_note():
    model = lmimor.System(-np.diag([1.0, 2, 3]), np.eye(3), np.eye(3))
    result = reduce(model, 0, method="balanced")
    assert result.bound == pytest.approx(1 + 1 / 2 + 1 / 3)
    assert "above the model's own norm" in result.notes[-1]
    assert not reduce(diagonal(-1, -2), 1, method="balanced").notes


@pytest.mark.slow
def test_a_large_network_keeps_the_proof_of_the_lmis(monkeypatch):
    monkeypatch.setattr(limits, "QUICK_PROOF", 500)
    network = examples.thermal_network(1, 90)
    result = reduce(network, (2,) * 90)
    assert slycot_error(network, result.model) <= result.bound
    assert (result.method, result.certified, result.start) == ("extended", True, None)
    assert "too large for a quick dense proof" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.02, 0.05, 0.09, 0.15, 0.19])
def test_sandbergs_loop_at_every_strength(gain):
    result = reduce(examples.feedback_loop(gain), (4, 2))
    assert_tight(examples.feedback_loop(gain), result)
    assert result.bound < 0.75


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order", "free", "with_D"), BENCHMARKS)
def test_benchmarks(data, name, order, free, with_D):
    model = lmimor.load(data / "slicot" / f"{name}.mat")
    for preserve, best in ((None, free), ("feedthrough", with_D))[: 2 if with_D else 1]:
        result = reduce(model, order, preserve=preserve)
        assert_certified(model, result)
        assert result.bound <= 1.03 * best


@pytest.mark.parametrize(
    "options",
    [
        {"method": "extended", "basis": "subsystem"},
        {"method": "extended", "basis": "subsystem", "tie": False},
        {"method": "generalized", "certify": True},
    ],
)
def test_a_refusal_advises_no_option_that_was_passed(options):
    with pytest.raises(lmimor.InfeasibleError, match="default") as refusal:
        reduce(examples.four_disk(2000), (None, 2), **options)
    passed = [f'{name}="{value}"' for name, value in options.items()] + ["certify=True"]
    assert [option for option in passed if option in str(refusal.value)] == []
