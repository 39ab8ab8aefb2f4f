import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from lmimor.equations import gramian_factors, low_rank_gramians
from lmimor.equations.sparse.factors import StalledError
from lmimor.equations.sparse.galerkin import SUBSPACES, galerkin_factors
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.errors import ProblemTooLargeError, UnstableError
from lmimor.progress import on_progress
from tests.equations.sparse.diffusion import diffusion, relative_error

subspaces = pytest.mark.parametrize("method", SUBSPACES)
domains = pytest.mark.parametrize("discrete", [False, True])


def residual(A, E, B, L, discrete):
    AL, EL = A @ L, E @ L
    terms = AL @ AL.T - EL @ EL.T if discrete else AL @ EL.T + EL @ AL.T
    return relative_error(-terms, B @ B.T)


@pytest.mark.slow
@subspaces
@domains
def test_reported_residual_is_the_true_one(method, discrete):
    A, E, B, C = diffusion(16, discrete)
    found = low_rank_gramians(A, B, C, E=E, discrete=discrete, method=method, tolerance=1e-5)
    true = max(residual(A, E, B, found.Lp, discrete), residual(A.T, E.T, C.T, found.Lq, discrete))
    assert found.residual == pytest.approx(true, rel=1e-4)
    assert true <= 1e-5
    assert found.Lp.shape[1] < 128


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adi", *SUBSPACES])
@domains
def test_hankel_values_agree_with_the_dense_solver(method, discrete):
    A, E, B, C = diffusion(discrete=discrete)
    found = low_rank_gramians(A, B, C, E=E, discrete=discrete, method=method)
    inverse = la.inv(E.toarray())
    Lp, Lq = gramian_factors(inverse @ A, inverse @ B, C, discrete=discrete)
    values = la.svdvals(found.Lq.T @ E @ found.Lp)
    np.testing.assert_allclose(values[:12], la.svdvals(Lq.T @ Lp)[:12], rtol=1e-7)


def test_agrees_with_pymor():
    pytest.importorskip("pymor")
    from pymor.models.iosys import LTIModel

    A, E, B, C = diffusion()
    expected = LTIModel.from_matrices(sp.csc_matrix(A), B, C, E=sp.csc_matrix(E)).hsv()
    found = low_rank_gramians(A, B, C, E=E, method="rational-krylov")
    np.testing.assert_allclose(la.svdvals(found.Lq.T @ E @ found.Lp)[:10], expected[:10], rtol=1e-6)


@subspaces
def test_dependent_and_zero_columns_are_deflated(method):
    A, E, B, C = diffusion()
    b = B[:, :1]
    wide = np.hstack([3 * b, 0 * b, -4 * b])
    found = low_rank_gramians(A, wide, 0 * C, E=E, method=method)
    single = low_rank_gramians(A, 5 * b, 0 * C, E=E, method=method)
    assert relative_error(found.Lp @ found.Lp.T, single.Lp @ single.Lp.T) < 1e-10
    assert found.Lp.shape[1] <= 1.25 * single.Lp.shape[1]
    assert found.Lq.shape == (144, 0)


@subspaces
def test_an_invariant_subspace_ends_the_iteration(method):
    rates, B = np.arange(1.0, 101), np.eye(100)[:, :3].sum(axis=1, keepdims=True)
    found = low_rank_gramians(sp.diags_array(-rates), B, B.T, method=method)
    assert found.Lp.shape == (100, 3)
    assert relative_error(found.Lp @ found.Lp.T, B @ B.T / np.add.outer(rates, rates)) < 1e-12


@subspaces
def test_unstable_projections_of_a_stable_model_are_passed(method):
    A = sp.block_diag([np.array([[-k, 20.0 * k], [0, -k - 0.5]]) for k in range(1, 21)]).tocsr()
    B = np.ones((40, 1))
    assert (B.T @ A @ B).item() > 0
    found = low_rank_gramians(A, B, B.T, method=method)
    expected = la.solve_continuous_lyapunov(A.toarray(), -B @ B.T)
    assert relative_error(found.Lp @ found.Lp.T, expected) < 1e-9


@subspaces
@pytest.mark.parametrize(("pole", "discrete"), [(0.25, False), (0, False), (1.25, True), (1, True)])
def test_unstable_pole_is_named(method, pole, discrete):
    A = sp.diags_array(np.append(np.linspace(-0.9, -0.1, 60), pole))
    with pytest.raises(UnstableError, match="pole near") as caught:
        low_rank_gramians(A, np.ones(61), np.ones(61), discrete=discrete, method=method)
    assert float(str(caught.value).split()[6][:-1]) == pytest.approx(pole, abs=1e-5)


@subspaces
def test_light_damping_stalls_with_progress(method):
    A = sp.block_diag([np.array([[-1e-3, w], [-w, -1e-3]]) for w in range(1, 101)])
    B, lines = np.ones((200, 1)), []
    with on_progress(lines.append), pytest.raises(StalledError, match="lightly damped"):
        galerkin_factors(SparsePencil(A), B, B.T, discrete=False, subspace=method, most_columns=40)
    assert lines
    assert all(method in line and "residual" in line for line in lines)


def test_memory_is_linear_in_the_order_and_checked(monkeypatch):
    order = 20_000
    A, B = sp.diags_array(-np.linspace(1, 100, order)), np.ones((order, 1))
    tracemalloc.start()
    low_rank_gramians(A, B, B.T, method="rational-krylov")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * order * 250
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.001")
    with pytest.raises(ProblemTooLargeError, match="subspace"):
        low_rank_gramians(A, B, B.T, method="krylov")


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(SUBSPACES), *3 * [st.integers(-12, 12)])
def test_independent_of_units(method, time, mass, gain):
    A, E, B, C = diffusion(6)
    time, mass, gain = 10.0**time, 10.0**mass, 10.0**gain
    plain = low_rank_gramians(A, B, C, E=E, method=method).Lp
    L = low_rank_gramians(time * A, gain * B, C, E=mass * E, method=method).Lp
    assert relative_error(L @ L.T * time * mass / gain**2, plain @ plain.T) < 1e-9


def test_stops_on_the_plateau_of_rounding():
    order = 400
    E = sp.diags_array(np.geomspace(1, 1e4, order))
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(order, order))
    B = np.random.default_rng(0).normal(size=(order, 1))
    found = low_rank_gramians(A, B, B.T, E=E, method="rational-krylov", tolerance=1e-20)
    assert 1e-20 < found.residual < 1e-10
    assert residual(A, E, B, found.Lp, False) < 1e-10
    assert found.steps < 100
