"""`verify` returns only what is true of the models that it names."""

import os
import pickle
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings

import lmimor
from experiments.soundness.models import case as soundness_case
from lmimor.certificates.claim import Claim
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement
from lmimor.certificates.measured import closing_condition
from lmimor.certificates.network import require_harmless_closing
from lmimor.models.partition import Partitioned
from lmimor.proving.recheck import confirmed
from lmimor.systems.coprime import from_right_coprime_factors, right_coprime_factors
from lmimor.systems.shifting import shifted_back
from tests.io.certified import LOWPASS, certified, proved
from tests.support import diagonal, random_system, seeds, skewed, slycot_error

ROUTES = pytest.mark.parametrize("route", [lmimor.verify, lambda each: each.verify()])
quietly = pytest.mark.filterwarnings("ignore::lmimor.LmimorWarning")


def claim_on(original, reduced, *norm, **details):
    return Claim(Partitioned.of(original), Partitioned.of(reduced), *norm, **details)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seeds)
def test_a_bound_is_confirmed_exactly_if_it_is_true(seed):
    G = random_system(seed, 5, 2, 1, dt=seed % 2)
    Gr = lmimor.reduce(G, 2, method="balanced").model
    error = slycot_error(G, Gr)
    assert confirmed(claim_on(G, Gr), error * (1 + 1e-4)) == "proof"
    with pytest.raises(lmimor.CertificateError, match="above the"):
        confirmed(claim_on(G, Gr), error * (1 - 1e-6))


def test_an_attained_bound_is_only_checked():
    claim = claim_on(diagonal(-1, -2), diagonal(-1))  # The error is 1 / (s + 2).
    assert confirmed(claim, 0.5 * (1 + 1e-13)) == "checked"
    with pytest.raises(lmimor.CertificateError, match="above the"):
        confirmed(claim, 0.5 * (1 - 1e-12))


def test_a_model_against_itself_must_be_stable():
    assert confirmed(claim_on(diagonal(-1), diagonal(-1)), 0.0) == "proof"
    with pytest.raises(lmimor.CertificateError, match="unstable"):
        confirmed(claim_on(diagonal(1), diagonal(1)), 0.0)


def test_models_too_large_for_a_proof_are_measured(monkeypatch):
    monkeypatch.setattr("lmimor.limits.QUICK_PROOF", 2)
    claim = claim_on(diagonal(-1, -2), diagonal(-1))
    assert confirmed(claim, 0.5001) == "checked"
    with pytest.raises(lmimor.CertificateError, match="above the"):
        confirmed(claim, 0.4999)
    with pytest.warns(lmimor.LmimorWarning, match="floating point"):
        bound = lmimor.verify(replace(certified("network")[1].certificate, rigorous=None))
    assert pickle.loads(pickle.dumps(bound)).evidence == bound.evidence == "checked"


@pytest.mark.parametrize("name", ["plain", "network", "untouched"])
def test_gramians_lead_to_a_proof(name):
    assert lmimor.verify(certified(name)[1]).evidence == "proof"


def test_another_norm_is_said_for_an_object():
    with pytest.warns(lmimor.LmimorWarning, match="weighted H∞"):
        lmimor.verify(proved("weighted"))


def weak_state_moved():
    """A state that hardly counts has its pole at 0.5, and in the delivered model next to 1."""
    strong, weak = (lmimor.System([[0.5]], [b], [b], dt=1) for b in (1.0, 1e-8))
    original, reduced = (
        Partitioned.of(lmimor.Interconnection([strong, part], np.zeros((2, 2)), [1, 1], [1, 1]))
        for part in (weak, weak.replace(A=[[1 - 1e-13]]))
    )
    X = sp.diags_array([4, 4e-16], format="csr")
    proof = CheckedGramians(Statement(original, "generalized", None, True), Gramians(X, X, X, X))
    return GramianCertificate(original, reduced, proof, (1, 1), None, 0, 0, 0, 1e-7)


