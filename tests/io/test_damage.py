"""Wrong and damaged files, and writes that fail."""

import os
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lmimor
from lmimor.io import load, save
from lmimor.io.atomic import atomic_write
from lmimor.io.encoding import encode_model
from tests.io.test_round_trip import SUFFIXES, assert_same, stored_loop
from tests.support import diagonal

MODEL = stored_loop().subsystems[0]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_truncation_is_refused(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    save(path, MODEL)
    for length in reversed(range(path.stat().st_size)):
        os.truncate(path, length)
        with pytest.raises(lmimor.InputError, match="Cannot read"):
            load(path)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_changed_byte_never_changes_the_model(tmp_path, suffix):
    path = tmp_path / f"m{suffix}"
    save(path, MODEL)
    content, refused = path.read_bytes(), 0
    for index in range(0, len(content), 7):
        path.write_bytes(content[:index] + bytes([content[index] ^ 0x55]) + content[index + 1 :])
        try:
            assert_same(load(path), MODEL)
        except lmimor.LmimorError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(("index", "byte"), [(176, 0x5C), (177, 0x55), (176, 14), (145, 0x08)])
def test_damaged_tags_do_not_crash_the_interpreter(tmp_path, index, byte):
    """Byte 176 starts the type code of A's values, and byte 145 marks A as complex."""
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, {"A": -1.0, "B": 1.0, "C": 1.0})
    content = bytearray(path.read_bytes())
    content[index] = byte
    path.write_bytes(content)
    with pytest.raises(lmimor.InputError, match="damaged"):
        load(path)


def test_truncation_inside_an_unrelated_variable(tmp_path):
    path = tmp_path / "m.mat"
    scipy.io.savemat(path, {"A": -1, "B": 1, "C": 1, "log": np.arange(1000.0), "D": 5})
    os.truncate(path, 4000)
    with pytest.raises(lmimor.InputError, match="truncated"):
        load(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("content", [b"", b"A = [1 2; 3 4];\n" * 20, pickle.dumps({"A": 1})])
def test_other_content(tmp_path, suffix, content):
    (tmp_path / f"m{suffix}").write_bytes(content)
    with pytest.raises(lmimor.InputError, match="It is not a"):
        load(tmp_path / f"m{suffix}")


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "m.npz", A=sp.eye_array(2), B=[1, 1], C=[1, 1])
    with pytest.raises(lmimor.InputError, match=r"A is a pickled.*lmimor\.save"):
        load(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lmimor_format": 4}, "version 4.*Upgrade"),
        ({"lmimor_format": "one"}, "not an integer"),
        ({"B": None}, "B is missing"),
        ({"E.indptr": None}, "E.indptr is missing"),
        ({"A.indices": [0, 1, 99]}, "A is damaged"),
    ],
)
def test_edited_archives(tmp_path, changes, message):
    arrays = {"lmimor_format": 1, **encode_model(MODEL), **changes}
    np.savez(tmp_path / "m.npz", **{key: v for key, v in arrays.items() if v is not None})
    with pytest.raises(lmimor.InputError, match=message):
        load(tmp_path / "m.npz")


def test_array_too_large_for_memory(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "m.npz", A=np.zeros((1000, 1000)), B=np.ones(1000))
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.001")
    with pytest.raises(lmimor.ProblemTooLargeError, match="The array A"):
        load(tmp_path / "m.npz")


def test_bad_paths(tmp_path):
    (tmp_path / "folder.npz").mkdir()
    (tmp_path / "m.txt").touch()
    for name, reading, writing in [
        ("none/m.mat", "No such file", "does not exist"),
        ("folder.npz", "directory", "is a folder"),
        ("m.txt", "Use .mat or .npz", "Use .mat or .npz"),
        ("m" * 300 + ".npz", "too long", "too long"),
    ]:
        with pytest.raises(lmimor.InputError, match=reading):
            load(tmp_path / name)
        with pytest.raises(lmimor.InputError, match=writing):
            save(tmp_path / name, MODEL)
    with pytest.raises(lmimor.InputError, match="first argument"):
        save(MODEL, tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), lmimor.InputError)],
)
def test_failed_write_leaves_the_old_file(tmp_path, failure, raised):
    path = tmp_path / "m.npz"
    path.write_bytes(b"old")
    with pytest.raises(raised), atomic_write(path) as stream:
        stream.write(b"half")
        raise failure
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_replacing_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.npz", tmp_path / "link.npz"
    save(real, MODEL)
    real.chmod(0o600)
    link.symlink_to(real)
    save(link, diagonal(-1))
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert_same(load(real), diagonal(-1))


def test_row_starts_that_fall_are_refused(tmp_path):
    arrays = encode_model(lmimor.System(-sp.eye_array(2), [1, 1], [1, 1]))
    save(tmp_path / "good.npz", lmimor.System(-sp.eye_array(2), [1, 1], [1, 1]))
    [key] = [name for name in arrays if name.endswith("indptr")]
    with np.load(tmp_path / "good.npz") as stored:
        np.savez(tmp_path / "bad.npz", **{**stored, key: np.array([0, 99999999, 0])})
    with pytest.raises(lmimor.InputError, match="damaged"):
        load(tmp_path / "bad.npz")
