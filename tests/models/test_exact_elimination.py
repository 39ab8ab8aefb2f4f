import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

import lmimor
from lmimor.models.exact_elimination import MOST_EXACT_STATES, _enclosed, eliminated
from tests.certificates.exact import contains, fractions, middle, solved
from tests.support import seeds
from tests.systems.constrained import chain, circuit, flow, random_chain


def assert_same_gain(G, order, point):
    balls = eliminated(G)
    assert balls[0].shape == (order, order)
    stored, found = (
        C @ solved(point * E - A, B) + D
        for E, A, B, C, D in (map(fractions, (G.E, G.A, G.B, G.C, G.D)), map(middle, balls))
    )
    assert abs(found - stored).max() <= 1e-25 * abs(stored).max()


@given(seeds, st.integers(1, 4), st.integers(0, 3))
def test_any_index_in_mixed_equations_and_states(seed, index, order):
    rng, n = np.random.default_rng(seed), order + index
    # Small integers keep the stored E exactly singular.
    S, T = (
        (np.tril(rng.integers(-2, 3, (n, n)), -1) + 3 * np.eye(n))
        @ (np.triu(rng.integers(-2, 3, (n, n)), 1) + np.eye(n))
        for _ in "ST"
    )
    A = la.block_diag(np.diag(-1.0 - np.arange(order)), np.eye(index))
    E = la.block_diag(np.eye(order), np.eye(index, k=1))
    B, C = rng.integers(1, 5, (n, 2)), rng.integers(1, 5, (3, n))
    B[order + 1 :] = 0
    assert_same_gain(lmimor.System(S @ A @ T, S @ B, C @ T, E=S @ E @ T), order, 2)


@pytest.mark.parametrize(("make", "point"), [(random_chain, 1), (flow, 50), (circuit, 10**10)])
def test_physical_models(make, point):
    G, free = make(np.random.default_rng(0))
    assert_same_gain(G, free.order, point)


def test_fractions_are_enclosed():
    matrix = fractions(np.array([[1, 0, 1e300, 5e-324, 3]])) / 3
    assert contains(_enclosed(matrix), matrix)
    assert not _enclosed(matrix).radius[0, [1, 4]].any()
    with pytest.raises(lmimor.CertificateError, match="beyond the range"):
        _enclosed(matrix * 10**10)


@pytest.mark.parametrize(
    ("A", "E", "message"),
    [
        (np.eye(2), [[0, 1e-300], [0, 0]], "improper"),
        (np.ones((2, 2)), np.ones((2, 2)), "pencil is singular"),
    ],
)
def test_refusals(A, E, message):
    with pytest.raises(lmimor.CertificateError, match=message):
        eliminated(lmimor.System(A, [1, 1], [1, 1], E=E))


def test_too_many_states_or_too_much_work_are_refused(monkeypatch):
    n = MOST_EXACT_STATES // 2
    with pytest.raises(lmimor.CertificateError, match="301 states are too many"):
        eliminated(chain(np.ones(n), np.eye(1, n))[0])
    monkeypatch.setattr("lmimor.models.exact_elimination._MOST_WORK", 100)
    with pytest.raises(lmimor.CertificateError, match="too many nonzero entries"):
        eliminated(flow(np.random.default_rng(0))[0])
