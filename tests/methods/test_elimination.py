"""Bounds against the stored matrices in exact arithmetic, where rounding in E would show."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor.equations.precision.doubled import Doubled
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import standard_form

exact = np.vectorize(Fraction, otypes=[object])


def gain(G, point=0):
    """G at a real point, for one input and one output."""
    E = np.eye(G.order) if G.E is None else G.E
    M = np.block([[point * exact(E) - exact(G.A), exact(G.B)], [-exact(G.C), exact(G.D)]])
    for i in range(G.order):
        pivot = i + np.flatnonzero(M[i:-1, i])[0]
        M[[i, pivot]] = M[[pivot, i]]
        M[i + 1 :] -= np.outer(M[i + 1 :, i] / M[i, i], M[i])
    return M[-1, -1]


def ill_conditioned(rng, size, condition):
    U, V = (la.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    return U * np.geomspace(1, 1 / condition, size) @ V


def with_mass(rng, A, B, C):
    E = ill_conditioned(rng, 3, 1e10)
    return lmimor.System(E @ A, E @ B, C, E=E)


def semi_explicit(rng, A, B, C):
    A22, (A12, X) = ill_conditioned(rng, 3, 1e10), rng.standard_normal((2, 3, 3))
    whole = np.block([[A + A12 @ X, A12], [A22 @ X, A22]])
    return lmimor.System(whole, [*B, 0, 0, 0], [*C, 0, 0, 0], E=np.diag([1, 1, 1, 0, 0, 0]))


def index_two(rng, A, B, C, steps=30):
    """Mixed by integer matrices, which round nothing, so that E is exactly singular."""
    S, T = np.eye(5), np.eye(5)
    for M in [S, T] * steps:
        i, j = rng.choice(5, 2, replace=False)
        M[i] += rng.choice([-1, 1]) * M[j]
    A, E = la.block_diag(A, np.eye(2)), la.block_diag(np.eye(3), [[0, 1], [0, 0]])
    return lmimor.System(S @ A @ T, S @ [*B, 1, 0], [*C, 1, 1] @ T, E=S @ E @ T)


def parts(first=-(2.0**-7)):
    return np.diag([first, -1, -4]), np.array([1, 1, 2.0**-30]), np.ones(3)


def test_products_keep_the_digits_that_cancel():
    M = ill_conditioned(np.random.default_rng(0), 8, 1e10)
    product = Doubled.of(M) @ Doubled.of(la.inv(M))
    gap = exact(product.high) + exact(product.low) - exact(M) @ exact(la.inv(M))
    assert np.abs(gap).max() < 1e-28 * np.abs(la.inv(M)).max()


@pytest.mark.parametrize("method", ["balanced", "singular-perturbation", "hankel", "modal"])
@pytest.mark.parametrize("disguise", [with_mass, semi_explicit, index_two])
def test_a_tiny_bound_holds(disguise, method):
    G = disguise(np.random.default_rng(0), *parts())
    result = lmimor.reduce(G, 2, method=method)
    assert result.certified and abs(gain(G) - gain(result.model)) <= result.bound < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ["balanced", "extended", "modal"]),
        *({"method": "balanced", "unstable": name} for name in ["keep", "mirror", "alpha"]),
    ],
)
def test_removing_only_algebraic_states_is_not_exact(options):
    G = semi_explicit(np.random.default_rng(0), *parts(0.5 if "unstable" in options else -0.5))
    result = lmimor.reduce(G, 3, **options)
    point = Fraction(result.alpha or 0)
    assert 0 < abs(gain(G, point) - gain(result.model, point)) <= result.bound < 1e-11
    assert lmimor.reduce(G, tol=1e-20, **options).model is G


def test_the_rounding_of_a_large_D_counts():
    G = lmimor.System(
        np.diag([-1, -2, -3]), [1e-9, 1e-15, 1], [1e-9, 1e-15, 1], E=np.diag([1, 1, 0])
    )
    result = lmimor.reduce(G, 1, method="bounded-real")
    assert abs(gain(G) - gain(result.model)) <= result.bound < 1e-13


def test_a_pencil_that_is_singular_to_rounding_far_above_its_poles_is_split():
    for seed in range(40):
        G = index_two(np.random.default_rng(seed), *parts(), steps=5)
        assert float(gain(proper_form(G))) == pytest.approx(float(gain(G)), rel=1e-12)


def test_a_weight_may_have_a_singular_E():
    G = lmimor.System(np.diag([-1, -2]), [1, 1], [1, 1])
    weight = lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]))
    result = lmimor.reduce(G, 1, method="balanced", input_weight=weight)
    s = 1j * np.linspace(0, 20, 20001)
    A, B, C = (X.item() for X in (result.model.A, result.model.B, result.model.C))
    error = (1 / (s + 1) + 1 / (s + 2) - C * B / (s - A)) * (1 / (s + 1) + 1)
    assert result.error() == pytest.approx(np.abs(error).max(), rel=1e-6)


@pytest.mark.parametrize("pole", [1e-4, 0])
def test_modal_allows_for_rounding_in_a_defective_unstable_mode(pole):
    Q = la.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    A = la.block_diag([[pole, 1], [0, pole]], -1, -2)
    G = lmimor.System(Q @ A @ Q.T, Q @ [1, 1, 1, 1e-9], [1, 1, 1, 1] @ Q.T)
    result = lmimor.reduce(G, 3, method="modal")
    assert ("gain is infinite" in result.notes[0]) == (not pole)
    assert not pole or abs(gain(G) - gain(result.model)) <= result.bound


@pytest.mark.parametrize("least", [1e-6, 0])
def test_the_memory_estimate_covers_the_elimination(least, monkeypatch):
    rng, order = np.random.default_rng(0), 250
    Q = la.qr(rng.standard_normal((order, order)))[0]
    E = Q * np.append(np.ones(order - 1), least) @ Q.T
    G = lmimor.System(-np.eye(order), np.ones(order), np.ones(order), E=E)
    tracemalloc.start()
    try:
        standard_form(proper_form(G))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setattr("lmimor.resources.fits_in_memory", lambda size: size < peak)
    with pytest.raises(lmimor.ProblemTooLargeError, match="order 250"):
        standard_form(proper_form(G))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["balanced", "hankel", "extended"])
@pytest.mark.parametrize("unstable", ["keep", "alpha", "mirror"])
@pytest.mark.parametrize("disguise", [with_mass, semi_explicit, index_two])
def test_a_tiny_bound_holds_for_an_unstable_model(disguise, unstable, method):
    G = disguise(np.random.default_rng(0), *parts(0.5))
    result = lmimor.reduce(G, 2, method=method, unstable=unstable)
    point = Fraction(result.alpha or 0)
    assert abs(gain(G, point) - gain(result.model, point)) <= result.bound < 1e-6
    assert result.error() <= result.bound


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [None, 0.3])
def test_a_tiny_bound_holds_in_a_loop(alpha):
    def loop_gain(loop):
        plant, controller = (gain(part, Fraction(alpha or 0)) for part in loop.subsystems)
        return plant / (1 + plant * controller)

    plant = with_mass(np.random.default_rng(0), *parts(-0.5))
    loop = lmimor.feedback(plant, lmimor.System([[-1.3]], [0.1], [0.7]))
    result = lmimor.reduce(loop, (2, 1), method="extended", alpha=alpha)
    assert abs(loop_gain(loop) - loop_gain(result.model)) <= result.bound < 1e-6
    assert result.error() <= result.bound


def chordal(a, b):
    """The distance of two gains that normalized coprime factors cannot be closer than."""
    return abs(a - b) / np.sqrt(float((1 + a * a) * (1 + b * b)))


WEIGHT = lmimor.System([[-1]], [1], [1000], [[24]])
BETA = Fraction(4, 5)  # for gamma = 5/3


@pytest.mark.parametrize(
    ("options", "distance"),
    [
        ({"method": "balanced", "input_weight": WEIGHT}, lambda a, b: 1024 * abs(a - b)),
        ({"method": "extended", "input_weight": WEIGHT}, lambda a, b: 1024 * abs(a - b)),
        ({"method": "stochastic"}, lambda a, b: abs(1 - b / a)),
        ({"method": "positive-real"}, lambda a, b: abs(a - b)),
        ({"method": "bounded-real"}, lambda a, b: abs(a - b)),
        ({"method": "lqg"}, chordal),
        ({"method": "hinf", "gamma": 5 / 3}, lambda a, b: chordal(BETA * a, BETA * b)),
        ({"method": "balanced", "unstable": "coprime"}, chordal),
    ],
)
def test_the_elimination_is_bounded_in_each_norm(options, distance):
    A, B, C = parts(0.5 if "unstable" in options else -0.5)
    G = semi_explicit(np.random.default_rng(0), A, B, C / 8).replace(D=[[0.25]])
    result = lmimor.reduce(G, 3, **options)
    assert 0 < distance(gain(G), gain(result.model)) <= result.bound < 1e-8
