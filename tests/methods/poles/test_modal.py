import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.errors import InputError
from lmimor.methods.poles.modal import modal
from tests.support import (
    assert_certified,
    diagonal,
    random_system,
    seeds,
    slycot_error,
    transfer,
    transformed,
)

RANKINGS = st.sampled_from(["distance", "dominance"])


def poles(result):
    return np.sort_complex(np.linalg.eigvals(result.model.A))


def mixed(system, seed=0):
    rng = np.random.default_rng(seed)
    return transformed(system, la.qr(rng.standard_normal(system.A.shape))[0])


def test_margin_keeps_the_slow_poles_and_the_bound_is_attained():
    result = lmimor.reduce(mixed(diagonal(-1, -2, -4, -8)), method="modal", margin=3)
    assert poles(result) == pytest.approx([-2, -1])
    assert result.values == pytest.approx([1, 1 / 2, 1 / 4, 1 / 8])
    assert result.bound == pytest.approx(3 / 8)
    assert 3 / 8 - 1e-9 < pickle.loads(pickle.dumps(result)).error() <= result.bound


def test_a_discrete_margin_is_measured_from_the_unit_circle():
    result = modal(diagonal(0.9, -0.8, 0.5, dt=0.1), margin=0.3)
    assert poles(result) == pytest.approx([-0.8, 0.9])
    assert (result.bound, result.model.dt) == (pytest.approx(2), 0.1)


def test_dominance_prefers_a_fast_pole_with_a_large_residue():
    G = lmimor.System(np.diag([-1, -10]), [1, 1], [1, 100])
    assert poles(modal(G, 1)) == pytest.approx([-1])
    result = modal(G, 1, ranking="dominance")
    assert poles(result) == pytest.approx([-10])
    assert result.values == pytest.approx([10, 1])


def test_separate_channels_do_not_add_up_in_the_bound():
    G = lmimor.System(np.diag([-1, -2, -3]), np.eye(3), np.eye(3))
    assert modal(G, 0).bound == pytest.approx(1)


@pytest.mark.parametrize("block", [[[-2, 5], [-5, -2]], -2 * np.eye(2), [[-2, 1], [0, -2]]])
def test_pairs_and_clusters_are_not_parted(block):
    G = mixed(lmimor.System(la.block_diag(-1, block, -7), np.ones(4), np.ones(4)))
    result = modal(G, 2)
    assert poles(result) == pytest.approx([-1])
    assert "next good order is 3" in result.notes[0]
    assert_certified(G, result)
    assert modal(G, 3).bound == pytest.approx(1 / 7)


@pytest.mark.parametrize("first", [[[0]], [[1]], [[0, 1], [0, 0]], [[0, 2], [-2, 0]]])
def test_unstable_poles_are_kept(first):
    A, count = la.block_diag(first, -1, -2), len(first)
    G = mixed(lmimor.System(A, np.ones(len(A)), np.ones(len(A))))
    result = modal(G, count + 1)
    assert transfer(G, 1j) - transfer(result.model, 1j) == pytest.approx(1 / (2 + 1j))
    assert result.error() == pytest.approx(0.5) == result.bound
    assert not result.stable
    assert not modal(G, len(A)).stable
    assert modal(G, tol=10).order == modal(G, margin=0.1).order == count
    with pytest.raises(InputError, match="alpha"):
        modal(G, count - 1)


def test_awkward_models():
    hidden = lmimor.System(np.diag([-1, -2, -3, -4]), [1, 0, 0, 0], np.ones(4))
    assert modal(hidden, 3).order == 1
    assert "uncontrollable" in modal(hidden, 3).notes[0]
    assert modal(diagonal(-1e-9, -1), 1).bound == pytest.approx(1, rel=1e-4)
    assert modal(lmimor.System([], [], [], [[3, 4]]), 0).bound == 0
    mass = lmimor.System(np.diag([-2, -8]), [2, 4], [1, 1], E=np.diag([2, 4]), input_names=["u"])
    assert modal(mass, 1).bound == pytest.approx(0.5)
    assert modal(mass, 1).model.input_names == ("u",)
    assert modal(mass, margin=5).model is modal(mass, tol=1e-30).model is mass
    scaled = lmimor.System([[-2, 1e16], [1e-16, -2]], [1e16, 0], [1e-16, 0])
    assert modal(scaled, 1).bound == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "options",
    [{"margin": -1}, {"margin": 1, "order": 1}, {"margin": 1, "ranking": "dominance"}],
)
def test_bad_margins_are_refused(options):
    with pytest.raises(InputError, match="margin"):
        modal(diagonal(-1, -2), **options)


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds, st.integers(0, 6), st.integers(1, 3), st.sampled_from([0, 0.1]), RANKINGS)
def test_bound_holds_in_any_units_and_tol_is_met(seed, order, inputs, dt, ranking):
    G = random_system(seed, 7, inputs, 2, dt, feedthrough=True)
    result = modal(G, order, ranking=ranking)
    assert result.order in (order, order - 1)
    assert_certified(G, result)
    assert modal(G, tol=result.bound * 1.001, ranking=ranking).order <= result.order
    speed = 1 if dt else 1e8
    other = modal(G.replace(A=G.A * speed, B=G.B * speed * 1e-10, D=None), order, ranking=ranking)
    assert other.bound == pytest.approx(result.bound * 1e-10, rel=0.2, abs=0)


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds, st.integers(2, 4), st.integers(-16, -1), st.booleans(), st.integers(0, 6), RANKINGS)
def test_bound_holds_for_nearly_defective_models(seed, size, gap, dt, order, ranking):
    rng = np.random.default_rng(seed)
    jordan = np.diag(-0.5 + 10.0**gap * np.arange(size)) + np.eye(size, k=1)
    A = la.block_diag(jordan, [[-0.8, 1], [0, -0.8]], -0.1)
    G = lmimor.System(A, rng.standard_normal(len(A)), rng.standard_normal(len(A)), dt=dt)
    G = mixed(G, seed) if seed % 2 else G
    result = modal(G, min(order, len(A) - 1), ranking=ranking)
    assert np.isfinite(result.bound)
    assert_certified(G, result)


@pytest.mark.parametrize("name", ["build", "pde", "CDplayer"])
def test_benchmarks(data, name):
    G = lmimor.load(next(data.rglob(f"{name}.mat")))
    result = modal(G, 10, ranking="dominance")
    assert slycot_error(G, result.model) <= result.bound
    assert dict(result.parts)["rounding"] < 1e-4 * result.bound


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds, st.integers(1, 10), st.integers(0, 4), st.integers(1, 3))
def test_an_attained_bound_survives_rounding_in_stiff_models(seed, decades, skew, order):
    T = np.diag(np.logspace(0, skew, 4)) @ la.qr(np.random.default_rng(seed).random((4, 4)))[0]
    G = mixed(transformed(diagonal(*-np.logspace(0, decades, 4)), T), seed)
    result = modal(G, order)
    if result.stable:
        with mpmath.workdps(50):
            assert abs(exact_steady_gain(G) - exact_steady_gain(result.model)) <= result.bound


def exact_steady_gain(system):
    A, B, C = (mpmath.matrix(X.tolist()) for X in (system.A, system.B, system.C))
    return -(C * mpmath.lu_solve(A, B))[0] if system.order else 0
