import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import lmimor
from lmimor.models.partition import Partitioned
from lmimor.reduction.factorizations import FactoredModel
from tests.support import assert_certified, diagonal, random_system, seeds, transformed


def by_sign(model, order, method="balanced", **options):
    return lmimor.reduce(model, order, method=method, gramians="sign", **options)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(seeds, st.integers(2, 30), st.booleans(), st.floats(0, 0.99))
def test_the_bound_holds_and_the_routes_agree(seed, size, discrete, share):
    model = random_system(seed, size, 1 + seed % 2, 1 + seed % 3, dt=discrete)
    units = np.diag(10.0 ** np.random.default_rng(seed).integers(-6, 6, size))
    result = by_sign(transformed(model, units), int(share * size))
    assert_certified(model, result)
    values = lmimor.hankel_singular_values(model)
    assert_allclose(result.values, values, atol=1e-11 * values[0])


@pytest.mark.parametrize("decades", [1, 4, 8])
@pytest.mark.parametrize("order", [0, 3, 7])
def test_a_bound_that_is_attained(decades, order):
    poles = -np.logspace(0, decades, 8)
    result = by_sign(diagonal(*poles), order)
    G = result.model
    error = np.sum(-1 / poles) + (G.C @ np.linalg.solve(G.A, G.B)).item()
    # The proof is a strict inequality, and needs room above the error.
    assert error <= result.bound <= error * (1 + 1e-6) + 1e-11


def test_thin_factors_and_no_schur_form():
    source = FactoredModel(Partitioned.of(diagonal(*-np.linspace(1, 2, 60)), None), "sign")
    assert source.factors.Lp.shape[1] < 25
    assert source.factors.error > 0
    assert source.hankel.noise > source.factors.error
    assert "schur" not in vars(source.scaled)
    padded = source.balance([30, 30], 1e-6)
    assert [each.basis().right.shape for each in padded] == [(30, 30), (30, 30)]


@pytest.mark.parametrize("method", ["balanced", "singular-perturbation", "hankel", "extended"])
@pytest.mark.parametrize("driven", [0, 1])
def test_fewer_columns_than_the_order_asked(method, driven):
    model = lmimor.System(np.diag([-1, -2, -3, -4]), [driven, 0, 0, 0], np.ones(4))
    result = by_sign(model, 3, method)
    assert result.order == driven
    assert result.error() <= result.bound < 1e-6


@pytest.mark.parametrize("pole", [0, 1])
def test_unstable_models(pole):
    model = diagonal(pole, -1, -2)
    with pytest.raises(lmimor.UnstableError, match=f"worst at {pole}"):
        by_sign(model, 2, unstable="error")
    assert_allclose(lmimor.poles(by_sign(model, 2).model), [-1.3244382792, pole], atol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["build", "pde", *(pytest.param(n, marks=pytest.mark.slow) for n in ["CDplayer", "beam"])],
)
def test_benchmark_models(data, name):
    model = lmimor.load(data / "slicot" / f"{name}.mat")
    assert_certified(model, by_sign(model, 6))
