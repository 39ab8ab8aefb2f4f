"""Positive-real and bounded-real balanced truncation."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import lmimor
from lmimor.methods.riccati.bounded_real import bounded_real
from lmimor.methods.riccati.positive_real import positive_real
from tests.methods.riccati_cases import (
    assert_within_theorem,
    contractive,
    gain,
    least_dissipation,
    orders,
    peak,
    port_hamiltonian,
    quick,
    response,
    shapes,
    times,
)
from tests.support import (
    assert_certified,
    diagonal,
    random_system,
    seeds,
    slycot_error,
)


@quick
@given(seeds, times, shapes, orders)
def test_bounded_real(seed, dt, shape, order):
    G = contractive(seed, dt, shape, 0.999)
    result = bounded_real(G, order)
    assert_certified(G, result)
    assert_within_theorem(result, slycot_error(G, result.model))
    assert result.lower_bound <= result.error()
    assert peak(response(result.model)) <= 1


@quick
@given(seeds, times, st.integers(1, 2), orders)
def test_positive_real(seed, dt, ports, order):
    G = random_system(seed, 6, ports, ports, dt, feedthrough=True)
    G = G.replace(D=G.D + (0.01 * gain(G) - least_dissipation(G)) * np.eye(ports))
    result = positive_real(G, order)
    assert_certified(G, result)
    assert_within_theorem(result, slycot_error(G, result.model))
    assert np.array_equal(result.model.D, G.D)
    assert least_dissipation(result.model) >= 0


@quick
@given(seeds, st.integers(1, 3), orders)
def test_strictly_proper_passive_model(seed, ports, order):
    G = port_hamiltonian(seed, ports)
    result = positive_real(G, order)
    assert_within_theorem(result, slycot_error(G, result.model))
    assert least_dissipation(result.model) >= -1e-11 * gain(G)
    assert result.model.D.any() == ("stays in D" in result.notes[0])


def test_rc_network_stays_strictly_proper():
    result = positive_real(diagonal(*-np.arange(1, 9)), 3)
    assert not result.model.D.any()
    assert least_dissipation(result.model) > 0


def test_suggested_regularization_makes_a_model_passive():
    G = diagonal(-1, -2, -3).replace(D=-0.01)
    with pytest.raises(lmimor.InputError, match="not passive") as refusal:
        positive_real(G, 2)
    result = positive_real(G, 2, regularization=float(str(refusal.value).split("=")[-1][:-1]))
    assert_certified(G, result)
    assert least_dissipation(result.model) > 0
