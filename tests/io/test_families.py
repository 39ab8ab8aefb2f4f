"""Families and the norm "performance" in model files, descriptions and certificates."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import lmimor
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.matching import differences
from lmimor.io.certificates import encode
from lmimor.io.files import source_files
from tests.families import CONTROLLER, loops, plain_models, plant, reduced
from tests.test_check_certificate import check, sealed

pytestmark = pytest.mark.filterwarnings("ignore:The certificate's norm is")
HERE = Path(__file__).parent
DESCRIPTION = (HERE / "family-2.toml").read_text()


def assert_same(first, second):
    assert isinstance(first, lmimor.Family)
    assert not any(any(differences(*pair)) for pair in zip(first, second, strict=True))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = np.empty(11, object)
    cells[:] = [{name: getattr(plant(n), name) for name in "ABC"} for n in range(1, 12)]
    scipy.io.savemat("plants.mat", {"plants": cells})
    lmimor.save("K.npz", CONTROLLER)


def described(text):
    Path("loop.toml").write_text(text)
    return lmimor.load("loop.toml")


@pytest.mark.parametrize("family", [loops(), loops(1), plain_models()])
def test_a_family_comes_back(family, folder):
    lmimor.save("family.npz", family)
    assert_same(lmimor.load("family.npz"), family)
    with pytest.warns(lmimor.LmimorWarning, match="replaces"):
        assert {each.dt for each in lmimor.load("family.npz", 0.1)} == {0.1}
    for name in ("family.mat", "family.mtx"):
        with pytest.raises(lmimor.InputError, match=r"needs the extension \.npz"):
            lmimor.save(name, family)


def test_kept_files_still_open():
    assert_same(lmimor.load(HERE / "version-3.npz"), loops())
    for name, original in (("family", loops()), ("performance", loops()[1])):
        path = HERE / f"certificate-5-{name}.npz"
        assert lmimor.verify(path, original=original).evidence == "proof"
        with np.load(path) as file:
            assert file["lmimor_certificate"] == 5
            assert "Proven" in check(dict(file))


def test_cells_load_in_their_order(folder):
    expected = lmimor.Family(map(plant, range(1, 12)))
    assert_same(lmimor.load("plants.mat", family=True), expected)
    assert_same(lmimor.load("plants.mat", family=True, names={"A": "plants.A"}), expected)
    assert_same(lmimor.load("K.npz", family=True), [CONTROLLER])


@pytest.mark.slow
@pytest.mark.skipif("LMIMOR_DATA" not in os.environ, reason="LMIMOR_DATA is not set")
@pytest.mark.filterwarnings("ignore::lmimor.LmimorWarning")
def test_an_array_of_objects_loads_on_request():
    path = Path(os.environ["LMIMOR_DATA"], "formats", "ss_array.mat")
    with pytest.raises(lmimor.InputError, match="family=True"):
        lmimor.load(path)
    family = lmimor.load(path, family=True)
    assert not any(differences(family[24], lmimor.load(path, names={"A": "pitch(25).A"})))


def test_a_description_gives_a_family_of_loops(folder):
    assert_same(described(DESCRIPTION), loops(2, 3))
    for pole in (1, 2, 3):
        lmimor.save(f"{pole}.npz", plant(pole))
    listed = DESCRIPTION.replace('"plants.mat"', '["1.npz", "3.npz", "2.npz"]')
    assert_same(described(listed), loops(3, 2))
    assert len(source_files("loop.toml")) == 5
    single = DESCRIPTION.partition("family")[0].replace("plants.mat", "1.npz")
    assert not any(differences(described(single), loops(1)[0]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 2", "version = 1", "Write version = 2"),
        ("version = 2", 'inputs = ["w"]', "lft does the wiring"),
        ('"controller"]', '"K"]', "the subsystems are controller, plant"),
        ('["plant", "controller"]', '["controller", "plant"]', "Pass the plant first"),
        ("true", '"yes"', "family is 'yes'"),
        ("family = true", "", "beside family = true"),
        ("first = 2", "first = 0", "from 1"),
        ("last = 3", "last = 12", "from 1 to 11"),
        ('"plants.mat"', "[]", r"file is \[\]"),
        ('"K.npz"', '"K.npz"\nfamily = true', "plant has 2, controller has 1"),
    ],
)
def test_a_faulty_description_is_explained(old, new, message, folder):
    with pytest.raises(lmimor.InputError, match=message):
        described(DESCRIPTION.replace(old, new))


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["error", "performance"])
def test_a_family_is_verified_member_by_member(goal, folder):
    result = reduced(goal)
    lmimor.save("proof.npz", result.certificate)
    for given in ("proof.npz", result, replace(result, certificate=None)):
        bound = lmimor.verify(given, original=loops(), reduced=result)
        assert (bound, bound.evidence) == (result.bound, "proof")
        for other in (loops(2, 3, 1), loops(2, 1), loops()[0]):
            with pytest.raises(lmimor.CertificateError, match="family"):
                lmimor.verify(given, original=other)
    for changes in ({"bound": 0.9 * result.bound}, {"model": loops()}, {"norm": "linf"}):
        for kept in (result.certificate, None):
            with pytest.raises(lmimor.CertificateError, match="not that of its certificate"):
                lmimor.verify(replace(result, certificate=kept, **changes))


def test_the_norm_of_a_loop_is_proven_tightly():
    """With u = -y, the loop is 1 / (s + pole + 1)."""
    static = lmimor.Family(lmimor.lft(plant(pole), -1) for pole in (2, 1, 3))
    found = lmimor.certify(loops(), static, goal="performance")
    for each, norm in zip(found.members, (1 / 3, 1 / 2, 1 / 4), strict=True):
        assert norm <= each.bound <= 1.002 * norm
    with pytest.raises(lmimor.InputError, match="family of 3, and the reduced one is no Family"):
        lmimor.certify(loops(), static[0])
    with pytest.raises(lmimor.UnstableError, match="The reduced model"):
        lmimor.certify(loops()[0], lmimor.lft(plant(1), 5), goal="performance")


def forgeries():
    error, own = (reduced(goal).certificate for goal in ("error", "performance"))
    yield sealed(own, {"member0.bound": 0.9 * own.members[0].bound})
    yield sealed(own, {"member2.reduced.subsystem0.A": [[1.0]]})
    yield sealed(own, {"members": 2})
    yield sealed(own, {"members": 4})
    yield sealed(FamilyCertificate((error.members[0], own.members[1])))
    yield sealed(FamilyCertificate((own,)))
    yield sealed(own.members[0], {"bound": 0.9 * own.members[0].bound})
    yield sealed(error.members[0], {"norm": "performance"})
    # A true bound on the error must not pass for one on the norm by way of a substitute.
    arrays = encode(error.members[0])
    claim = {f"claim.{k}": X for k, X in arrays.items() if k.startswith(("original.", "reduced."))}
    yield sealed(error.members[0], claim | {"norm": "performance", "substitute": "the proper part"})


@pytest.mark.slow
def test_forgeries_are_refused(folder):
    for arrays in forgeries():
        np.savez("forged.npz", **arrays)
        with pytest.raises(lmimor.CertificateError):
            lmimor.verify("forged.npz")
        with pytest.raises((ValueError, KeyError)):
            check(arrays)


def test_a_list_and_a_family_are_told_from_one_model():
    for models in (loops(), loops(1, 2), plain_models()):
        with pytest.raises(lmimor.InputError, match=r"lmimor\.Family"):
            lmimor.reduce(list(models), 1)
    family = loops()
    for call in (
        lambda: lmimor.hinf_norm(family),
        lambda: lmimor.poles(family),
        lambda: lmimor.margins(family, 1),
        lambda: lmimor.refine(family, reduced()),
        lambda: lmimor.refine(family[0], reduced()),
        lambda: lmimor.compare(family, 2),
        lambda: lmimor.study(family, orders=[2]),
        lambda: lmimor.to_scipy(family),
        lambda: lmimor.as_interconnection(family),
    ):
        with pytest.raises(lmimor.InputError, match=r"family\[i\]"):
            call()


def test_a_stored_polytope_with_floors_verifies():
    path = HERE / "certificate-5-polytope.npz"
    bound = lmimor.verify(path)
    assert (bound, bound.floor) == pytest.approx((0.15498, 0.083145), rel=1e-4)
    assert (bound.evidence, lmimor.load_certificate(path).covers) == ("proof", "constant mixtures")
