import control
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from lmimor import InputError, System, frequency_response, impulse_response, step_response
from lmimor.systems import evaluation
from tests.support import diagonal, matrices, random_system, seeds
from tests.systems.hard_models import in_other_units


def storages(system):
    """The same model dense, sparse, and with a mass matrix."""
    E = np.eye(system.order) + np.eye(system.order, k=1) / 2
    mass = system.replace(A=E @ system.A, B=E @ system.B, E=E)
    return [system, mass, *(G.replace(A=sp.csr_array(G.A)) for G in (system, mass))]


@given(seeds, st.sampled_from([0, 0.1, True]))
def test_responses_match_python_control(seed, dt):
    system = random_system(seed, 5, 2, 3, dt, feedthrough=bool(dt))
    peer = control.ss(*matrices(system), dt)
    omega, times = np.array([0, 0.1, 1, 3]), np.arange(12) * (dt or 0.3)
    frequency = peer(np.exp(1j * omega * dt) if dt else 1j * omega)
    step = control.step_response(peer, times).outputs
    # python-control's discrete pulse has height 1 / dt.
    impulse = control.impulse_response(peer, times).outputs * (dt or 1)
    for model in storages(system):
        for found, expected in [
            (frequency_response(model, omega), frequency),
            (step_response(model, times), step),
            (impulse_response(model, times), impulse),
        ]:
            assert_allclose(found, expected.transpose(2, 0, 1), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_time_responses_match_scipy(dt):
    system, times = random_system(1, dt=dt, feedthrough=True), np.arange(20) * 0.5
    peer = signal.dlti(*matrices(system), dt=dt) if dt else signal.lti(*matrices(system))
    for ours, theirs in [(step_response, peer.step), (impulse_response, peer.impulse)]:
        assert_allclose(ours(system, times).ravel(), np.ravel(theirs(None, times)[1]), atol=1e-11)


def test_uneven_times_and_an_integrator():
    times = np.array([0.5, 0.5, 0.7, 40])
    assert_allclose(step_response(diagonal(0, -1), times).ravel(), times + 1 - np.exp(-times))
    assert_allclose(impulse_response(diagonal(0.5, dt=0.1), [0.3, 0.7]).ravel(), [2**-2, 2**-6])


@given(seeds)
def test_responses_do_not_depend_on_units(seed):
    system = random_system(seed)
    scaled, gain = in_other_units(np.random.default_rng(seed), system)
    speed, points = scaled.A[0, 0] / system.A[0, 0], np.array([0.1, 1, 5])
    assert_allclose(
        step_response(scaled, points / speed) / gain, step_response(system, points), 1e-8
    )
    for model in (scaled, scaled.replace(A=sp.csr_array(scaled.A))):
        found = frequency_response(model, points * speed) / gain
        assert_allclose(found, frequency_response(system, points), 1e-8)


def test_batches_of_frequencies(monkeypatch):
    monkeypatch.setattr(evaluation, "_BATCH_ENTRIES", 500)
    system, omega = random_system(0, 70, 2, 3), np.linspace(0, 9, 10)
    expected = control.ss(*matrices(system))(1j * omega).transpose(2, 0, 1)
    assert_allclose(frequency_response(system, omega), expected, rtol=1e-9)


def test_static_gains_and_empty_grids():
    gain = System([], [], [], [3, 4])
    assert_allclose(step_response(gain, [0, 1]), [[[3, 4]]] * 2)
    assert_allclose(frequency_response(gain, 1), [[[3, 4]]])
    for response in (frequency_response, step_response, impulse_response):
        assert response(diagonal(-1), []).shape == (0, 1, 1)


def test_frequency_response_with_a_singular_mass_matrix():
    system = System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]))
    assert frequency_response(system, 1).item() == pytest.approx(1 / (1 + 1j) + 1)


@pytest.mark.parametrize("system", storages(diagonal(0, -1)))
def test_a_frequency_on_a_pole_is_named(system):
    with pytest.raises(InputError, match="pole at the frequency 0"):
        frequency_response(system, [1, 0])


@pytest.mark.parametrize(
    ("response", "system", "points", "message"),
    [
        (step_response, diagonal(-1), [1, 0], "decrease"),
        (step_response, diagonal(-1), [-1], "negative"),
        (step_response, diagonal(1), [1, 1e4], "overflows at time 10000"),
        (impulse_response, diagonal(0.5, dt=0.1), [0.15], "multiples of dt=0.1"),
        (frequency_response, diagonal(-1), np.ones((2, 2)), "flat list"),
        (frequency_response, diagonal(-1), [np.nan], "NaN"),
        (frequency_response, diagonal(-1), 1j * np.ones(2), "not iω"),
    ],
)
def test_bad_points(response, system, points, message):
    with pytest.raises(InputError, match=message):
        response(system, points)
