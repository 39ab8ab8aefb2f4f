import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.equations import low_rank_riccati
from lmimor.equations.sparse.feedback import FeedbackPencil, TransposedPencil
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.errors import UnstableError
from tests.equations.sparse.diffusion import diffusion, relative_error

domains = pytest.mark.parametrize("discrete", [False, True])


def by_scipy(A, E, B, C, D, discrete):
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    inverse = la.inv(E.toarray())
    X = solve(inverse @ A, inverse @ B, C.T @ C, np.eye(B.shape[1]) + D.T @ D, s=C.T @ D)
    return inverse.T @ X @ inverse


@pytest.mark.slow
@domains
@pytest.mark.parametrize(("gain", "direct"), [(1e-3, 0), (1, 0), (1, 3), (1e3, 0), (1e3, 1)])
def test_agrees_with_scipy(discrete, gain, direct):
    A, E, B, C = diffusion(8, discrete)
    B, D = gain * B, direct * np.arange(6.0).reshape(3, 2)
    found = low_rank_riccati(A, B, C, D, E=E, discrete=discrete)
    assert relative_error(found.L @ found.L.T, by_scipy(A, E, B, C, D, discrete)) < 1e-8
    assert found.steps <= 12


@domains
@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_reported_residual_bounds_the_true_one(discrete, tolerance):
    A, E, B, C = diffusion(discrete=discrete)
    L, K, reported, _ = low_rank_riccati(A, B, C, E=E, discrete=discrete, tolerance=tolerance)
    A, E, X = A.toarray(), E.toarray(), L @ L.T
    R = np.eye(2) + discrete * B.T @ X @ B
    assert relative_error(R @ K, B.T @ X @ (A if discrete else E)) < 1e-12
    terms = A.T @ X @ A - E.T @ X @ E if discrete else A.T @ X @ E + E.T @ X @ A
    true = la.norm(terms + C.T @ C - K.T @ R @ K, 2) / la.norm(C.T @ C + K.T @ K, 2)
    assert reported / 20 < true <= 1.05 * reported
    assert reported <= tolerance


def test_agrees_with_pymor():
    pytest.importorskip("pymor")
    from pymor.models.iosys import LTIModel

    A, E, B, C = diffusion()
    model = LTIModel.from_matrices(sp.csc_matrix(A), B, C, E=sp.csc_matrix(E))
    expected = la.svdvals(model.gramian("lqg_o_lr").inner(model.gramian("lqg_c_lr"), model.E))
    Lq, Lp = low_rank_riccati(A, B, C, E=E).L, low_rank_riccati(A.T, C.T, B.T, E=E.T).L
    np.testing.assert_allclose(la.svdvals(Lq.T @ E @ Lp)[:10], expected[:10], rtol=1e-6)


@pytest.mark.parametrize(("pole", "discrete"), [(2, False), (0, False), (1.5, True), (1, True)])
def test_unstable_model_needs_a_stabilizing_start(pole, discrete):
    A = sp.diags_array(np.append(pole, np.linspace(-0.9, -0.1, 40))).tocsr()
    B, C, K = np.ones((41, 1)), np.ones((1, 41)), (pole + 0.45) * np.eye(1, 41)
    with pytest.raises(UnstableError, match=r"stabilizing start.*initial_gain"):
        low_rank_riccati(A, B, C, discrete=discrete)
    L = low_rank_riccati(A, B, C, discrete=discrete, initial_gain=K).L
    expected = by_scipy(A, sp.eye_array(41), B, C, np.zeros((1, 1)), discrete)
    assert relative_error(L @ L.T, expected) < 1e-8


@pytest.mark.parametrize(("a", "e"), [(1, -3), (1, -2 + 5j), (0, 1), (2, 0), (1 + 1j, 1 - 1j)])
@pytest.mark.parametrize("transpose", [False, True])
def test_feedback_pencil_is_the_dense_closed_loop(a, e, transpose):
    A, E, B, C = diffusion(5)
    loop = FeedbackPencil(TransposedPencil(SparsePencil(A.T, E.T)), B, 100 * C[:2])
    matrix = a * (A - 100 * B @ C[:2]) + e * E
    matrix = matrix.T if transpose else matrix
    assert relative_error(loop.apply(a, e, C.T, transpose), matrix @ C.T) < 1e-13
    assert relative_error(loop.factor(a, e)(C.T, transpose), la.solve(matrix, C.T)) < 1e-11
