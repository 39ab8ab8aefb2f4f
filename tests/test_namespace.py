"""The top-level names are imported lazily, and still look like ordinary ones."""

import subprocess
import sys
from pathlib import Path

import pytest

import lmimor


def test_type_checkers_see_what_runs():
    static = {"__package__": "lmimor"}
    exec(Path(lmimor.__file__).with_suffix(".pyi").read_text(encoding="utf-8"), static)
    static = {name: value for name, value in static.items() if name[0] != "_"}
    assert static == {name: getattr(lmimor, name) for name in lmimor.__all__}
    assert [name for name in dir(lmimor) if name[0] != "_"] == sorted(lmimor.__all__)


@pytest.mark.parametrize("name", ["missing", "_private", "a.b", ""])
def test_an_unknown_name(name):
    assert not hasattr(lmimor, name)


@pytest.mark.slow
def test_import_is_light_and_submodules_appear():
    code = (
        "import sys, lmimor; assert 'numpy' not in sys.modules;"
        "lmimor.examples.penzl, lmimor.methods.balanced, lmimor.equations.__all__, lmimor.io.load;"
        "from lmimor import *; assert not {'matplotlib', 'cvxpy', 'typer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
