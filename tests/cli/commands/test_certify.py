import json
from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor.cli.flags import as_flags
from tests.io.certified import LOWPASS, certified, of_stable_part
from tests.io.test_certificates import VERSION_1
from tests.support import diagonal, slycot_error

G, GR = diagonal(-1, -2, -7), diagonal(-1, -3)


@pytest.fixture(autouse=True)
def _files(shell):
    lmimor.save("Gr.mat", GR)
    lmimor.save("W.npz", LOWPASS)
    lmimor.save("unstable.npz", diagonal(4, -1))


def test_certify_then_verify(shell):
    made, error = shell.json("certify G.npz Gr.mat -o proof.npz"), slycot_error(G, GR)
    assert error <= made["bound"] <= 1.002 * error
    checked = shell.json("verify proof.npz --original G.npz --reduced Gr.mat")
    assert (checked["bound"], checked["matched"]) == (made["bound"], ["original", "reduced"])
    assert (checked["norm"], checked["substitute"], checked["notes"]) == ("hinf", None, [])
    assert sum(checked["parts"].values()) == checked["bound"]
    assert "(H∞, certified)" in shell("certify G.npz Gr.mat")[1]
    code, out, err = shell("verify proof.npz --original G.npz --reduced W.npz --json")
    assert (code, json.loads(out)["verified"]) == (4, False)
    assert "not about the reduced model" in err


@pytest.mark.parametrize(
    ("flags", "norm", "said"),
    [("--output-weight W.npz", "weighted", "weighted H∞"), ("--alpha 5", "hinf-alpha", "α = 5")],
)
def test_verify_says_the_norm(shell, flags, norm, said):
    assert shell.json(f"certify G.npz Gr.mat {flags} --certificate proof.npz")["norm"] == norm
    assert shell.json("verify proof.npz")["norm"] == norm
    assert said in shell("verify proof.npz")[1]


def test_verify_says_the_substitute(shell):
    lmimor.save("proof.npz", of_stable_part())
    out = shell("verify proof.npz")[1]
    assert all(text in out for text in ("L∞", "the stable part", "verified for the original"))
    fields = shell.json("verify proof.npz")
    assert (fields["norm"], fields["substitute"]) == ("linf", "the stable part")
    assert "does not record" in shell(f"verify '{VERSION_1}'")[1]


def test_bare_matrices_with_other_names(shell):
    np.savez("full.npz", Af=np.diag([0.5, 0.1]), B=np.ones((2, 1)), C=np.ones((1, 2)))
    np.savez("small.npz", Ar=[[0.5]], B=[[1.0]], C=[[1.0]])
    reading = "--dt 0.1 --names A=Af --reduced-names A=Ar"
    made = shell.json(f"certify full.npz small.npz {reading} -o proof.npz")
    assert (made["dt"], made["bound"]) == (0.1, pytest.approx(1 / 0.9, rel=2e-3))
    assert shell(f"verify proof.npz --original full.npz --reduced small.npz {reading}")[0] == 0
    lmimor.save("timed.npz", diagonal(0.5, 0.1, dt=0.1))
    assert shell.json("certify timed.npz small.npz --reduced-names A=Ar")["bound"] == made["bound"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certify G.npz W.npz -o G.npz", "is the input file"),
        ("certify G.npz W.npz -o ./W.npz", "is the input file"),
        ("certify G.npz Gr.mat --input-weight W.npz -o W.npz", "is the input file"),
        ("certify G.npz Gr.mat -o proof.mat", ".npz"),
        ("certify G.npz none.mat", "Cannot read"),
        ("certify G.npz unstable.npz", "The reduced model is not stable"),
        ("certify unstable.npz Gr.mat", "--alpha"),
        ("certify G.npz Gr.mat --alpha much", "--alpha is 'much'"),
        ("verify proof.npz --names A=Af", "--original"),
        ("reduce G.npz --order 1 --certify --option certify=false", "given twice"),
    ],
)
def test_bad_input(shell, line, message):
    before = {file: file.read_bytes() for file in Path().iterdir()}
    code, out, err = shell(line)
    assert (code, out) == (2, "")
    assert message in err
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("line", "passed"),
    [
        ("reduce", {}),
        ("reduce --certify", {"certify": True}),
        ("reduce --no-certify", {"certify": False}),
        ("reduce --method hankel --certificate c.npz", {"certify": True}),
        ("reduce --method extended --certificate c.npz", {}),
        ("compare", {}),
        ("compare --certify", {"certify": True}),
    ],
)
def test_certify_is_passed_on_only_when_asked_for(shell, monkeypatch, line, passed):
    seen, command = {}, line.split()[0]
    answer = certified("plain")[1]
    if command == "compare":
        answer = lmimor.compare(G, 1, methods=["balanced"])
    monkeypatch.setattr(lmimor, command, lambda *_, **given: seen.update(given) or answer)
    assert shell(f"{line} G.npz --order 1")[0] == 0
    assert {name: value for name, value in seen.items() if name == "certify"} == passed


def test_messages_name_the_flag():
    assert as_flags("Pass certify=True or certify=False.") == "Pass --certify or --no-certify."
