import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import examples
from lmimor.arrays import dense
from lmimor.methods.poles.dominant_poles import dominant_poles
from tests.support import diagonal, random_system, seeds, slycot_error, stable, transfer


def terms(G):
    """The finite poles, their residues and ‖residue‖ / distance, most dominant first."""
    E = np.eye(G.order) if G.E is None else dense(G.E)
    poles, left, right = la.eig(dense(G.A), E, left=True)
    finite = np.abs(poles) < 1e30
    poles, left, right = poles[finite], left[:, finite].conj(), right[:, finite]
    right = right / np.sum(left * (E @ right), axis=0)
    residues = np.einsum("pk,km->kpm", G.C @ right, left.T @ G.B)
    values = la.norm(residues, axis=(1, 2)) / np.abs(1 - abs(poles) if G.dt else poles.real)
    order = np.argsort(-values)
    return poles[order], residues[order], values[order]


def assert_most_dominant(G, result, point=0.3 + 2j):
    poles, residues, values = (each[: result.order] for each in terms(G))
    expected = (residues / (point - poles)[:, None, None]).sum(axis=0) + G.D
    assert transfer(result.model, point) == pytest.approx(expected, rel=1e-6)
    assert result.values[: result.order] == pytest.approx(values, rel=1e-6)


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 0.1]), st.integers(1, 3), st.integers(1, 3))
def test_it_keeps_the_terms_of_a_dense_eigendecomposition(seed, dt, inputs, outputs):
    G = random_system(seed, 12, inputs, outputs, dt, feedthrough=True).replace(name="G")
    result = pickle.loads(pickle.dumps(dominant_poles(G, 5)))
    assert result.order in (4, 5)
    assert_most_dominant(G, result)
    assert (result.bound, result.certified, result.sampled) == (None, False, False)
    assert (result.model.dt, result.model.name) == (dt, "G")
    assert result.stable == stable(result.model)
    assert result.error() == pytest.approx(slycot_error(G, result.model), rel=1e-6)


@pytest.mark.parametrize(("name", "order"), [("CDplayer", 20), ("iss", 20), ("build", 10)])
def test_benchmarks(data, name, order):
    G = lmimor.load(data / "slicot" / f"{name}.mat")
    assert_most_dominant(G, dominant_poles(G, order))


def test_penzl_without_a_dense_matrix():
    G = examples.penzl(2500)
    tracemalloc.start()
    result = lmimor.reduce(G, 8, method="dominant-poles")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    poles, _, values = terms(result.model)
    assert np.sort(np.abs(poles.imag)) == pytest.approx([0, 0, 100, 100, 200, 200, 400, 400])
    assert values == pytest.approx([100] * 6 + [1, 0.5])
    assert peak < 4 * G.order**2
    assert result.sampled
    assert result.error() == pytest.approx((1 / np.arange(3, 2495)).sum(), rel=1e-6)


@pytest.mark.parametrize(("gain", "rate"), [(1e10, 1e-8), (1e-10, 1e8)])
def test_units_do_not_matter(gain, rate):
    G, scales = random_system(3, 10), np.logspace(-8, 8, 10)
    other = G.replace(
        A=rate * scales[:, None] * G.A / scales,
        B=gain * rate * scales[:, None] * G.B,
        C=G.C / scales,
    )
    assert dominant_poles(other, 4).error() == pytest.approx(gain * dominant_poles(G, 4).error())


@pytest.mark.parametrize("pole", [0, 1])
def test_an_unstable_pole_is_kept(pole):
    result = dominant_poles(diagonal(pole, -1, -2), 2)
    assert np.sort(np.diag(result.model.A)) == pytest.approx([-1, pole])
    assert (result.stable, result.norm) == (False, "linf")
    assert result.error() == pytest.approx(0.5, rel=1e-3)


def test_repeated_and_hidden_poles():
    result = dominant_poles(lmimor.System(-np.eye(3), [1, 2, 3], [3, 1, 2]), 2)
    assert result.order == 1
    assert transfer(result.model, 0).item() == pytest.approx(11)
    both = dominant_poles(lmimor.System(np.diag([-1, -1, -9]), np.eye(3), np.eye(3)), 2)
    assert transfer(both.model, 0) == pytest.approx(np.diag([1, 1, 0]), abs=1e-9)


def test_extreme_orders_and_tolerances():
    G = diagonal(-1, -2, -4, -8)
    assert dominant_poles(G, 0).error() == pytest.approx(1.875)
    assert dominant_poles(G, 4).model is G
    assert [dominant_poles(G, tol=tol).order for tol in (2, 0.4, 0.2, 0.1)] == [0, 2, 3, 4]
    assert dominant_poles(G.replace(B=np.zeros(4)), 2).order == 0


def test_a_defective_pole_is_reported():
    G = lmimor.System([[-1, 1, 0], [0, -1, 0], [0, 0, -5]], [0, 1, 1], [1, 0, 1])
    result = dominant_poles(G, 2)
    assert pytest.approx(np.array([[-5]])) == result.model.A
    assert any("defective" in note for note in result.notes)
    with pytest.raises(lmimor.SolverError, match="defective"):
        dominant_poles(lmimor.System([[-1, 1], [0, -1]], [0, 1], [1, 0]), 1)


def test_the_algebraic_part_of_a_proper_model_goes_to_D():
    result = dominant_poles(diagonal(-1, -4, -1).replace(E=np.diag([1, 1, 0])), 1)
    assert result.model.D.item() == pytest.approx(1)
    assert result.error() == pytest.approx(0.25)


def test_an_improper_model_gives_its_finite_poles():
    G = random_system(5, 8, 2, 2)
    chain = lmimor.System(sp.eye_array(2), np.eye(2), np.eye(2), E=np.eye(2, k=1))
    result = dominant_poles(G + chain, 4)
    assert_most_dominant(G, result)
    assert any("left out" in note for note in result.notes)


def test_a_singular_pencil_is_refused():
    with pytest.raises(lmimor.InputError, match="pencil is singular"):
        dominant_poles(diagonal(-1, -2, 0).replace(E=np.diag([1, 1, 0])), 1)
