"""`lmimor reduce --engine`, alone and under mpirun."""

import json
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmimor
from experiments.ranks import missing, mpirun
from tests.methods.ranks_program import plant

needs_mpi = pytest.mark.skipif(bool(missing()), reason=str(missing()))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "plant").mkdir()
    for name in "ABCDE":
        np.save(tmp_path / "plant" / f"{name}.npy", getattr(plant(mass=True), name))
    return tmp_path / "plant"


def on_ranks(ranks, model, *options, **environment):
    command = (sys.executable, "-m", "lmimor", "reduce", model, "--method", "balanced")
    return mpirun(ranks, *command, "--engine", "scalapack", *options, seconds=300, **environment)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--engine gpu", "scalapack, hierarchical"),
        ("--option engine=hierarchical", "Give it as --engine"),
        ("--engine hierarchical --certificate proof.npz", "Leave --certificate out"),
        ("--engine hierarchical --plot plot.png", "stays on disk"),
        ("--engine hierarchical --method lqg", "--engine hierarchical does not apply"),
    ],
)
def test_refusals(shell, folder, options, words):
    code, out, err = shell(f"reduce plant --order 4 {options}")
    assert (code, out) == (2, "")
    assert words in err


@pytest.mark.slow
@needs_mpi
def test_one_rank_prints_and_writes(folder):
    small = folder.with_name("small.npz")
    run = on_ranks(4, folder, "--order", 4, "--dt", 0, "--json", "-o", small)
    assert (run.returncode, run.stderr) == (0, "")
    printed, serial = json.loads(run.stdout), lmimor.reduce(plant(), 4, method="balanced")
    assert_allclose(printed["values"][:8], serial.values[:8], rtol=1e-8)
    assert lmimor.hinf_norm(plant() - lmimor.load(small)) <= printed["bound"]


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize("fault", ["NaN", "Cannot read", "--order is", "apt-get install"])
def test_a_fault_gives_one_message(folder, fault):
    A = np.load(folder / "A.npy")
    A[0, 20] = np.nan  # in the second rank's part alone
    np.save(folder / "A.npy", A)
    if fault == "Cannot read":
        (folder / "C.npy").unlink()
    library = str(folder / "absent.so") if fault == "apt-get install" else ""
    order = "four" if fault == "--order is" else 4
    run = on_ranks(2, folder, "--order", order, "--dt", 0, LMIMOR_SCALAPACK=library)
    assert (run.returncode, run.stdout) == (2, "")
    [line] = run.stderr.splitlines()
    assert fault in line


@pytest.mark.slow
@needs_mpi
def test_rail_agrees_with_the_serial_code(data):
    path = data / "oberwolfach" / "rail_1357.mat"
    run = on_ranks(4, path, "--order", 20, "--json")
    assert run.returncode == 0, run.stderr
    serial = lmimor.reduce(lmimor.load(path), 20, method="balanced", gramians="dense")
    printed = json.loads(run.stdout)
    assert_allclose(printed["values"][:20], serial.values[:20], rtol=1e-6)
    assert printed["bound"] == pytest.approx(serial.bound, rel=1e-3)
