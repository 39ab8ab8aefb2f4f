"""Sandberg's propositions and lemmas, and what docs/theory.md derives from them.

The Gramians are drawn first and a model is built to fit them, so no solver takes part.
"""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

import lmimor
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement
from lmimor.models.partition import Partitioned
from lmimor.systems.realization import Basis
from tests.support import random_system, seeds, slycot_error, stable, transfer, transformed

ORDER, STEPS = 6, 30


def paper_margin(A, B, P, R):
    """The least eigenvalue of the paper's (5). His (6) is this for A', C', Q and S, permuted."""
    zero, identity = np.zeros_like(B), np.eye(B.shape[1])
    M = np.block([[P, A @ R, B], [R.T @ A.T, R + R.T - P, zero], [B.T, zero.T, identity]])
    return la.eigvalsh(M)[0]


def largest_feasible(margin):
    """Nearly the largest t with margin(t) > 0."""
    low, high = 0.0, 100.0
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if margin(middle) > 0 else (low, middle)
    return 0.999 * low


def draw(rng, kept=(1, 1, 0, 1, 0, 0), tied=True):
    """A proof on two blocks of three states, with R and S full across all the kept states."""
    kept, sides = np.array(kept, bool), []
    for _ in range(2):
        R = np.diag(np.full(ORDER, rng.uniform(0.1, 1)) if tied else rng.uniform(0.1, 1, ORDER))
        X, Y = rng.standard_normal((kept.sum(),) * 2), rng.standard_normal((ORDER, ORDER))
        R[np.ix_(kept, kept)] = X @ X.T + np.eye(len(X))
        L = la.cholesky(R, lower=True)
        P = R + 0.3 * L @ (Y + Y.T) @ L.T / la.norm(Y + Y.T, 2)
        sides += [(P + P.T) / 2, (R + R.T) / 2]
    P, R, Q, S = sides
    A, B, Ct = (rng.standard_normal((ORDER, columns)) for columns in (ORDER, 2, 2))
    A *= rng.uniform(0.3, 0.99) * largest_feasible(
        lambda t: min(paper_margin(t * A, 0 * B, P, R), paper_margin(t * A.T, 0 * Ct, Q, S))
    )
    B *= largest_feasible(lambda t: paper_margin(A, t * B, P, R))
    Ct *= largest_feasible(lambda t: paper_margin(A.T, t * Ct, Q, S))
    model = lmimor.System(A, B, Ct.T, rng.standard_normal((2, 2)), dt=1)
    return prove(model, Gramians(P, R, Q, S), (3, 3))


def prove(model, gramians, blocks=None, frequency=None):
    return CheckedGramians(
        Statement(Partitioned.of(model, blocks), "extended", frequency, False), gramians
    )


def simulate(model, u, start=None, v=None):
    """The states at times 0 to T + 1 and the outputs at 0 to T, with a perturbation v."""
    states = [np.zeros(model.order) if start is None else start]
    for k, now in enumerate(u):
        states.append(model.A @ states[-1] + model.B @ now + (0 if v is None else v[k]))
    x = np.array(states)
    return x, x[:-1] @ model.C.T + u @ model.D.T


def products(left, M, right):
    return np.einsum("ki,ij,kj->k", left, M, right)


def energy(signal):
    return np.cumsum((signal**2).sum(axis=1))


@given(seeds, st.sampled_from([0, 0.1, 10]))
def test_proposition_1(seed, size):
    rng = np.random.default_rng(seed)
    proof = draw(rng)
    model, (_, _, Q, S) = proof.statement.model.model, proof.gramians
    u, v = rng.standard_normal((STEPS, 2)), size * rng.standard_normal((STEPS, ORDER))
    x, y = simulate(model, u, rng.standard_normal(ORDER))
    xr, yr = simulate(model, u, rng.standard_normal(ORDER), v)
    e = x - xr
    assert np.all(energy(y - yr) <= e[0] @ Q @ e[0] - 2 * np.cumsum(products(e[1:], S, v)))


@given(seeds, st.sampled_from([0, 0.1, 10]))
def test_proposition_2(seed, size):
    rng = np.random.default_rng(seed)
    proof = draw(rng)
    model, (P, R, _, _) = proof.statement.model.model, proof.gramians
    u, v = rng.standard_normal((STEPS, 2)), size * rng.standard_normal((STEPS, ORDER))
    total = (simulate(model, u)[0] + simulate(model, u, v=v)[0])[1:]
    inverse = la.inv(R)
    stored = products(total, 2 * inverse - inverse @ P @ inverse, total)
    assert np.all(stored > 0)
    assert np.all(stored - 2 * np.cumsum(products(total, inverse, v)) <= 4 * energy(u))


