"""What a certificate file says it is about, and that nothing else gets past `verify`."""

import pickle
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor.certificates.base import as_failed_check
from lmimor.io.certificates import DIGEST_KEY, decode, digest, encode
from tests.io.certified import PAIRS, certified, chain, of_stable_part, proved
from tests.io.test_certificates import VERSION_1, changes
from tests.support import diagonal, slycot_error, stable

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.npz"


def forge(path, certificate, entries):
    """Save with some entries changed, or removed for None, under a digest that matches."""
    arrays = encode(certificate) | entries
    arrays = {key: np.asarray(X) for key, X in arrays.items() if X is not None}
    np.savez(path, **arrays | {DIGEST_KEY: digest(arrays)})


@pytest.mark.parametrize("name", PAIRS)
def test_round_trip(name, path):
    original, reduced, options = PAIRS[name]()
    lmimor.save(path, proved(name))
    said = {"weighted": "weighted H∞", "alpha": "α = 2"}.get(name)
    with pytest.warns(lmimor.LmimorWarning, match=said) if options else nullcontext():
        assert lmimor.verify(path, original=original, reduced=reduced) == proved(name).bound
    assert digest(encode(lmimor.load_certificate(path))) == digest(encode(proved(name)))


@pytest.mark.parametrize("kind", ["gramian", "bounded-real"])
def test_version_2_verifies_without_a_solver(kind):
    file = HERE / f"certificate-2-{kind}.npz"
    code = (
        "import sys, lmimor; print(lmimor.verify(sys.argv[1])); "
        "assert not {'cvxpy', 'clarabel', 'scs', 'slycot'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, file], stderr=subprocess.DEVNULL)
    kept = lmimor.load_certificate(file)
    assert (kept.kind, kept.gramians.R.shape) == (kind, (5, 5))
    assert kept.substitute == ("the stable part" if kind == "gramian" else None)
    assert slycot_error(kept.original.model, kept.reduced.model) <= float(printed) == kept.bound


def test_version_1_may_be_about_a_substitute_even_when_saved_again(path):
    old = lmimor.load_certificate(VERSION_1)
    lmimor.save(path, pickle.loads(pickle.dumps(old)))
    assert "does not record" in repr(lmimor.load_certificate(path))
    assert lmimor.verify(path, original=old.original.model) == old.bound
    with pytest.raises(lmimor.CertificateError, match=r"not about the original.*substitutes"):
        lmimor.verify(path, original=diagonal(-1))
    fresh = pickle.loads(pickle.dumps(certified("plain")[1].certificate))
    assert fresh.caveats == ()


def test_a_substitute_is_named_and_the_claim_itself_is_proven(path):
    certificate = of_stable_part()
    original, reduced = certificate.claim.original.model, certificate.claim.reduced.model
    lmimor.save(path, certificate)
    assert "H∞, claimed for the substitute" in repr(lmimor.load_certificate(path))
    for given, models in ((path, {}), (certificate, {"original": original, "reduced": reduced})):
        with pytest.warns(lmimor.LmimorWarning, match="norm is L∞"):
            bound = lmimor.verify(given, **models)
        assert (bound, bound.evidence) == (certificate.bound, "proof")
    with pytest.raises(lmimor.CertificateError, match="6 states, and the certificate's has 7"):
        lmimor.verify(path, original=certificate.original.model)
    result = replace(certified("plain")[1], model=reduced, norm="linf", certificate=certificate)
    with pytest.warns(lmimor.LmimorWarning, match="norm is L∞"):
        assert lmimor.verify(result) == certificate.bound
    with pytest.raises(lmimor.CertificateError, match="not that of its certificate"):
        lmimor.verify(replace(result, norm="hinf"))


def test_names_and_storage_make_no_difference():
    G = PAIRS["plain"]()[0]
    for same in (
        G.replace(name="other", input_names=["a", "b"]),
        G.replace(A=sp.csr_array(G.A)),
        G.replace(E=np.eye(4)),
        lmimor.to_control(G),
    ):
        assert lmimor.verify(proved("plain"), original=same) == proved("plain").bound
    model, result = certified("loop")
    assert lmimor.verify(result, original=model, reduced=result) == result.certificate.bound


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("plain", lambda G: G.replace(A=np.nextafter(G.A, 9)), "A differs"),
        ("plain", lambda G: G.replace(B=-G.B, C=-G.C), "B differs.*; C differs"),
        ("plain", lambda G: G.replace(D=0 * G.D), "D differs"),
        ("plain", lambda G: G.replace(E=2 * np.eye(4)), "E differs by up to 1"),
        ("plain", lambda G: G.replace(dt=1), "dt=1, and the certificate's in continuous"),
        ("plain", lambda G: G.replace(B=G.B[:, :1], D=G.D[:, :1]), "B has shape"),
        ("plain", lambda G: lmimor.Interconnection([G]), "is an interconnection"),
        ("discrete", lambda G: G.replace(dt=0.2), "dt=0.2"),
        ("descriptor", lambda G: G.replace(E=None), "E differs"),
        ("loop", lambda G: G.closed_loop(), "is one system"),
        ("loop", lambda G: chain(), "3 subsystems"),
        ("loop", lambda G: G.replace(coupling=2 * G.coupling), "`coupling` differs"),
        ("loop", lambda G: G.replace(subsystems=G.subsystems[::-1]), "in subsystem 0, A differs"),
    ],
)
def test_another_model_is_refused(name, other, message):
    with pytest.raises(lmimor.CertificateError, match=f"not about the original.*{message}"):
        lmimor.verify(proved(name), original=other(PAIRS[name]()[0]))


