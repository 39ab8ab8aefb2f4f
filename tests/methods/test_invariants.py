"""What holds for every model."""

import control
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import reduce
from tests.methods.cases import ALL, LMI, check, each, weak_loop
from tests.support import random_system, seeds, slycot_error, transformed

domains = st.sampled_from([0, 1])
few = settings(max_examples=3)


@each(ALL)
@few
@given(seeds, domains, st.integers(1, 3), st.integers(1, 2), st.integers(0, 4))
def test_error_is_within_the_bound(how, seed, dt, inputs, outputs, order):
    G = random_system(seed, 5, inputs, outputs, dt, feedthrough=True)
    check(G, reduce(G, order, **how))


@each(LMI)
@few
@given(seeds, domains, st.integers(0, 3), st.integers(0, 2))
@pytest.mark.slow
def test_error_of_a_loop_is_within_the_bound(how, seed, dt, first, second):
    loop = weak_loop(seed, (3, 3), dt, feedthrough=True)
    check(loop, reduce(loop, (first, second), **how))


@pytest.mark.slow
@each(ALL)
@few
@given(seeds, st.sampled_from([1e-10, 1e10]), st.sampled_from([1e-8, 1, 1e8]))
def test_gain_and_time_units(how, seed, gain, rate):
    G = random_system(seed, 4)
    plain = reduce(G, 2, **how)
    scaled = reduce(G.replace(A=rate * G.A, B=rate * gain * G.B), 2, **how)
    assert scaled.error() == pytest.approx(gain * plain.error(), rel=0.02, abs=0)
    assert (scaled.bound or 0) == pytest.approx(gain * (plain.bound or 0), rel=0.01, abs=0)
    if scaled.certificate is not None:
        scaled.certificate.verify()


@each(ALL)
@few
@given(seeds, domains)
@pytest.mark.slow
def test_state_coordinates_and_units(how, seed, dt):
    G, rng = random_system(seed, 4, dt=dt), np.random.default_rng(seed)
    rotated = transformed(G, np.linalg.qr(rng.standard_normal((4, 4)))[0])
    units = rng.permutation([1e-8, 1e-2, 1e3, 1e8])
    result = reduce(transformed(rotated, np.diag(units)), 2, **how)
    assert slycot_error(G, result.model) <= (result.bound or 4 * result.lower_bound)
    # The trace itself depends on the directions of the states.
    other = transformed(rotated, np.diag(1 / units)) if how.get("objective") == "trace" else G
    assert (result.bound or 0) == pytest.approx(reduce(other, 2, **how).bound or 0, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "generalized"])
@settings(max_examples=6)
@given(seeds, domains, st.integers(0, 4), st.booleans())
def test_tight_is_never_worse(method, seed, dt, order, structured):
    model = weak_loop(seed, (3, 3), dt) if structured else random_system(seed, 6, 2, 1, dt)
    tight = reduce(model, order, method=method, prereduce=False)
    trace = reduce(model, tight.order, method=method, objective="trace", prereduce=False)
    assert tight.bound <= trace.bound * (1 + 1e-9)
    if not structured:
        assert tight.bound <= reduce(model, order, method="balanced").bound


@given(seeds, st.integers(1, 5))
def test_balanced_matches_slicot(seed, order):
    G = random_system(seed, 7, 2, 3, feedthrough=True)
    reference = control.ss(G.A, G.B, G.C, G.D)
    expected = control.balred(reference, order)
    result = reduce(G, order, method="balanced")
    values = control.hsvd(reference)
    assert result.values == pytest.approx(values, rel=1e-6)
    assert result.bound == pytest.approx(2 * values[order:].sum(), rel=1e-6)
    same = lmimor.System(expected.A, expected.B, expected.C, expected.D)
    assert slycot_error(same, result.model) < 1e-8 * values[0]


@given(seeds, st.integers(1, 5))
def test_discrete_balanced_matches_slicot(seed, order):
    from slycot import ab09ad

    G = random_system(seed, 7, 2, 3, dt=1)
    _, A, B, C, values = ab09ad("D", "B", "N", 7, 2, 3, G.A.copy(), G.B.copy(), G.C.copy(), order)
    result = reduce(G, order, method="balanced")
    assert result.values == pytest.approx(values, rel=1e-6)
    assert slycot_error(lmimor.System(A, B, C, dt=1), result.model) < 1e-8 * values[0]


@pytest.mark.slow
@each({name: ALL[name] for name in ("balanced", "generalized-trace", "extended-tight")})
@settings(max_examples=12)
@given(seeds, domains, st.sampled_from([1, 1e2, 1e4]))
def test_attained_bound_allows_for_a_sensitive_discarded_mode(how, seed, dt, condition):
    rng = np.random.default_rng(seed)
    damping = 10 ** rng.uniform(-6, -1)
    if dt:
        G = lmimor.System(np.diag([0.2, 1 - damping]), [1, damping], [0, 1], dt=1)
    else:
        G = lmimor.System([[0, 1], [-1, -damping]], [0, 1], [0, 1])
    U, V = (np.linalg.qr(rng.standard_normal((2, 2)))[0] for _ in range(2))
    G = transformed(G, U @ np.diag([1, condition]) @ V)
    result = reduce(G, 0, **how)
    with mp.workdps(50):
        A, B, C = (mp.matrix(X.tolist()) for X in (G.A, G.B, G.C))
        peak = (C * mp.lu_solve((1 if dt else 1j) * mp.eye(2) - A, B))[0]
        assert abs(peak - result.model.D[0, 0]) <= result.bound
