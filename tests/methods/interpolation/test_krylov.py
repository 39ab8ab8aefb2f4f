import pickle
import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.sparse.linalg import splu

import lmimor
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.examples import heat_2d
from lmimor.methods.interpolation.irka import irka
from lmimor.methods.interpolation.krylov import krylov
from tests.support import diagonal, random_system, seeds, slycot_error, stable, transfer

both = pytest.mark.parametrize("method", [krylov, irka])


def moments(G, point, count):
    """By the plain power recurrence, with no orthogonalization."""
    A = sp.csc_array(G.A)
    E = sp.eye_array(G.order, format="csc") if G.E is None else sp.csc_array(G.E)
    K, other = (E, A) if np.isinf(point) else (point * E - A, E)
    solve = splu(sp.csc_array(K, dtype=complex)).solve
    X, found = solve(G.B.astype(complex)), []
    for index in range(count):
        found.append(G.C @ X + (G.D if index == 0 and np.isfinite(point) else 0))
        X = solve(other @ X)
    return found


def gaps(G, Gr, point, count):
    pairs = zip(moments(G, point, count), moments(Gr, point, count), strict=True)
    return np.array([np.abs(a - b).max() / np.abs(a).max() for a, b in pairs])


def claimed(result):
    return [int(count) for count in re.findall(r"(\d+) at ", result.notes[0])]


def improper(order=8):
    """A stable model plus s, in mixed states."""
    G = random_system(3, order)
    A = np.block([[G.A, np.zeros((order, 2))], [np.zeros((2, order)), np.eye(2)]])
    E = np.diag(np.r_[np.ones(order), 0, 0])
    E[order, order + 1] = 1
    return lmimor.System(A, np.r_[G.B[:, 0], 0, 1], np.r_[G.C[0], -1, 0], E=E)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("ports", "order", "points", "two_sided", "counts"),
    [
        ((1, 1), 3, [1.5], True, {1.5: 6}),
        ((1, 1), 3, [1.5], False, {1.5: 3}),
        ((1, 1), 3, np.inf, True, {np.inf: 6}),
        ((1, 1), 4, [2, 1 + 2j, 1 - 2j, np.inf], True, {2: 2, 1 - 2j: 2, np.inf: 2}),
        ((1, 1), 3, [2, 2, 3], True, {2: 4, 3: 2}),
        ((2, 3), 6, [1.5], True, {1.5: 5}),
        ((2, 2), 5, [np.inf], False, {np.inf: 2}),
        ((2, 2), 6, [2j, 1.2], True, {2j: 2, 1.2: 2}),
    ],
)
def test_exactly_the_stated_moments_match(sparse, dt, ports, order, points, two_sided, counts):
    G = random_system(5, 110 if sparse else 15, *ports, dt=dt, feedthrough=True)
    E = np.eye(G.order) + 0.1 * np.eye(G.order, k=1)
    G = G.replace(A=sp.csr_array(G.A) if sparse else G.A, E=E, name="plant")
    result = krylov(G, order, points=points, two_sided=two_sided)
    assert claimed(result) == list(counts.values())
    for point, count in counts.items():
        found = gaps(G, result.model, point, count + 1)
        assert found[:-1].max() < 1e-9
        assert found[-1] > 1e-7
    assert (result.order, result.model.dt, result.model.name) == (order, dt, "plant")
    assert (result.bound, result.lower_bound, result.certified) == (None, None, False)
    assert result.stable == stable(result.model)


def test_pade_approximant_in_closed_form():
    # 1/(s+1) + 1/(s+2) = 3/2 - 5s/4 + ..., and so is (9/5) / (s + 6/5).
    Gr = krylov(diagonal(-1, -2), 1).model
    assert (Gr.A.item(), (Gr.C @ Gr.B).item()) == pytest.approx((-1.2, 1.8))


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("points", [[0], [1e9, 1e10j]])
def test_moments_of_a_circuit_with_singular_E(data, points, two_sided):
    with pytest.warns(lmimor.LmimorWarning, match="No C"):
        G = lmimor.load(data / "slicot" / "MNA_1.mat")
    result = krylov(G, 54, points=points, two_sided=two_sided)
    count = (1 + two_sided) * (6 if len(points) == 1 else 2)
    assert claimed(result) == [count] * len(points)
    for point in points:
        assert gaps(G, result.model, point, count).max() < 1e-6
    assert result.sampled


def test_dependent_inputs_are_deflated():
    G = random_system(1, 12)
    G = G.replace(B=np.hstack([G.B, 1e-9 * G.B, G.A @ G.B, 0 * G.B]), D=None)
    result = krylov(G, 5, points=1, two_sided=False)
    assert claimed(result) == [4]
    assert gaps(G, result.model, 1, 4).max() < 1e-10


def test_one_factorization_for_each_point_serves_both_sides_and_all_orders(monkeypatch):
    calls, factor = [], SparsePencil.factor
    analysis = lmimor.analyze(heat_2d(12), method="krylov", points=[0, 5j, -5j, 0])
    monkeypatch.setattr(
        SparsePencil,
        "factor",
        lambda self, *shift: calls.append(self.order) or factor(self, *shift),
    )
    assert [analysis.reduce(order).order for order in (4, 6)] == [4, 6]
    assert calls.count(144) == 2
    assert analysis.values.size == 0
    assert "none" in repr(analysis)


