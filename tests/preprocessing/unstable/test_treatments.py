"""What holds for every treatment, with each bound measured independently in its own norm."""

import json
import pickle
from itertools import product

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import assume, given, settings, strategies as st

import lmimor
from lmimor import System, reduce
from lmimor.api import METHODS
from tests.preprocessing.unstable.models import (
    BOUNDED,
    CLASSICAL,
    both_domains,
    on_boundary,
    sampled_error,
    unstable_system,
)
from tests.support import diagonal, matrices, seeds, slycot_error, stable, transfer

NORMS = {"keep": "linf", "alpha": "hinf-alpha", "coprime": "coprime", "mirror": "linf"}
each_treatment = pytest.mark.parametrize("unstable", NORMS)
domains = st.sampled_from([0, 0.1])


def graph(model):
    """Normalized right coprime factors [N; M], from python-control's regulator."""
    A, B, C, D = matrices(model)
    R = np.eye(B.shape[1]) + D.T @ D
    K, X = np.zeros((B.shape[1], 0)), A
    if len(A):
        Q = C.T @ C
        K, X, _ = (control.dlqr if model.dt else control.lqr)(A, B, (Q + Q.T) / 2, R, C.T @ D)
    W = la.inv(la.sqrtm(R + B.T @ X @ B if model.dt else R))
    return System(A - B @ K, B @ W, np.vstack([C - D @ K, -K]), np.vstack([D @ W, W]), dt=model.dt)


def measured(G, result):
    """The error by SLICOT. For coprime factors, the ν-gap's distance, which is at most theirs."""
    if result.norm == "hinf-alpha":
        alpha = result.alpha
        A, B, C, D = matrices(G - result.model)
        A, B = (A / alpha, B / alpha) if G.dt else (A - alpha * np.eye(len(A)), B)
        difference = System(A, B, C, D, dt=G.dt)
        assert stable(difference)
        return control.linfnorm(control.ss(A, B, C, D, bool(G.dt)), tol=1e-10)[0]
    if result.norm == "coprime":
        factors = graph(G)
        return max(
            distance_from_graph(transfer(factors, z), transfer(result.model, z))
            for z in on_boundary(G.dt, 60)
        )
    # SLICOT can miss a flat peak when poles cancel, so a grid backs it up.
    return max(slycot_error(G, result.model), sampled_error(G, result.model, on_boundary(G.dt)))


def distance_from_graph(factors, gain):
    span = la.orth(np.vstack([gain, np.eye(gain.shape[1])]))
    return la.norm(factors - span @ (span.conj().T @ factors), 2)


def check(G, result, unstable):
    error = measured(G, result)
    assert (result.norm, result.certified) == (NORMS[unstable], True)
    assert result.stable == stable(result.model)
    assert result.bound == pytest.approx(sum(part.value for part in result.parts))
    assert error <= result.bound
    assert (result.lower_bound or 0) <= result.error() <= result.bound
    if unstable == "coprime":
        assert error <= result.error() * (1 + 1e-6)
    else:
        assert (1 - 1e-3) * result.error() <= error <= (1 + 1e-6) * result.error()


@pytest.mark.slow
@each_treatment
@given(seeds, domains, st.sampled_from(CLASSICAL), st.integers(1, 2), st.integers(0, 5))
def test_the_error_is_within_the_bound(unstable, seed, dt, method, size, order):
    assume((method, unstable) != ("cross-gramian", "coprime"))
    G = unstable_system(seed, size=1 if method == "cross-gramian" else size, dt=dt)
    order = max(order, 2) if unstable == "keep" else order
    check(G, reduce(G, order, method=method, unstable=unstable), unstable)


@pytest.mark.slow
@each_treatment
@both_domains
@pytest.mark.parametrize("method", ["auto", "generalized"])
def test_lmi_methods(unstable, dt, method):
    G = unstable_system(5, 3, 2, 2, dt)
    result = reduce(G, 3, method=method, unstable=unstable, objective="trace")
    check(G, result, unstable)
    assert unstable == "mirror" or "certificate" in result.notes[-1]
    assert result.certificate.verify() == pytest.approx(result.bound)


@pytest.mark.slow
@each_treatment
@settings(max_examples=8)
@given(seeds, domains, st.floats(-14, 1))
def test_tol_is_met(unstable, seed, dt, exponent):
    G = unstable_system(seed, dt=dt)
    result = reduce(G, tol=10**exponent, method="balanced", unstable=unstable)
    assert result.error() <= result.bound <= 10**exponent


@each_treatment
def test_a_tol_below_the_rounding_of_the_treatment_gives_the_model(unstable):
    G = diagonal(1, -1, -2, -3).replace(B=[1, 1, 1, 0])
    analysis = lmimor.analyze(G, method="balanced", unstable=unstable)
    bound = analysis.reduce(3).bound
    assert analysis.reduce(tol=1.1 * bound).order == 3
    assert analysis.reduce(tol=0.999 * bound).model is G


@pytest.mark.parametrize(
    ("unstable", "method"), sorted({*product(NORMS, BOUNDED)} - {("coprime", "cross-gramian")})
)
def test_the_full_order_gives_the_model_itself(unstable, method):
    G = diagonal(1, -1, -2)
    result = reduce(G, 3, method=method, unstable=unstable)
    assert result.model is G
    assert (result.bound, result.error(), result.stable) == (0, 0, False)


