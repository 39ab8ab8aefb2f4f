from pathlib import Path

import pytest

import lmimor
from tests.families import loops

REDUCE = "reduce family.npz --order controller=1 --no-refine --goal performance"


@pytest.fixture(autouse=True)
def files(shell):
    lmimor.save("family.npz", loops())
    lmimor.save("loop.npz", loops()[1])


@pytest.mark.slow
def test_a_family_is_reduced_saved_and_verified(shell):
    found = shell.json(f"{REDUCE} -o small.npz --certificate proof.npz --subsystems part.mat")
    assert found["bound"] == max(each["bound"] for each in found["members"])
    assert [path.name for path in Path().glob("part*")] == ["part_controller.mat"]
    checked = shell.json("verify proof.npz --original family.npz --reduced small.npz")
    assert (checked["kind"], checked["bound"]) == ("family", found["bound"])
    assert shell("verify proof.npz --original small.npz")[0] == 4
    again = shell.json("certify family.npz small.npz --goal performance")
    assert (again["norm"], len(again["members"])) == ("performance", 3)
    assert again["bound"] == pytest.approx(found["error"], rel=3e-3)


def test_info_lists_the_members(shell):
    found = shell.json("info family.npz")
    norms = [each["hinf_norm"] for each in found["members"]]
    assert norms == pytest.approx([lmimor.hinf_norm(loop) for loop in loops()])
    assert found["shared"] == [1]
    assert "controller" in shell("info family.npz")[1]


@pytest.mark.parametrize("line", ["margins {} 1", "export {}", "compare {} --order 2"])
def test_other_commands_refuse_a_family(shell, line):
    code, _, err = shell(line.format("family.npz"))
    assert (code, "holds a family of 3" in err) == (2, True)


@pytest.mark.slow
def test_the_norm_of_a_loop_is_not_called_an_error(shell):
    assert "measured norm" in shell(REDUCE)[1]
    line = "compare loop.npz --order keep,1 --no-refine --goal performance --methods auto,subsystem"
    assert "loop's H∞ norm" in shell(line)[1]
    found = shell.json(line)
    assert found["error_norm"] == "performance"
    assert [row["error"] for row in found["rows"]] == pytest.approx([0.7, 0.7], rel=0.2)


@pytest.mark.slow
def test_the_pictures_show_a_family(shell):
    code, _, err = shell(f"{REDUCE} --plot a.png --bode b.png --sign-off c.png --report d.html")
    assert code == 0, err
    assert "about member 1" in Path("d.html").read_text(encoding="utf-8")
