import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

from lmimor import InputError, SolverError, UnstableError
from lmimor.equations import gramian_factors
from lmimor.equations.iterations import SCALINGS, iterated_factors
from lmimor.equations.operands import DenseOperand
from tests.support import random_system

ROUTES = [{"method": "hammarling"}, *({"method": "sign", "scaling": name} for name in SCALINGS)]
routes = pytest.mark.parametrize("route", ROUTES, ids=lambda route: "-".join(route.values()))


def reference(A, B, discrete):
    if discrete:
        return la.solve_discrete_lyapunov(A, B @ B.T)
    return la.solve_continuous_lyapunov(A, -B @ B.T)


def assert_gramians(A, B, C, discrete, **route):
    Lp, Lq = gramian_factors(A, B, C, discrete=discrete, **route)
    for L, X in ((Lp, reference(A, B, discrete)), (Lq, reference(A.T, C.T, discrete))):
        assert la.norm(L @ L.T - X) <= 1e-11 * la.norm(X)
    return Lp, Lq


@routes
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("order", "inputs"), [(1, 1), (2, 5), (40, 2)])
def test_against_scipy(order, inputs, discrete, route):
    G = random_system(order, order, inputs, 3, dt=discrete)
    assert_gramians(G.A, G.B, G.C, discrete, **route)


@pytest.mark.parametrize("kind", ["symmetric", "decoupled"])
def test_structured_matrices(kind):
    rng = np.random.default_rng(0)
    A = la.block_diag(*(random_system(seed, 1 + seed % 3).A for seed in range(152)))
    shuffle = rng.permutation(len(A))
    A = A[np.ix_(shuffle, shuffle)]
    if kind == "symmetric":
        A = rng.standard_normal(A.shape)
        A = A + A.T - 60 * np.eye(len(A))
    assert_gramians(A, rng.random((len(A), 2)), rng.random((1, len(A))), False)


def test_auto_iterates_only_while_the_factors_stay_thin(monkeypatch):
    monkeypatch.setattr("lmimor.limits.ITERATED_ORDER", 100)
    skew, B = np.eye(120, k=1) - np.eye(120, k=-1), np.eye(120, 1)
    assert assert_gramians(skew - 3 * np.eye(120), B, B.T, False)[0].shape[1] < 30
    assert assert_gramians(skew - 0.01 * np.eye(120), B, B.T, False)[0].shape[1] == 120


@routes
@pytest.mark.parametrize("rate", [1e-150, 1, 1e150])
def test_units_and_integer_input(route, rate):
    Lp, Lq = gramian_factors(rate * np.diag([-1, -2]), np.uint8([20, 1]), [0, 0], **route)
    assert_allclose(rate * Lp @ Lp.T, [[200, 20 / 3], [20 / 3, 1 / 4]], rtol=1e-13)
    assert not Lq.any()


@routes
@pytest.mark.parametrize(
    ("A", "discrete"),
    [
        ([[-1, 0], [0, 1]], False),
        ([[-1, 0], [0, 0]], False),
        ([[-1, 0], [0, -1e-18]], False),
        ([[0, 1], [-1, 0]], False),
        ([[-1e-18, 3], [-3, -1e-18]], False),
        ([[0.5, 0], [0, 1]], True),
        ([[0.5, 0], [0, 1 - 4e-16]], True),
        ([[0.5, 0], [0, -30]], True),
    ],
)
def test_unstable_poles_are_refused_even_if_hidden(A, discrete, route):
    with pytest.raises(UnstableError, match="A is not stable"):
        gramian_factors(A, [1, 0], [1, 0], discrete=discrete, **route)


def test_an_inexact_inverse_is_caught_by_the_residual(monkeypatch):
    exact, errors = DenseOperand.inverted, iter([1e-9])

    def inexact(self):
        return DenseOperand(exact(self)[0].matrix + next(errors, 0.0)), 0.0

    monkeypatch.setattr(DenseOperand, "inverted", inexact)
    G = random_system(0)
    with pytest.raises(SolverError, match=r"residual.*hammarling"):
        gramian_factors(G.A, G.B, G.C, method="sign")


@pytest.mark.parametrize("discrete", [False, True])
def test_the_estimated_loss_follows_the_true_one(discrete):
    G = random_system(1, 80, 2, 2, dt=discrete)
    Lp, Lq = assert_gramians(G.A, G.B, G.C, discrete)
    exact = la.svdvals(Lq.T @ Lp)
    found = iterated_factors(DenseOperand(G.A), G.B, G.C, discrete, tolerance=1e-4)
    values = la.svdvals(found.Lq.T @ found.Lp)
    error = la.norm(exact - np.pad(values, (0, 80 - len(values))))
    assert 1e-8 * exact[0] < error < found.loss < 1e-2 * exact[0]


def test_no_states():
    factors = gramian_factors(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), method="sign")
    assert [L.shape for L in factors] == [(0, 0), (0, 0)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2]]}, "square"),
        ({"A": 1j}, "A is complex"),
        ({"B": np.nan}, "B has 1 entries that are NaN"),
        ({"B": [[1], [2]]}, "B has shape"),
        ({"C": [[1], [1, 2]]}, "C is not a matrix"),
        ({"C": None}, "C is missing"),
        ({"method": "adi"}, "hammarling"),
        ({"scaling": 2}, "frobenius"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        gramian_factors(**{"A": -1, "B": 1, "C": 1} | change)
