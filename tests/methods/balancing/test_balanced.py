"""Balanced truncation's variants, singular perturbation, and what they share with `hankel`."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st
from scipy import signal

import lmimor
from lmimor import System, reduce
from lmimor.methods.balancing.balanced import balanced, singular_perturbation
from lmimor.options import OPTIONS
from tests.methods.cases import each
from tests.slicot_examples import read_example
from tests.support import (
    assert_certified,
    diagonal,
    random_system,
    seeds,
    slycot_error,
    transfer,
    transformed,
)

METHODS = {
    "balancing-free": {"method": "balanced", "variant": "balancing-free"},
    "schur": {"method": "balanced", "variant": "schur"},
    "residualized": {"method": "singular-perturbation"},
    "residualized-free": {"method": "singular-perturbation", "variant": "balancing-free"},
    "hankel": {"method": "hankel"},
}
TEXTBOOK = System([[-1, 2, 3], [0, -2, 1], [0, 0, -3]], np.ones(3), np.ones(3))
domains = st.sampled_from([0, 0.1])
VARIANTS = OPTIONS["variant"].choices
variants = pytest.mark.parametrize("variant", VARIANTS)


@variants
def test_textbook_truncation(variant):
    """Examples 14.4.1 and 14.4.2."""
    result = balanced(TEXTBOOK, 2, variant=variant)
    assert lmimor.poles(result.model) == pytest.approx([-2.2678, -0.9900], abs=5e-5)
    assert (result.error(), result.bound) == pytest.approx((0.0012, 0.0012), abs=5e-5)
    printed = System([[0.3139, 1.7204], [-1.9567, -3.5717]], [1.6674, 0.4817], [1.6674, 0.4631])
    assert slycot_error(printed, result.model) < 1e-3


def test_textbook_balancing_free():
    """Example 14.4.3."""
    model = balanced(TEXTBOOK.replace(B=[1, 0, 0]), 1, variant="balancing-free").model
    assert (model.A.item(), (model.C @ model.B).item()) == pytest.approx((-1, 1))


def test_variants_choose_their_coordinates():
    A = np.array([[-3.0, 2, 1, 1], [-1, -3, 2, 1], [1, -1, -3, 2], [2, 1, -1, -3]])
    G = System(A, 2 * np.eye(4), 2 * np.eye(4))  # B and C show the two bases
    root, free, schur = (balanced(G, 2, variant=variant).model for variant in VARIANTS)
    P, Q = lmimor.gramians(root)
    assert pytest.approx(np.diag(lmimor.hankel_singular_values(G)[:2]), abs=1e-12) == P
    assert pytest.approx(P, abs=1e-12) == Q
    assert pytest.approx(4 * np.eye(2)) == free.C.T @ free.C
    assert pytest.approx(schur.B @ schur.B.T) == schur.C.T @ schur.C
    assert la.norm(schur.C.T @ schur.C - 4 * np.eye(2)) > 1e-6


def test_unknown_variant():
    with pytest.raises(lmimor.InputError, match="balancing-free"):
        balanced(TEXTBOOK, 1, variant="cholesky")


@pytest.mark.parametrize(
    ("routine", "how"),
    [("AB09AD", {"method": "balanced", "variant": variant}) for variant in VARIANTS]
    + [("AB09BD", {"method": "singular-perturbation", "variant": variant}) for variant in VARIANTS]
    + [("AB09CD", {"method": "hankel"})],
)
def test_slicot_examples(data, routine, how):
    example = read_example(data, routine)
    printed, result = example.reduced, reduce(example.original, 5, **how)
    assert result.values == pytest.approx(example.values, abs=5e-5)
    assert reduce(example.original, tol=result.bound, **how).order == printed.order
    assert_certified(example.original, result)
    # SLICOT's Hankel approximation does not move D towards the anti-stable part.
    model = result.model.replace(D=printed.D) if routine == "AB09CD" else result.model
    for point in 1j * np.append(np.geomspace(0.01, 100, 41), 0):
        resolvent = np.linalg.inv(point * np.eye(5) - printed.A)
        seen = 1 + np.abs(printed.C @ resolvent).sum(axis=1, keepdims=True)
        driven = 1 + np.abs(resolvent @ printed.B).sum(axis=0)
        # The most that half a unit in the fourth decimal of each printed entry can do.
        rounding = 5e-5 * seen * driven
        assert np.all(np.abs(transfer(model, point) - transfer(printed, point)) <= rounding)
    if routine == "AB09CD":
        assert slycot_error(example.original, result.model) <= slycot_error(
            example.original, printed
        )


def test_discrete_steady_state_gain():
    result = singular_perturbation(diagonal(-0.5, -0.25, dt=0.1), 1)
    assert (result.order, result.model.dt) == (1, 0.1)
    assert transfer(result.model, 1).item() == pytest.approx(22 / 15, rel=1e-13)


@given(seeds, domains, st.integers(1, 5), st.sampled_from(VARIANTS))
def test_residualization_matches_slicot_and_keeps_the_gain(seed, dt, order, variant):
    G = random_system(seed, 6, 2, 3, feedthrough=True)
    reference = control.ss(G.A, G.B, G.C, G.D)
    expected = control.ssdata(control.balred(reference, order, "matchdc"))
    values = control.hsvd(reference)
    if dt:  # the bilinear map commutes with residualization
        *expected, _ = signal.cont2discrete(tuple(expected), dt, "bilinear")
        G = System(*signal.cont2discrete((G.A, G.B, G.C, G.D), dt, "bilinear")[:4], dt=dt)
    result = singular_perturbation(G, order, variant=variant)
    assert slycot_error(System(*expected, dt=dt), result.model) < 1e-8 * values[0]
    assert result.bound == pytest.approx(2 * values[order:].sum(), rel=1e-6)
    assert transfer(result.model, bool(dt)) == pytest.approx(transfer(G, bool(dt)), rel=1e-9)


@each(METHODS)
@settings(max_examples=8)
@given(seeds, domains, st.integers(1, 3), st.integers(1, 3), st.integers(0, 5))
def test_error_is_within_the_bound(how, seed, dt, inputs, outputs, order):
    G = random_system(seed, 6, inputs, outputs, dt, feedthrough=True)
    result = reduce(G, order, **how)
    assert_certified(G, result)
    assert result.order == order
    assert result.lower_bound <= result.error()
    assert result.bound <= reduce(G, order, method="balanced").bound * (1 + 1e-6)


@each(METHODS)
@settings(max_examples=3)
@given(seeds, st.sampled_from([1e-10, 1e10]), st.sampled_from([1e-8, 1e8]))
def test_coordinates_and_units(how, seed, gain, rate):
    G, rng = random_system(seed, 4, 2, 2), np.random.default_rng(seed)
    rotated = transformed(G, np.linalg.qr(rng.standard_normal((4, 4)))[0])
    other = transformed(rotated, np.diag([1e-8, 1e3, 1e-2, 1e8]))
    plain = reduce(G, 1, **how)
    scaled = reduce(other.replace(A=rate * other.A, B=rate * gain * other.B), 1, **how)
    assert scaled.bound / gain == pytest.approx(plain.bound, rel=1e-6)
    assert transfer(scaled.model, 1j * rate) / gain == pytest.approx(transfer(plain.model, 1j))


@each(METHODS)
def test_edges(how):
    G = System(np.diag([-2.0, -8]), [2, 4], [1, 1], E=np.diag([2.0, 4]), input_names=["q"])
    result = pickle.loads(pickle.dumps(reduce(G, 1, **how)))
    assert result.error() == pytest.approx(reduce(diagonal(-1, -2), 1, **how).error())
    assert (result.model.input_names, result.method) == (("q",), how["method"])
    assert reduce(G, 2, **how).model is reduce(G, tol=1e-30, **how).model is G
    assert reduce(G - G, 1, **how).order == 0
    hidden = reduce(System(np.diag([-1, -2, -3, -4]), [1, 0, 0, 0], np.ones(4)), 3, **how)
    assert (hidden.order, hidden.bound) == (1, pytest.approx(0, abs=1e-12))
    with pytest.raises(lmimor.UnstableError):
        reduce(diagonal(1, -2), 1, unstable="error", **how)


@each(METHODS)
@pytest.mark.parametrize(
    ("G", "order"),
    [
        (System(*signal.tf2ss([1e15], np.poly(-(10.0 ** np.arange(6))))), 3),
        (diagonal(*-np.arange(1.0, 17)), 9),
        (diagonal(-1e-9, -1), 1),
        (System(np.eye(4, k=1), [0, 0, 0, 1], [0.1, 0.3, 1, 2], dt=1), 2),
    ],
    ids=["companion form", "fast decay", "slow pole", "finite impulse response"],
)
def test_hard_poles(how, G, order):
    result = reduce(G, order, **how)
    points = 1j * np.append(np.geomspace(1e-11, 1e7, 73), 0)
    points = np.exp(points) if G.dt else points
    error = max(abs(transfer(G, s) - transfer(result.model, s)).max() for s in points)
    assert result.order == order
    assert error <= result.bound < 3 * result.values[order:].sum() + 1e-12 * result.values[0]


@each(METHODS)
@pytest.mark.parametrize(
    ("G", "order"),
    [
        (System(*signal.tf2ss(np.poly([1, 2, 3]), np.poly([-1, -2, -3]))), 1),
        (System(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=1), 2),
        (System([[0, 1], [-1, -3e-8]], [0, 3e-8], [1, 0]) + diagonal(-0.1, -3), 2),
    ],
    ids=["all-pass", "delay", "half a resonance"],
)
def test_cut_inside_a_cluster(how, G, order):
    try:
        result = reduce(G, order, **how)
    except lmimor.InputError as error:
        assert "nearest good orders" in str(error)
    else:
        assert result.bound < np.inf
        assert_certified(G, result)
