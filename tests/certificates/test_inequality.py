"""The checker accepts the inequality only where it holds."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.certificates.inequality import Storage, check_gain
from lmimor.equations.precision.balls import Ball
from lmimor.models.ball_system import BallSystem
from lmimor.proving.bounded_real import prove_gain
from tests.certificates.exact import fractions, is_positive_definite, static
from tests.support import diagonal, random_system, seeds

ONE = Storage(np.eye(1), np.eye(1), np.ones(1))


def accepts(system, storage, bound, stable=True):
    try:
        check_gain(system, storage, bound, stable=stable)
    except lmimor.CertificateError:
        return False
    return True


def holds_exactly(G, storage, bound):
    """The textbook inequality in X, in fractions."""
    E, A, B, C, D = map(fractions, (G.E, G.A, G.B, G.C, G.D))
    T = fractions(np.eye(G.order))
    for factor, _ in storage.factors:
        T = fractions(factor) @ T
    X = T.T @ fractions(np.diag(storage.signs)) @ T
    step, state, output = np.hstack([A, B]), np.hstack([E, 0 * B]), np.hstack([C, D])
    if G.dt:
        change = step.T @ X @ step - state.T @ X @ state
    else:
        change = step.T @ X @ state + state.T @ X @ step
    supply = fractions(np.diag(np.repeat([0.0, bound], B.shape)))
    return is_positive_definite(supply - output.T @ output / Fraction(bound) - change)


@pytest.mark.parametrize(
    ("model", "sign", "gain"),
    [
        (diagonal(-1.0), 1, 1.0),
        (diagonal(1.0), -1, 1.0),
        (diagonal(0.5, dt=1), 1, 2.0),
        (diagonal(-0.5, dt=1), 1, 2.0),
        (diagonal(1.5, dt=1), -1, 2.0),
    ],
)
def test_the_inequality_is_strict_and_sharp(model, sign, gain):
    system, storage = BallSystem.of(model), ONE._replace(signs=np.array([sign], float))
    assert accepts(system, storage, gain * (1 + 1e-12), stable=False)
    assert not accepts(system, storage, gain, stable=False)
    assert accepts(system, storage, 2 * gain, stable=True) == (sign > 0)
    assert not accepts(system, storage._replace(signs=-storage.signs), 2 * gain, stable=False)


@settings(max_examples=10)
@given(seeds, st.booleans())
def test_the_verdict_is_that_of_exact_arithmetic(seed, discrete):
    G = random_system(seed, 3, 2, 2, int(discrete), feedthrough=True)
    E = np.random.default_rng(seed).standard_normal((3, 3))
    G = G.replace(A=E @ G.A, B=E @ G.B, E=E)
    system = BallSystem.of(G)
    high, storage, peak = prove_gain(system, stable=True)
    low = peak * (1 - 1e-9)
    assert not accepts(system, storage, low)
    for _ in range(18):
        trial = (low + high) / 2
        low, high = (low, trial) if accepts(system, storage, trial) else (trial, high)
    assert holds_exactly(G, storage, high)
    assert not holds_exactly(G, storage, low * (1 - 1e-8))


@pytest.mark.parametrize("name", "EABCD")
def test_every_member_must_satisfy_it(name):
    system = BallSystem.of(diagonal(-1.0))
    assert accepts(system, ONE, 1.0001)
    ball = getattr(system, name)
    wide = replace(system, **{name: Ball(ball.high, ball.low, np.full((1, 1), 0.1))})
    assert not accepts(wide, ONE, 1.0001)


def test_a_pole_one_rounding_error_inside_the_circle():
    h = 2.0**-52
    system = BallSystem.of(lmimor.System(1 - h, np.sqrt(h), np.sqrt(h), dt=1))
    assert accepts(system, ONE, 1.000001)
    assert not accepts(system, ONE, 1.0)


def test_a_stack_of_factors_stands_for_their_product():
    G = random_system(0, 2)
    bound, (T, V, signs), _ = prove_gain(BallSystem.of(G), stable=True)
    shear, back = np.array([[1.0, 4], [0, 1]]), np.array([[1.0, -4], [0, 1]])
    stack = Storage(np.array([shear, T @ back]), np.array([shear, back @ V]), signs)
    assert accepts(BallSystem.of(G), stack, bound)
    assert not accepts(BallSystem.of(G), stack._replace(T=stack.T[::-1]), bound)


def test_a_singular_transformation_cannot_hide_a_state():
    system, hiding = BallSystem.of(diagonal(-1.0, 1.0)), np.diag([1.0, 0])
    for T, V in ((hiding, hiding), (np.eye(2), hiding), (hiding, np.eye(2))):
        assert not accepts(system, Storage(T, V, np.ones(2)), 100.0)


def test_a_static_gain():
    system = BallSystem.of(static([[3.0, 4.0]]))
    empty = Storage(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
    assert accepts(system, empty, 5 + 1e-12)
    assert not accepts(system, empty, 5.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": np.eye(2)}, "shapes"),
        ({"V": np.ones((2, 1, 1))}, "shapes"),
        ({"T": np.ones((1, 1, 1, 1)), "V": np.ones((1, 1, 1, 1))}, "shapes"),
        ({"signs": np.ones((1, 1))}, "shapes"),
        ({"T": np.array(1.0)}, "shapes"),
        ({"T": np.full((1, 1), np.nan)}, "finite floats"),
        ({"V": np.eye(1, dtype=complex)}, "finite floats"),
        ({"V": np.array([["1"]])}, "finite floats"),
        ({"signs": [1.0]}, "finite floats"),
        ({"signs": np.array([0.5])}, "signs"),
        ({"T": np.full((1, 1), 1e308), "V": np.full((1, 1), 1e308)}, "does not hold"),
    ],
)
def test_a_malformed_storage_is_refused(change, message):
    with pytest.raises(lmimor.CertificateError, match=message):
        check_gain(BallSystem.of(diagonal(-1.0)), ONE._replace(**change), 2.0, stable=True)


@pytest.mark.parametrize("bound", [0.0, -2.0, np.inf, np.nan, None, "2", 2j, 10**400, 2**60 + 1])
def test_a_malformed_bound_is_refused(bound):
    with pytest.raises(lmimor.CertificateError, match="positive finite"):
        check_gain(BallSystem.of(diagonal(-1.0)), ONE, bound, stable=True)
