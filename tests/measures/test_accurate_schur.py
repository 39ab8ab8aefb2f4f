"""Norms and stability of stiff and ill-conditioned models, judged in ball arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import System, hinf_norm, is_stable
from lmimor.measures import accurate_schur as careful
from lmimor.measures.norms import hinf_error
from tests.certificates.exact import ladder, static, true_error
from tests.support import butterworth, diagonal, seeds, skewed

LADDER = ladder([1e-15, 0.1, 0.1, 1e-12, 1e-9], 1)


@settings(max_examples=15)
@given(seeds, st.integers(2, 8))
def test_a_stiff_ladder_is_stable_and_peaks_at_its_resistance(seed, order):
    rng = np.random.default_rng(seed)
    port = int(rng.integers(order))
    model = ladder(10 ** rng.uniform(-15, 0, order), port)
    assert is_stable(model)
    assert hinf_norm(model) == pytest.approx((port + 1) * (order - port) / (order + 1), rel=1e-7)


def test_the_norm_of_a_ladder_with_fifteen_decades():
    assert hinf_norm(LADDER) == pytest.approx(4 / 3, rel=1e-9)


@pytest.mark.parametrize("coupling", [0, 1])
def test_light_damping_beside_a_fast_pole(coupling):
    A = [[0, 1, 0], [-1, -2e-6, coupling], [coupling, 0, -1e10]]
    assert hinf_norm(System(A, [0, 1, 1], [1, 0, 1])) == pytest.approx(5e5, rel=1e-7)


@pytest.mark.parametrize(("order", "cutoff"), [(6, 0.01), (8, 0.02), (6, 0.004)])
def test_the_norm_of_a_filter_in_companion_form(order, cutoff):
    model = butterworth(order, cutoff)
    assert hinf_norm(model) == pytest.approx(true_error(model, static([[0]], 1)), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_pole_that_only_rounding_moves_off_the_boundary_is_not_stable(seed):
    rng = np.random.default_rng(seed)
    links = np.diff(np.eye(5), axis=0)
    laplacian = links.T * rng.uniform(0.1, 1, 4) @ links
    floating = System(-laplacian, np.ones(5), np.ones(5), E=np.diag(10 ** rng.uniform(-9, 0, 5)))
    assert not is_stable(floating)
    assert hinf_norm(floating) == np.inf


def test_an_error_far_below_the_models_gain():
    model = skewed(diagonal(-1, -2, -3), 1e4)
    assert hinf_error(model, diagonal(-1, -2, -3)) == pytest.approx(
        true_error(model, diagonal(-1, -2, -3)), rel=1e-5, abs=0
    )


def test_a_norm_that_cannot_be_trusted_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(careful, "MOST_STATES", 4)
    with pytest.warns(lmimor.LmimorWarning, match="may be wrong"):
        hinf_norm(LADDER)
