import control
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from pytest import approx

import lmimor
from lmimor import System, h2_norm, hankel_singular_values, hinf_norm
from lmimor.measures.norms import hinf_error
from tests.support import diagonal, matrices, random_system, seeds, transformed
from tests.systems.hard_models import companion, in_other_units

TWO_POLES = (9 + np.array([1, -1]) * np.sqrt(73)) / 24


def test_gramian_of_integer_matrices():
    system = System(np.diag([-1, -2]), np.array([20, 1], np.uint8), [1, 1])
    assert_allclose(lmimor.gramians(system)[0], [[200, 20 / 3], [20 / 3, 1 / 4]])


@given(seeds, st.booleans())
def test_gramians_match_scipy(seed, dt):
    system = transformed(random_system(seed, 6, 2, 3, dt), np.diag(2.0 ** np.arange(6)))
    A, B, C, _ = matrices(system)
    solve = la.solve_discrete_lyapunov if dt else lambda A, W: la.solve_continuous_lyapunov(A, -W)
    expected = solve(A, B @ B.T), solve(A.T, C.T @ C)
    for found, gramian in zip(lmimor.gramians(system), expected, strict=True):
        assert la.norm(found - gramian) <= 1e-10 * la.norm(gramian)


@pytest.mark.parametrize("k", [1e-16, 1, 1e4, 1e8, 1e16])
def test_state_scaling(k):
    system = System([[-2, k], [1 / k, -2]], [k, 0], [1 / k, 0])
    assert_allclose(hankel_singular_values(system), (4 + np.array([1, -1]) * np.sqrt(13)) / 24)
    assert hinf_norm(system) == approx(2 / 3)


@pytest.mark.parametrize("k", [1e-20, 1e8, 1e20])
@pytest.mark.parametrize("order", [2, 3, 12])
def test_state_scaling_along_a_chain(k, order):
    A = k * np.eye(order, k=1) - np.eye(order)
    system = System(A, np.eye(order)[-1] / k ** (order - 1), np.eye(order)[0])
    assert hinf_norm(system) == approx(1, rel=1e-12)
    plain = System(np.eye(order, k=1) - np.eye(order), np.eye(order)[-1], np.eye(order)[0])
    assert_allclose(hankel_singular_values(system), hankel_singular_values(plain), atol=1e-13)


@pytest.mark.parametrize(("B", "C", "value"), [([1, 0], [1, 1], 0.5), ([1, 1], [0, 1], 0.25)])
def test_scaling_of_a_state_that_is_not_driven_or_not_read(B, C, value):
    system = System([[-1, 1e20], [0, -2]], B, C)
    assert_allclose(hankel_singular_values(system), [value, 0], atol=1e-15)


@given(seeds, st.booleans(), st.booleans())
def test_values_do_not_depend_on_units(seed, dt, triangular):
    system = random_system(seed, 7, 2, 2, dt)
    if triangular:
        system = system.replace(A=np.triu(system.A, 1) - np.diag(np.linspace(0.3, 0.9, 7)))
    scaled, gain = in_other_units(np.random.default_rng(seed), system)
    values = hankel_singular_values(system)
    assert_allclose(hankel_singular_values(scaled) / gain, values, atol=1e-12 * values[0])


@pytest.mark.parametrize("gain", [1e-10, 1e10])
@pytest.mark.parametrize("time", [1e-8, 1e8])
def test_gain_and_time_scaling(gain, time):
    system = System(time * np.diag([-1, -2]), [time * gain] * 2, [1, 1])
    assert_allclose(hankel_singular_values(system) / gain, TWO_POLES)
    assert hinf_norm(system) / gain == approx(1.5)
    assert h2_norm(system) / gain / np.sqrt(time) == approx(np.sqrt(17 / 12))


def test_companion_form():
    system = scipy.signal.tf2ss([1e15], np.poly(-(10.0 ** np.arange(6))))
    expected = [0.54264937, 0.043056172, 4.0720252e-4, 4.0404635e-7]
    assert_allclose(hankel_singular_values(system)[:4], expected, rtol=5e-8)
    assert hinf_norm(system) == approx(1, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 25])
def test_companion_forms_in_series(seed):
    system = companion(np.random.default_rng(seed))
    with mp.workdps(80):
        A, B, C, _ = (mp.matrix(matrix.tolist()) for matrix in matrices(system))
        poles, V = mp.eig(A)
        residues = [b * c for b, c in zip(mp.lu_solve(V, B), C * V, strict=True)]
        cross = [[r / (p + q) for q in poles] for r, p in zip(residues, poles, strict=True)]
        exact = sorted(float(abs(value)) for value in mp.eig(mp.matrix(cross), right=False))
    assert_allclose(hankel_singular_values(system)[::-1], exact, rtol=0, atol=1e-10 * exact[-1])


def test_fast_decay():
    values = hankel_singular_values(diagonal(*range(-1, -17, -1)))
    assert_allclose(values[:2], [1.431344977, 0.2308372714], rtol=1e-9)
    assert values.dtype == float
    assert np.all(np.diff(values) <= 0)
    assert values[-1] >= 0


