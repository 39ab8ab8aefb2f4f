"""Loops on which the low-rank iteration stalls."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor import limits
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import LmimorWarning, SolverError
from lmimor.measures.interpolant import stable_interpolant
from tests.support import diagonal, matrices, slycot_error, stable, transfer


def string(masses, damping=0.03, name=None):
    """A lightly damped string, clamped at one end, with ports at the other and inside."""
    one = sp.eye_array(masses)
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(masses, masses)).tolil()
    K[-1, -1] = 1
    K = K * masses**2
    A = sp.block_array([[None, one], [-K, -damping * (one + 0.1 * K)]], format="csr")
    P = np.eye(masses)[:, [masses // 3, -1]]
    return lmimor.System(A, np.vstack([0 * P, masses * P]), np.hstack([P.T, 0 * P.T]), name=name)


def joined(*parts):
    K = np.zeros((4, 4))
    K[1::2, 1::2] = [[-1, 1], [1, -1]]
    return lmimor.Interconnection(parts, K, [1, 0, 0, 0], [0, 0, 1, 0])


@pytest.fixture
def stalled(monkeypatch):
    """Models this small are exhausted before the iteration would give up."""

    def stall(*_, **__):
        raise StalledError("The ADI iteration has stalled.")

    monkeypatch.setattr("lmimor.measures.low_rank.adi_factors", stall)
    monkeypatch.setattr(limits, "STAND_IN_ORDER", 30)
    monkeypatch.setattr(limits, "STAND_IN_STATES", 24)
    monkeypatch.setattr(limits, "STAND_IN_PROOF", 10)


def sampled(model, period):
    """By the trapezoidal rule, which keeps it sparse."""
    one = sp.eye_array(model.order)
    A, E = one + period / 2 * model.A, one - period / 2 * model.A
    return lmimor.System(A, period * model.B, model.C, E=E, dt=period)


@pytest.mark.slow
@pytest.mark.parametrize(
    "G", [string(40), string(40)[:, 0], string(40)[1, :], sampled(string(40), 0.05)], ids=repr
)
def test_an_interpolant_is_stable_and_close_and_keeps_the_static_gain(G):
    small, still = stable_interpolant(G, 24), float(G.is_discrete)
    assert stable(small) and small.order <= 24
    assert transfer(small, still) == pytest.approx(transfer(G, still), rel=1e-7)
    assert slycot_error(G, small) < 3e-3 * slycot_error(G, 0 * small)


@pytest.mark.parametrize("pole", [0.0, 0.01])
def test_an_unstable_model_has_no_interpolant(pole):
    with pytest.raises(SolverError, match=r"unstable on its own|stability boundary"):
        stable_interpolant(string(20)[0, 0] + diagonal(pole), 24)


@pytest.mark.slow
@pytest.mark.parametrize("orders", [(8, 8), (None, 8)])
def test_the_default_gives_an_estimate_with_each_share(stalled, orders):
    loop = joined(string(30, name="left"), string(25))
    result = lmimor.reduce(loop, orders, gramians="adi", effort=0.05)
    assert result.evidence == "estimate" and result.certificate is None and stable(result.model)
    assert result.order == (orders[0] or 60, 8)
    assert (result.model.subsystems[0] is loop.subsystems[0]) == (orders[0] is None)
    assert result.model.subsystems[0].name == "left"
    true, parts = slycot_error(loop, result.model), dict(result.parts)
    shares = result.bound - parts["truncation"]
    assert true <= result.bound and abs(true - parts["truncation"]) <= shares < true
    assert parts["stand-in for subsystem 0 (left)"] > 0 < parts["stand-in for subsystem 1"]
    assert pickle.loads(pickle.dumps(result)).error() == pytest.approx(true, rel=0.02)


@pytest.mark.slow
def test_the_estimate_covers_stand_ins_that_are_not_reduced(stalled):
    loop = joined(string(30), string(30))
    result = lmimor.reduce(loop, (40, 40), gramians="adi", refine=False)
    true = slycot_error(loop, result.model)
    assert result.order == (24, 24) and true <= result.bound <= 4 * true
    assert np.array_equal(*(matrices(part)[0] for part in result.model.subsystems))


@pytest.mark.slow
def test_tolerances_weights_and_named_methods(stalled):
    loop = joined(string(30), string(25))
    result = lmimor.reduce(loop, tol=2.0, gramians="adi", refine=False)
    assert slycot_error(loop, result.model) <= result.bound <= 2.0 and sum(result.order) < 40
    result = lmimor.reduce(
        loop, (8, 8), gramians="adi", refine=False, output_weight=lmimor.System([], [], [], 5.0)
    )
    assert 5 * slycot_error(loop, result.model) <= result.bound
    result = lmimor.reduce(loop, (10, 10), gramians="adi", method="subsystem")
    dense = lmimor.reduce(loop, (10, 10), gramians="dense", method="subsystem")
    assert result.bound is None and result.error() == pytest.approx(dense.error(), rel=0.05)
    assert result.error() == pytest.approx(slycot_error(loop, result.model), rel=0.02)


@pytest.mark.slow
def test_a_proof_is_made_on_request_or_is_said_to_be_missing(stalled, monkeypatch):
    loop, options = joined(string(20), string(18)), {"gramians": "adi", "refine": False}
    result = lmimor.reduce(loop, (6, 6), certify=True, **options)
    assert result.evidence == "proof" and slycot_error(loop, result.model) <= result.bound
    monkeypatch.setattr("lmimor.certificates.error_system.MOST_STATES", 70)
    monkeypatch.setattr("lmimor.proving.small_gain.MOST_STATES", 30)
    with pytest.warns(LmimorWarning, match="proof is missing"):
        assert not lmimor.reduce(loop, (6, 6), certify=True, **options).certified


def test_the_dense_route_stays_where_it_is_affordable(stalled, monkeypatch):
    monkeypatch.setattr("lmimor.reduction.factorizations.suits_low_rank", lambda *_: True)
    result = lmimor.reduce(joined(string(20), string(18)), (6, 6), method="subsystem")
    assert not result.sampled and any("Used dense Gramians" in note for note in result.notes)


@pytest.mark.slow
def test_without_a_stand_in_the_remedies_work(stalled, monkeypatch):
    monkeypatch.setattr(limits, "STAND_IN_STATES", 1)
    loop = joined(string(20), string(18))
    with pytest.raises(StalledError, match=r"no stand-in for subsystem 0.*each large subsystem"):
        lmimor.reduce(loop, (6, 6), gramians="adi")
    parts = [lmimor.reduce(part, 12, method="modal").model for part in loop.subsystems]
    for model, options in ((loop.replace(subsystems=parts), {}), (loop, {"gramians": "dense"})):
        assert stable(lmimor.reduce(model, (6, 6), refine=False, **options).model)
