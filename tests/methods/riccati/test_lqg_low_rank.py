import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor import System
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import InputError, UnstableError
from lmimor.measures.norms import hinf_error
from tests.equations.sparse.diffusion import diffusion


def plant(discrete=False, gain=1.0, direct=0.0):
    A, E, B, C = diffusion(9, discrete)
    D = direct * np.arange(6.0).reshape(3, 2)
    return System(A, gain * B, C, D, E=E, dt=0.1 if discrete else 0)


def diagonal(poles):
    ones = np.ones((len(poles), 1))
    return System(sp.diags_array(poles).tocsr(), ones, ones.T)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("gain", "direct"), [(1, 0), (30, 0.5), (1e-4, 0)])
def test_agrees_with_the_dense_route(discrete, gain, direct):
    G = plant(discrete, gain, direct)
    low, full = (lmimor.reduce(G, 6, method="lqg", gramians=route) for route in ("adi", "dense"))
    np.testing.assert_allclose(low.values[:12], full.values[:12], rtol=1e-6)
    assert hinf_error(low.model, full.model) < 1e-6 * lmimor.hinf_norm(G)
    assert low.bound == pytest.approx(full.bound, rel=1e-4)
    assert 0.999 * full.error() < low.error() < (1 + 1e-5) * full.error() < low.bound
    assert (low.certified, low.sampled, low.norm, low.lower_bound) == (False, True, "coprime", None)
    assert (full.certified, full.sampled, low.model.dt) == (True, False, G.dt)


def test_orders_tolerances_and_pickling():
    G = plant()
    analysis = lmimor.analyze(G, method="lqg", gramians="adi")
    result = pickle.loads(pickle.dumps(analysis.reduce(tol=1e-4)))
    assert result.error() <= result.bound <= 1e-4 < analysis.reduce(result.order - 1).bound
    for order in (0, G.order - 1):
        result = analysis.reduce(order)
        assert 0 < result.error() <= result.bound
    assert analysis.reduce(G.order).model is G
    assert analysis.reduce(tol=1e-18).model is G


def test_algebraic_states_are_eliminated():
    A, _, B, C = diffusion(9)
    G = System(A, B, C, E=sp.diags_array(np.arange(81) % 5 > 0, dtype=float))
    low, full = (lmimor.reduce(G, 5, method="lqg", gramians=route) for route in ("adi", "dense"))
    np.testing.assert_allclose(low.values[:8], full.values[:8], rtol=1e-6)
    assert low.error() == pytest.approx(full.error(), rel=1e-3)


@pytest.mark.slow
def test_large_model_is_never_dense():
    G = diagonal(-np.linspace(1, 1e3, 10_000))
    tracemalloc.start()
    result = lmimor.reduce(G, 4, method="lqg")
    error = result.error()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * G.order**2 / 10
    assert result.bound / 4 < error <= result.bound
    assert "estimate" in repr(result)


def test_unstable_model_is_refused_or_solved_densely(monkeypatch):
    large = diagonal(np.append(2.0, -np.linspace(1, 100, 6000)))
    with pytest.raises(UnstableError, match=r'stabilizing start.*pole at 2,.*gramians="dense"'):
        lmimor.reduce(large, 4, method="lqg")
    small = diagonal(np.append(2.0, -np.linspace(1, 100, 40)))
    with pytest.raises(UnstableError, match="stabilizing start"):
        lmimor.reduce(small, 4, method="lqg", gramians="adi")
    monkeypatch.setattr("lmimor.reduction.factorizations.suits_low_rank", lambda *_: True)
    result = lmimor.reduce(small, 4, method="lqg")
    assert result.certified
    assert not result.stable
    assert "dense Riccati solver" in result.notes[0]


def test_light_damping_is_refused_by_name():
    A = sp.block_diag([np.array([[-1e-3, w], [-w, -1e-3]]) for w in range(1, 501)]).tocsr()
    G = System(A, np.ones((1000, 1)), np.ones((1, 1000)))
    with pytest.raises(StalledError, match="Newton-ADI did not converge"):
        lmimor.reduce(G, 4, method="lqg", gramians="adi")


@pytest.mark.parametrize(("method", "route"), [("lqg", "krylov"), ("hinf", "adi")])
def test_routes_that_do_not_apply_are_refused(method, route):
    with pytest.raises(InputError, match=f"gramians='{route}'"):
        lmimor.reduce(plant(), 4, method=method, gramians=route)
