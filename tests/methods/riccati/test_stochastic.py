"""Balanced stochastic truncation."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

import lmimor
from lmimor.methods.riccati.stochastic import stochastic
from tests.methods.riccati_cases import (
    assert_within_theorem,
    orders,
    passive,
    peak,
    peer,
    quick,
    response,
    shapes,
    times,
)
from tests.slicot_examples import read_example
from tests.support import (
    diagonal,
    matrices,
    random_system,
    seeds,
    stable,
    transfer,
)


@pytest.mark.slow
@quick
@given(seeds, times, shapes, orders, st.sampled_from([None, 0.3]))
def test_relative_bound(seed, dt, shape, order, beta):
    G = random_system(seed, 6, *shape, dt, feedthrough=True)
    result = stochastic(G, order, regularization=beta)
    full = response(G)
    difference = full - response(result.model)
    if beta:
        full = np.concatenate([full, np.tile(beta * np.eye(shape[1]), (len(full), 1, 1))], axis=2)
    inverse = np.linalg.pinv(full)
    error = peak(difference @ inverse if full.shape[1] > full.shape[2] else inverse @ difference)
    assert stable(result.model)
    assert result.norm == "relative"
    assert result.values[order] * (1 - 1e-6) <= result.error()
    assert 0.8 * result.error() <= error <= result.error() * (1 + 1e-6)
    if result.values[order] < 1 - 1e-9:
        assert_within_theorem(result, error)
    else:
        assert result.bound is None


@quick
@given(seeds, times, st.integers(1, 5))
def test_stochastic_keeps_minimum_phase(seed, dt, order):
    reduced = stochastic(passive(seed, dt), order).model
    assert stable(reduced.replace(A=reduced.A - reduced.B @ la.solve(reduced.D, reduced.C)))


def test_stochastic_keeps_unstable_zeros_and_has_no_bound_without_them():
    G = lmimor.System(*control.ssdata(control.ss(control.zpk([1, 2, -3, -8], [-1, -4, -5, -9], 1))))
    assert np.sort(peer(stochastic(G, 3).model).zeros().real)[1:] == pytest.approx([1, 2])
    short = stochastic(G, 1)
    assert (short.bound, short.certified) == (None, False)
    assert "no bound below order 2" in short.notes[-1]
    assert stochastic(G, tol=1e3).order == 2


def test_stochastic_regularizes_a_strictly_proper_model():
    G = diagonal(-1, -2, -3, -4)
    result, beta = stochastic(G, 2), 25 / 12 / 1000
    full = response(G)
    assert "relative to [G, βI] with β = 0.002083" in " ".join(result.notes)
    assert not result.model.D.any()
    assert_within_theorem(result, peak((full - response(result.model)) / np.hypot(abs(full), beta)))


def test_stochastic_refuses_a_zero_on_the_axis():
    G = diagonal(-1, -2).replace(D=-1.5)
    with pytest.raises(lmimor.InputError, match=r"zero on the stability boundary.*regularization"):
        stochastic(G, 1)
    assert stochastic(G, 1, regularization=0.1).certified


def test_slicot_example(data):
    example = read_example(data, "AB09HD")
    result = stochastic(example.original, 5, regularization=example.parameters["beta"])
    assert result.values == pytest.approx(example.values, abs=5e-5)
    # SLICOT's states are others, so the rounding of its entries is carried to first order.
    A, B, C, _ = matrices(example.reduced)
    for point in (0, 0.3j, 1j, 3j, 10j):
        resolvent = np.linalg.inv(point * np.eye(5) - A)
        seen, driven = abs(C @ resolvent).sum(axis=1), abs(resolvent @ B).sum(axis=0)
        difference = transfer(result.model, point) - transfer(example.reduced, point)
        assert np.all(abs(difference) <= 5e-5 * (np.outer(seen + 1, driven + 1) - 1))
