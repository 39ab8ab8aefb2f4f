import control
import numpy as np
import pytest
import scipy.sparse as sp
from pymor.models.iosys import LTIModel, SecondOrderModel
from scipy import signal

from lmimor import InputError
from lmimor.models.interconnection import as_system
from tests.support import transfer

ONE = np.eye(1)


@pytest.mark.parametrize(
    ("model", "order", "dt"),
    [
        ((-1, 2, 3), 1, 0),
        ([-1, 1, 3, 1], 1, 0),
        (control.ss(-1, 2, 3, 0), 1, 0),
        (control.ss(-1, 2, 3, 0, True), 1, True),
        (control.tf(6, [1, 1], 0.1), 1, 0.1),
        (control.tf(2, 1), 0, 0),
        (signal.lti(-1, 2, 3, 0), 1, 0),
        (signal.lti([], [-1], 6), 1, 0),
        (signal.lti([2], [1]), 0, 0),
        (signal.dlti([4], [2], dt=0.1), 0, 0.1),
        (signal.dlti([6], [1, 1]), 1, True),
        (signal.dlti(-1, 2, 3, 0, dt=0.1), 1, 0.1),
        (LTIModel.from_matrices(-ONE, 2 * ONE, 3 * ONE, sampling_time=0.1), 1, 0.1),
        (LTIModel.from_matrices(sp.csc_matrix(-2 * ONE), ONE, 6 * ONE, ONE, 2 * ONE), 1, 0),
        (SecondOrderModel.from_matrices(ONE, ONE, ONE, 7 * ONE, 2 * ONE), 2, 0),
    ],
)
def test_models_whose_value_at_two_is_two(model, order, dt):
    system = as_system(model)
    assert transfer(system, 2).item() == pytest.approx(2)
    assert (system.order, system.dt, system.dt is True) == (order, dt, dt is True)


def test_signal_names_come_along():
    system = as_system(control.ss(-1, 1, 1, 0, inputs="force", outputs="speed"))
    assert (system.input_names, system.output_names) == (("force",), ("speed",))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("beam.mat", "lmimor.load"),
        ((1, 2), "tuple is not a model"),
        (control.frd([1, 2], [1, 2]), "is not a model"),
        (control.ss(-1, 1, 1, 0, None), "dt=None"),
        (control.tf([1, 0, 0], [1, 1]), "proper transfer function"),
        (signal.lti([1, 0, 0], [1, 1]), "proper transfer function"),
    ],
)
def test_what_is_no_model_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        as_system(model)


def test_only_a_name_that_the_user_gave_comes_along():
    assert as_system(control.tf(1, [1, 1], name="plant")).name == "plant"
    assert as_system(LTIModel.from_matrices(-ONE, ONE, ONE, name="plant")).name == "plant"
    assert as_system(control.tf(1, [1, 1])).name is None
    assert as_system(LTIModel.from_matrices(-ONE, ONE, ONE)).name is None


@pytest.mark.parametrize(("dt", "ours"), [(0, True), (True, True), (1, 1.0)])
def test_any_sample_time_of_scipy_is_discrete(dt, ours):
    assert repr(as_system(signal.StateSpace(0.5, 1, 1, 0, dt=dt)).dt) == repr(ours)


@pytest.mark.parametrize("unit", [1, 1e-15])
@pytest.mark.parametrize(
    ("denominator", "dt"), [([1, 3, 2], 0), ([1, -1, -2], 0), ([1, 1, 0], 0), ([1, -1.5, 0.5], 0.1)]
)
def test_poles_that_channels_share_are_realized_once(denominator, dt, unit):
    # (s + 5) / denominator times a matrix of rank 1, and one more pole in the second row.
    numerators = [[[1, 5], [2, 10]], [unit * np.array([3, 15]), unit * np.array([6, 30])]]
    second = np.polymul(denominator, [1, 0.25])
    G = control.tf(numerators, [[denominator] * 2, [second] * 2], dt)
    system = as_system(G)
    assert (system.order, system.dt) == (3, dt)
    assert transfer(system, 1 + 2j) == pytest.approx(G(1 + 2j), rel=1e-9, abs=0)


def test_transfer_matrices_with_gains_and_zeros():
    G = control.tf([[[2], [0]], [[1, 0], [1]]], [[[1], [1]], [[2, 1], [1, 0, 0]]])
    assert as_system(G).order == 3
    assert transfer(as_system(G), 2j) == pytest.approx(G(2j))
    tall = as_system(signal.lti([[1, 2], [0, 3]], [1, 1]))
    assert (tall.order, transfer(tall, 2)[:, 0]) == (1, pytest.approx([4 / 3, 1]))


def test_small_coefficients_are_kept():
    system = as_system(signal.lti([-1], [-2, -3], 1e-20))
    assert transfer(system, 1).item() == pytest.approx(1e-20 / 6, rel=1e-12, abs=0)
