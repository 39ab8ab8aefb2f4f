"""`lmimor margins`, `lmimor export`, and the sign-off of `lmimor reduce`."""

from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor import limits
from tests.support import random_system

LOOP = "example:four-disk"
REDUCE = f"reduce {LOOP} --order controller=6 --method subsystem"


def test_margins(shell):
    expected = lmimor.margins(lmimor.examples.four_disk(), 1)
    assert shell.json(f"margins {LOOP} controller")["outputs"]["phase"] == expected.outputs.phase
    assert shell(f"margins {LOOP} 1")[:2] == (0, f"{expected}\n")


def test_side_effects_are_in_the_json_where_they_are_cheap_or_asked_for(shell, monkeypatch):
    [entry] = shell.json(f"{REDUCE} -o small.mat")["side_effects"]["subsystems"]
    assert entry["after"]["margins"]["phase"] == shell.json("margins small.mat controller")["phase"]
    monkeypatch.setattr(limits, "QUICK_SIDE_EFFECTS", 1)
    assert shell.json(REDUCE)["side_effects"] is None
    assert shell.json(f"{REDUCE} --side-effects")["side_effects"]["subsystems"] == [entry]
    assert "see --side-effects" in shell(REDUCE)[1]
    assert "phase margin" in shell(f"{REDUCE} --side-effects")[1]


@pytest.mark.slow
def test_the_report_and_the_plot_show_the_parts(shell):
    assert shell(f"{REDUCE} --report r.html --sign-off s.svg")[0] == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    assert "phase margin" in page
    assert "Loop gain" in Path("s.svg").read_text(encoding="utf-8")


def test_each_channel_is_exported_with_all_its_digits(shell):
    lmimor.save("K.npz", K := random_system(0, 3, 2, 1, dt=0.1))
    sections = shell.json("export K.npz --form sos")["channels"]
    assert [(each["output"], each["input"]) for each in sections] == [(0, 0), (0, 1)]
    assert sections[1]["sections"] == K[0, 1].to_sos().tolist()
    assert repr(sections[1]["sections"][0][4]) in shell("export K.npz --form sos")[1]
    roots, expected = shell.json("export K.npz --form zpk")["channels"][1], K[0, 1].to_zpk()
    assert (np.array(roots["poles"]) @ [1, 1j] == expected.poles).all()
    assert repr(expected.gain) in shell("export K.npz --form zpk")[1]


def test_a_part_or_the_whole_loop_is_saved(shell):
    line = f"export {LOOP} --subsystem controller --form modal"
    assert shell(f"{line} -o K.mat")[0] == shell(f"export {LOOP} -o loop.mat")[0] == 0
    modal = lmimor.modal_realization(lmimor.load("loop.mat").subsystems[1])
    assert lmimor.load("K.mat").A.tolist() == shell.json(line)["A"] == modal.A.tolist()
    assert repr(float(modal.A[0, 0])) in shell(line)[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("margins G.npz K", "one system"),
        (f"margins {LOOP} controler", "controller"),
        (f"export {LOOP} --form zpk", "--subsystem"),
        ("export G.npz --form zpk -o K.mat", "--json"),
        ("export G.npz --form tf", "zpk"),
        ("export G.npz -o G.npz", "never replaced"),
        ("reduce G.npz --order 1 --sign-off s.png", "needs an interconnection"),
        ("reduce G.npz --order 1 --side-effects", "needs an interconnection"),
        (f"{REDUCE} --sign-off s.txt", ".png"),
    ],
)
def test_mistakes(shell, line, message):
    code, _, error = shell(line)
    assert code == 2
    assert message in error
