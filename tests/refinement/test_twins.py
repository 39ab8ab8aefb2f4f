"""Identical subsystems get one reduced model."""

import numpy as np
import pytest

import lmimor
from experiments import networks
from lmimor import reduce
from tests.refinement.test_guards import assert_guarded
from tests.support import slycot_error

ROOMS = networks.building(1, 3)


def are_equal(parts):
    return all(np.array_equal(getattr(G, k), getattr(parts[0], k)) for G in parts for k in "ABCD")


@pytest.fixture(scope="module")
def result():
    return reduce(ROOMS, (2, 2, 2), effort=0.1)


@pytest.mark.slow
def test_twins_share_their_matrices_and_keep_their_names(result):
    parts = result.model.subsystems
    assert are_equal(parts) and [part.name for part in parts] == ["room0", "room1", "room2"]
    assert_guarded(ROOMS, result)
    assert result.bound < 0.9 * result.start.bound


def test_the_reduced_room_serves_a_larger_building(result):
    large = networks.building(3, 4)
    small = large.replace(subsystems=[result.model.subsystems[0]] * 12)
    assert slycot_error(large, small) <= 1.5 * result.bound


@pytest.mark.slow
def test_they_may_differ_on_request_or_at_other_orders():
    assert not are_equal(reduce(ROOMS, (2, 2, 2), twins=False, effort=0.05).model.subsystems)
    parts = reduce(ROOMS, (2, 3, 2), effort=0.05).model.subsystems
    assert are_equal(parts[::2]) and parts[1].order == 3


@pytest.mark.slow
def test_a_total_order_is_shared_equally():
    result = reduce(ROOMS, 8, effort=0.05)
    assert result.order == (2, 2, 2) and "The order is 6, not 8" in result.notes[-1]
    assert reduce(ROOMS, 14, untouched="room1", effort=0.05).order == (2, 10, 2)


@pytest.mark.slow
def test_so_is_a_tolerance():
    result = reduce(ROOMS, tol=0.05, effort=0.05)
    assert result.bound <= 0.05 and are_equal(result.model.subsystems) and result.order[0] < 5


@pytest.mark.parametrize("method", ["subsystem", "generalized"])
@pytest.mark.slow
def test_a_named_method_has_twins_only_if_it_is_refined(method):
    plain = reduce(ROOMS, (2, 2, 2), method=method)
    tuned = reduce(ROOMS, (2, 2, 2), method=method, refine=True, effort=0.05)
    assert are_equal(tuned.model.subsystems) and not are_equal(plain.model.subsystems)
    assert are_equal(lmimor.refine(ROOMS, plain, effort=0.05).model.subsystems)


def test_a_network_too_large_to_tune_still_has_twins(monkeypatch):
    monkeypatch.setattr("lmimor.refinement.orders._WORK", 1e-9)
    result = reduce(ROOMS, (2, 2, 2))
    assert are_equal(result.model.subsystems) and result.certified
    assert any("no guard was kept" in note for note in result.notes)
