"""The finder proves a bound within 0.2% of an error that is measured independently."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st
from scipy import signal

import lmimor
from lmimor import System
from lmimor.certificates.inequality import check_gain
from lmimor.measures.weights import Weights
from lmimor.proving import bounded_real as storage
from lmimor.proving.bounded_real import prove_gain
from tests.certificates.exact import enclosed, error_at, ladder, static, true_error
from tests.support import diagonal, random_system, seeds, slycot_error, stable, transformed

G = random_system(1, 6, 2, 2)


def truncated(model, order):
    return lmimor.reduce(model, order, method="balanced").model


def nudged(model, share=1e-5):
    """A stand-in for a reduced model, where a method might refuse the coordinates."""
    return model.replace(B=model.B * (1 + share * np.cos(np.arange(model.order)))[:, None])


def assert_tight(system, error, stable=True):
    bound, found, peak = prove_gain(system, stable=stable)
    assert error < bound <= 1.002 * error
    assert peak == pytest.approx(error, rel=1e-3, abs=0)
    check_gain(system, found, bound, stable=stable)
    with pytest.raises(lmimor.CertificateError):
        check_gain(system, found, error * (1 - 1e-7), stable=stable)


def similar(model, condition, seed=0):
    U, V = np.linalg.qr(np.random.default_rng(seed).standard_normal((2, *model.A.shape)))[0]
    return transformed(model, U * np.geomspace(1, condition, model.order) @ V)


def companion(zeros, poles):
    return System(*signal.zpk2ss(zeros, poles, np.prod(poles) / np.prod(zeros)))


def butterworth(order, cutoff):
    b, a = signal.butter(order, cutoff)
    A, B, C, D = signal.tf2ss(b / b[0], a)  # SciPy would drop tiny leading coefficients
    return System(A, B, b[0] * C, b[0] * D, dt=1)


def resonances(*modes):
    A = la.block_diag(*(w * np.array([[-zeta, 1], [-1, -zeta]]) for w, zeta in modes))
    return System(A, np.sqrt(np.abs(A).max(axis=1)), np.sqrt(np.abs(A).max(axis=1)))


@settings(max_examples=8)
@given(seeds, st.booleans(), st.integers(1, 3), st.integers(1, 3), st.integers(0, 4))
def test_random_models(seed, discrete, inputs, outputs, order):
    model = random_system(seed, 5, inputs, outputs, int(discrete), feedthrough=True)
    reduced = truncated(model, order)
    assert_tight(enclosed(model, reduced), true_error(model, reduced))


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_poles_on_both_sides_of_the_boundary(seed, discrete):
    A, B, C = np.random.default_rng(seed).standard_normal((3, 4, 4))
    model = System(A, B[:, :2], C[:1], dt=int(discrete))
    reduced = nudged(model)
    assert_tight(enclosed(model, reduced, "linf"), true_error(model, reduced), stable=False)


@settings(max_examples=8)
@given(seeds, st.sampled_from([6, 9, 12, 15]))
def test_stiff_ladders(seed, decades):
    rng = np.random.default_rng(seed)
    capacitances = rng.permutation([1, 10.0**-decades, *10 ** rng.uniform(-decades, 0, 3)])
    model = ladder(capacitances, rng.integers(5))
    reduced = model.replace(E=model.E * (1 + 1e-6 * rng.random(5)))
    assert_tight(enclosed(model, reduced), true_error(model, reduced))


HARD = {
    "nearly equal values": (System(*signal.tf2ss([1, -1e-6], [1, 1e4, 1e6])), 1),
    "ten decades": (ladder([1e-10, 1, 1e-2, 1e-10, 1], 0), 3),
    "thirteen decades": (ladder([1, 1e-11, 1e-13], 2), 2),
    "fifteen decades": (ladder([1e-15, 0.1, 0.1, 1e-12, 1e-9], 1), 2),
    "stiff companion": (companion([-3, -3, -3e4, -3e11], [-10, -1e7, -1e8, -1e11, -1e13]), None),
    "nearly singular E": (
        ladder([1, 1, 1], 0).replace(E=[[1 + 2**-48, -1, 0], [-1, 1, 0], [0, 0, 1]]),
        None,
    ),
    "algebraic state": (ladder([1, 0, 2, 3], 1), 1),
    "light damping and a fast pole": (resonances((1, 1e-6)) + System(-1e10, 1e10, 1), None),
    "light and heavy damping": (resonances((1, 0.3), (7, 3e-8), (300, 1e-3)), 4),
    "huge feedthrough": (diagonal(-1.0, -2, -3, -4, -5, -6).replace(D=1e14), 5),
    "butter(5, 0.005)": (butterworth(5, 0.005), 3),
    "butter(7, 0.005)": (butterworth(7, 0.005), None),
    "butter(8, 0.02)": (butterworth(8, 0.02), None),
    "delays": (System(np.eye(8, k=-1), np.eye(8)[0], np.arange(8.0), dt=1), 3),
    "fast sampling": (G.replace(A=np.eye(6) + 1e-12 * G.A, B=1e-12 * G.B, dt=1), None),
    "poles near z = -1": (G.replace(A=-np.eye(6) - 1e-10 * G.A, dt=1), None),
    "ill-conditioned similarity": (similar(G, 1e7), None),
    "other coordinates": (G, 6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_models(name):
    model, order = HARD[name]
    if order == model.order:
        reduced = similar(model, 10)
    else:
        reduced = nudged(model) if order is None else truncated(model, order)
    assert_tight(enclosed(model, reduced), true_error(model, reduced))


@pytest.mark.parametrize(
    ("gain", "rate", "states"),
    [(1e100, 1, 1), (1e-100, 1, 1), (1, 1e9, 1), (1, 1e-9, 1), (1, 1, 1e60), (1e-100, 1e9, 1e20)],
)
def test_units_do_not_matter(gain, rate, states):
    R = truncated(G, 3)
    model = transformed(G, np.diag(np.geomspace(1 / states, states, 6)))
    model = model.replace(A=rate * model.A, B=gain * rate * model.B)
    reduced = R.replace(A=rate * R.A, C=gain * rate * R.C)
    assert_tight(enclosed(model, reduced), gain * slycot_error(G, R))


@pytest.mark.parametrize(
    ("model", "reduced"),
    [
        (G, G),
        (diagonal(0.5, -0.2, dt=1), diagonal(-0.2, 0.5, dt=1)),
        (diagonal(-1.0, -2).replace(B=[1, 0]), diagonal(-1.0)),
        (G.replace(B=0 * G.B), G.replace(C=0 * G.C)),
        (G.replace(B=0 * G.B, C=0 * G.C), static(G.D)),
        (G.replace(B=G.B[:, :0], D=G.D[:, :0]), static(G.D[:, :0])),
        (G.replace(C=G.C[:0], D=G.D[:0]), static(G.D[:0])),
        (static([[1e14]]), static([[1e14]])),
        (static(np.zeros((0, 0))), static(np.zeros((0, 0)))),
    ],
)
def test_a_zero_error_gets_a_tiny_bound(model, reduced):
    assert 0 < prove_gain(enclosed(model, reduced), stable=True).bound < 1e-17


def test_static_gains():
    assert_tight(enclosed(static([[4.0, 5.0]]), static([[1.0, 1.0]])), 5.0)


def test_weights_and_shifts():
    model, reduced = diagonal(1.0, -2, -3), diagonal(1.0, -2.2)
    moved = (each.replace(A=each.A - 1.5 * np.eye(each.order)) for each in (model, reduced))
    assert_tight(enclosed(model, reduced, "hinf-alpha", alpha=1.5), true_error(*moved))
    # The weights 1/(s + 4) and 3 scale the error at s = 0, where it peaks.
    system = enclosed(model, reduced, "weighted", weights=Weights(diagonal(-4.0), static([[3.0]])))
    assert_tight(system, 0.75 * (1 / 2 + 1 / 3 - 1 / 2.2), stable=False)


def test_a_level_that_would_do():
    R = truncated(G, 3)
    system, error = enclosed(G, R), slycot_error(G, R)
    for level in (1.00001 * error, 3 * error, 1e12 * error):
        bound, found, _ = prove_gain(system, stable=True, at_most=level)
        assert bound == level
        check_gain(system, found, bound, stable=True)
    for level in (0.0, 0.5 * error, np.inf, np.nan):
        assert error < prove_gain(system, stable=True, at_most=level).bound < 1.002 * error
    barely = prove_gain(system, stable=True, at_most=error * (1 - 1e-9)).bound
    assert error < barely < 1.00001 * error


def test_a_missed_peak_is_found_by_the_failed_proof(monkeypatch):
    search = storage.searched_peak

    def short_sighted(model, suspects=None):
        return search(model) / 2 if suspects is None else search(model, suspects)

    monkeypatch.setattr(storage, "searched_peak", short_sighted)
    R = truncated(G, 3)
    assert_tight(enclosed(G, R), slycot_error(G, R))


def test_only_what_the_check_accepts_is_returned(monkeypatch):
    system, error = enclosed(diagonal(-1.0), static([[0.0]])), 1.0

    def demanding(system, found, bound, *, stable):
        check_gain(system, found, bound if bound > least else 0.5, stable=stable)

    monkeypatch.setattr(storage, "check_gain", demanding)
    least = 1.02
    assert prove_gain(system, stable=True).bound == pytest.approx(1.05 * error)
    least = np.inf
    with pytest.raises(lmimor.CertificateError, match="No bound"):
        prove_gain(system, stable=True)


@pytest.mark.parametrize(
    ("reduced", "stable", "message"),
    [
        (diagonal(0.25), True, "not stable.* at 0.25"),
        (diagonal(0.0), True, "not stable.* at 0"),
        (diagonal(1.5, dt=1), True, "not stable.* at 1.5"),
        (diagonal(-1.0, dt=1), True, "stability boundary"),
        (diagonal(0.0), False, "stability boundary"),
        (resonances((1, 0)), False, "stability boundary"),
    ],
)
def test_instability_is_named(reduced, stable, message):
    with pytest.raises(lmimor.CertificateError, match=message):
        prove_gain(enclosed(diagonal(-0.5, dt=reduced.dt), reduced), stable=stable)


def test_the_proof_is_the_same_each_time():
    first, second = (prove_gain(enclosed(G, nudged(G)), stable=True) for _ in range(2))
    assert first.bound == second.bound
    assert all(map(np.array_equal, first.storage, second.storage))


def test_a_system_that_does_not_fit_is_refused(monkeypatch):
    system = enclosed(diagonal(*-np.arange(1.0, 101)), diagonal(-1.0))
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.001")
    assert not storage.fits(system.order, system.signals)
    with pytest.raises(lmimor.ProblemTooLargeError):
        prove_gain(system, stable=True)


LOOPS = {
    "fourdisk_lqg_q0.01": (None, 2),
    "fourdisk_lqg_q1": (None, 4),
    "fourdisk_lqg_q2000": (None, 4),
    "fourdisk_hinf": (None, 2),
    "fourdisk_lqg_discrete": (None, 4),
    "helicopter_hinf": (None, 12),
    "engine_mixsyn": (None, 8),
    "spey_hinf": (None, 8),
    "b767_lqg": (None, 6),
    "build_lqg": (16, 8),
    "dlr_lqg_both": (8, 6),
    "cdplayer_plant": (6, None),
    "column_pi_plant": (5, None),
    "power_4area": 10,
    "two_bodies": (6, 6),
    "building": 2,
}


@pytest.mark.filterwarnings("ignore::lmimor.LmimorWarning")
@pytest.mark.parametrize(
    "name",
    [name if "disk" in name else pytest.param(name, marks=pytest.mark.slow) for name in LOOPS],
)
def test_realistic_loops(data, name):
    loop = lmimor.load(data / "loops" / f"{name}.npz")
    orders = LOOPS[name] if isinstance(LOOPS[name], tuple) else [LOOPS[name]] * len(loop.orders)
    reduced = lmimor.reduce(loop, orders, method="subsystem").model
    assert_tight(enclosed(loop, reduced), slycot_error(loop, reduced), stable(reduced))


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("build", 46),
        ("pde", 6),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (("CDplayer", 60), ("heat-cont", 10), ("iss", 30), ("beam", 80))
        ),
    ],
)
def test_benchmark_models(data, name, order):
    model = lmimor.load(data / "slicot" / f"{name}.mat")
    reduced = truncated(model, order)
    if name == "beam":
        # The error is 1e-8 of the norm, where SLICOT can be 0.1% off. It peaks at this frequency.
        error = error_at(model.replace(A=model.A.toarray()), reduced, 16.5402026)
    else:
        error = slycot_error(model, reduced)
    assert_tight(enclosed(model, reduced), error)
