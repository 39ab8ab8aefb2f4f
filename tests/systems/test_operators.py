import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st

import lmimor
from lmimor.systems.operators import is_invertible, is_large, operator_model
from tests.support import seeds


def shuffled_index_one(seed, differential=5, algebraic=3):
    rng = np.random.default_rng(seed)
    n = differential + algebraic
    A, E = rng.standard_normal((n, n)) - 4 * np.eye(n), np.zeros((n, n))
    E[:differential, :differential] = np.eye(differential) + rng.random((differential,) * 2) / 5
    order = np.ix_(rng.permutation(n), rng.permutation(n))
    B, C = rng.standard_normal((n, 2)), rng.standard_normal((3, n))
    return lmimor.System(sp.csr_array(A[order]), B, C, rng.standard_normal((3, 2)), E[order])


@given(seeds, st.integers(0, 3))
def test_the_transfer_function_is_kept(seed, algebraic):
    G, s = shuffled_index_one(seed, algebraic=algebraic), 0.3 + 2j
    pencil, B, C, D, _ = pickle.loads(pickle.dumps(operator_model(G)))
    expected = G.C @ np.linalg.solve((s * G.E - G.A).toarray(), G.B) + G.D
    assert pencil.order == 5
    assert np.allclose(C @ pencil.factor(-1, s)(B, False) + D, expected)
    assert np.allclose(B.T @ pencil.factor(-1, s)(C.T, True) + D.T, expected.T)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("weights", [(1, 0), (0, 1), (2, 1j), (-1, 3)])
def test_solves_undo_products(weights, transpose):
    pencil, B, *_ = operator_model(shuffled_index_one(1))
    product = pencil.apply(*weights, B, transpose)
    assert np.allclose(pencil.factor(*weights)(product, transpose), B)


@pytest.mark.parametrize(
    ("E", "cause"),
    [
        (np.ones((2, 2)), "not semi-explicit"),
        ([[1, 1], [0, 0]], "not semi-explicit"),
        ([[0, 1], [0, 0]], "index"),
    ],
)
def test_other_singular_models_are_refused(E, cause):
    with pytest.raises(lmimor.InputError, match=f"{cause}.*krylov"):
        operator_model(lmimor.System(-sp.eye_array(2), [1, 1], [1, 1], E=E))


@given(seeds)
def test_invertibility_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    left, right = 10.0 ** rng.uniform(-9, 9, (2, 6))
    full, short = rng.standard_normal((6, 6)), rng.standard_normal((6, 5))
    assert is_invertible(left[:, None] * full * right)
    assert not is_invertible(left[:, None] * (short @ short.T) * right)


def test_a_dense_schur_complement_is_not_formed():
    n = 20_000
    ones = sp.csr_array(np.ones((n, 1)))
    A = sp.block_array([[-2 * sp.eye_array(n), ones], [ones.T, [[-n]]]])
    G = lmimor.System(A, np.ones(n + 1), np.ones(n + 1), E=sp.diags_array(np.r_[np.ones(n), 0]))
    tracemalloc.start()
    pencil = operator_model(G).pencil
    product = pencil.apply(1, 0, np.ones((n, 1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_large(G)
    assert pencil.is_symmetric
    assert np.allclose(product, -1)
    assert peak < 1000 * n
