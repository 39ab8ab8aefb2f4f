"""Calling, indexing and arithmetic, judged by python-control and by closed forms."""

import control
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import lmimor
from lmimor import InputError, System
from tests.support import diagonal, random_system, seeds, skewed, transfer

NAMED = random_system(0, 4, 3, 2, feedthrough=True).replace(
    input_names=["u[0]", "u[1]", "wind"], output_names=["speed", "height"]
)
LOOP = lmimor.feedback(NAMED, random_system(1, 2, 2, 3)) + np.arange(6).reshape(2, 3)


@pytest.mark.parametrize("s", [2j, 0, [1j, 3], np.array([0.5j])])
@pytest.mark.parametrize("G", [NAMED, NAMED[0, 0], NAMED[:, 0], diagonal(0.5, dt=0.1), LOOP])
def test_a_call_is_that_of_python_control(G, s):
    for squeeze in ({}, {"squeeze": False}):
        ours, theirs = G(s, **squeeze), G.to_control()(s, **squeeze)
        assert np.shape(ours) == np.shape(theirs)
        assert ours == pytest.approx(theirs)


def test_sparse_descriptor_and_static_models_can_be_called():
    assert System(sp.csr_array([[-1.0]]), 1, 1, E=[[2.0]])(1j) == pytest.approx(1 / (2j + 1))
    assert System([], [], [], 3)(1j) == 3
    assert np.isinf(diagonal(-1)(-1))


@pytest.mark.parametrize("G", [NAMED, LOOP])
@pytest.mark.parametrize(
    ("key", "rows", "columns"),
    [
        ((0, -1), [0], [2]),
        (("height", "wind"), [1], [2]),
        ((slice(None), "u"), [0, 1], [0, 1]),
        ((["height", 0], np.array([2, 0])), [1, 0], [2, 0]),
    ],
)
def test_an_index_selects_outputs_and_inputs(G, key, rows, columns):
    part = G[key]
    assert type(part) is type(G)
    assert transfer(part, 1j) == pytest.approx(transfer(G, 1j)[np.ix_(rows, columns)])
    assert part.input_names == tuple(G.input_names[index] for index in columns)
    assert part.output_names == tuple(G.output_names[index] for index in rows)


@settings(max_examples=10)
@given(seeds)
def test_arithmetic_is_that_of_transfer_matrices(seed):
    G, H, W = random_system(seed, 3, 3, 2, 0, True), random_system(seed, 2, 2, 3), diagonal(-2)
    M = np.random.default_rng(seed).standard_normal((2, 3))
    g, h, w, t = (transfer(each, 1j) for each in (G, H, W, LOOP))
    for model, expected in [
        (2 * G, 2 * g),
        (np.float64(2) * G / 4, g / 2),
        (1 - G, 1 - g),
        (M + G - 2, M + g - 2),
        (M.T * G * M.T, M.T @ g @ M.T),
        (G * H, g @ h),
        (W * G * W, w * g * w),
        (G * H.to_control(), g @ h),
        (G - G.to_scipy(), 0 * g),
        (sum([G, G]), 2 * g),
        (M - 3 * LOOP, M - 3 * t),
        (LOOP * H, t @ h),
        (G - LOOP, g - t),
    ]:
        assert transfer(model, 1j) == pytest.approx(expected, abs=1e-9)


def test_gains_leave_a_loop_its_subsystems_and_a_model_is_no_sequence():
    assert (1 - 2 * LOOP)[0, :].subsystems == LOOP.subsystems
    assert not np.iterable(NAMED)
    assert (2 * NAMED).output_names == NAMED.output_names


@pytest.mark.parametrize(
    ("G", "expected"),
    [
        (diagonal(-1, -2), 1.5),
        (diagonal(0.5, dt=0.1), 2),
        (System([], [], [], 3), 3),
        (diagonal(-1e-12, -1e6), 1e12),
        (diagonal(0, -1), np.inf),
        (-diagonal(1, 0.5, dt=1), -np.inf),
        (skewed(diagonal(0, -1, -2), 10), np.inf),
        (System([[0, 1], [0, 0]], [0, 1], [-1, 5]), -np.inf),
        (System(np.diag([0, -2]), np.eye(2), np.eye(2)), np.diag([np.inf, 0.5])),
        (System(np.diag([-1, -1]), [1, 1], [1, 2], E=np.diag([1, 0])), 3),
        (lmimor.feedback(diagonal(0), 2), 0.5),
        (lmimor.as_system(control.tf(1, [1e-7, 1, 1, 0])), np.inf),
    ],
)
def test_the_dc_gain(G, expected):
    assert G.dc_gain() == pytest.approx(expected)
    assert np.array_equal(G.dcgain(), lmimor.dc_gain(G))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda G: G[0], "outputs and inputs"),
        (lambda G: G[2, 0], "no output 2. It has 2 outputs"),
        (lambda G: G["sped", 0], "Did you mean 'speed'"),
        (lambda G: G[0, 1:1], "selects no input"),
        (lambda G: G("s"), "complex numbers"),
        (lambda G: G * np.eye(2), "needs 3 rows"),
        (lambda G: G * G, "must agree"),
        (lambda G: 1j * G, "complex"),
        (lambda G: G / 0, "divisor is 0"),
    ],
)
def test_slips_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(NAMED)


def test_a_siso_weight_acts_on_every_channel():
    W = System(-1, 1, 1, 0.1)
    result = lmimor.reduce(NAMED, 2, method="balanced", input_weight=W, output_weight=W)
    error = (NAMED - result.model).to_control()
    copies = [control.append(*[W.to_control()] * count) for count in (2, 3)]
    peak = control.linfnorm(copies[0] * error * copies[1])[0]
    assert result.error() == pytest.approx(peak, rel=1e-6)
