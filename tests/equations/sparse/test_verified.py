from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from lmimor.equations.precision import sparse as verified
from lmimor.equations.precision.balls import Ball
from lmimor.equations.precision.sparse import Definite, dominance, exact, sparse_product
from tests.support import seeds

rational = np.vectorize(Fraction, otypes=[object])


def line(size):
    """Its least eigenvalue is 4 sin²(π / (2 size + 2))."""
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def encloses(columns, truth):
    squares = ((rational(columns.value) - truth) ** 2).sum(axis=0)
    return all(squares <= rational(columns.errors) ** 2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seeds, st.sampled_from([0, 3, 40]), st.sampled_from([1e-170, 1.0, 1e30]))
def test_products_enclose_the_exact_ones(seed, decades, scale):
    rng = np.random.default_rng(seed)
    M, X, H = (
        rng.standard_normal(shape) * 10 ** rng.uniform(-decades, decades, shape)
        for shape in ((9, 9), (9, 3), (3, 3))
    )
    M, X = M * (rng.random((9, 9)) < 0.6), X * scale
    image, truth = sparse_product(sp.csr_array(M), X), rational(M) @ rational(X)
    assert encloses(image, truth)
    ball = verified.inner_products(X, image)
    miss = rational(X).T @ truth - rational(ball.high) - rational(ball.low)
    assert np.all(abs(miss) <= rational(ball.radius))
    rest = verified.minus_product(exact(image.value @ H), image, Ball.of(H))
    assert encloses(rest, rational(image.value @ H) - truth @ rational(H))


def test_cancellation_costs_no_accuracy():
    size = 9000  # more rows than are multiplied at once
    smooth = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))[:, None]
    image = sparse_product(line(size) / 3, smooth)
    ball, x = verified.inner_products(smooth, image), rational(np.pad(smooth[:, 0], 1))
    miss = Fraction(1 / 3) * (np.diff(x) ** 2).sum() - rational(ball.high) - rational(ball.low)
    assert abs(miss.item()) <= ball.radius.item() < 1e-13 * ball.high.item()


@pytest.mark.parametrize("size", [1, 30, 3000])
def test_the_least_eigenvalue_is_proven_from_below_only(size):
    least = 4 * np.sin(np.pi / (2 * size + 2)) ** 2
    assert 0.99 * least < Definite.proven(line(size), 0.999 * least).least < least
    for excess in 10.0 ** np.arange(-13, 1):
        proof = Definite.proven(line(size), least * (1 + excess))
        assert proof is None or proof.least < least


@pytest.mark.parametrize("shift", [1e-30, 1e-17, 1e-15, 0.0, -1.0, np.nan])
def test_a_singular_matrix_is_never_called_definite(shift):
    for seed in range(10):  # rounding leaves the last pivot positive for about half of these
        weights = np.random.default_rng(seed).integers(1, 1000, 40).astype(float)
        edges = sp.eye_array(40, 41) - sp.eye_array(40, 41, k=1)
        S = sp.csr_array(edges.T @ sp.diags_array(weights / 1024) @ edges)
        assert Definite.proven(S, shift) is None and dominance(S) <= 0


def test_the_inverse_norm_is_above_the_true_one_even_after_a_bad_solve(monkeypatch):
    S, Q = line(50), np.random.default_rng(0).standard_normal((50, 1))
    truth, proof = np.sqrt(Q.T @ np.linalg.solve(S.toarray(), Q)).item(), Definite.proven(S, 2e-4)
    assert truth <= proof.inverse_norm(Q) <= 1.05 * truth
    solve = Definite.solve
    for factor in (0.0, 0.5, 0.9, -1.0):
        monkeypatch.setattr(Definite, "solve", lambda self, Q, c=factor: c * solve(self, Q))
        assert truth <= proof.inverse_norm(Q)
