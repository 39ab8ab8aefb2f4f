"""What is refused before any engine runs."""

import subprocess
import sys

import numpy as np
import pytest

import lmimor
from lmimor.models.implicit import ImplicitModel
from tests.support import diagonal


def unread(rows, columns):
    pytest.fail("A was read")


MODEL = ImplicitModel(unread, np.ones(6), np.ones(6))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"engine": None}, "needs engine="),
        ({"engine": "gpu"}, "scalapack, hierarchical"),
        ({"method": "lqg"}, "needs the whole model"),
        ({"blocks": (3, 3)}, "mix the states"),
        ({"unstable": "keep"}, "unstable= does not apply"),
        ({"input_weight": diagonal(-1)}, "input_weight= does not apply"),
        ({"order": 7}, "from 0 to 6"),
        ({"order": 0.1}, "use tol="),
        ({"order": None}, "Neither"),
        ({"order": None, "tol": -1}, "positive"),
    ],
)
def test_refusals_come_before_any_entry_is_read(arguments, words):
    with pytest.raises(lmimor.InputError, match=words):
        lmimor.reduce(MODEL, **{"order": 2, "engine": "hierarchical"} | arguments)


def test_an_interconnection_is_refused():
    loop = lmimor.feedback(diagonal(-1, -2), diagonal(-3))
    with pytest.raises(lmimor.InputError, match="mix the states"):
        lmimor.reduce(loop, 2, engine="hierarchical")


def test_analyze_has_no_engine():
    with pytest.raises(lmimor.InputError, match="Only reduce"):
        lmimor.analyze(MODEL)


def test_without_mpi4py_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(lmimor.InputError, match=r"pip install .*apt-get install openmpi-bin"):
        lmimor.reduce(MODEL, 2, engine="scalapack")


@pytest.mark.slow
def test_engines_are_imported_only_when_used():
    code = (
        "import sys, lmimor; lmimor.reduce; assert not "
        "{'mpi4py', 'lmimor.methods.distributed', 'lmimor.methods.hierarchical'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
