"""Files that are replaced together, while signals, failures and other programs come between."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor.io.atomic import atomic_write, together
from lmimor.io.text import matrix_sets

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and locks")


def numbered(k):
    """Each matrix tells which model it is of, and only the odd ones have an E."""
    return lmimor.System(-k, k, k, k, E=[[k + 1.0]] if k % 2 else None)


def is_whole(G):
    k = G.B.item()
    return (-G.A.item(), G.C.item(), G.D.item(), G.E is not None) == (k, k, k, bool(k % 2))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("failing", range(5))
def test_any_failed_rename_puts_all_files_back(tmp_path, monkeypatch, failing):
    for name in "ab":
        (tmp_path / name).write_text("old")
    replace, calls = Path.replace, iter(range(100))

    def flaky(source, target):
        if next(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(lmimor.InputError, match="Nothing was changed"), together():
        for name in "abc":
            with atomic_write(tmp_path / name) as stream:
                stream.write(b"new")
    assert contents(tmp_path) == {"a": b"old", "b": b"old"}


ENDED = """
import os, pathlib, signal, sys
from lmimor.io.atomic import atomic_write, together
owner, name = (os, "fsync") if sys.argv[1] == "fsync" else (pathlib.Path, "replace")
real = getattr(owner, name)
def hit(*arguments):
    signal.raise_signal(int(sys.argv[2]))
    return real(*arguments)
signal.signal(int(sys.argv[2]), signal.SIG_DFL)
setattr(owner, name, hit)
with together():
    for file in "ab":
        with atomic_write(pathlib.Path(file)) as stream:
            stream.write(b"new")
"""


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "during", "left"),
    [("SIGTERM", "fsync", b"old"), ("SIGHUP", "fsync", b"old"), ("SIGTERM", "rename", b"new")],
)
def test_a_signal_leaves_all_old_files_or_all_new(tmp_path, name, during, left):
    for file in "ab":
        (tmp_path / file).write_text("old")
    number = int(getattr(signal, name))
    done = subprocess.run([sys.executable, "-c", ENDED, during, str(number)], cwd=tmp_path)
    assert (done.returncode, contents(tmp_path)) == (-number, {"a": left, "b": left})


@pytest.mark.parametrize("handler", [signal.SIG_DFL, print])
def test_saving_leaves_the_signal_handler_as_it_was(tmp_path, handler):
    before = signal.signal(signal.SIGTERM, handler)
    lmimor.save(tmp_path / "G.npz", numbered(1))
    assert signal.signal(signal.SIGTERM, before) is handler


@pytest.mark.parametrize("after", range(1, 6))
def test_a_set_that_is_saved_between_two_reads_is_read_again(tmp_path, monkeypatch, after):
    lmimor.save(path := tmp_path / "G.mtx", numbered(1))
    read, calls = matrix_sets.read_text, iter(range(100))

    def racing(file):
        if next(calls) == after:
            lmimor.save(path, numbered(2))
        return read(file)

    monkeypatch.setattr(matrix_sets, "read_text", racing)
    assert is_whole(G := lmimor.load(path)) and G.B.item() == 2


def test_a_set_that_never_rests_is_refused(tmp_path, monkeypatch):
    lmimor.save(path := tmp_path / "G.mtx", numbered(2))
    read = matrix_sets.read_text
    monkeypatch.setattr("lmimor.io.atomic.PATIENCE", 0.01)
    monkeypatch.setattr(
        matrix_sets, "read_text", lambda file: lmimor.save(path, numbered(2)) or read(file)
    )
    with pytest.raises(lmimor.InputError, match="kept changing"):
        lmimor.load(path)


@posix
def test_two_writers_and_a_reader_never_mix_models(tmp_path):
    lmimor.save(path := tmp_path / "G.mtx", numbered(1))
    with ThreadPoolExecutor(2) as pool:
        saves = [pool.submit(lmimor.save, path, numbered(k)) for k in range(2, 30)]
        while not all(save.done() for save in saves):
            assert is_whole(lmimor.load(path))
    assert [save.exception() for save in saves] == [None] * len(saves)
    assert is_whole(lmimor.load(path))


NO_MEMORY = [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory")]


@pytest.mark.parametrize("error", NO_MEMORY)
@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("A.npy", "numpy.lib.format.open_memmap"),
        ("G.npz", "numpy.lib.format.read_array"),
        ("G.mtx", "lmimor.io.text.matrix_sets.read_text"),
        ("G.h5", "h5py.Dataset.__getitem__"),
    ],
)
def test_no_reader_calls_a_lack_of_memory_damage(tmp_path, monkeypatch, name, step, error):
    path, matrices = tmp_path / name, {"A": -np.eye(1), "B": np.eye(1), "C": np.eye(1)}
    if name == "A.npy":
        for key, X in matrices.items():
            np.save(tmp_path / key, X)
    elif name == "G.h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.update(matrices)
    else:
        lmimor.save(path, numbered(1))

    def fail(*_, **__):
        raise error

    monkeypatch.setattr(step, fail)
    with pytest.raises(lmimor.ProblemTooLargeError, match="memory"):
        lmimor.load(path)


def test_an_array_is_refused_before_it_is_copied(tmp_path, monkeypatch):
    for key, shape in {"A": (1000, 1000), "B": (1000, 1), "C": (1, 1000)}.items():
        np.save(tmp_path / key, np.zeros(shape, np.int8))
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.005")
    with pytest.raises(lmimor.ProblemTooLargeError, match=r"A\.npy needs about 0\.008 GB"):
        lmimor.load(tmp_path)