@given(seeds)
def test_one_side_keeps_a_dissipative_model_stable(seed):
    G = random_system(seed, 9, 2, 2)
    result = krylov(G.replace(A=G.A - G.A.T - 0.1 * np.eye(9)), 4, two_sided=False)
    assert result.stable
    assert stable(result.model)


@both
@pytest.mark.parametrize(("gain", "rate", "spread"), [(1e10, 1e-8, 0), (1e-10, 1e8, 12)])
def test_units_do_not_matter(method, gain, rate, spread):
    G, d = random_system(2, 8), np.logspace(0, spread, 8)
    other = G.replace(A=rate * d[:, None] * G.A / d, B=gain * rate * d[:, None] * G.B, C=G.C / d)
    expected = gain * transfer(method(G, 3).model, 1j)
    assert transfer(method(other, 3).model, rate * 1j) == pytest.approx(expected, rel=1e-5, abs=0)


@both
@pytest.mark.parametrize(
    ("B", "C", "minimal"),
    [
        ([1, 0, 0, 0, 0], [1] * 5, 1),
        ([1] * 5, [0, 1, 1, 0, 0], 2),
        ([1, 1, 1, 1, 0], [1, 1, 0, 1, 1], 3),
    ],
)
def test_order_above_minimal(method, B, C, minimal):
    G = lmimor.System(-np.diag([1, 2, 3, 4, 5]), B, C)
    result = method(G, 4)
    assert result.order == minimal
    assert f"The order is {minimal}, not 4" in result.notes[-1]
    assert slycot_error(G, result.model) < 1e-12


@both
def test_orders_zero_and_n(method):
    G = diagonal(-1, -2)
    assert method(G, 0).error() == pytest.approx(1.5)
    assert method(G, 2).model is G
    assert not method(diagonal(1, -2), 2).stable
    assert method(G, tol=1e-9).model is G


@both
def test_algebraic_part_goes_into_D(method):
    result = method(lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0])), 1)
    assert transfer(result.model, 2j).item() == pytest.approx(1 / (2j + 1) + 1)
    assert result.stable
    assert result.error() < 1e-12


def test_improper_model():
    G = improper()
    result = krylov(G, 4, points=1)
    assert gaps(G, result.model, 1, 8).max() < 1e-8
    assert result.sampled
    with pytest.raises(lmimor.InputError, match="∞, but E is singular"):
        krylov(G, 4, points=np.inf)


@pytest.mark.parametrize("pole", [-1, 1])
def test_stability_with_a_singular_reduced_E(pole):
    # 1 / (s - pole) + s, with a state that no input reaches.
    E = np.diag([1.0, 0, 0, 1]) + np.diag([0, 1, 0], 1)
    G = lmimor.System(np.diag([pole, 1, 1, -3]), [1, 0, 1, 0], [1, -1, 0, 1], E=E)
    result = krylov(G, 3, points=2)
    assert result.stable == (pole < 0)
    assert any("reduced E is singular" in note for note in result.notes)
    assert gaps(G, result.model, 5j, 3).max() < 1e-10


@both
@pytest.mark.parametrize("dt", [0, 1])
def test_tol_is_met_by_the_measured_error(method, dt):
    G = diagonal(*(np.linspace(0.1, 0.9, 12) if dt else -np.arange(1, 13)), dt=dt)
    result = pickle.loads(pickle.dumps(method(G, tol=1e-3)))
    assert result.error() == pytest.approx(slycot_error(G, result.model), rel=1e-5)
    assert result.error() <= 1e-3 < method(G, result.order - 1).error()
    assert "measured error" in result.notes[-1]


@pytest.mark.slow
@both
def test_large_model_stays_sparse(method):
    G = heat_2d(46)
    tracemalloc.start()
    result = method(G, 2)
    error = result.error()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * G.order**2 / 4
    assert result.sampled
    assert result.stable
    omega = np.geomspace(1, 1e4, 9)
    gap = lmimor.frequency_response(G, omega) - lmimor.frequency_response(result.model, omega)
    assert 0.999 * np.abs(gap).max() <= error < 2 * np.abs(gap).max()
    with pytest.raises(lmimor.InputError, match="removes no state"):
        method(G, G.order)


def test_a_pole_is_refused_as_a_point_and_avoided_by_default():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    G = diagonal(0, -1, -2, -3)
    for model in (G, G.replace(A=Q @ G.A @ Q.T)):
        with pytest.raises(lmimor.InputError, match="points holds -1, which is a pole"):
            krylov(model, 2, points=[1, -1])
        assert any("default point is moved" in note for note in krylov(model, 2).notes)


def test_breakdown():
    # G(0) = 0, and no model of order 1 but zero has that.
    G = lmimor.System(np.diag([-1, -2]), [1, 1], [1, -2])
    with pytest.raises(lmimor.SolverError, match="order 1 breaks down"):
        krylov(G, 1)


@both
def test_singular_pencil(method):
    G = lmimor.System(np.diag([-1, -2, 0]), [1, 1, 1], [1, 1, 1], E=np.diag([1, 1, 0]))
    with pytest.raises(lmimor.InputError, match="pencil is singular"):
        method(G, 1)


@pytest.mark.parametrize("points", [[], "0", [np.nan], [[1, 2]], [1, [2]], True, [None]])
def test_bad_points(points):
    with pytest.raises(lmimor.InputError, match="points is"):
        krylov(diagonal(-1, -2), 1, points=points)
