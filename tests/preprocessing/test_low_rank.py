import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st
from scipy.sparse.linalg import splu

import lmimor
from lmimor.equations.sparse.factors import StalledError
from lmimor.equations.sparse.galerkin import SUBSPACES
from lmimor.errors import InputError, UnstableError
from lmimor.examples import convection_diffusion, heat_2d
from lmimor.measures import low_rank
from lmimor.measures.norms import is_stable
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.unstable.choose_alpha import choose_alpha
from lmimor.reduction.factorizations import FactoredModel
from tests.support import diagonal, random_system, seeds, slycot_error, transfer

QUICK = {"effort": 0.3, "rounds": 0}
METHODS = {
    "balanced": {},
    "singular-perturbation": {},
    "hankel": {},
    "extended": QUICK,
    "generalized": QUICK,
    "auto": QUICK,
}


def rod(order, dt=0, shift=0.0):
    """Heat along a rod, with a mass matrix; in discrete time by implicit Euler steps."""
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(order, order)) * order**2
    E = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(order, order))
    B, C = np.zeros(order), np.zeros(order)
    B[order // 3], C[order // 2] = order, 10
    if dt:
        return lmimor.System(E, dt * B, C, E=E - dt * (A + shift * E), dt=dt)
    return lmimor.System(A + shift * E, B, C, E=E)


def oscillators(count):
    frequencies = np.linspace(1, 50, count)
    A = sp.block_diag([np.array([[-1e-4 * w, w], [-w, -1e-4 * w]]) for w in frequencies])
    return lmimor.System(A, np.ones(2 * count), np.ones(2 * count))


def grid_error(original, reduced, alpha=0.0, weight=lambda s: 1.0):
    """The largest error on a fixed grid, by plain solves."""
    points = 1j * np.append(0, np.logspace(-1, 7, 25))
    points = np.exp(1j * np.append(0, np.logspace(-3, 0, 25)) * np.pi) if original.dt else points

    def value(G, s):
        E = sp.eye_array(G.order) if G.E is None else sp.csc_array(G.E)
        return G.C @ splu(sp.csc_array(s * E - sp.csc_array(G.A))).solve(G.B + 0j) + G.D

    G, Gr = as_system(original), as_system(reduced)
    return max(np.linalg.norm(weight(s) * (value(G, s) - value(Gr, s)), 2) for s in points + alpha)


def assert_estimated(original, result, **where):
    assert result.sampled and result.stable and not result.certified
    error = grid_error(original, result.model, **where)
    assert 0.999 * error <= result.error() <= result.bound
    assert (result.lower_bound or 0) <= result.error() <= 1.5 * error


@pytest.fixture
def small_is_large(monkeypatch):
    """Lets models of a few hundred states take the automatic low-rank route."""
    monkeypatch.setattr("lmimor.limits.LARGE_ORDER", 100)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_is_within_its_estimate(method, dt):
    G = rod(2500, dt)
    result = lmimor.reduce(G, 3, method=method, **METHODS[method])
    assert (result.order, result.model.dt, len(result.values)) == (3, dt, 2500)
    assert result.method == method.replace("auto", "extended")
    assert dict(result.parts)["low-rank projection"] < 1e-3 * result.bound
    assert_estimated(G, result)
    assert "estimate" in dict(result.summary())["bound"] and "lower estimate" in repr(result)
    if result.certificate is not None:
        assert "The certificate is about the projected model." in result.notes


def test_no_dense_matrix_is_formed():
    G = heat_2d(70)
    tracemalloc.start()
    try:
        result = lmimor.reduce(G, 6, method="balanced")
        assert result.error() <= result.bound
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * G.order**2 / 4


@pytest.mark.slow
@pytest.mark.parametrize("route", ["adi", *SUBSPACES])
def test_each_route_agrees_with_the_dense_one(route):
    G = convection_diffusion(10)
    exact = lmimor.reduce(G, 4, method="balanced", gramians="dense")
    result = lmimor.reduce(G, 4, method="balanced", gramians=route)
    assert exact.certified and not exact.sampled and route in result.notes[0]
    assert result.values[:5] == pytest.approx(exact.values[:5], rel=1e-6)
    assert result.error() == pytest.approx(slycot_error(G, result.model), rel=1e-2)
    assert (result.lower_bound is None) == (route != "adi")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seeds, st.sampled_from([0, True]), st.integers(0, 12), st.sampled_from([1e-10, 1, 1e10]))
def test_the_estimate_holds_at_any_order_and_gain(seed, dt, order, gain):
    G = random_system(seed, 12, 2, 2, dt)
    G = G.replace(B=gain * G.B)
    result = lmimor.reduce(G, order, method="balanced", gramians="adi")
    if order == 12:
        assert result.model is G and result.bound == result.error() == 0
        return
    unit = [each.replace(B=each.B / gain, D=each.D / gain) for each in (G, result.model)]
    assert result.lower_bound <= gain * slycot_error(*unit) <= result.bound


def test_values_are_those_of_the_factors():
    G = rod(2500)
    values = low_rank.LowRankModel(Partitioned.of(G)).values
    analysis = lmimor.analyze(G, method="balanced")
    assert np.array_equal(analysis.values[: len(values)], values)
    assert np.array_equal(analysis.reduce(2).values, analysis.values)


