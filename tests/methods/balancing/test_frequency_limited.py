"""Frequency bands, against quadrature by SciPy and dense grids."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import quad_vec

import lmimor
from lmimor import InputError, System, reduce
from lmimor.measures.error_norms import Band
from lmimor.methods.balancing.frequency_limited import limited_factors
from lmimor.systems.triangular import TriangularModel
from tests.support import diagonal, matrices, random_system, seeds, stable


def on_grid(original, reduced, low, high, count=4000):
    s = 1j * np.geomspace(low or high / 1e4, high, count)[:, None, None]
    point = np.exp(s * original.dt) if original.dt else s
    first, second = (
        C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        for A, B, C, D in map(matrices, (original, reduced))
    )
    return np.linalg.norm(first - second, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_gramians_are_the_integrals(dt):
    G = random_system(1, 4, 2, 1, dt)
    if not dt:
        G += System([[-0.01, 1], [-1, -0.01]], np.eye(2), [1, 0])
    factors = limited_factors(TriangularModel(G), Band.of((0.3, 2), dt))
    pairs = [(G.A, G.B, factors.Lp * factors.scales[:, None])]
    for A, B, L in [*pairs, (G.A.T, G.C.T, factors.Lq / factors.scales[:, None])]:

        def integrand(w, A=A, B=B):
            X = np.linalg.solve((np.exp(1j * w * dt) if dt else 1j * w) * np.eye(len(A)) - A, B)
            return (X @ X.conj().T).real * (dt or 1) / np.pi

        exact = quad_vec(integrand, 0.3, 2)[0]
        assert np.abs(L @ L.T - exact).max() < 0.05 * np.abs(exact).max()


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from([(0, 0.5), (0.7, 1.4), (3, 30)]))
def test_the_error_is_the_peak_within_the_band(seed, dt, band):
    G, small = (random_system(seed + n, n, 2, 2, dt, True) for n in (6, 2))
    assert Band.of(band, dt).error(G, small) == pytest.approx(on_grid(G, small, *band), rel=1e-4)


def test_a_narrow_peak_counts_only_inside_the_band():
    G, zero = System([[-1e-6, 1], [-1, -1e-6]], [0, 1], [1, 0]), System([], [], [], 0)
    assert Band.of((0.5, np.inf), 0).error(G, zero) == pytest.approx(5e5)
    assert Band.of((2, np.inf), 0).error(G, zero) == pytest.approx(1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "order"),
    [
        (random_system(5, 8), 2),
        (random_system(5, 8, dt=0.1), 2),
        (lmimor.examples.four_disk(1), (None, 2)),
    ],
)
def test_the_default_is_stable_and_better_within_the_band(model, order):
    result = reduce(model, order, band=(2, 6))
    error = on_grid(model, result.model, 2, 6)
    assert (result.norm, result.band, result.certified) == ("band", (2, 6), False)
    assert result.stable and stable(result.model) and result.lower_bound is None
    assert result.error() == pytest.approx(error, rel=1e-4) and error <= result.bound
    assert error < 0.5 * on_grid(model, reduce(model, order).model, 2, 6)


def test_named_methods_unstable_poles_and_given_models():
    G = diagonal(1, -0.1, -1, -10, -100)
    plain, limited = (reduce(G, 2, method="balanced", **how) for how in ({}, {"band": (30, 300)}))
    assert limited.bound is None and limited.error() < 0.5 * on_grid(G, plain.model, 30, 300)
    assert limited.error() == pytest.approx(on_grid(G, limited.model, 30, 300), rel=1e-4)
    assert lmimor.refine(G, limited.model, band=(30, 300)).error() < limited.error()


@pytest.mark.slow
def test_cd_player(data):
    G, band = lmimor.load(data / "slicot" / "CDplayer.mat"), (1e3, 1e5)
    result, balanced = reduce(G, 10, band=band), reduce(G, 10, method="balanced")
    assert stable(result.model)
    assert on_grid(G, result.model, *band, 500) <= result.error() * (1 + 1e-6)
    assert result.error() < 0.5 * on_grid(G, balanced.model, *band, 500)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (2, 1)}, "two rising frequencies"),
        ({"band": 3}, "two rising frequencies"),
        ({"band": (40, 50)}, "Nyquist"),
        ({"band": (1, 2), "method": "hankel"}, "takes no band"),
        ({"band": (1, 2), "input_weight": 2}, "each choose a norm"),
        ({"band": (1, 2), "objective": "tight"}, "option of the LMIs"),
    ],
)
def test_bad_bands(options, message):
    with pytest.raises(InputError, match=message):
        reduce(diagonal(0.1, 0.2, dt=0.1), 1, **options)


def test_a_comparison_measures_within_the_band():
    G = diagonal(-0.1, -1, -10, -100)
    table = lmimor.compare(G, 1, methods=["auto", "balanced", "hankel"], band=(30, 300))
    assert table.norm == "band" and "takes no band" in table["hankel"].reason
    error = on_grid(G, table["balanced"].result.model, 30, 300)
    assert table["auto"].error < table["balanced"].error == pytest.approx(error, rel=1e-4)
