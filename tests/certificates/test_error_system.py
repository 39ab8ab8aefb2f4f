"""The enclosure holds the exact error system of the stored floats, and little else."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st

import lmimor
from lmimor.arrays import block_diagonal
from lmimor.certificates.error_system import MOST_STATES, fits
from lmimor.equations.precision.balls import Ball
from lmimor.measures.weights import Weights
from lmimor.models.ball_system import BallSystem
from tests.certificates.exact import contains, enclosed, fractions, ladder, solved, static
from tests.support import diagonal, random_system, seeds

POINT = Fraction(11, 4)


def response(model, point=POINT):
    """At a real point, in fractions. A loop is closed on its subsystems' responses."""
    if isinstance(model, lmimor.System):
        E = np.eye(model.order) if model.E is None else model.E
        E, A, B, C, D = map(fractions, (E, model.A, model.B, model.C, model.D))
        return C @ solved(point * E - A, B) + D
    K, H, F = map(fractions, (model.coupling, model.inputs, model.outputs))
    G = fractions(np.zeros(K.T.shape))
    places = block_diagonal([np.ones(part.D.shape) for part in model.subsystems]) > 0
    G[places] = np.concatenate([response(part, point).ravel() for part in model.subsystems])
    return F @ solved(fractions(np.eye(len(G))) - G @ K, G @ H)


def assert_encloses(system, exact):
    pencil = Ball.of(float(POINT) * np.eye(system.order)) @ system.E - system.A
    ball = system.C @ pencil.solve(system.B) + system.D
    assert contains(ball, exact)
    assert ball.radius.max() < 1e-20 * np.abs(ball.high).max()


def with_mass(G, seed):
    return G.replace(E=np.random.default_rng(seed).standard_normal(G.A.shape))


def descriptor(seed, inputs=2, outputs=2):
    """Its algebraic equations and algebraic states have different places."""
    G = with_mass(random_system(seed, 4, inputs, outputs), seed + 1)
    return G.replace(E=np.outer([1, 0, 1, 0], [0, 0, 1, 1]) * G.E)


def loop(seed, first):
    rng = np.random.default_rng(seed)
    parts = [first, random_system(seed + 2, 2, 1, 2, feedthrough=True), static([[0.3]])]
    K, H, F = (rng.standard_normal(shape) for shape in ((4, 5), (4, 2), (2, 5)))
    return lmimor.Interconnection(parts, K, H, F)


def sparse(G):
    return G.replace(A=sp.csr_array(G.A))


KINDS = {
    "plain": lambda seed: random_system(seed, 3, 2, 2, feedthrough=True),
    "sparse with E": lambda seed: sparse(with_mass(random_system(seed, 3, 2, 2), seed + 1)),
    "static": lambda seed: static([[0.1, 0.2], [0.3, seed % 7]]),
    "descriptor": descriptor,
    "algebraic loop": lambda seed: loop(seed, random_system(seed, 2, 2, 2, feedthrough=True)),
    "loop around a descriptor": lambda seed: loop(seed, descriptor(seed)),
}


@pytest.mark.parametrize("second", KINDS)
@pytest.mark.parametrize("first", KINDS)
def test_any_two_kinds_of_model(first, second):
    G, R = KINDS[first](1), KINDS[second](5)
    assert_encloses(enclosed(G, R), response(G) - response(R))


def test_a_loop_whose_only_feedthrough_comes_from_algebraic_equations():
    G = lmimor.Interconnection([descriptor(3)], [[0.3, 0.1], [0.7, -0.2]])
    assert_encloses(BallSystem.of(G), response(G))


@given(seeds)
def test_weights(seed):
    G, R = (random_system(seed + k, 2, 2, 1, feedthrough=True) for k in range(2))
    Wi = with_mass(random_system(seed + 2, 2, 3, 2, feedthrough=True), seed)
    Wo = random_system(seed + 3, 1, 1, 2, feedthrough=True)
    system = enclosed(G, R, "weighted", weights=Weights(Wi, Wo))
    assert_encloses(system, response(Wo) @ (response(G) - response(R)) @ response(Wi))


