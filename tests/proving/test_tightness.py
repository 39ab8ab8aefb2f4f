"""Proofs stay near the error on cascades and beside barely damped poles, or say otherwise."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import signal

import lmimor
from lmimor.measures.coordinates import Coordinates
from lmimor.proving import bounded_real, provers
from lmimor.proving.certify import prove_claim
from tests import chains
from tests.certificates.exact import true_error
from tests.support import random_system, slycot_error


@pytest.mark.parametrize("size", [64, pytest.param(256, marks=pytest.mark.slow)])
def test_hippo(size):
    G = chains.hippo(size)
    result = lmimor.reduce(G, 16, method="balanced", certify=True)
    error = slycot_error(G, result.model)
    assert result.certified
    assert error <= result.bound <= 1.01 * error


@pytest.mark.slow
@pytest.mark.parametrize("cars", [20, 45])
def test_convoy(cars):
    G = chains.convoy(cars)
    result = lmimor.reduce(G, (3,) * cars, refine=False)
    error = slycot_error(G, result.model)
    assert result.certified
    assert error <= result.bound <= 1.01 * error


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "coupling"), [(16384, 1e-3), (4096, 1e-4)])
def test_barely_damped_mode(rate, coupling):
    """A damper with a notch, on a suspension with a mode that it hardly reaches."""
    forces = np.array([[40, 1], [coupling, coupling]])
    plant = chains.structure(np.diag([40.0, 400]), 0, forces, np.array([[1, coupling], [1, 1]]))
    rows = [
        *signal.zpk2sos(*signal.bilinear_zpk([0], [-100, -100], 2e4, rate)),
        *signal.ellip(2, 1, 60, [29.5, 30.5], "bandstop", fs=rate, output="sos"),
    ]
    parts = [chains.sampled(plant, rate), chains.sections(rows, 1 / rate)]
    loop = lmimor.Interconnection(parts, [[0, 0, 0], [0, 0, -1], [1, 0, 0]], [1, 0, 0], [0, 1, 0])
    result = lmimor.reduce(loop, (None, 4))
    assert result.certified
    assert result.error() <= result.bound <= 1.1 * result.error()


def _spoiled(system):
    """States so badly scaled that no tight proof is found from them."""
    scales = np.diag(1e8 ** np.arange(system.order))
    return Coordinates.as_given(system).then(np.linalg.inv(scales), scales)


def test_a_bad_start_is_followed_by_another(monkeypatch):
    G = chains.lags(12)
    reduced = lmimor.reduce(G, 3, method="balanced").model
    error, others = true_error(G, reduced), bounded_real._STARTS[1:]
    monkeypatch.setattr(bounded_real, "_STARTS", (_spoiled,))
    with suppress(lmimor.CertificateError):
        assert lmimor.certify(G, reduced).bound > 2 * error
    for other in others:
        monkeypatch.setattr(bounded_real, "_STARTS", (_spoiled, other))
        assert error <= lmimor.certify(G, reduced).bound <= 1.002 * error


def test_a_loose_proof_gets_a_note(monkeypatch):
    G = random_system(0, 8)
    assert not lmimor.reduce(G, 3, method="balanced", certify=True).notes
    monkeypatch.setattr(provers, "prove_claim", lambda claim: prove_claim(claim, at_most=6.0))
    result = lmimor.reduce(G, 3, method="balanced", certify=True)
    assert result.certified
    assert result.bound > 9 * result.error()
    assert any("far above the measured error" in note for note in result.notes)
