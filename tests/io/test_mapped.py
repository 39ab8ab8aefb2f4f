"""Folders of .npy files."""

import tracemalloc

import numpy as np
import pytest

from lmimor import InputError
from lmimor.io.mapped import mapped_files, read_mapped


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "A.npy", np.arange(1e6).reshape(1000, 1000))
    for name in "BC":
        np.save(tmp_path / f"{name}.npy", np.ones(1000))
    return tmp_path


def test_a_stays_on_disk(folder):
    tracemalloc.start()
    model = read_mapped(mapped_files(folder))
    block = model.A(np.array([2, 5]), np.array([7]))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert block.tolist() == [[2007], [5007]]
    assert peak < 1e6


def test_other_names(folder):
    (folder / "A.npy").rename(folder / "Af.npy")
    assert mapped_files(folder) == {}
    assert read_mapped(mapped_files(folder, {"A": "Af"})).order == 1000
    with pytest.raises(InputError, match=r"M\.npy"):
        read_mapped(mapped_files(folder, {"A": "Af", "E": "M"}))


def test_an_empty_name_leaves_a_matrix_out(folder):
    np.save(folder / "E.npy", np.eye(3))
    assert list(mapped_files(folder)) == ["A", "B", "C", "E"]
    assert list(mapped_files(folder, {"E": ""})) == ["A", "B", "C"]


@pytest.mark.parametrize("length", [0, 20, 5000])
def test_a_truncated_file(folder, length):
    path = folder / "A.npy"
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"Cannot read .*A\.npy"):
        read_mapped(mapped_files(folder))
