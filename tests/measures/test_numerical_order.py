"""The shortcuts for large models, at small sizes."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import lmimor
from lmimor.equations.symmetric import symmetric_factors
from lmimor.measures.peak.level_sets import EVERYWHERE
from lmimor.measures.peak.numerical_order import peak_at_numerical_order
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import standard_form
from tests.support import slycot_error


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr("lmimor.limits.ITERATED_ORDER", 100)


def rod(shift=0.0, drift=0.0, n=150):
    A = sp.diags_array([1.0 + drift, shift - 2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    E = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return lmimor.System(A, np.eye(n)[:, :1], np.eye(n)[5:6], E=E)


def test_symmetric_factors_give_the_gramians():
    G = rod()
    S = standard_form(G)
    found = symmetric_factors(S.A, S.B, S.C, G.A.toarray(), G.E.toarray(), np.inf)
    for L, A, B in ((found.Lp, S.A, S.B), (found.Lq, S.A.T, S.C.T)):
        exact = la.solve_continuous_lyapunov(A, -B @ B.T)
        assert la.norm(L @ L.T - exact) <= 1e-10 * la.norm(exact)
    assert 0 < found.margin <= -la.eigvals(S.A).real.max() / la.norm(S.A, 2) * 2


@pytest.mark.parametrize("G", [rod(), rod(-0.1, 0.05), standard_form(rod())])
def test_the_error_at_the_numerical_order_is_slicots(G):
    result = lmimor.reduce(G, 3, method="balanced")
    exact = slycot_error(standard_form(G), result.model)
    assert peak_at_numerical_order([G, result.model], EVERYWHERE) == pytest.approx(exact, rel=1e-8)
    assert result.certified and exact <= result.bound


def test_a_band_limits_the_peak():
    G = rod()
    edge = abs(G.C @ la.solve((0.01j * G.E - G.A).toarray(), G.B)).item()
    assert peak_at_numerical_order([G], (0.01, 1.0)) == pytest.approx(edge, rel=1e-9)


def test_doubtful_cases_are_left_to_the_full_model():
    assert peak_at_numerical_order([rod(), rod()], EVERYWHERE) is None
    assert peak_at_numerical_order([rod(1e-3)], EVERYWHERE) is None
    assert lmimor.hinf_norm(rod(1e-3)) == np.inf
    assert lmimor.reduce(rod(1e-3), 4, method="balanced").norm == "linf"


def test_a_mostly_algebraic_model_is_eliminated_sparsely_and_keeps_its_unstable_pole():
    """Each chain of 420 algebraic states passes one state on, so the poles are known."""
    poles, n = np.array([0.5, -1, -2, -3, -40]), 2105
    A = sp.lil_array(sp.eye_array(n, k=-5) - sp.eye_array(n))
    A[range(5), range(n - 5, n)] = poles + 1
    units = sp.diags_array(
        np.r_[np.ones(5), 2.0 ** np.random.default_rng(0).integers(-9, 9, n - 5)]
    )
    E, ends = sp.diags_array(1.0 * (np.arange(n) < 5)), 1.0 * (np.arange(n) < 5)
    G = lmimor.System(units @ A.tocsr() @ units, ends, ends, E=E)
    assert pytest.approx(np.diag(poles), rel=1e-15, abs=0) == proper_form(G).A
    result = lmimor.reduce(G, 3, method="balanced")
    assert lmimor.poles(result.model)[-1] == pytest.approx(0.5)
    assert result.error() <= result.bound * (1 + 1e-9) and not result.certified
    assert any("certify=True" in note for note in result.notes)