@given(seeds)
def test_proposition_3(seed):
    rng = np.random.default_rng(seed)
    proof = draw(rng)
    T = la.qr(rng.standard_normal((ORDER, ORDER)))[0] * rng.uniform(0.2, 5, ORDER)
    model = transformed(proof.statement.model.model, T)
    P, R, Q, S = moved = proof.gramians.transformed([Basis(T.T, la.inv(T))])
    assert min(paper_margin(model.A, model.B, P, R), paper_margin(model.A.T, model.C.T, Q, S)) > 0
    prove(model, moved)
    before = la.eigvals(proof.gramians.R @ proof.gramians.S)
    assert np.sort(la.eigvals(R @ S).real) == pytest.approx(np.sort(before.real))


@given(seeds)
def test_lemma_2_with_kept_states_coupled_across_blocks(seed):
    rng = np.random.default_rng(seed)
    proof = draw(rng)
    _, R, _, S = proof.gramians
    model, reduced = proof.statement.model.model, proof.truncated((2, 1)).model
    bound, u = proof.bound((2, 1)), rng.standard_normal((STEPS, 2))
    assert R[0, 3] != 0
    assert bound == pytest.approx(2 * np.sqrt(R[-1, -1] * S[-1, -1]))
    assert np.all(energy(simulate(model, u)[1] - simulate(reduced, u)[1]) <= bound**2 * energy(u))
    assert slycot_error(model, reduced) <= bound


def test_lemma_2_is_sharp():
    """1 / (z - a) peaks at 1 / (1 - a), which is (1 + a) / 2 of twice its Gramian."""
    a = 0.999
    model, R = lmimor.System(a, 1, 1, dt=1), np.array([[1.000001 / (1 - a**2)]])
    proof = prove(model, Gramians(R, R, R, R))
    assert 0.999 < slycot_error(model, proof.truncated((0,)).model) / proof.bound((0,)) < 1


@given(seeds)
def test_lemma_3_and_the_sum_over_distinct_values(seed):
    proof = draw(np.random.default_rng(seed), tied=False)
    model = proof.statement.model
    kept, reduced = model.kept((2, 1)), proof.truncated((2, 1)).model
    P, R, Q, S = (X[np.ix_(kept, kept)] for X in proof.gramians)
    assert paper_margin(reduced.A, reduced.B, P, R) > 0
    assert paper_margin(reduced.A.T, reduced.C.T, Q, S) > 0
    assert stable(reduced)
    assert slycot_error(model.model, reduced) <= proof.bound((2, 1))


@given(seeds, st.sampled_from([1e-3, 1.0, 50.0]))
def test_truncating_the_bilinear_image_is_residualizing(seed, g):
    image = draw(np.random.default_rng(seed))
    Gd, identity = image.statement.model.model, np.eye(ORDER)
    N = 2 * g * la.inv(Gd.A + identity)  # gI - A
    B, C = N @ Gd.B / np.sqrt(2 * g), Gd.C @ N / np.sqrt(2 * g)
    model = lmimor.System(g * identity - N, B, C, Gd.D - C @ la.solve(N, B))
    proof = prove(model, image.gramians, (3, 3), g)
    reduced, s = proof.truncated((2, 1)).model, 0.7j * g
    expected = transfer(image.truncated((2, 1)).model, (g + s) / (g - s))
    assert transfer(reduced, s) == pytest.approx(expected)
    assert stable(reduced)
    assert slycot_error(model, reduced) <= proof.bound((2, 1))


@given(seeds, st.sampled_from([None, 0.3, 20.0]))
def test_reducing_subsystems_commutes_with_the_wiring(seed, point):
    rng = np.random.default_rng(seed)
    parts = [random_system(seed + index, 4, 2, 2, feedthrough=True) for index in range(2)]
    loop = lmimor.Interconnection(parts, *(0.3 * rng.standard_normal((3, 4, 4))))
    first = Partitioned.of(loop).truncate((1, 3), point).closed_loop()
    second = Partitioned.of(loop.closed_loop(), (4, 4)).truncate((1, 3), point).model
    for name in "ABCD":
        assert getattr(first, name) == pytest.approx(getattr(second, name))