@pytest.mark.parametrize("route", [lmimor.verify, GramianCertificate.check])
def test_a_weak_state_cannot_be_moved(route):
    certificate = weak_state_moved()
    assert replace(certificate, reduced=certificate.original).check() == 1e-7
    with pytest.raises(lmimor.CertificateError, match="rounding error"):
        route(certificate)


@pytest.mark.skipif("LMIMOR_DATA" not in os.environ, reason="LMIMOR_DATA is not set")
@pytest.mark.parametrize("name", ["weak_state_moved", "unrelated_substitute"])
@ROUTES
def test_wrong_files_are_refused(name, route):
    with pytest.raises(lmimor.CertificateError):
        route(lmimor.load_certificate(Path(os.environ["LMIMOR_DATA"], "awkward", f"{name}.npz")))


def rounding_loop(gain):
    """An algebraic loop with 1 - DK = 1e-13, of which double precision gets three digits."""
    d = (1 - 1e-13) / gain
    part = lmimor.System([[-1.0]], [1.0], [1 - d * gain], [[d]])
    return lmimor.Interconnection([part], [[gain]], [1 - d * gain], [1.0])


def test_a_loop_whose_closing_rounds_is_not_taken_as_computed():
    loop = rounding_loop(0.3)
    assert closing_condition(loop) == pytest.approx(1e13, rel=1e-2)
    with pytest.raises(lmimor.CertificateError, match="algebraic loop"):
        require_harmless_closing([Partitioned.of(loop)], None, 1e-6)
    with pytest.raises(lmimor.CertificateError, match="above the"):
        confirmed(claim_on(loop, loop.closed_loop()), 1e-9)


@ROUTES
def test_a_false_bound_of_release_0_2_is_refused(route):
    """Its Gramians hold for a loop as it was closed in floating point. The error is 6% larger."""
    certificate = lmimor.load_certificate(Path(__file__).with_name("false-certificate-2.npz"))
    with pytest.raises(lmimor.CertificateError, match=r"is 0\.004025.*above the 0\.003808"):
        route(certificate)


def test_a_certified_result_verifies_without_a_certificate():
    G = random_system(0)
    result = lmimor.reduce(G, 2, method="balanced")
    honest, false = (
        replace(result, certificate=None, bound=bound)
        for bound in (result.bound, 0.99 * slycot_error(G, result.model))
    )
    for each in (honest, false):
        vars(each)["_claim"] = claim_on(G, result.model)
    assert lmimor.verify(honest, original=G) == result.bound
    with pytest.raises(lmimor.CertificateError, match="not about the original"):
        lmimor.verify(honest, original=-G)
    with pytest.raises(lmimor.CertificateError, match="above the"):
        lmimor.verify(false)


def test_a_chain_of_large_feedthroughs_closes_without_loss():
    part = lmimor.System([[-1.0]], [1.0], [1.0], [[1e9]])
    assert closing_condition(lmimor.Interconnection([part] * 3, np.eye(3, k=-1))) == 0


def beside(part):
    return lambda G, Gr: claim_on(skewed(G + part, 10), part + Gr, "linf")


def with_algebraic_state(G):
    E = np.diag([1.0] * G.order + [0.0])
    B, C = np.vstack([G.B, [1.0]]), np.append(G.C, 1.0)
    return lmimor.System(la.block_diag(G.A, -1.0), B, C, G.D - 1, E)


INTEGRATORS = lmimor.System([[0, 1.0], [0, 0]], [0, 1.0], [1.0, 0])
# The user's claim for which a pair of stable models stands, and the evidence that it can get.
CLAIMS = {
    "better coordinates": (lambda G, Gr: claim_on(skewed(G, 100), Gr), "proof"),
    "algebraic part": (lambda G, Gr: claim_on(with_algebraic_state(G), Gr), "proof"),
    "unstable pole": (beside(diagonal(1)), "proof"),
    "integrators": (beside(INTEGRATORS), "checked"),
    "shift": (
        lambda *pair: claim_on(*(shifted_back(G, 3.0, False) for G in pair), "hinf-alpha", 3.0),
        "proof",
    ),
}