def test_tolerances_and_orders_beyond_the_rank():
    G = rod(2500)
    analysis = lmimor.analyze(G, method="balanced")
    result = analysis.reduce(tol=1e-5)
    assert result.bound <= 1e-5 < analysis.reduce(result.order - 1).bound
    assert analysis.reduce(tol=1e-18).model is G
    full = analysis.reduce(1000)
    assert full.order < 100 and "too weak" in " ".join(full.notes)
    assert grid_error(G, full.model) <= full.bound < 1e-5
    assert pickle.loads(pickle.dumps(result)).error() == result.error()


@pytest.mark.parametrize("method", ["balanced", "extended"])
def test_weights(method):
    G, W = rod(2500), lmimor.System(-10, 10, 100)
    result = lmimor.reduce(G, 2, method=method, input_weight=W, **METHODS[method])
    error = grid_error(G, result.model, weight=lambda s: 1000 / (s + 10))
    assert result.norm == "weighted" and result.lower_bound is None
    assert 0.999 * error <= result.error() <= min(1.5 * error, result.bound or np.inf)


@pytest.mark.parametrize("alpha", [30.0, None])
def test_alpha_keeps_the_model_sparse(alpha):
    G = rod(6000, shift=20)
    result = lmimor.reduce(G, 3, method="balanced", unstable="alpha", alpha=alpha)
    assert (result.norm, result.stable, result.sampled) == ("hinf-alpha", False, True)
    assert 0.999 * grid_error(G, result.model, result.alpha) <= result.error() <= result.bound
    assert np.linalg.eigvals(result.model.A).real.max() == pytest.approx(20 - np.pi**2, rel=0.05)


@pytest.mark.parametrize("shift", [5, 20, 2000])
def test_alpha_is_chosen_beyond_the_rightmost_pole(shift):
    edge = shift - np.pi**2
    assert max(edge, 0) <= choose_alpha(rod(2500, shift=shift), "arnoldi") <= max(1.3 * edge, 0)


def loop(order=2500):
    parts = [rod(order), rod(300), diagonal(-5.0, -50.0)]
    coupling = [[0, 0, -1], [1, 0, 0], [0, 0.5, 0]]
    return lmimor.Interconnection(parts, coupling, [1, 0, 0], [0, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["subsystem", "extended"])
def test_an_interconnection_keeps_its_wiring_and_untouched_parts(method):
    G = loop()
    result = lmimor.reduce(G, (3, 3, None), method=method, **METHODS.get(method, {}))
    assert result.model.orders == result.order == (3, 3, 2)
    assert result.model.subsystems[2] is G.subsystems[2]
    error = grid_error(G, result.model)
    assert 0.999 * error <= result.error() <= min(1.5 * error, result.bound or np.inf)


def test_a_large_subsystem_may_stay_untouched():
    G = loop()
    result = lmimor.reduce(G, 2505, method="subsystem", untouched=[0, 2])
    assert result.order == (2500, 3, 2) and result.model.subsystems[0] is G.subsystems[0]
    assert 0 < grid_error(G, result.model) < 1e-2


def test_blocks_that_the_mass_matrix_couples_agree_with_the_dense_route():
    G = rod(120)
    exact, result = (
        lmimor.reduce(G, (3, 3), blocks=(50, 70), method="subsystem", gramians=route)
        for route in ("dense", "adi")
    )
    assert result.values[1][:3] == pytest.approx(exact.values[1][:3], rel=1e-5)
    assert transfer(result.model, 5j) == pytest.approx(transfer(exact.model, 5j), rel=1e-5)
    with pytest.raises(InputError, match="cannot be left untouched"):
        lmimor.reduce(G, (3, None), blocks=(50, 70), method="subsystem", gramians="adi")


def test_the_automatic_choice():
    def is_low_rank(model):
        return FactoredModel(Partitioned.of(model)).is_low_rank

    G = rod(2500)
    assert is_low_rank(G) and is_low_rank(loop())
    assert not is_low_rank(rod(1500))
    assert not is_low_rank(G.replace(B=np.eye(2500, 200), D=None))
    parts = [rod(10)] * 250
    assert not is_low_rank(lmimor.Interconnection(parts, None, np.ones(250), np.ones(250)))


def test_an_unstable_model_falls_back(small_is_large):
    result = lmimor.reduce(rod(210, shift=20), 4, method="balanced")
    assert "found the model unstable" in result.notes[0] and "Kept 1 pole" in result.notes[1]
    assert result.certified and not result.sampled and result.error() <= result.bound


def test_a_stall_falls_back_or_says_what_to_try(small_is_large, monkeypatch):
    def stall(*arguments, **options):
        raise StalledError("Stalled.")

    monkeypatch.setattr(low_rank, "adi_factors", stall)
    result = lmimor.reduce(rod(210), 4, method="balanced")
    assert result.certified and "did not converge" in result.notes[0]
    with pytest.raises(StalledError, match="rules out the dense route"):
        lmimor.reduce(rod(210), 4, method="balanced", gramians="adi")


@pytest.mark.slow
def test_a_lightly_damped_model_too_large_to_fall_back():
    with pytest.raises(StalledError, match=r"lightly damped.*krylov.*irka.*modal"):
        lmimor.reduce(oscillators(3000), 10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, UnstableError, r"unstable.*6,000 states.*alpha=.*krylov"),
        ({"alpha": 1.0}, UnstableError, "larger alpha"),
        ({"unstable": "error"}, UnstableError, "pole"),
        ({"unstable": "coprime"}, InputError, "needs dense matrices"),
        ({"gramians": "ada"}, InputError, "adi"),
    ],
)
def test_an_unstable_model_too_large_to_fall_back(options, error, message):
    with pytest.raises(error, match=message):
        lmimor.reduce(rod(6000, shift=20), 4, **options)


