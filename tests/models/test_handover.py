"""Zeros and poles, sections and modes, against known roots, SciPy's filters and plain solves."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from scipy import signal

import lmimor
from lmimor import InputError, LmimorWarning, System
from lmimor.equations.schur import decoupled_parts
from tests.support import butterworth, diagonal, random_system, seeds, skewed, transfer

CHAIN = System(np.eye(5, k=1), np.eye(5)[-1], np.eye(5)[0])
LAGS = CHAIN.replace(A=CHAIN.A - np.eye(5))
PLANT, CONTROLLER = lmimor.examples.four_disk().subsystems


def sampled(model, dt, method="zoh"):
    return lmimor.as_system(control.c2d(model.to_control(), dt, method))


HARD = {
    "integrators": CHAIN,
    "skewed integrators": skewed(CHAIN, 10),
    "repeated pole": skewed(LAGS, 10),
    "nearly repeated": LAGS.replace(A=LAGS.A + np.diag(1e-5 * np.arange(5))),
    "delays": CHAIN.replace(C=[1, 2, 0, 0, 0], dt=1),
    "companion form": butterworth(6, 0.2),
    "fast plant": sampled(PLANT, 1e-3),
    "fast controller": sampled(CONTROLLER, 1e-3, "bilinear"),
    "descriptor": System(np.diag([-1.0, -3, 1]), [1, 1, 1], [1, 2, 1], E=np.diag([2.0, 1, 0])),
    "gain": System([], [], [], -3.0, dt=0.1),
    "zero": System(-1, 0, 1),
}


def assert_forms_match(G, tolerance):
    (zeros, poles, gain), rows, modal = G.to_zpk(), G.to_sos(), lmimor.modal_realization(G)
    for frequency in (0.3, 1.1, 2.5):
        point = np.exp(1j * frequency * min(G.dt, 1)) if G.dt else 1j * frequency
        expected = pytest.approx(G(point), rel=tolerance, abs=0)
        assert gain * np.prod(point - zeros) / np.prod(point - poles) == expected
        assert (
            np.prod([np.polyval(r[:3], point) / np.polyval(r[3:], point) for r in rows]) == expected
        )
        assert transfer(modal, point).item() == expected
        assert lmimor.as_system(G.to_zpk())(point) == expected


@pytest.mark.parametrize("name", HARD)
def test_hard_models_keep_their_response(name):
    assert_forms_match(HARD[name], 1e-7)
    modal = lmimor.modal_realization(HARD[name])
    assert np.abs(modal.B).max(initial=0) * np.abs(modal.C).max(initial=0) < 1e3


@settings(max_examples=10, derandomize=True, deadline=None)
@given(seeds)
def test_any_model_in_any_units(seed):
    G = random_system(seed, 1 + seed % 7, dt=seed % 2, feedthrough=seed % 3 == 0)
    units = 10.0 ** np.random.default_rng(seed).integers(-6, 6, G.order)
    G = G.replace(A=units[:, None] * G.A / units, B=units[:, None] * G.B, C=G.C / units)
    assert_forms_match(G * 1e-20, 1e-9)


@pytest.mark.parametrize("dt", [0, 1e-6])
def test_known_roots_and_the_relative_degree_come_back(dt):
    zeros, poles = np.array([0.5, -1 + 4j, -1 - 4j]), np.array([0, -1 + 2j, -1 - 2j, -3, -7, -90])
    G = skewed(lmimor.as_system(signal.ZerosPolesGain(zeros, poles, -5)), 3)
    if dt:  # Euler's method maps each root to 1 + dt s.
        G = G.replace(A=np.eye(6) + dt * G.A, B=dt * G.B, dt=dt)
    found, origin, unit = lmimor.to_zpk(G), bool(dt), dt or 1
    assert (found.zeros - origin) / unit == pytest.approx(zeros, abs=1e-6)
    assert (found.poles - origin) / unit == pytest.approx(poles, abs=1e-6)
    assert (found.gain / unit**3, found.dt) == pytest.approx((-5, dt), rel=1e-6)


def test_a_stiff_model_keeps_its_slow_zeros():
    G = diagonal(*-np.geomspace(1e-5, 1e7, 7))
    zeros, poles, gain = G.to_zpk()
    for point in 1j * np.geomspace(1e-6, 1e8, 15):
        exact = np.sum(1 / (point - np.diagonal(G.A)))
        assert gain * np.prod(point - zeros) / np.prod(point - poles) == pytest.approx(exact, 1e-8)


@pytest.mark.parametrize("name", ["delays", "companion form", "fast plant", "gain"])
def test_scipy_filters_with_the_sections_and_keeps_the_delay(name):
    G, inputs = HARD[name], np.random.default_rng(0).standard_normal(300)
    state, outputs = np.zeros(G.order), []
    for u in inputs:
        outputs.append((G.C @ state + G.D[0] * u).item())
        state = G.A @ state + G.B[:, 0] * u
    error = signal.sosfilt(G.to_sos(), inputs) - outputs
    assert np.abs(error).max() <= 1e-9 * np.abs(outputs).max()


def test_sections_are_few_and_keep_an_integrator_exactly():
    assert diagonal(0.1, 0.5, 0.9, -0.3, 0.7, dt=1).to_sos().shape == (3, 6)
    assert 0 in diagonal(1, 0.3, 0.9, dt=1).to_sos()[:, 3:].sum(axis=1)


def test_sections_that_cannot_hold_the_poles_warn_and_modes_do():
    G = sampled(CONTROLLER, 1e-7)
    with pytest.warns(LmimorWarning, match="modal_realization"):
        G.to_sos()
    point = np.exp(1e-7j)
    assert lmimor.modal_realization(G)(point) == pytest.approx(G(point), rel=1e-6)


def test_the_modal_form_has_the_smallest_blocks_slowest_first():
    A = la.block_diag(-5, [[-1, 2], [-2, -1]], [[0, 1], [0, 0]], -0.5, -0.5)
    G = skewed(random_system(0, 7, 2, 3).replace(A=A, name="K", input_names=["a", "b"]), 5)
    modal = lmimor.modal_realization(G)
    assert [len(block) for block in decoupled_parts(modal.A)] == [2, 1, 1, 2, 1]
    assert modal.A[2:, 2:] == pytest.approx(la.block_diag(-0.5, -0.5, A[1:3, 1:3], -5))
    assert (modal.name, modal.input_names) == (G.name, G.input_names)
    assert modal(0.7j) == pytest.approx(G(0.7j), rel=1e-9)
    filter_blocks = decoupled_parts(lmimor.modal_realization(butterworth(8, 0.1)).A)
    assert list(map(len, filter_blocks)) == [2] * 4


@pytest.mark.parametrize("export", [lmimor.to_zpk, lmimor.to_sos])
def test_several_channels_are_refused_with_a_way_to_pick_one(export):
    G = random_system(0, 3, 2, 2)
    with pytest.raises(InputError, match=r"G\[0, 0\]"):
        export(G)
    assert_forms_match(G[0, 0], 1e-10)
