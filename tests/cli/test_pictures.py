from pathlib import Path

import matplotlib as mpl
import pytest

import lmimor
from tests.support import diagonal

COMMANDS = {
    "info G.npz --plot": "lower bound for any model",
    "compare G.npz --order 1 --methods balanced,modal --plot": "modal, order 1",
    "reduce G.npz --order 1 --method balanced --bode": "phase (deg)",
}


@pytest.mark.slow
@pytest.mark.parametrize("line", COMMANDS)
def test_the_picture_is_written_and_json_stays_clean(shell, line):
    with mpl.rc_context({"svg.fonttype": "none"}):
        shell.json(f"{line} out.svg")
    assert COMMANDS[line] in Path("out.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("line", COMMANDS)
def test_a_bad_name_is_refused_before_any_work(shell, line):
    code, out, err = shell(f"{line} out.doc")
    assert (code, out) == (2, "")
    assert ".png or .svg or .pdf" in err


def test_info_says_why_it_has_nothing_to_draw(shell):
    assert "--size-only skips" in shell("info G.npz --size-only --plot out.png")[2]
    lmimor.save("m.npz", diagonal(1, 2))
    code, out, err = shell("info m.npz --plot out.png")
    assert (code, Path("out.png").exists()) == (2, False)
    assert "No pole is stable" in out
    assert "out.png was not written" in err
