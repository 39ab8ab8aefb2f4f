"""Integrators that rounding has moved, and those that are not in the transfer function."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st
from scipy import signal

import lmimor
from lmimor import System, minimal_realization
from lmimor.cli.facts import examine
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.route import Route
from lmimor.preprocessing.unstable.keep import StablePart
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.copies import without_copies
from lmimor.systems.realization import well_scaled
from lmimor.systems.splitting import split_at_boundary
from tests.chains import rotated, sampled, structure
from tests.support import diagonal, random_system, seeds, skewed, transfer

s = control.tf("s")
FLEXIBLE = 1 / s**2 + 1 / (s**2 + 0.02 * s + 100) - 1 / (s**2 + 0.1 * s + 2500)
FORMS = [
    lambda G: G,
    rotated,
    lambda G: skewed(G, 30),
    lambda G: sampled(G, 100),
    lambda G: rotated(sampled(G, 100)),
]


def free_masses(count=4):
    """From a force to a speed, whose steady gain is 10 / count. The position does not show."""
    stiffness = 150 * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    stiffness[0, 0] = stiffness[-1, -1] = 150
    G = structure(stiffness, 0.1, np.eye(count)[:, :1], np.eye(count)[-1:])
    return G.replace(C=np.eye(2 * count)[-1])


def geared_drive():
    """To the motor's speed. Both angles are states."""
    A = [[-40 / 3, -4e5, 0, 4e5], [0.01, 0, 0, 0], [0, 6e4, -25, -6e4], [0, 0, 1, 0]]
    return System(A, [4e4 / 3, 0, 0, 0], [1, 0, 0, 0])


def dual(G):
    return G.replace(A=G.A.T, B=G.C.T, C=G.B.T)


def complementary(L):
    return L * (1 - lmimor.feedback(L, 1).closed_loop())


def test_integrator_among_entries_that_should_be_zero():
    A = [[-2.9999999999999996, -4.440892098500626e-16], [-1.0000000000000007, -(2.0**-52)]]
    L = System(A, [10.0, 0.0], [0.30000000000000027, -2.5])  # (3s + 25) / (s (s + 3))
    assert L.dc_gain() == np.inf
    assert complementary(L).dc_gain() == pytest.approx(1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "loop", [5 / (s * (s + 1) * (s + 20)), (s + 1) / (s**2 * (s + 10)), FLEXIBLE]
)
def test_steady_gains_of_a_loop_in_any_form(loop, form):
    L = form(lmimor.as_system(control.ss(loop)))
    assert (L.dc_gain(), (-L).dc_gain()) == (np.inf, -np.inf)
    assert complementary(L).dc_gain() == pytest.approx(1, abs=1e-5)


