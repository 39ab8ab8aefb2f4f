"""The storage function from a model's modes."""

import pytest

import lmimor
from lmimor.certificates.inequality import check_gain
from lmimor.measures.coordinates import Coordinates
from lmimor.models.ball_system import BallSystem
from lmimor.proving import bounded_real, modal
from tests import chains
from tests.support import independent_peak, random_system, slycot_error


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_check_accepts_it_just_above_the_peak(dt, feedthrough):
    """The iteration need not converge, since balancing can take over. Mostly it must."""
    found = 0
    for seed in range(12):
        G = random_system(seed, 10, 1 + seed % 3, 2, dt, feedthrough)
        system, peak = BallSystem.of(G), independent_peak(G.to_control())
        for proof in bounded_real._modal_proofs(Coordinates.of(system), 0.0):
            check_gain(system, proof.storage, proof.bound, stable=True)
            assert proof.bound == pytest.approx(1.001 * peak, rel=1e-5)
            found += 1
    assert found >= 8


def test_none_is_found_below_the_peak():
    G = chains.masses(5)
    modes = modal.Modes(Coordinates.of(BallSystem.of(G)).model)
    assert modes.storage(0.9 * independent_peak(G.to_control()), 1e-3) is None


@pytest.mark.parametrize(
    ("G", "order", "is_modal"),
    [
        (chains.masses(20), 6, True),
        (chains.sampled(chains.masses(20), 20), 6, True),
        (chains.rod(30), 8, False),
        (chains.lags(20, spread=1), 6, False),
    ],
    ids=["resonant", "sampled", "cancelling", "defective"],
)
def test_balancing_takes_over_where_the_modes_do_not_serve(monkeypatch, G, order, is_modal):
    reduced, calls = lmimor.reduce(G, order, method="balanced").model, []
    balance = bounded_real.balanced_states
    monkeypatch.setattr(bounded_real, "_MODAL_ORDER", 1)
    monkeypatch.setattr(bounded_real, "balanced_states", lambda *a: calls.append(a) or balance(*a))
    error = slycot_error(G, reduced)
    assert error <= lmimor.certify(G, reduced).bound <= 1.002 * error
    assert bool(calls) != is_modal