@each_treatment
@both_domains
def test_labels_and_mass_matrix_and_pickling(unstable, dt):
    plain = unstable_system(1, dt=dt)
    E = np.eye(6) + np.eye(6, k=1)
    G = plain.replace(
        A=E @ plain.A, B=E @ plain.B, E=E, name="G", input_names="u", output_names="y"
    )
    result = pickle.loads(pickle.dumps(reduce(G, 4, method="balanced", unstable=unstable)))
    model = result.model
    assert (model.name, model.input_names, model.output_names) == ("G", ("u",), ("y",))
    assert model.dt == dt
    expected = reduce(plain, 4, method="balanced", unstable=unstable)
    assert result.error() == pytest.approx(expected.error())
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["norm"] == NORMS[unstable]


@each_treatment
@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_units_do_not_matter(unstable, rate):
    G, units = unstable_system(2), np.geomspace(1e-6, 1e6, 6)
    gain = 1 if unstable == "coprime" else 1e10
    A, B = units[:, None] * G.A / units, units[:, None] * G.B
    scaled = System(rate * A, rate * gain * B, G.C / units, gain * G.D)
    first, second = (reduce(X, 3, method="balanced", unstable=unstable) for X in (G, scaled))
    assert second.bound == pytest.approx(gain * first.bound)


@each_treatment
@both_domains
def test_stable_models_and_static_gains(unstable, dt):
    result = reduce(diagonal(-0.5, -0.25, dt=dt), 1, method="balanced", unstable=unstable)
    assert result.stable
    assert result.error() <= result.bound
    static = System([], [], [], [[3, 4]], dt=dt)
    assert reduce(static, 0, unstable=unstable).model is static


@pytest.mark.slow
@given(seeds, st.integers(1, 5))
def test_balanced_coprime_factors_are_those_of_the_reduced_model(seed, order):
    """In continuous time truncation keeps the factors normalized, so they can be found again."""
    G = unstable_system(seed, size=2)
    result = reduce(G, order, method="balanced", unstable="coprime")
    assert slycot_error(graph(G), graph(result.model)) == pytest.approx(result.error(), rel=1e-4)


@both_domains
def test_mirror_balances_the_gramians_defined_by_integrals_over_frequency(dt):
    G = unstable_system(4, dt=dt)
    A, B, C, _ = matrices(G)
    circle = np.exp(2j * np.pi * (np.arange(2000) + 0.5) / 2000)
    points = circle if dt else (circle - 1) / (circle + 1)
    weights = np.ones(2000) / 2000 if dt else (1 + np.abs(points) ** 2) / 4000
    resolvents = np.linalg.inv(points[:, None, None] * np.eye(6) - A)
    P = np.einsum("k,kim,kjm->ij", weights, resolvents @ B, (resolvents @ B).conj())
    Q = np.einsum("k,kmi,kmj->ij", weights, (C @ resolvents).conj(), C @ resolvents)
    expected = np.sort(np.sqrt(la.eigvals(P @ Q).real))[::-1]
    analysis = lmimor.analyze(G, method="balanced", unstable="mirror")
    assert analysis.values == pytest.approx(expected, rel=1e-5)
    assert analysis.reduce(2).lower_bound == pytest.approx(expected[2], rel=1e-5)


@pytest.mark.parametrize("model", [diagonal(0, 1, -1), diagonal(-1, 2, 0.5, dt=1)])
def test_mirror_refuses_a_pole_on_the_boundary(model):
    with pytest.raises(lmimor.UnstableError, match="on the stability boundary"):
        reduce(model, 2, unstable="mirror")


def test_mirror_refuses_a_cut_that_puts_a_pole_at_infinity():
    G = diagonal(2, -2, dt=1)  # the truncation of its even image has a pole at 0
    with pytest.raises(lmimor.InputError, match="at infinity"):
        reduce(G, 1, method="balanced", unstable="mirror")
    assert reduce(G, tol=0.5, method="balanced", unstable="mirror").model is G


def test_the_cross_gramian_cannot_take_coprime_factors():
    with pytest.raises(lmimor.InputError, match=r"given \[N; M\], of 2 outputs"):
        reduce(diagonal(1, -1), 1, method="cross-gramian", unstable="coprime")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unstable": "drop"}, "Choose one of: keep, alpha, coprime, mirror, error"),
        ({"alpha": "power"}, "Choose one of: eigenvalues"),
        ({"alpha": 3, "unstable": "keep"}, "alpha= belongs to"),
        ({"alpha": 3, "boundary": -1}, "boundary= belongs to"),
        ({"boundary": 0.5}, "at most 0"),
        ({"boundary": "slow"}, "boundary is 'slow'"),
        ({"boundary": -1, "blocks": (1, 2)}, "would mix"),
        ({"unstable": "coprime", "blocks": (1, 2)}, "would mix"),
        ({"unstable": "mirror", "blocks": (1, 2)}, "would mix"),
        ({"alpha": 3, "method": "balanced", "input_weight": diagonal(-1)}, "no frequency weights"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lmimor.InputError, match=message):
        reduce(diagonal(1, -1, -2), 2, **options)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {*BOUNDED, "subsystem"}))
def test_other_methods_take_the_model_as_it_is(method):
    G = diagonal(1, -1, -2)
    with pytest.raises(lmimor.InputError, match="takes the model as it is"):
        reduce(G, 2, method=method, unstable="mirror")
    with pytest.raises(lmimor.UnstableError):
        reduce(G, 2, method=method, unstable="error")
