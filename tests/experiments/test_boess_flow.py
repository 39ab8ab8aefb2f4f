import numpy as np
import pytest

from experiments.replications.boess_flow import Flow


@pytest.mark.parametrize(
    ("flow", "steps"),
    [(Flow(), 10), (Flow(points=40, dt=0.2, mean_flow=-0.9), 3)],
    ids=["1500 states", "several cells a step"],
)
def test_tangent_agrees_with_central_differences_to_second_order(flow, steps):
    state = flow.state_after(steps)
    A = flow.tangent(state)
    coarse, fine = (flow.tangent_mismatch(state, A, size) for size in (1e-3, 1e-4))
    assert fine < 1e-7
    assert coarse / fine == pytest.approx(100, rel=0.05)


def test_a_lake_at_rest_stays_at_rest():
    flow = Flow(points=50, mean_flow=0.0)
    np.testing.assert_allclose(flow.state_after(5), flow.state_after(0), atol=1e-13)


def test_long_waves_have_the_frequencies_of_the_equations():
    flow = Flow(points=100, obstacle_height=0.0, theta=0.5)
    A = flow.tangent(flow.state_after(0))
    k = 2 * np.pi / flow.length
    wave = np.kron(np.eye(3), np.exp(1j * k * flow.dx * np.arange(flow.points))[:, None])
    rates = np.log(np.linalg.eigvals(wave.conj().T @ A @ wave / flow.points)) / flow.dt
    inertia_gravity = np.sqrt(flow.coriolis**2 + flow.gravity * flow.depth * k**2)
    expected = -k * flow.mean_flow + inertia_gravity * np.array([-1, 0, 1])
    np.testing.assert_allclose(np.sort(rates.imag), expected, rtol=1e-3)
    np.testing.assert_allclose(rates.real, 0, atol=1e-4)


def test_inputs_have_unit_variance_and_every_other_point_is_observed():
    flow, A = Flow(points=20), np.eye(60)
    smooth = flow.system(A, 0.5)
    np.testing.assert_allclose(np.diag(smooth.B @ smooth.B.T), 1)
    np.testing.assert_array_equal(smooth.C @ np.arange(60), np.arange(0, 60, 2))
    np.testing.assert_allclose(flow.system(A, 0).B, A, atol=1e-15)
