import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor.arrays import is_sparse
from lmimor.certificates.base import as_failed_check
from lmimor.io.certificates import DIGEST_KEY, decode, digest, encode
from tests.io.certified import CASES, certified
from tests.support import diagonal, slycot_error, stable

VERSION_1 = Path(__file__).with_name("certificate-1.npz")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.npz"


def stored(name, path):
    lmimor.save(path, certified(name)[1].certificate)
    with np.load(path) as archive:
        return dict(archive)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bound was checked in floating point")
@pytest.mark.parametrize("name", CASES)
def test_round_trip(name, path):
    model, result = certified(name)
    lmimor.save(path, result.certificate)
    assert lmimor.verify(path) == lmimor.verify(result) == lmimor.verify(result.certificate)
    assert lmimor.verify(str(path)) == pytest.approx(result.bound, rel=1e-15, abs=0)
    loaded = lmimor.load_certificate(path)
    assert digest(encode(loaded)) == digest(encode(result.certificate))
    assert slycot_error(model, loaded.reduced.model) <= max(loaded.bound, 1e-13)


def test_the_cases_reach_every_branch():
    certificates = {name: certified(name)[1].certificate for name in CASES}
    assert certificates["classical"].proof is None
    assert certificates["itself"].bound == 0
    assert certificates["plain"].prereduction > 1e-6
    assert certificates["untouched"].restoration > 1e-6
    assert certificates["untouched in network"].bases is not None


def test_sparse_stays_sparse(path):
    stored("network", path)
    loaded = lmimor.load_certificate(path)
    assert all(map(is_sparse, (*loaded.gramians, loaded.original.model.coupling)))


@pytest.mark.slow
def test_version_1_verifies_without_a_solver():
    code = (
        "import sys, lmimor; print(lmimor.verify(sys.argv[1])); "
        "assert not {'cvxpy', 'clarabel', 'scs', 'slycot'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, VERSION_1])
    kept = lmimor.load_certificate(VERSION_1)
    assert slycot_error(kept.original.model, kept.reduced.model) <= float(printed) == kept.bound


def test_the_digest_catches_one_bit_in_any_array(path):
    arrays = stored("plain", path)
    for key in set(arrays) - {"lmimor_certificate"}:
        raw = bytearray(arrays[key].tobytes())
        raw[0] ^= 1
        flipped = np.frombuffer(raw, arrays[key].dtype).reshape(arrays[key].shape)
        np.savez(path, **arrays | {key: flipped})
        with pytest.raises(lmimor.CertificateError, match="digest"):
            lmimor.verify(path)


def test_the_digest_catches_added_and_removed_arrays(path):
    arrays = stored("descriptor", path)
    removed = [{k: X for k, X in arrays.items() if k != key} for key in (DIGEST_KEY, "kind")]
    for changed in (arrays | {"remark": np.array(1)}, *removed):
        np.savez(path, **changed)
        with pytest.raises(lmimor.CertificateError, match="digest"):
            lmimor.verify(path)


def test_a_recomputed_digest_does_not_help(path):
    arrays = stored("plain", path)
    arrays["truncation"] = arrays["truncation"] * 0.999
    np.savez(path, **arrays | {DIGEST_KEY: digest(arrays)})
    with pytest.raises(lmimor.CertificateError, match="truncation error"):
        lmimor.verify(path)


def changes(array):
    """Other contents for an array; None removes it."""
    yield from (None, array.ravel()[:-1], np.stack([array, array]), np.array("generalized"))
    if array.dtype.kind == "f" and array.size:
        first = np.arange(array.size).reshape(array.shape) == 0
        yield from (-array, array / 2, array + 1, array * 1j, np.where(first, np.nan, array))
        yield np.where(first, 1e300, array)
    elif array.dtype.kind == "i":
        yield from (array + 1, array - 1, np.flip(array), array + 0.5)
    elif array.dtype.kind == "b":
        yield ~array


QUICK = ("plain", "classical")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_whatever_passes_is_true(name):
    """Each array is changed in turn, behind the digest. SLICOT judges what is not refused."""
    arrays, refused = encode(certified(name)[1].certificate), 0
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
            assert slycot_error(original, reduced) <= max(bound, 1e-13), (key, changed)
    assert refused > 3 * len(arrays)


def test_a_result_must_match_its_certificate():
    result = certified("plain")[1]
    for changed in (replace(result, bound=result.bound / 2), replace(result, model=-result.model)):
        with pytest.raises(lmimor.CertificateError, match="not that of its certificate"):
            lmimor.verify(changed)


def test_wrong_things_are_named(path):
    arrays, plain = stored("plain", path), lmimor.reduce(diagonal(-1, -2), 1, method="krylov")
    model, later = path.with_name("model.npz"), path.with_name("later.npz")
    lmimor.save(model, plain.model)
    np.savez(later, **arrays | {"lmimor_certificate": 6})
    for call, message in [
        (lambda: lmimor.load(path), "is a certificate, not a model"),
        (lambda: lmimor.verify(model), "not a certificate"),
        (lambda: lmimor.verify(later), "version 6"),
        (lambda: lmimor.verify(path.with_name("none.npz")), "path of a certificate"),
        (lambda: lmimor.verify(plain), "'krylov' has no certificate"),
        (lambda: lmimor.verify(plain.model), "Cannot verify a System"),
        (lambda: lmimor.save(path, plain.certificate), "nothing to save"),
        (lambda: lmimor.save(path.with_suffix(".mat"), lmimor.load_certificate(path)), "npz"),
    ]:
        with pytest.raises(lmimor.InputError, match=message):
            call()
