import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from rich.console import Console

import lmimor
from lmimor.cli.terminal import _Screen
from lmimor.progress import Best, Status
from tests.support import random_system, slycot_error

# The command, held at two places by a listener, so that each signal arrives at a known one.
HELD = """
import os, runpy, signal, sys, time
import lmimor
from lmimor.progress import interrupted

signal.signal(signal.SIGINT, signal.default_int_handler)
hold_proof, errors = sys.argv.pop(1) == "True", []

def hold(line):
    if "refining (best error" in line and not interrupted():
        errors.append(line.split()[-1][:-1])
        if float(errors[-1]) < min(map(float, errors[:-1]), default=0):
            os.write(2, f"reached {errors[-1]}\\n".encode())
            while not interrupted():
                time.sleep(0.01)
    if hold_proof and interrupted() and line.endswith("proving the bound"):
        os.write(2, b"proving\\n")
        time.sleep(60)

with lmimor.on_progress(hold):
    runpy.run_module("lmimor", run_name="__main__")
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@contextmanager
def interrupted_once(folder, hold_proof):
    """The process after one Ctrl-C during refinement, and the least error before that."""
    lmimor.save(folder / "m.npz", lmimor.examples.sandberg_system())
    line = "reduce m.npz --order 3 --method balanced --refine --json -o r.npz --certificate p.npz"
    command = [sys.executable, "-c", HELD, str(hold_proof), *line.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            reached = next(line for line in process.stderr if line.startswith("reached"))
            process.send_signal(signal.SIGINT)
            yield process, float(reached.split()[1])
        finally:
            process.kill()


@pytest.mark.slow
@posix
def test_a_first_ctrl_c_proves_and_saves_the_best_model_so_far(tmp_path):
    with interrupted_once(tmp_path, hold_proof=False) as (process, reached):
        assert process.wait(30) == 0
        result = json.loads(process.stdout.read())
        assert "Proving the best model so far" in process.stderr.read()
    assert (result["certified"], result["refined"]) == (True, True)
    assert any("cut short" in note for note in result["notes"])
    error = slycot_error(lmimor.load(tmp_path / "m.npz"), lmimor.load(tmp_path / "r.npz"))
    assert error == pytest.approx(reached, rel=1e-3)
    assert error <= result["bound"] <= 1.01 * error
    assert lmimor.verify(tmp_path / "p.npz") == pytest.approx(result["bound"])


@pytest.mark.slow
@posix
def test_a_second_ctrl_c_leaves_at_once(tmp_path):
    with interrupted_once(tmp_path, hold_proof=True) as (process, _):
        assert "proving\n" in iter(process.stderr.readline, "")
        process.send_signal(signal.SIGINT)
        assert (process.wait(5), process.stdout.read()) == (130, "")
        assert process.stderr.read().endswith("Interrupted.\n")
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]


def test_a_narrow_screen_keeps_the_innermost_stage_and_the_best_result():
    screen, console = _Screen(), Console(width=62)
    stages = ("Reducing", "trying order 12", "trying orders (4, 8)", "seeking [a] stable model")
    screen.update(Status(stages, 0.4, Best("error", 0.012345)))
    with console.capture() as captured:
        console.print(screen)
    first, second = captured.get().splitlines()
    assert first == "Reducing: trying orders (4, 8): seeking [a] stable model"
    assert second.rstrip().endswith("40%  0:00  best error so far 0.01235")


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("info", "--size-only"), ("reduce --order 1 --method balanced", "--engine")],
)
def test_long_work_is_announced_once_even_without_a_terminal(shell, monkeypatch, line, remedy):
    lmimor.save("m.npz", random_system(0, 6))
    assert "may take" not in shell(f"{line} m.npz")[2]
    for module in ("cli.facts", "reduction.factorizations"):
        monkeypatch.setattr(f"lmimor.{module}.DENSE_SECONDS", 1.0)
    code, _, err = shell(f"{line} m.npz")
    assert (code, err.count("6 states may take about 4 minutes")) == (0, 1)
    assert remedy in err


def test_no_error_drops_the_note_on_sampling(shell):
    line = "reduce G.npz --order 1 --method balanced --gramians adi"
    assert "sampling" in shell(line)[1]
    out = shell(f"{line} --no-error")[1]
    assert "sampling" not in out
    assert "The bound is an estimate." in out


def test_info_on_a_large_model_skips_the_level_sets_and_says_so(shell, monkeypatch):
    monkeypatch.setattr("lmimor.cli.facts.peak_gain", None)
    poles = -np.arange(1.0, 602)
    lmimor.save("m.npz", lmimor.System(sp.diags_array(poles), *np.ones((2, len(poles)))))
    found = shell.json("info m.npz")
    assert found["hinf_norm"] == pytest.approx(np.sum(-1 / poles))
    assert "lower estimate" in found["notes"][-1]
    assert len(found["hankel_values"]) == 50