@cache
def substitute():
    G = random_system(0, 5)
    return G, (Gr := lmimor.reduce(G, 2, method="balanced").model), lmimor.certify(G, Gr)


@quietly
@pytest.mark.parametrize("name", CLAIMS)
def test_a_substitute_must_belong_to_the_claim(name):
    (G, Gr, certificate), (make, evidence) = substitute(), CLAIMS[name]
    honest = certificate.for_substitute(make(G, Gr), name)
    assert lmimor.verify(honest) == honest.verify() == certificate.bound
    assert lmimor.verify(honest).evidence == evidence
    forged = certificate.for_substitute(make(G.replace(C=2 * G.C), Gr), name)
    for route in (lmimor.verify, type(forged).verify):
        with pytest.raises(lmimor.CertificateError, match="does not belong"):
            route(forged)


@ROUTES
def test_the_kept_poles_must_agree(route):
    G, Gr, certificate = substitute()
    claim = claim_on(G + INTEGRATORS, Gr + INTEGRATORS.replace(B=[0, 1.0001]), "linf")
    with pytest.raises(lmimor.CertificateError, match="does not belong"):
        route(certificate.for_substitute(claim, "the stable part"))


def test_a_bound_is_raised_by_what_a_substitution_has_cost():
    G, Gr, certificate = substitute()
    G, Gr = G.replace(C=1.005 * G.C), Gr.replace(C=1.005 * Gr.C)
    with pytest.warns(lmimor.LmimorWarning, match="was raised"):
        bound = lmimor.verify(certificate.for_substitute(claim_on(G, Gr), "the projected model"))
    assert certificate.bound < slycot_error(G, Gr) <= bound < 1.005 * certificate.bound


@quietly
@ROUTES
def test_coprime_factors_must_belong_to_the_claim(route):
    G = random_system(0, 4, 2, 2) + lmimor.System([[1.0]], [[1.0, 2]], [[1.0], [1]])
    factors = right_coprime_factors(G)
    small = lmimor.reduce(factors, 3, method="balanced").model
    certificate, Gr = lmimor.certify(factors, small), from_right_coprime_factors(small, 2)
    honest, forged = (
        certificate.for_substitute(claim_on(model, Gr, "coprime"), "the coprime factors")
        for model in (G, G.replace(C=9 * G.C))
    )
    assert route(honest) == certificate.bound
    with pytest.raises(lmimor.CertificateError, match="does not belong"):
        route(forged)


@pytest.mark.slow
def test_a_link_that_is_only_sampled_gives_an_estimate():
    G, Gr = diagonal(0.5, 0.2, dt=1), diagonal(0.4, dt=1)
    hidden = sp.diags_array(np.linspace(0, 0.5, 3000))
    A, b = sp.block_diag([G.A, hidden], format="csr"), np.pad([1.0, 1.0], (0, 3000))
    honest, forged = (
        lmimor.certify(G, Gr).for_substitute(
            claim_on(lmimor.System(A, b, gain * b, dt=1), Gr), "the projected model"
        )
        for gain in (1, 2)
    )
    with pytest.warns(lmimor.LmimorWarning, match="only an estimate"):
        assert lmimor.verify(honest).evidence == "estimate"
    with pytest.raises(lmimor.CertificateError, match="does not belong"):
        lmimor.verify(forged)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"unstable": name} for name in ("keep", "alpha", "coprime")]
    + [{"unstable": "keep", "input_weight": LOWPASS}],
)
def test_the_files_of_reductions_with_a_substitute_verify(options, tmp_path):
    result = lmimor.reduce(random_system(0) + diagonal(1), 3, method="extended", **options)
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        bound = lmimor.verify(tmp_path / "proof.npz")
    assert (bound.evidence, len(said)) == ("proof", 1)
    assert result.error() <= bound <= result.bound


def test_a_model_in_better_states_has_no_error_against_itself():
    task = soundness_case(20182)
    result = lmimor.reduce(task.model, task.order, **task.options)
    assert result.model is task.model and result.certificate.substitute is not None
    assert result.certificate.verify() == result.bound == 0
