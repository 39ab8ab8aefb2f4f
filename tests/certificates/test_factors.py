"""Proofs of relative and coprime-factor errors, judged by responses in 400-bit arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st
from scipy import signal

import lmimor
from lmimor.certificates.claim import Claim
from lmimor.models.partition import Partitioned
from lmimor.proving.certify import prove_claim
from tests.certificates.exact import error_at, ladder, static
from tests.methods.riccati.test_lqg import coprime_error
from tests.methods.riccati_cases import peak, response, shapes, times, unstable
from tests.support import diagonal, random_system, seeds

HANKEL = {"method": "hankel", "unstable": "coprime"}


def companion(numerator, denominator, dt=0):
    return lmimor.System(*signal.tf2ss(numerator, denominator), dt=dt)


def exact_peak(G, Gr, ratio):
    """The largest ratio(|G - Gr|, |G|, |Gr|) found, for one input and output."""
    zero, grid = static([[0.0]], G.dt), np.geomspace(1e-9, 1e11, 200)
    grid = np.union1d(grid, np.geomspace(1e-3, 0.1, 100))  # where the filters' peaks crowd
    for _ in range(4):
        values = [
            ratio(error_at(G, Gr, w), error_at(G, zero, w), error_at(Gr, zero, w)) for w in grid
        ]
        top = int(np.argmax(values))
        grid = np.geomspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 21)
    return max(values)


def chordal(error, gain, reduced_gain):
    """No two pairs of factors, the first of them normalized, are nearer than this."""
    return error / np.hypot(1, gain) / np.hypot(1, reduced_gain)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The certificate's norm")
@settings(max_examples=8)
@given(seeds, times, shapes, st.sampled_from([None, 0.3]))
def test_relative_bound_is_tight(seed, dt, shape, beta):
    G = random_system(seed, 5, *shape, dt, feedthrough=True)
    result = lmimor.reduce(G, 3, method="stochastic", regularization=beta, certify=True)
    whole, error = response(G), response(G) - response(result.model)
    if beta:
        extra = np.tile(beta * np.eye(G.n_outputs), (len(whole), 1, 1))
        whole = np.concatenate([whole, extra], axis=2)
    inverse = la.pinv(whole)
    sampled = peak(error @ inverse if whole.shape[1] > whole.shape[2] else inverse @ error)
    assert sampled <= lmimor.verify(result) <= 1.002 * result.error()
    assert sampled == pytest.approx(result.error(), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The certificate's norm")
@settings(max_examples=8)
@given(seeds, times, shapes)
def test_coprime_bound_is_tight(seed, dt, shape):
    G = unstable(seed, dt, shape)
    result = lmimor.reduce(G, 3, method="lqg", certify=True)
    error = coprime_error(G, result.model)
    assert error <= lmimor.verify(result) <= 1.002 * error


def test_relative_error_of_a_companion_form():
    G = companion(*signal.butter(5, 0.005), dt=1)
    result = lmimor.reduce(G, 3, method="stochastic", regularization=1e-3)
    error = exact_peak(G, result.model, lambda error, gain, _: error / np.hypot(gain, 1e-3))
    assert result.certified
    assert error <= result.bound
    assert result.error() == pytest.approx(error, rel=1e-6)


def test_coprime_error_of_a_companion_form():
    """The factors of a model so near to G are about as far apart as the chordal distance."""
    G = companion(*signal.butter(6, 0.01), dt=1)
    Gr = lmimor.reduce(G, 5, method="balanced", unstable="coprime").model
    certificate, measured = prove_claim(Claim(Partitioned.of(G), Partitioned.of(Gr), "coprime"))
    least = exact_peak(G, Gr, chordal)
    assert least <= measured <= certificate.verify() <= 2 * least


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "lqg"}, HANKEL], ids=["lqg", "hankel"])
@pytest.mark.parametrize(
    "G",
    [
        ladder([1e-10, 1, 1e-2, 1e-10, 1], 0),
        companion([1e4, 1e4], np.poly([0, 0, -2, -30, 5])),
        companion([1e-7], np.poly([1, 1, 0.99, 0.98, 0.95]), dt=1),
        lmimor.System(np.diag(1 - 1e-7 * np.array([-1, 0, 1, 3, 9])), [1e-7] * 5, [1] * 5, dt=1),
    ],
    ids=["stiff", "integrators", "discrete integrators", "fast sampling"],
)
def test_hard_plants_are_certified(G, options):
    result = lmimor.reduce(G, 3, **options)
    assert result.certified
    assert exact_peak(G, result.model, chordal) <= result.error() * (1 + 1e-6)
    assert result.error() <= result.bound


@pytest.mark.parametrize("options", [{"method": "stochastic"}, {"method": "hinf"}, HANKEL])
def test_saved_certificate_verifies_and_altered_ones_do_not(options, tmp_path):
    G = random_system(0, 5, 2, 2)
    result = lmimor.reduce(G, 3, certify=True, **options)
    certificate, factors = result.certificate, result.certificate.factors
    lmimor.save(tmp_path / "proof.npz", certificate)
    with pytest.warns(lmimor.LmimorWarning):
        assert lmimor.verify(tmp_path / "proof.npz", original=G) == result.bound
    loop = factors.original
    wrong = [loop._replace(W=loop.W / 2), loop._replace(delta=2.0**-90), loop._replace(X=None)]
    changes = [{"factors": factors._replace(original=each)} for each in wrong]
    changes += [{"factors": None}, {"bound": factors.gain}]
    changes += [{"factors": factors._replace(gain=factors.gain / 2)}]
    changes += [{"proved": replace(certificate.proved, beta=0.123)}]
    for change in changes:
        with pytest.raises(lmimor.CertificateError):
            replace(certificate, **change).verify()


@pytest.mark.parametrize(
    ("G", "norm", "reason"),
    [
        (diagonal(-1.0, -2.0), "relative", "zero on the stability boundary"),
        (lmimor.System(np.diag([1, -1]), [0, 1], [1, 1]), "coprime", "original .* hardly reached"),
    ],
)
def test_what_cannot_be_proven_is_refused(G, norm, reason):
    with pytest.raises(lmimor.CertificateError, match=reason):
        prove_claim(Claim(Partitioned.of(G), Partitioned.of(diagonal(-1.0)), norm))
