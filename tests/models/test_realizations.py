import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

import lmimor
from lmimor import System
from lmimor.models.realizations import balanced_realization, minimal_realization
from tests.support import diagonal, random_system, seeds, transfer, transformed

TEXTBOOK = System([[-1, 2, 3], [0, -2, 1], [0, 0, -3]], np.ones(3), np.ones(3))
domains = st.sampled_from([0, 0.1])


@pytest.mark.parametrize(
    ("G", "values", "A", "B"),
    [
        (
            TEXTBOOK,
            [2.2589, 0.0917, 0.0006],
            [[-0.7659, 0.5801, -0.0478], [-0.5801, -2.4919, 0.4253], [0.0478, 0.4253, -2.7422]],
            [1.8602, 0.6759, 0.0581],
        ),
        (TEXTBOOK.replace(B=[1, 0, 0]), [0.5], [[-1]], [1]),
        (
            TEXTBOOK.replace(A=[[0.001, 1, 1], [0, 0.12, 1], [0, 0, -0.1]], dt=1),
            [5.3574, 1.4007, 0.1238],
            [[0.5549, 0.4098, 0.0257], [-0.4098, -0.1140, 0.2629], [0.0257, -0.2629, -0.4199]],
            [1.8634, 0.6885, 0.0408],
        ),
    ],
    ids=["14.2.1", "14.2.2", "14.3.1"],
)
def test_textbook_examples(G, values, A, B):
    """A balanced realization is unique up to the signs of its states."""
    model = balanced_realization(G)
    for gramian in lmimor.gramians(model):
        assert gramian == pytest.approx(np.diag(values), abs=5e-5)
    assert np.abs(model.A) == pytest.approx(np.abs(A), abs=5e-5)
    assert np.abs(model.B.ravel()) == pytest.approx(B, abs=5e-5)
    assert np.abs(model.C.ravel()) == pytest.approx(B, abs=5e-5)


def test_ill_conditioned_balancing_transformation():
    """Safonov and Chiang's example, whose transfer function is 2εs / (s + 1/2)²."""
    small = 1e-14
    G = System([[-0.5, -small], [0, -0.5]], [small, 1], [1, small])
    model = balanced_realization(G)
    assert transfer(model, 1j) / small == pytest.approx(2j / (1j + 0.5) ** 2)


@given(seeds, domains)
def test_gramians_are_equal_and_diagonal(seed, dt):
    G = random_system(seed, 5, 2, 3, dt, feedthrough=True)
    model = balanced_realization(G)
    solve = la.solve_discrete_lyapunov if dt else lambda A, Q: la.solve_continuous_lyapunov(A, -Q)
    values = np.diag(lmimor.hankel_singular_values(G))
    assert solve(model.A, model.B @ model.B.T) == pytest.approx(values, abs=1e-9)
    assert solve(model.A.T, model.C.T @ model.C) == pytest.approx(values, abs=1e-9)
    assert transfer(model, 2j) == pytest.approx(transfer(G, 2j))


@given(seeds, domains, st.integers(1, 5), st.sampled_from([1e-10, 1, 1e10]))
def test_hidden_states_of_any_stability_go(seed, dt, order, gain):
    rng = np.random.default_rng(seed)
    G, undriven, unseen = (
        System(*(rng.standard_normal(shape) for shape in [(n, n), (n, 2), (3, n), (3, 2)]), dt=dt)
        for n in (order, 2, 2)
    )
    G = G + undriven.replace(B=0 * undriven.B) + unseen.replace(C=0 * unseen.C)
    G = transformed(G, np.linalg.qr(rng.standard_normal(G.A.shape))[0])
    model = minimal_realization(G.replace(B=gain * G.B, D=gain * G.D, name="plant"))
    assert (model.order, model.dt, model.name) == (order, dt, "plant")
    assert transfer(model, 2j) / gain == pytest.approx(transfer(G, 2j))
    assert minimal_realization(G - G).order == 0


@pytest.mark.parametrize("dt", [0, 1])
def test_multiple_poles_on_the_boundary(dt):
    chain = System(np.eye(3, k=1) + dt * np.eye(3), [0, 0, 1], [1, 0, 0], dt=dt)
    G = chain + chain + diagonal(-0.5, dt=dt)
    G = transformed(G, np.linalg.qr(np.random.default_rng(0).standard_normal((7, 7)))[0])
    model = minimal_realization(G)
    assert model.order == 4
    assert transfer(model, 2j) == pytest.approx(transfer(G, 2j))


@pytest.mark.parametrize(
    "G", [diagonal(-1e-9, -1), diagonal(0, 1e-3, 1e3, -1), diagonal(*range(1, 17)), diagonal()]
)
def test_minimal_model_is_returned_as_it_is(G):
    assert minimal_realization(G) is G


@pytest.mark.parametrize("sign", [-1, 1])
def test_tol_is_relative(sign):
    G = System(sign * np.diag([1, 2]), [1e8, 1e2], [1, 1e-6])
    assert minimal_realization(G, tol=1e-15).order == 2
    assert minimal_realization(G, tol=1e-4).order == 1


def test_bad_input():
    with pytest.raises(lmimor.UnstableError):
        balanced_realization(diagonal(1, -1))
    for tol in (-1, 1, np.nan, "small"):
        with pytest.raises(lmimor.InputError, match="tol is"):
            minimal_realization(TEXTBOOK, tol=tol)