def test_slow_poles_are_no_integrators():
    assert diagonal(-1e-9, -1e9).dc_gain() == pytest.approx(1e9)
    G = lmimor.as_system(1 / ((s + 1e-3) * (s + 1e3) * (s + 1e12)))
    assert (G.dc_gain(), dual(G).dc_gain()) == pytest.approx((1e-12, 1e-12), rel=1e-9, abs=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("side", [lambda G: G, dual])
def test_hidden_integrator(side, form):
    G = form(side(free_masses()))
    assert G.dc_gain() == pytest.approx(2.5)
    assert not lmimor.is_stable(G)
    assert "minimal_realization" in lmimor.reduce(G, 3, method="balanced").notes[0]
    smaller = minimal_realization(G)
    assert smaller.order == 7
    assert lmimor.is_stable(smaller)


def test_each_message_on_a_hidden_integrator_names_the_remedy():
    G = geared_drive()
    assert any("minimal_realization" in note for note in lmimor.reduce(G, 1).notes)
    assert any("minimal_realization" in note for note in examine(G).notes)
    loop = lmimor.feedback(G, diagonal(-1, -2).replace(C=[1e-4, 1e-4]))
    for model, order, options in ((G, 0, {}), (loop, (None, 1), {"unstable": "error"})):
        with pytest.raises(lmimor.UnstableError, match="minimal_realization"):
            lmimor.reduce(model, order, **options)
    result = lmimor.reduce(loop, (None, 1), refine=False)
    assert (result.hidden_poles, result.evidence) == ((0,), "proof")
    assert lmimor.reduce(minimal_realization(G), 1).bound < 25


def test_a_weak_integrator_is_not_called_hidden():
    G = diagonal(0, -1, -2).replace(B=[1e-8, 1, 1])
    assert not any("minimal_realization" in note for note in lmimor.reduce(G, 2).notes)
    assert G.dc_gain() == np.inf


def test_messages_count_the_kept_poles():
    G = diagonal(0, -1, -2, -3).replace(B=[1, 1, 0, 0])
    assert any("order is 2, not 3" in note for note in lmimor.reduce(G, 3, method="balanced").notes)
    source = FactoredModel(Partitioned.of(G))
    route = Route(source, [StablePart(source, split_at_boundary(G))])
    with pytest.raises(lmimor.SolverError, match="order 1 was"), route.in_users_orders():
        raise lmimor.SolverError("No model of order 0 was found.")


@pytest.mark.parametrize("realize", [minimal_realization, lmimor.balanced_realization])
def test_realizations_take_a_singular_E(realize):
    smaller = realize(System(-np.eye(3), [1, 1, 1], [1, 1, 1], E=np.diag([1, 1, 0])))
    assert (smaller.order, smaller.E) == (1, None)
    assert smaller(1j) == pytest.approx(2 / (1 + 1j) + 1)


@pytest.mark.parametrize("form", [FORMS[0], FORMS[1], FORMS[3]])
@pytest.mark.parametrize("fraction", [FLEXIBLE, 1 / s + 1 / (s**2 + 0.01 * s + 9)])
def test_stacked_copies(fraction, form):
    P, pairs = control.ss(fraction), [(i, j) for i in range(2) for j in range(2)]
    B = np.vstack([np.kron(np.eye(2)[[j]], P.B) for _, j in pairs])
    C = np.hstack([np.kron(np.eye(2)[:, [i]], P.C) for i, _ in pairs])
    G = form(System(la.block_diag(*[P.A] * 4), B, C))
    smaller, point = minimal_realization(G), np.exp(0.03j) if G.dt else 3j + 0.1
    assert smaller.order == P.nstates
    assert transfer(smaller, point) == pytest.approx(transfer(G, point))


@given(seeds, st.integers(1, 3), st.integers(0, 3))
def test_copies_are_merged_to_their_rank(seed, rank, extra):
    rng, block = np.random.default_rng(seed), random_system(seed, 3, 2, 2)
    mixing = np.vstack([np.eye(rank), rng.integers(-3, 4, (extra, rank))])
    B = np.tensordot(mixing, rng.integers(1, 99, (rank, 3, 2)), 1)
    C = rng.standard_normal((2, 3 * len(B)))
    G = System(la.block_diag(*[block.A] * len(B)), np.vstack(B), C)
    for model in (G, dual(G.replace(D=None))):
        merged = without_copies(model)
        assert merged.order == 3 * rank
        assert transfer(merged, 1j) == pytest.approx(transfer(model, 1j))


@pytest.mark.parametrize("method", ["zoh", "bilinear"])
def test_copies_that_sampling_has_rounded_apart(method):
    P, pairs = control.ss(FLEXIBLE), list(np.ndindex(3, 3))
    B = np.vstack([np.kron(np.eye(3)[[j]], P.B) for _, j in pairs])
    C = np.hstack([np.kron(np.eye(3)[:, [i]], P.C) for i, _ in pairs])
    stack = la.block_diag(*[P.A] * 9), B, C, np.zeros((3, 3))
    G = System(*signal.cont2discrete(stack, 1e-4, method)[:4], dt=1e-4)
    smaller, point = minimal_realization(G), np.exp(3e-4j)
    assert smaller.order == P.nstates
    assert transfer(smaller, point) == pytest.approx(transfer(G, point))


@pytest.mark.parametrize("seed", [3, 15, 59, 66])
def test_a_fast_sampled_integrator_cancels_against_its_zero(seed):
    """At z = 1 the stored matrices give the ratio of two rounding errors, such as 0.02."""
    rng = np.random.default_rng(seed)
    lags, count = 10 ** rng.uniform(-1.5, 2, rng.integers(1, 5)), 1 + (seed % 5 == 0)
    gain = lags.prod() * lags.min() * rng.uniform(0.05, 0.5)
    L = System(*signal.zpk2ss([-lags.min() / 20] * (count - 1), [*[0] * count, *-lags], gain))
    if seed % 2:
        L = skewed(sampled(L, 1e4), 10)
    T = L * (1 - lmimor.feedback(L, 1).closed_loop())
    T = T if T.dt else rotated(sampled(well_scaled(T), 1e4), seed)
    assert lmimor.dc_gain(T) == pytest.approx(1, rel=1e-4)


def test_a_slow_sampled_pole_keeps_its_gain():
    G = System(np.diag([1 - 2.0**-40, 1 - 2.0**-20]), [2.0**-40, 2.0**-20], [1, 1], dt=1e-4)
    assert lmimor.dc_gain(G) == pytest.approx(2)
