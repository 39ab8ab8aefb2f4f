import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor import System, reduce
from lmimor.preprocessing.unstable.choose_alpha import WAYS, choose_alpha
from tests.methods.cases import weak_loop
from tests.preprocessing.unstable.models import both_domains, mixed, unstable_system
from tests.support import diagonal, matrices, transfer


def reach(model):
    poles = np.linalg.eigvals(matrices(model)[0])
    return np.abs(poles).max() if model.dt else poles.real.max()


def test_norms_in_closed_form():
    continuous, discrete = diagonal(1), diagonal(2, dt=1)
    assert lmimor.hinf_norm(continuous, alpha=3) == pytest.approx(1 / 2)
    assert lmimor.h2_norm(continuous, alpha=3) == pytest.approx(1 / 2)
    assert lmimor.hinf_norm(discrete, alpha=5) == pytest.approx(1 / 3)
    assert lmimor.h2_norm(discrete, alpha=5) == pytest.approx(1 / np.sqrt(21))
    assert lmimor.hinf_norm(discrete, alpha=2) == lmimor.h2_norm(continuous, alpha=1) == np.inf
    with_mass = System(4, 4, 1, E=4)
    assert lmimor.hinf_norm(with_mass, alpha=3) == pytest.approx(1 / 2)


@pytest.mark.parametrize(("alpha", "dt"), [(0, 1), (-1, 1), (np.nan, 0), (True, 0), (1j, 0)])
def test_a_bad_alpha_is_refused(alpha, dt):
    for function in (lmimor.hinf_norm, lambda G, alpha: reduce(G, 1, alpha=alpha)):
        with pytest.raises(lmimor.InputError, match="alpha is"):
            function(diagonal(2, 3, dt=dt), alpha=alpha)


@both_domains
@pytest.mark.parametrize("alpha", [1.5, 2])
def test_alpha_must_lie_beyond_the_poles(dt, alpha):
    with pytest.raises(lmimor.UnstableError, match=r"largest .* is 2\. Give a larger"):
        reduce(diagonal(2, 0.5, dt=dt), 1, alpha=alpha)


@both_domains
@pytest.mark.parametrize("way", WAYS)
def test_the_chosen_alpha_is_reported(way, dt):
    result = reduce(diagonal(1, 2, -1, dt=dt), 1, method="balanced", alpha=way)
    assert result.alpha == result.to_dict()["alpha"] == pytest.approx(2.4)
    assert "α = 2.4" in result.notes[0]


@both_domains
@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize("mass", [False, True])
def test_a_sparse_model_is_not_made_dense(way, dt, mass, monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.01")
    size = 5000
    centres = np.append([3, 2.5, 2.2, 1.9, 1.6, 1.3, 1.0], np.linspace(-0.5, 0.5, size - 7))
    A = sp.diags_array([centres, np.full(size - 1, 0.1)], offsets=[0, 1])
    E = 2 * sp.eye_array(size) if mass else None
    G = System(A * (1 + mass), np.ones(size), np.ones(size), E=E, dt=dt)
    assert choose_alpha(G, way) == pytest.approx(3.6, rel=1e-5)


def test_gershgorin_refuses_a_sparse_mass_matrix_that_is_not_diagonal():
    G = System(sp.eye_array(2), [1, 1], [1, 1], E=[[2, 1], [1, 2]])
    with pytest.raises(lmimor.InputError, match="arnoldi"):
        reduce(G, 1, alpha="gershgorin")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rest", [(), (-1, -2)])
@pytest.mark.parametrize("rate", [1e-6, 1e6])
def test_alpha_keeps_its_distance_from_integrators_in_any_time_unit(way, rest, rate):
    chain = System(np.eye(3, k=1), np.ones(3), np.ones(3))
    G = mixed(chain + diagonal(*rest) if rest else chain)
    assert 0.05 < choose_alpha(G.replace(A=rate * G.A), way) / rate < 20


@pytest.mark.slow
@both_domains
@pytest.mark.parametrize("method", ["extended", "subsystem"])
def test_an_unstable_loop_keeps_its_structure(method, dt):
    stable = weak_loop(dt=dt)
    parts = [
        part.replace(A=3 * part.A, B=3 * part.B)
        if dt
        else part.replace(A=part.A + 3 * np.eye(part.order))
        for part in stable.subsystems
    ]
    loop = stable.replace(subsystems=parts)
    result = reduce(loop, (2, None), method=method, alpha=3, certify=method == "subsystem" or None)
    expected = reduce(stable, (2, None), method=method)
    assert reach(loop) > 1
    assert result.order == result.model.orders == (2, 3)
    assert result.model.subsystems[1] is loop.subsystems[1]
    assert result.model.subsystems[0].name == "G0"
    assert result.error() == pytest.approx(expected.error(), rel=1e-2)
    assert result.certified and result.error() <= result.bound


def test_blocks_keep_their_sizes():
    G = diagonal(1, -1, 2, -3)
    assert reduce(G, (1, 2), blocks=(2, 2), method="subsystem", alpha=3).order == (1, 2)


def test_the_bound_limits_the_growth_of_the_impulse_response_error():
    G = unstable_system(3, dt=1)
    result = reduce(G, 3, method="balanced", unstable="alpha")
    A, B, C, _ = matrices(G - result.model)
    for step in range(1, 20):
        error = abs(C @ np.linalg.matrix_power(A, step - 1) @ B).item()
        assert error <= result.bound * result.alpha**step


def test_the_bound_covers_the_rounding_of_a_large_shift():
    G = diagonal(1e10 - 1, 1e10 - 2, 1e10 - 3).replace(B=[1, 1, 0])
    result = reduce(G, 2, method="balanced", alpha=1e10)
    assert 0 < abs(transfer(G, 1e10) - transfer(result.model, 1e10)).item() <= result.bound