@pytest.mark.parametrize(
    ("system", "values"),
    [
        (diagonal(-1, -2), TWO_POLES),
        (System(np.diag([-1, -2, -3, -4]), [1, 0, 0, 0], np.ones(4)), [0.5, 0, 0, 0]),
        (System(-np.eye(3), [1, 2, 3], [3, 1, 2]), [5.5, 0, 0]),
        (scipy.signal.lti([1, -3, 2], [1, 3, 2]), [1, 1]),
        (System([], [], [], [3, 4]), []),
        (System(-1, 0, 1), [0]),
        (diagonal(0.5, -0.5, dt=0.1), [32 / 15, 8 / 15]),
        (System(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=True), [1, 1, 1]),
        (System(np.diag([-2, -8]), [2, 4], [1, 1], E=np.diag([2, 4])), TWO_POLES),
        (System(sp.diags([-2.0, -8]), [2, 4], [1, 1], E=sp.diags([2.0, 4])), TWO_POLES),
        (System(np.diag([-1e-20, -2]), [1e-20, 1], [1, 1], E=np.diag([1e-20, 1])), TWO_POLES),
    ],
)
def test_known_hankel_singular_values(system, values):
    assert_allclose(hankel_singular_values(system), values, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("system", "hinf", "h2"),
    [
        (System([], [], [], [3, 4]), 5, np.inf),
        (System([], [], [], [3, 4], dt=True), 5, 5),
        (System(-1, np.zeros((1, 0)), 1), 0, 0),
        (System(-1, 0, 1), 0, 0),
        (diagonal(-1e-9, -1), 1e9 + 1, np.sqrt(0.5e9 + 2.5)),
        (System(0.5, 1, 1, 2, dt=True), 4, np.sqrt(16 / 3)),
        (System(0, 1, 1, 2, dt=True), 3, np.sqrt(5)),
        (System([[0, 1], [-1, -0.002]], [0, 1], [0, 0.001], 1), 1.5, np.inf),
        (System(np.diag([-1, -2]), [[1, 0], [1, 2]], [1, 1], [2, 3]), np.hypot(3.5, 4), np.inf),
        (System(-1, 1, -1, 1), 1, np.inf),
        (diagonal(0, -1, -2), np.inf, np.inf),
        (diagonal(1, -1, -2), np.inf, np.inf),
        (diagonal(-1, dt=True), np.inf, np.inf),
    ],
)
def test_known_norms(system, hinf, h2):
    assert hinf_norm(system) == approx(hinf, rel=1e-10)
    assert h2_norm(system) == approx(h2, rel=1e-10)
    assert type(hinf_norm(system)) is type(h2_norm(system)) is float


@pytest.mark.slow
@given(seeds, st.booleans())
def test_zero_error(seed, dt):
    system = random_system(seed, 6, 2, 2, dt, feedthrough=True)
    assert hinf_error(system, system) <= 1e-12 * hinf_norm(system)
    assert h2_norm(system - system) <= 1e-12 * hinf_norm(system)


@given(seeds, st.booleans())
def test_norms_match_slycot(seed, dt):
    system = random_system(seed, 8, 3, 2, dt, feedthrough=dt)
    peer = control.ss(*matrices(system), dt)
    assert h2_norm(system) == approx(control.norm(peer, 2, method="slycot"), rel=1e-10)
    assert hinf_norm(system) == approx(control.linfnorm(peer, tol=1e-11)[0], rel=2e-9)


def test_poles_and_stability():
    assert_allclose(
        lmimor.poles(System(np.diag([-2, 8]), [1, 1], [1, 1], E=2 * np.eye(2))), [-1, 4]
    )
    assert lmimor.is_stable(diagonal(-1e-9, -1))
    assert not lmimor.is_stable(System([[0, 1], [-1, 0]], [0, 1], [1, 0]))
    assert not lmimor.is_stable(System([[0, 1], [0, 0]], [0, 1], [1, 0]))


@pytest.mark.parametrize("function", [hankel_singular_values, lmimor.gramians])
@pytest.mark.parametrize(
    ("system", "message"),
    [
        (diagonal(3, -1), "worst at 3"),
        (diagonal(0.5), "give dt"),
        (diagonal(-2, dt=1), "unit circle, the worst at -2"),
        (System([[-1e-17, 1], [-1, -1e-17]], [0, 1], [1, 0]), "too near it for rounding"),
    ],
)
def test_unstable_models_have_no_gramians(function, system, message):
    with pytest.raises(lmimor.UnstableError, match=message):
        function(system)


@pytest.mark.parametrize("E", [np.diag([1, 0]), [[0.1, 0.3], [0.2, 0.6]]])
def test_singular_mass_matrix_has_a_norm_but_no_gramians(E):
    system = System(-np.eye(2), [1, 1], [1, 1], E=E)
    assert hinf_norm(system) == pytest.approx(2)
    with pytest.raises(lmimor.InputError, match="E is singular"):
        lmimor.gramians(system)


def test_dense_work_on_a_huge_sparse_model_is_refused():
    ones = np.ones(10**6)
    with pytest.raises(lmimor.ProblemTooLargeError, match="1,000,000 states"):
        lmimor.gramians(System(-sp.eye_array(10**6), ones, ones))