@pytest.mark.slow
def test_a_singular_E_that_is_not_semi_explicit_falls_back(small_is_large):
    G = diagonal(*range(-210, 0))
    A, E = (
        sp.block_diag([G.A, -np.eye(2)]),
        sp.block_diag([np.eye(210), np.ones((2, 2))]),
    )
    descriptor = lmimor.System(A, np.append(G.B, [1, 0]), np.append(G.C, [1, 0]), E=E)
    result = lmimor.reduce(descriptor, 3, method="balanced")
    assert "Used dense Gramians" in result.notes[0]
    assert grid_error(descriptor, result.model) <= result.bound
    with pytest.raises(InputError, match=r"semi-explicit.*krylov"):
        lmimor.reduce(descriptor, 3, gramians="adi")


def test_a_sparse_model_of_index_one():
    G = rod(2500)
    # One more state, which equals the input and adds to the output.
    A, E = sp.block_diag([G.A, [[-1.0]]]), sp.block_diag([G.E, [[0.0]]])
    descriptor = lmimor.System(A, np.append(G.B, 1), np.append(G.C, 2), E=E)
    result = lmimor.reduce(descriptor, 3, method="balanced")
    assert pytest.approx(2) == result.model.D
    assert_estimated(descriptor, result)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_norms_agree_with_the_dense_route(dt, request):
    G = rod(210, dt)
    exact = lmimor.hankel_singular_values(G)[:4], lmimor.h2_norm(G), lmimor.hinf_norm(G)
    request.getfixturevalue("small_is_large")
    values = lmimor.hankel_singular_values(G)
    assert len(values) == 210 and values[-1] == 0
    assert values[:4] == pytest.approx(exact[0], rel=1e-6)
    assert (lmimor.h2_norm(G), lmimor.hinf_norm(G)) == pytest.approx(exact[1:], rel=1e-7)


def test_stability_of_a_large_model():
    G, unstable = rod(6000), rod(6000, shift=20)
    assert is_stable(G) and not is_stable(unstable)
    assert not is_stable(G + lmimor.System(0.5, 0, 0))  # a mode that no signal reaches
    assert lmimor.h2_norm(unstable) == lmimor.hinf_norm(unstable) == np.inf
    steady = G.C @ splu(sp.csc_array(-G.A)).solve(G.B)
    assert lmimor.hinf_norm(unstable, alpha=20) == pytest.approx(steady.item(), rel=1e-6)


@pytest.mark.slow
def test_filter2d_agrees_with_the_dense_route(data):
    folder = data / "oberwolfach" / "filter2D"
    A, B, C, E = (scipy.io.mmread(folder / f"filter2D.{name}") for name in "ABCE")
    G = lmimor.System(A, B, C, E=E)
    exact, result = (lmimor.reduce(G, 10, method="balanced", gramians=g) for g in ("dense", "adi"))
    assert result.values[:10] == pytest.approx(exact.values[:10], rel=1e-6)
    assert result.bound == pytest.approx(exact.bound, rel=1e-2)
    assert slycot_error(exact.model, result.model) <= 1e-3 * exact.bound
    assert grid_error(G, result.model) <= result.bound


@pytest.mark.parametrize(
    "slip",
    [
        {"objective": "tihgt"},
        {"solver": "clarabell"},
        {"effort": -1},
        {"time_limit": "1 min"},
        {"pattern": "sparse"},
        {"basis": "modal"},
        {"rounds": 1.5},
        {"tie": "no"},
        {"method": "balanced", "variant": "sqrt"},
        {"method": "singular-perturbation", "variant": "sqrt"},
    ],
    ids=str,
)
def test_a_mistyped_option_is_refused_before_the_iteration(slip, monkeypatch):
    monkeypatch.setattr(low_rank, "_factors", lambda *_: pytest.fail("iterated"))
    with pytest.raises(InputError, match=f"(?i){list(slip)[-1]}"):
        lmimor.reduce(rod(3000), 4, **slip)


@pytest.mark.parametrize("method", ["stochastic", "hinf", "positive-real", "bounded-real"])
def test_a_dense_method_does_not_take_hours_unasked(method):
    with pytest.raises(InputError, match=r'6,000 states are too many.*gramians="dense"'):
        lmimor.reduce(rod(6000), 4, method=method)
