import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor.cli.app import run
from tests.io.certified import certified, chain
from tests.support import slycot_error


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command beside loop.npz and proof.npz, and returns the exit code and both streams."""
    monkeypatch.chdir(tmp_path)
    lmimor.save("loop.npz", chain(count=2))
    lmimor.save("proof.npz", certified("loop")[1].certificate)
    return lambda line: (run(line.split()), *capfd.readouterr())


@pytest.mark.slow
@pytest.mark.parametrize("order", ["keep,1", "-,1"])
def test_reduce_then_verify(cli, order):
    line = f"reduce loop.npz --order {order} --frequency 2 --certificate c.npz -o small.npz --json"
    result = json.loads(cli(line)[1])
    assert (result["order"], result["frequency"]) == ([3, 1], 2)
    code, out, err = cli("verify c.npz --json")
    report, small = json.loads(out), lmimor.load("small.npz")
    assert (code, err, report["verified"], report["reduced_order"]) == (0, "", True, 4)
    assert slycot_error(chain(count=2), small) <= report["bound"] == pytest.approx(result["bound"])
    assert np.array_equal(small.subsystems[0].A, chain().subsystems[0].A)


def test_summary(cli):
    code, out, _ = cli("verify proof.npz")
    assert code == 0
    assert all(text in out for text in ("3 + 3 states", "1 + 2 states", "verified"))


def test_the_evidence_is_said(cli, monkeypatch):
    assert json.loads(cli("verify proof.npz --json")[1])["evidence"] == "proof"
    assert "every rounding error bounded" in cli("verify proof.npz")[1]
    assert json.loads(cli("certify loop.npz loop.npz --json")[1])["evidence"] == "proof"
    monkeypatch.setattr("lmimor.limits.QUICK_PROOF", 2)
    lmimor.save("proof.npz", replace(lmimor.load_certificate("proof.npz"), rigorous=None))
    assert json.loads(cli("verify proof.npz --json")[1])["evidence"] == "checked"
    assert "not proven" in cli("verify proof.npz")[1]


def test_an_altered_file(cli):
    with np.load("proof.npz") as archive:
        np.savez("bad.npz", **dict(archive) | {"truncation": 0.0})
    code, out, err = cli("verify bad.npz")
    assert (code, out, "digest" in err) == (4, "", True)
    code, out, _ = cli("verify bad.npz --json")
    assert (code, json.loads(out)["verified"], json.loads(out)["bound"]) == (4, False, None)


def test_the_options_reach_the_library(cli, monkeypatch):
    seen = {}
    monkeypatch.setattr(
        lmimor, "reduce", lambda *_, **given: seen.update(given) or certified("loop")[1]
    )
    assert cli("reduce loop.npz --order 3 --effort 2 --time-limit 9.5 --basis trace")[0] == 0
    assert (seen["effort"], seen["time_limit"], seen["basis"]) == (2, 9.5, "trace")


@pytest.mark.slow
def test_a_result_without_a_certificate_keeps_the_model_and_says_so(cli):
    line = "reduce example:feedback-loop --order 4,2 --band 1,2 -o small.npz --certificate c.npz"
    code, _, err = cli(line)
    assert (code, "c.npz was not written" in err, Path("c.npz").exists()) == (4, True, False)
    assert lmimor.load("small.npz").orders == (4, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verify loop.npz", "not a certificate"),
        ("verify none.npz", "Cannot read"),
        ("reduce proof.npz --order 1", "is a certificate"),
        ("reduce loop.npz --order 2 --certificate c.mat", ".npz"),
        ("reduce loop.npz --order 2 --certificate loop.npz", "is the input file"),
        ("reduce loop.npz --order 2 --certificate c.npz -o ./c.npz", "both name"),
        (
            "reduce loop.npz --order 2 --certificate c.npz --method subsystem --no-certify",
            "no cert",
        ),
        ("reduce loop.npz --order 2 --effort much", "--effort is 'much'"),
        ("reduce loop.npz --order 2 --time-limit -1", "time_limit"),
        ("reduce loop.npz --order 2 --basis other", "basis"),
        ("reduce loop.npz --order all,2", "'keep'"),
    ],
)
def test_bad_input(cli, line, message):
    code, out, err = cli(line)
    assert (code, out) == (2, "")
    assert message in err
