"""The command as a process: what it imports, and Ctrl-C, pipes and encodings."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
COMMAND = [sys.executable, "-m", "lmimor"]

# Presses Ctrl-C when the module is imported, and loses the exception as compiled modules do.
INTERRUPT = """
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError(name) from None
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from lmimor.cli import main
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("line", ["--version", "--help", "reduce --help"])
def test_help_imports_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {entry.rpartition("|")[2].strip() for entry in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "cvxpy", "matplotlib", "psutil"}


@posix
@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_during_start_up(module):
    command = [sys.executable, "-c", INTERRUPT.format(module=module), "info", "example:penzl"]
    done = subprocess.run(command, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"Interrupted.\n")


@pytest.mark.slow
@posix
def test_ctrl_c_while_saving_leaves_no_file(tmp_path):
    script = "import os; os.fsync = lambda _: signal.raise_signal(signal.SIGINT)"
    line = "reduce example:sandberg-system --order 2 --method balanced -o small.npz"
    command = [sys.executable, "-c", script + INTERRUPT.format(module=None), *line.split()]
    done = subprocess.run(command, capture_output=True, cwd=tmp_path)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (130, b"Interrupted.\n", [])


@pytest.mark.slow
@posix
@pytest.mark.parametrize("line", ["--help", "info example:feedback-loop"])
def test_a_closed_pipe_is_quiet(line):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *line.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")


@pytest.mark.slow
def test_a_table_stays_aligned_in_ascii():
    line = "compare example:sandberg-system --order 3 --methods balanced"
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, *line.split()], capture_output=True, env=environment)
    heading, row = done.stdout.splitlines()[-2:]
    assert (done.returncode, done.stderr, b"Hinf error" in heading) == (0, b"", True)
    assert heading.index(b"stable") == row.index(b"yes")


NOISY = """
import ctypes, os, lmimor
reduce = lmimor.reduce
def noisy(*arguments, **options):
    ctypes.CDLL(None).printf(b"buffered by C\\n")
    os.write(1, b"written at once\\n")
    return reduce(*arguments, **options)
lmimor.reduce = noisy
from lmimor.cli import main
main()
"""


@posix
@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True])
def test_what_libraries_print_stays_out_of_the_json(closed):
    line = "reduce example:sandberg-system --order 2 --method balanced --json"
    done = subprocess.run(
        [sys.executable, "-c", NOISY, *line.split()],
        capture_output=True,
        preexec_fn=(lambda: os.close(2)) if closed else None,
    )
    assert json.loads(done.stdout)["order"] == 2
    assert closed or (b"buffered by C" in done.stderr and b"written at once" in done.stderr)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_an_array_beyond_the_address_space_is_too_large(tmp_path):
    import resource

    for name, shape in {"A": (40_000, 40_000), "B": (40_000, 1), "C": (1, 40_000)}.items():
        np.lib.format.open_memmap(tmp_path / f"{name}.npy", "w+", float, shape)  # a sparse file
    done = subprocess.run(
        [*COMMAND, "info", tmp_path],
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33)),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    (tmp_path / "A.npy").unlink()
    assert (done.returncode, b"12.8 GB" in done.stderr) == (5, True)
