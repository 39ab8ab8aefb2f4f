import pickle
from dataclasses import replace
from functools import partial

import control
import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor.certificates.claim import Claim
from lmimor.measures.weights import Weights
from lmimor.models.partition import Partitioned
from lmimor.proving.certify import prove_claim
from tests.io.certified import LOWPASS, PAIRS, certified, proved
from tests.support import diagonal, random_system, slycot_error

G, GR = diagonal(-1, -2, -7), diagonal(-1, -3)


def assert_tight(certificate, error):
    assert error <= certificate.verify() == certificate.bound <= 1.002 * error


@pytest.mark.parametrize("name", [name for name in PAIRS if name not in ("weighted", "alpha")])
def test_the_bound_is_within_two_thousandths(name):
    original, reduced, _ = PAIRS[name]()
    certificate = proved(name)
    assert (certificate.norm, certificate.alpha, certificate.substitute) == ("hinf", None, None)
    assert_tight(certificate, slycot_error(original, reduced))


def test_weights_and_alpha():
    original, reduced, _ = PAIRS["weighted"]()
    weighted = (lmimor.series(LOWPASS, model) for model in (original, reduced))
    assert_tight(proved("weighted"), slycot_error(*weighted))
    assert_tight(proved("alpha"), slycot_error(diagonal(-4, -9), diagonal(-5)))
    assert (proved("alpha").norm, proved("alpha").alpha) == ("hinf-alpha", 2)
    assert "weighted H∞" in repr(proved("weighted"))
    assert "α = 2" in repr(proved("alpha"))


def test_other_kinds_of_model():
    result = lmimor.reduce(G, 1, method="hankel")
    assert_tight(lmimor.certify(G, result), slycot_error(G, result.model))
    lags = control.tf([1], [1, 1.1, 0.1]), control.tf([1], [1, 0.1])
    assert_tight(lmimor.certify(*lags), 1 / 1.1)


def test_a_period_that_is_not_given_fits_any():
    full, small = diagonal(0.5, 0.1, dt=0.1), diagonal(0.5, dt=True)
    certificate = lmimor.certify(full, small)
    assert_tight(certificate, 1 / 0.9 * (1 - 1e-15))
    assert lmimor.verify(certificate, original=full, reduced=small) == certificate.bound


@pytest.mark.parametrize(
    ("original", "reduced", "options", "kind", "message"),
    [
        (G, random_system(0, 2, 2, 1), {}, lmimor.InputError, "1 inputs and 1 outputs.*2 and 1"),
        (G, diagonal(0.5, dt=0.1), {}, lmimor.InputError, "continuous time.*dt=0.1"),
        (G, "small.mat", {}, lmimor.InputError, "`reduced` is not a usable model"),
        (diagonal(3, 2, -1), GR, {}, lmimor.UnstableError, "original.*worst at 3.*alpha"),
        (G, diagonal(0.25, -4), {}, lmimor.UnstableError, "reduced model.*worst at 0.25"),
        (G, diagonal(3, -1), {"alpha": 2}, lmimor.UnstableError, "reduced.*at 3.*Raise alpha"),
        (G, GR, {"alpha": "eigenvalues"}, lmimor.InputError, "alpha is 'eigenvalues'"),
        (G, GR, {"alpha": 1, "input_weight": 2}, lmimor.InputError, "combined with weights"),
        (G, GR, {"output_weight": diagonal(1)}, lmimor.UnstableError, "output_weight"),
    ],
)
def test_refusals(original, reduced, options, kind, message):
    with pytest.raises(kind, match=message):
        lmimor.certify(original, reduced, **options)


def test_a_large_model_is_refused_for_its_size_before_its_poles_are_sought():
    ones = np.ones(10**5)
    with pytest.raises(lmimor.ProblemTooLargeError, match="100,002 states"):
        lmimor.certify(lmimor.System(sp.diags_array(ones, format="csr"), ones, ones), GR)


def test_prove_measures_the_error_and_takes_a_bound_that_would_do():
    claim, error = Claim(Partitioned.of(G), Partitioned.of(GR)), slycot_error(G, GR)
    assert prove_claim(claim)[1] == pytest.approx(error, rel=1e-4)
    assert prove_claim(claim, 2 * error)[0].verify() == 2 * error
    assert_tight(prove_claim(claim, error / 2)[0], error)


@pytest.mark.parametrize("norm", ["linf", "weighted"])
def test_unstable_models_get_a_bound_that_claims_no_stability(norm):
    full, small = diagonal(1, -2, -7), diagonal(1.5, -3)
    weights = Weights.of(full, 1, 1) if norm == "weighted" else None
    claim = Claim(Partitioned.of(full), Partitioned.of(small), norm, None, weights)
    certificate = prove_claim(claim)[0]
    assert_tight(certificate, slycot_error(full, small))
    assert "Stability is not proven" in repr(certificate)
    assert "H∞" not in repr(certificate)
    with pytest.raises(lmimor.CertificateError, match="cannot prove stability"):
        replace(certificate, proved=Claim(claim.original, claim.reduced)).verify()


def test_without_an_lmi_solve_the_released_attributes_are_readable():
    found = proved("plain")
    assert isinstance(found, lmimor.Certificate)
    assert (found.gramians, found.proof, found.bases, found.orders) == (None, None, None, (2,))
    assert found.working is found.reduced.model
    parts = found.prereduction, found.truncation, found.restoration, found.rounding
    assert parts == (0, found.bound, 0, 0)


def solve(calls):
    calls.append(1)
    return certified("plain")[1].certificate


@pytest.mark.parametrize("attribute", ["gramians", "working", "proof"])
def test_a_deferred_solve_runs_once_and_only_when_read(attribute, tmp_path):
    calls, path = [], tmp_path / "proof.npz"
    certificate = replace(proved("plain"), deferred=partial(solve, calls))
    lmimor.save(path, certificate)
    copy = pickle.loads(pickle.dumps(certificate))
    assert lmimor.verify(certificate) == copy.verify()
    assert "bounded-real" in repr(certificate)
    assert (calls, lmimor.load_certificate(path).gramians) == ([], None)
    for _ in range(2):
        assert getattr(certificate, attribute) is getattr(solve([]), attribute)
    lmimor.save(path, certificate)
    assert calls == [1]
    for other in (lmimor.load_certificate(path), copy):
        assert np.array_equal(other.gramians.R, certificate.gramians.R)


def test_the_proof_takes_nothing_from_the_lmi_solve():
    lmi = certified("plain")[1].certificate
    assert replace(proved("plain"), lmi=replace(lmi, truncation=0.0)).verify() > 0
    with pytest.raises(lmimor.CertificateError, match="does not hold"):
        replace(proved("plain"), lmi=lmi, bound=proved("plain").bound / 2).verify()
