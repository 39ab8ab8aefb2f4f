import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor import examples
from lmimor.methods.poles.modal import modal
from tests.support import transfer

N = 3000


def spread(poles, dt=0):
    return lmimor.System(sp.diags_array(poles), np.ones(len(poles)), np.ones(len(poles)), dt=dt)


def poles(result):
    return np.sort(np.linalg.eigvals(result.model.A).real)[::-1]


def test_heat_keeps_its_slowest_poles_without_a_dense_matrix():
    G, cosines = examples.heat_2d(60), np.cos(np.arange(1, 61) * np.pi / 61)
    line = 6 * 61**2 * (1 - cosines) / (2 + cosines)
    tracemalloc.start()
    result = pickle.loads(pickle.dumps(modal(G, 7)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert -poles(result) == pytest.approx(np.sort(np.add.outer(line, line).ravel())[:6])
    assert (result.bound, result.stable, result.sampled) == (None, True, True)
    assert peak < 2 * G.order**2


@pytest.mark.parametrize("discrete", [False, True])
def test_an_unsymmetric_model_keeps_its_own_terms(discrete):
    G = examples.convection_diffusion(12, 3)
    if discrete:
        G = G.replace(A=sp.eye_array(G.order) + G.A / 5000, dt=1 / 5000)
    sparse, full = modal(G, 6, gramians="adi"), modal(G, 6)
    line = (1 + 3 / 13) ** (np.arange(12) / 2)
    scales = np.kron(line, line)  # in which A is symmetric
    w, U = np.linalg.eigh(G.A.toarray() * scales / scales[:, None])
    terms = (G.C[0] * scales) @ U * ((G.B[:, 0] / scales) @ U) / (2j - w)
    assert transfer(sparse.model, 2j).item() == pytest.approx(terms[-6:].sum(), rel=1e-10)
    assert sparse.error() == pytest.approx(full.error(), rel=1e-3)


def test_conjugate_pairs_and_algebraic_states():
    k = np.arange(1.0, N // 2)
    A = sp.block_diag([*([[-w, 2 * w], [-w / 2, -w]] for w in k), [[-0.5]]])
    ones = np.ones(A.shape[0])
    result = modal(lmimor.System(A, ones, ones, E=sp.diags_array(np.append(ones[1:], 0))), 5)
    assert poles(result) == pytest.approx([-1, -1, -2, -2])
    assert transfer(result.model, 0).item() == pytest.approx(2 + 1.75 * 1.5)


@pytest.mark.parametrize("first", [0.0, 0.5])
def test_an_unstable_pole_is_kept_and_reported(first):
    result = modal(spread(np.append(first, -np.arange(1.0, N))), 3)
    assert poles(result) == pytest.approx([first, -1, -2])
    assert (result.stable, result.norm) == (False, "linf")


def test_margin_and_tolerance():
    k = np.arange(1.0, N)
    assert modal(spread(-(k**2)), margin=40.5**2).order == 40
    tails = np.cumsum(1 / k[::-1] ** 2)[::-1]
    assert modal(spread(-(k**2)), tol=0.3).order == np.argmax(tails <= 0.3)


def test_refusals():
    with pytest.raises(lmimor.InputError, match="dominant-poles"):
        modal(examples.penzl(N), 4, ranking="dominance")
    with pytest.raises(lmimor.SolverError, match=r"told apart|too close"):
        modal(spread(-np.ones(N)), 4)


def test_a_margin_applies_to_a_model_with_algebraic_states():
    G = spread([-1.0, -2.0, -3.0]).replace(E=np.diag([1, 1, 0]))
    assert transfer(modal(G, margin=1.5).model, 0).item() == pytest.approx(4 / 3)


@pytest.mark.parametrize("method", ["modal", "dominant-poles"])
def test_a_large_model_of_index_two_gives_its_finite_poles(method):
    chain = lmimor.System(np.eye(2), [1, 1], [1, 1], E=np.eye(2, k=1))
    result = lmimor.reduce(spread(-(np.arange(1.0, N) ** 2)) + chain, 2, method=method)
    assert transfer(result.model, 1).item() == pytest.approx(1 / 2 + 1 / 5)
    assert any("left out, apart from D" in note for note in result.notes)