@given(seeds, st.booleans())
def test_a_shift(seed, discrete):
    G, R = (with_mass(random_system(seed + k, 2, dt=int(discrete)), seed) for k in range(2))
    point = POINT * Fraction(0.3) if discrete else POINT + Fraction(0.3)
    system = enclosed(G, R, "hinf-alpha", alpha=0.3)
    assert system.discrete == discrete
    assert_encloses(system, response(G, point) - response(R, point))


@given(seeds, st.booleans())
def test_a_transformation_in_any_units(seed, mass):
    rng, G = np.random.default_rng(seed), random_system(seed, 3)
    G = with_mass(G, seed) if mass else G
    T, V = rng.standard_normal((2, 3, 3)) * 10 ** rng.uniform(-30, 30, (2, 1, 3))
    system = BallSystem.of(G).transformed(T, V)
    T, V = fractions(T), fractions(V)
    assert contains(system.E, T @ fractions(G.E if mass else np.eye(3)) @ V)
    assert contains(system.A, T @ fractions(G.A) @ V)
    assert contains(system.B, T @ fractions(G.B))
    assert contains(system.C, fractions(G.C) @ V)


def test_a_static_gain_takes_the_other_time_domain():
    assert enclosed(static([[1.0]]), diagonal(0.5, dt=0.1)).discrete


def test_a_nearly_singular_e_keeps_its_states():
    G = ladder([1, 1, 1], 0).replace(E=[[1 + 2**-51, -1, 0], [-1, 1, 0], [0, 0, 1]])
    assert BallSystem.of(G).order == 3


@pytest.mark.parametrize("E", [[[1, 1], [1, 1]], [[1, 1], [0, 0]]])
def test_any_other_singular_e_is_eliminated_exactly(E):
    assert BallSystem.of(lmimor.System(-np.eye(2), [1, 1], [1, 1], E=E)).order == 1


def test_an_ill_posed_loop_is_refused():
    unit_gain = lmimor.System(-1, 1, 1, E=0)
    with pytest.raises(lmimor.CertificateError, match="ill-posed"):
        enclosed(lmimor.Interconnection([unit_gain], 1), diagonal(-1.0))


@pytest.mark.parametrize(
    ("reduced", "claim", "message"),
    [
        (random_system(0, 1, 2, dt=1), (), "must agree"),
        (diagonal(-1.0), (), "sample times"),
        (diagonal(0.1, dt=2), (), "sample times"),
        (diagonal(0.1, dt=1), ("relative",), "cannot bound"),
        (diagonal(0.1, dt=1), ("weighted",), "needs weights"),
        (diagonal(0.1, dt=1), ("weighted", None, Weights(*[static(np.eye(2))] * 2)), "that fit"),
        (diagonal(0.1, dt=1), ("hinf-alpha",), "alpha is None"),
        (diagonal(0.1, dt=1), ("hinf-alpha", 0.0), "alpha is 0"),
        (diagonal(0.1, dt=1), ("hinf-alpha", np.nan), "alpha is nan"),
    ],
)
def test_a_claim_that_makes_no_sense_is_refused(reduced, claim, message):
    with pytest.raises(lmimor.CertificateError, match=message):
        enclosed(diagonal(0.5, dt=1), reduced, *claim)


@pytest.mark.parametrize(("order", "gigabytes"), [(MOST_STATES, "1000"), (1000, "0.1")])
def test_a_large_model_is_refused_before_it_is_made_dense(order, gigabytes, monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", gigabytes)
    G = lmimor.System(-sp.eye_array(order), np.ones(order), np.ones(order))
    assert fits(100, 2) and not fits(order + 1, 2)
    tracemalloc.start()
    try:
        with pytest.raises(lmimor.ProblemTooLargeError, match=f"{order + 1:,} states"):
            enclosed(G, diagonal(-1.0))
        assert tracemalloc.get_traced_memory()[1] < order**2
    finally:
        tracemalloc.stop()
