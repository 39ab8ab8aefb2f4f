import pickle

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.errors import InputError
from lmimor.methods.balancing.cross_gramian import cross_gramian
from tests.support import (
    assert_certified,
    diagonal,
    random_system,
    seeds,
    slycot_error,
    stable,
    transformed,
)

TIMES = st.sampled_from([0, 0.1])


def test_values_in_closed_form():
    assert cross_gramian(diagonal(-1, -2), 1).values == pytest.approx([0.7310001561, 0.0189998439])
    result = pickle.loads(pickle.dumps(cross_gramian(diagonal(0.5, -0.5, dt=0.1), 1)))
    assert result.values == pytest.approx([32 / 15, 8 / 15])
    assert (result.model.dt, result.bound) == (0.1, pytest.approx(16 / 15))


@pytest.mark.slow
@settings(max_examples=30)
@given(seeds, st.integers(0, 4), st.integers(1, 2), TIMES)
def test_a_symmetric_model_gives_balanced_truncation(seed, order, size, dt):
    G = random_system(seed, 3, size, size, dt)
    other = G.replace(A=G.A.T, B=G.C.T, C=G.B.T) if size > 1 else random_system(seed + 1, 3, dt=dt)
    G = transformed(G + other, np.eye(6) + 0.1 * np.random.default_rng(seed).random((6, 6)))
    G = G.replace(D=np.triu(np.ones((size, size))))
    result, balanced = cross_gramian(G, order), lmimor.reduce(G, order, method="balanced")
    assert_certified(G, result)
    assert slycot_error(balanced.model, result.model) <= 1e-6 * balanced.values[0]
    assert result.bound == pytest.approx(balanced.bound, abs=1e-8 * balanced.values[0])
    assert cross_gramian(G, tol=1.01 * result.bound).order <= order


@pytest.mark.slow
@settings(max_examples=30)
@given(seeds, st.integers(1, 5), TIMES)
def test_other_square_models_have_no_bound(seed, order, dt):
    G = random_system(seed, 6, 2, 2, dt)
    result = cross_gramian(G, order)
    identity = np.eye(6)
    operator = np.kron(G.A, G.A.T) - np.eye(36)
    if not dt:
        operator = np.kron(G.A, identity) + np.kron(identity, G.A.T)
    X = la.solve(operator, -(G.B @ G.C).ravel()).reshape(6, 6)
    assert result.values == pytest.approx(np.sort(np.abs(la.eigvals(X)))[::-1], abs=1e-9)
    assert (result.bound, result.certified, result.stable) == (None, False, stable(result.model))
    assert result.order == order or any("would part" in note for note in result.notes)
    within = cross_gramian(G, tol=0.3 * result.values[0])
    assert within.model is G or slycot_error(G, within.model) <= 0.3 * result.values[0]


@pytest.mark.parametrize("order", [4, 8, 10, 11, 12, 15])
def test_bound_holds_where_the_values_are_lost_in_rounding(order):
    G = diagonal(*range(-1, -17, -1))
    result = cross_gramian(G, order)
    points = 1j * np.append(0, np.geomspace(1e-2, 1e3, 200))[:, None]
    A, B, C = result.model.A, result.model.B, result.model.C
    reduced = [(C @ la.solve(s * np.eye(len(A)) - A, B)).item() for s in points]
    assert result.certified
    assert np.abs((1 / (points + np.arange(1, 17))).sum(axis=1) - reduced).max() <= result.bound


def test_awkward_models():
    hidden = lmimor.System(np.diag([-1, -2, -3, -4]), [1, 0, 0, 0], np.ones(4))
    assert cross_gramian(hidden, 3).order == 1
    assert "zero, to rounding" in cross_gramian(hidden, 3).notes[0]
    assert cross_gramian(lmimor.System([], [], [], [[3]]), 0).bound == 0
    mass = lmimor.System(np.diag([-2, -8]), [2, 4], [1, 1], E=np.diag([2, 4]), input_names=["u"])
    assert cross_gramian(mass, 1).bound == pytest.approx(0.0379996878)
    assert cross_gramian(mass, 1).model.input_names == ("u",)
    for k in (1, 1e16):
        scaled = lmimor.System([[-2e8, k * 1e8], [1e8 / k, -2e8]], [k * 1e-2, 0], [1 / k, 0])
        assert cross_gramian(scaled, 1).bound * 1e10 == pytest.approx((4 - 13**0.5) / 12)
    all_pass = lmimor.System([[0, 1], [-2, -3]], [0, 1], [0, -6], 1)
    for G in (all_pass, lmimor.System(-np.eye(2), np.eye(2), np.eye(2))):
        assert_certified(G, cross_gramian(G, 1))


def test_a_model_that_is_not_square_is_refused():
    with pytest.raises(InputError, match=r"cross-gramian.*has 2 and 3.*balanced"):
        cross_gramian(random_system(0, 4, 2, 3), 2)
