import json
import os
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.io

import lmimor
from lmimor.cli.app import run
from lmimor.examples import feedback_loop
from tests.support import diagonal, slycot_error, stable

LOOP = "example:feedback-loop"
SMALLEST_VALUE = (9 - 73**0.5) / 24


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs `lmimor reduce` beside model.mat, and returns the exit code and both streams."""
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {"A": np.diag([-1, -2]), "B": [[1], [1]], "C": [[1, 1]]})
    return lambda line: (run(["reduce", *line.split()]), *capfd.readouterr())


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_main_job(cli):
    code, out, err = cli(f"{LOOP} --order 4,2 --json -o small.npz")
    assert (code, err) == (0, "")
    result, small = strict_json(out), lmimor.load("small.npz")
    assert (result["order"], result["method"], result["certified"]) == ([4, 2], "extended", True)
    assert small.orders == (4, 2)
    assert stable(small)
    assert result["error"] == pytest.approx(slycot_error(feedback_loop(), small), rel=1e-6)
    assert result["lower_bound"] <= result["error"] <= result["bound"]
    assert result["seconds"] > 0


def test_summary(cli):
    code, out, err = cli("model.mat --order 1 --method balanced -o small.mat")
    assert code == 0
    for text in ("lower bound", "measured error", f"{2 * SMALLEST_VALUE:.4g}", "time", "small.mat"):
        assert text in out.lower()
    assert err == "Note: No sample time is stored: continuous time is assumed.\n"
    assert lmimor.load("small.mat").order == 1


def test_tolerance_and_no_error(cli, monkeypatch):
    monkeypatch.setattr(lmimor.Reduction, "error", raising(AssertionError("measured")))
    result = strict_json(cli("model.mat --tol 0.1 --method balanced --no-error --json")[1])
    assert (result["order"], result["error"]) == (1, None)
    assert result["bound"] == pytest.approx(2 * SMALLEST_VALUE)
    assert "continuous time is assumed" in result["notes"][0]


def test_every_option_reaches_the_library(cli):
    np.savez("d.npz", A=np.diag([0.5, -0.5, 0.2]), B=np.ones(3), C=np.ones(3))
    options = "--method generalized --objective trace --solver Clarabel --blocks 2,1 --dt 0.1"
    result = strict_json(cli(f"d.npz --order 1,1 {options} --json -o out.npz")[1])
    assert (result["method"], result["order"]) == ("generalized", [1, 1])
    assert {record["solver"] for record in result["statistics"]} == {"clarabel"}
    assert lmimor.load("out.npz").dt == 0.1


@pytest.mark.slow
def test_fallback_warns_beside_clean_json(cli):
    lmimor.save("loop.npz", feedback_loop(0.15))
    code, out, err = cli("loop.npz --order 4,2 --objective tight --json")
    result = strict_json(out)
    assert (code, result["refined"], result["evidence"]) == (0, True, "proof")
    assert err.startswith("Warning: ")
    assert ".py" not in err


def test_infeasible(cli):
    lmimor.save("loop.npz", feedback_loop(0.15))
    code, out, err = cli("loop.npz --order 4,2 --method extended -o out.npz")
    assert (code, out) == (3, "")
    assert "subsystem" in err
    assert not os.path.lexists("out.npz")


def test_unstable(cli):
    lmimor.save("d.npz", diagonal(0.5, -0.5))
    code, out, err = cli("d.npz --order 0 --method extended")
    assert (code, out) == (2, "")
    assert "dt" in err
    code, out, _ = cli("d.npz --order 1 --method extended")
    assert code == 0
    assert "Kept 1 pole" in out
    assert cli("d.npz --order 1 --method balanced --dt true")[0] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.mat", "Neither --order nor --tol"),
        ("model.mat --order 1 --tol 1", "Both --order and --tol"),
        ("model.mat --order 1.5", "--order is '1.5'"),
        ("model.mat --order -1", "-1"),
        ("model.mat --order 1 --blocks 1,x", "--blocks is '1,x'"),
        ("model.mat --tol nan", "nan"),
        ("model.mat --tol small", "small"),
        ("model.mat --order 1 --dt -1", "--dt is '-1'"),
        ("model.mat --order 1 --method best", "extended"),
        ("model.mat --order 1 --solver none", "clarabel"),
        ("model.mat --order 1 --method balanced --solver scs", "solver"),
        ("model.mat --order 1 --unknown", "unknown"),
        ("missing.mat --order 1", "missing.mat: No such file"),
        ("example:none --order 1", "feedback-loop"),
    ],
)
def test_bad_input(cli, line, message):
    code, out, err = cli(f"{line} --json")
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("source", "output", "message"),
    [
        ("model.mat", "./model.mat", "never replaced"),
        ("model.mat", "link.mat", "never replaced"),
        ("link.mat", "model.mat", "never replaced"),
        ("model.mat", "none/out.mat", "does not exist"),
        ("model.mat", "out.doc", ".npz"),
        (LOOP, "out.mtx", "wiring"),
    ],
)
def test_bad_output_is_refused_first(cli, tmp_path, monkeypatch, source, output, message):
    monkeypatch.setattr(lmimor, "reduce", raising(AssertionError("computed")))
    (tmp_path / "link.mat").symlink_to("model.mat")
    code, _, err = cli(f"{source} --order 1 -o {output}")
    assert code == 2
    assert message in err


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (ZeroDivisionError("cause"), 1),
        (BaseException("cause"), 1),
        (lmimor.SolverError("cause"), 4),
        (lmimor.CertificateError("cause"), 4),
        (lmimor.ProblemTooLargeError("cause"), 5),
    ],
)
def test_a_failure_is_one_line(cli, monkeypatch, error, code):
    monkeypatch.setattr(lmimor, "reduce", raising(error))
    found, out, err = cli(f"{LOOP} --order 4")
    assert (found, out, err.count("\n")) == (code, "", 1)
    assert "cause" in err


@pytest.mark.parametrize("error", [lambda _: np.inf, raising(lmimor.ProblemTooLargeError("big"))])
def test_result_survives_its_measurement(cli, monkeypatch, error):
    monkeypatch.setattr(lmimor.Reduction, "error", error)
    code, out, _ = cli("model.mat --order 1 --method balanced --json")
    assert (code, strict_json(out)["error"]) == (0, None)


def test_version_and_help(cli, capfd):
    assert run(["--version"]) == 0
    assert capfd.readouterr().out == f"lmimor {lmimor.__version__}\n"
    code, out, _ = cli("--help")
    assert code == 0
    assert "feedback-loop" in out


@pytest.mark.slow
def test_module_runs_on_an_ascii_terminal():
    line = [sys.executable, *f"-m lmimor reduce {LOOP} --order 4,2 --method generalized".split()]
    done = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"certified" in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    "solver",
    ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("clarabel", "scs"))],
)
def test_progress_on_a_terminal_and_ctrl_c(tmp_path, solver):
    # Every state of this delay line matters, so the solve takes many seconds.
    order = 60 if solver == "auto" else 40
    rng = np.random.default_rng(0)
    delays = lmimor.System(np.eye(order, k=1), *rng.standard_normal((2, order)), dt=1)
    lmimor.save(tmp_path / "m.npz", delays)
    line = f"-m lmimor reduce m.npz --order 1 --objective trace --solver {solver} -o out.npz"
    line += " --method extended"
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:

        def shown_until(*texts):
            shown, deadline = b"", time.monotonic() + 60
            while not any(text in shown for text in texts):
                assert time.monotonic() < deadline, shown[-500:]
                if select.select([screen], [], [], 1)[0]:
                    shown += os.read(screen, 4096)
            return shown

        try:
            shown_until(b"solving LMI")
            if solver != "auto":
                time.sleep(1.5)  # into the solver's compiled loop
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in shown_until(b"Interrupted.")
            assert (process.wait(), process.stdout.read()) == (130, b"")
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
    assert [path.name for path in tmp_path.iterdir()] == ["m.npz"]


@pytest.mark.slow
def test_building_model(cli, data, tmp_path):
    (tmp_path / "build.mat").symlink_to(data / "slicot/build.mat")
    result = strict_json(cli("build.mat --order 10 --method extended --json -o small.mat")[1])
    assert (result["order"], result["certified"]) == (10, True)
    assert slycot_error(lmimor.load("build.mat"), lmimor.load("small.mat")) <= result["bound"]


def test_a_sampled_error_is_called_a_lower_estimate(cli):
    line = "model.mat --order 1 --method balanced --gramians adi"
    assert "(sampled, a lower estimate)" in cli(line)[1]
    result = strict_json(cli(f"{line} --json")[1])
    assert (result["sampled"], result["certified"]) == (True, False)
    assert result["error"] == pytest.approx(2 * SMALLEST_VALUE)


def test_alpha(cli):
    result = strict_json(cli("model.mat --order 1 --method balanced --alpha 2 --json")[1])
    assert (result["alpha"], result["norm"], result["sampled"]) == (2, "hinf-alpha", False)
