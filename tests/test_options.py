"""One table of options serves the functions, their types, `compare`, studies and the flags."""

import subprocess
import sys
from typing import get_args

import pytest

import lmimor
from lmimor import options
from lmimor.api import METHODS

LOOP = lmimor.examples.four_disk()


def test_the_table_is_that_of_the_types_and_of_the_methods():
    assert options.Options.__optional_keys__ == options.OPTIONS.keys()
    assert options.StructureOptions.__optional_keys__ == options.COMMON
    assert list(get_args(options.MethodName)) == list(METHODS)
    own = {name for method in METHODS.values() for name in method.options}
    assert own - options.COMMON == set(options.names(options.LMI, options.OWN))


@pytest.mark.slow
def test_naming_an_option_s_default_changes_nothing():
    defaults = {name: options.OPTIONS[name].default for name in options.names(options.LMI)}
    plain, named = (lmimor.reduce(LOOP, (None, 4), **given) for given in ({}, defaults))
    assert (named.bound, named.notes, named.evidence) == (plain.bound, plain.notes, "proof")


def test_compare_and_study_take_the_options_of_refinement():
    G, given = lmimor.examples.sandberg_system(), {"refine": True, "effort": 2}
    expected = lmimor.reduce(G, 2, method="balanced", **given).bound
    assert lmimor.compare(G, 2, methods=["balanced"], **given).rows[0].result.bound == expected
    study = lmimor.study([G], orders=[2], methods=["balanced"], **given)
    assert study.rows[0]["bound"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_type_checker_knows_the_options_and_the_kind_of_model(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import lmimor",
        "G, loop = lmimor.examples.sandberg_system(), lmimor.examples.four_disk()",
        "lmimor.reduce(G, 4).model.A",
        "lmimor.reduce(loop, (None, 4), effort=2).model.subsystems",
        "lmimor.reduce(G, 4, efort=2)",
        "lmimor.reduce(G, 4, method='balenced')",
        "lmimor.reduce(G, 4).model.subsystems",
    ]
    (program := tmp_path / "program.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path, program]
    output = subprocess.run(command, capture_output=True, text=True).stdout
    errors = {line.split(":")[1] for line in output.splitlines() if ": error:" in line}
    assert errors == {"5", "6", "7"}, output