def test_swapped_models_are_refused(path):
    original, reduced, _ = PAIRS["plain"]()
    with pytest.raises(lmimor.CertificateError, match="not about the reduced"):
        lmimor.verify(proved("plain"), original=original, reduced=original)
    swapped = {
        f"{to}.{name}": getattr(model, name)
        for to, model in (("original", reduced), ("reduced", original))
        for name in "ABCD"
    }
    forge(path, proved("plain"), swapped)
    with pytest.raises(lmimor.CertificateError, match="does not hold"):
        lmimor.verify(path)


@pytest.mark.parametrize(
    ("make", "entries", "message"),
    [
        (lambda: proved("alpha"), {"norm": "hinf"}, "has α"),
        (lambda: proved("alpha"), {"norm": "hinf", "alpha": None}, "does not hold"),
        (lambda: proved("alpha"), {"alpha": 0.5}, "does not hold"),
        (lambda: proved("alpha"), {"alpha": np.nan}, "alpha is nan"),
        (lambda: proved("weighted"), {"norm": "hinf"}, "has weights"),
        (lambda: proved("weighted"), {"input_weight.C": [[2.0]]}, "does not hold"),
        (lambda: proved("weighted"), {"input_weight.A": [[1.0]]}, "not stable"),
        (lambda: proved("plain"), {"norm": "weighted"}, "missing"),
        (lambda: proved("plain"), {"norm": "coprime"}, "cannot bound"),
        (lambda: proved("plain"), {"norm": "h2"}, "norm is 'h2'"),
        (lambda: proved("plain"), {"type": "gramian"}, "missing"),
        (of_stable_part, {"substitute": None}, "norm is 'linf'"),
        (of_stable_part, {"substitute": "none\nbound 0"}, "no line of text"),
        (of_stable_part, {"truncation": 0.0}, "truncation error"),
    ],
)
def test_forged_entries_are_refused(make, entries, message, path):
    forge(path, make(), entries)
    with pytest.raises(lmimor.CertificateError, match=message):
        lmimor.verify(path)


@pytest.mark.parametrize(
    "entries",
    [
        {"lmi.lmimor_certificate": 2, "lmi.type": "bounded-real"},
        {"lmi.lmimor_certificate": 99},
        {"lmi.P": np.zeros((5, 5))},
        {"lmi.orders": None},
        {"original.input_names": ["too", "many", "names"], "reduced.name": 3},
        {"original.blocks": [1, 1]},
        {"gain": "none", "remark": [1, 2]},
    ],
)
def test_entries_that_are_no_part_of_the_proof_cannot_fail_it(entries, path):
    certificate = lmimor.load_certificate(HERE / "certificate-2-bounded-real.npz")
    forge(path, certificate, entries)
    assert lmimor.verify(path) == certificate.bound


def test_a_bound_just_below_the_error_is_refused(path):
    forge(path, proved("plain"), {"bound": slycot_error(*PAIRS["plain"]()[:2]) * (1 - 1e-8)})
    with pytest.raises(lmimor.CertificateError, match="does not hold"):
        lmimor.verify(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "discrete", "descriptor", "loop"])
def test_whatever_passes_is_true(name):
    """Each array is changed in turn, behind the digest. SLICOT judges what is not refused."""
    arrays, refused = encode(proved(name)), 0
    for key, array in arrays.items():
        for changed in changes(array):
            altered = {k: X for k, X in (arrays | {key: changed}).items() if X is not None}
            try:
                with as_failed_check():
                    certificate = decode(altered)
                bound = certificate.verify()
            except lmimor.CertificateError:
                refused += 1
                continue
            original, reduced = certificate.original.model, certificate.reduced.model
            assert (stable(original), stable(reduced), original.dt) == (True, True, reduced.dt), key
            assert slycot_error(original, reduced) <= bound, (key, changed)
    assert refused > 3 * len(arrays)
