import re
import shlex

import numpy as np
import pytest
import scipy.io

import lmimor
from lmimor.api import METHODS
from lmimor.cli.app import run
from lmimor.cli.flags import FLAGS, SWITCHES, as_flags
from lmimor.methods.method import StructureOptions
from tests.support import diagonal

# For each option of any method: a text on the command line, and the value that it stands for.
SAMPLES = {
    "objective": ("trace", "trace"),
    "solver": ("native", "native"),
    "solver_options": ('{"max_iter": 90}', {"max_iter": 90}),
    "time_limit": ("50", 50.0),
    "frequency": ("2", 2.0),
    "effort": ("0.5", 0.5),
    "prereduce": ("false", False),
    "pattern": ("full", "full"),
    "basis": ("[[1, 0, 0], [0, 2, 0], [0, 0, 1]]", [[1, 0, 0], [0, 2, 0], [0, 0, 1]]),
    "rounds": ("1", 1),
    "tie": ("False", False),
    "variant": ("balancing-free", "balancing-free"),
    "regularization": ("1e-1", 0.1),
    "gamma": ("9", 9),
    "margin": ("2.5", 2.5),
    "ranking": ("dominance", "dominance"),
    "points": ("1+2j,1-2j", [1 + 2j, 1 - 2j]),
    "two_sided": ("false", False),
    "max_iterations": ("200", 200),
    "convergence": ("1e-3", 1e-3),
}
MODEL = lmimor.System(np.diag([-1, -2, -7]), np.ones(3), np.ones(3) / 10, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "option"), [(name, each) for name in METHODS for each in METHODS[name].options]
)
def test_every_option_of_every_method(shell, monkeypatch, method, option):
    seen, reduce = {}, lmimor.reduce
    monkeypatch.setattr(
        lmimor, "reduce", lambda *given, **named: seen.update(named) or reduce(*given, **named)
    )
    lmimor.save("G.npz", MODEL)
    text, value = SAMPLES[option]
    order = "" if option == "margin" else "--order 2"
    given = shlex.quote(f"{option}={text}")
    if option == "solver_options":
        given += " --solver clarabel --objective trace"
    result = shell.json(f"reduce G.npz {order} --method {method} --option {given} --no-error")
    assert (seen[option], type(seen[option])) == (value, type(value))
    assert result["order"] == 2


def test_every_common_option_has_a_flag_and_every_method_is_in_the_help(shell):
    assert StructureOptions.__optional_keys__ <= {*FLAGS, *SWITCHES}
    assert set(METHODS) <= set(re.findall(r"[a-z-]+", shell("reduce --help")[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--unstable coprime", {"unstable": "coprime"}),
        ("--alpha gershgorin", {"alpha": "gershgorin"}),
        ("--refine", {"refine": True}),
        ("--preserve dc,feedthrough", {"preserve": ("dc", "feedthrough")}),
        ("--band 1,inf", {"band": (1, float("inf"))}),
        ("--alpha -0.5", {"alpha": -0.5}),
        ("--boundary -1.5", {"boundary": -1.5}),
        ("--gramians sign", {"gramians": "sign"}),
        ("--input-weight W.npz", {"input_weight": diagonal(-0.1)}),
        ("--option output-weight=W.npz", {"output_weight": diagonal(-0.1)}),
    ],
)
def test_flags_give_what_python_gives(shell, flags, options):
    lmimor.save("W.npz", diagonal(-0.1))
    expected = lmimor.reduce(diagonal(-1, -2, -7), 2, method="balanced", **options)
    result = shell.json(f"reduce G.npz --order 2 --method balanced {flags}")
    assert (result["norm"], result["error"]) == (expected.norm, pytest.approx(expected.error()))


@pytest.mark.parametrize("member", ["plant", "0"])
def test_untouched(shell, member):
    line = f"reduce example:lqg-loop --order 18 --method subsystem --untouched {member}"
    assert shell.json(line)["order"] == [12, 6]


def test_closed_loop(shell):
    line = "reduce example:feedback-loop --order 6 --method balanced"
    assert "pass --closed-loop without --blocks" in shell(line)[2]
    assert shell.json(f"{line} --closed-loop")["order"] == 6


def test_a_weight_without_a_sample_time_takes_the_models(shell):
    np.savez("d.npz", A=np.diag([0.5, -0.5]), B=np.ones(2), C=np.ones(2))
    result = shell.json("reduce d.npz --dt 0.1 --order 1 --method balanced --input-weight d.npz")
    assert (result["norm"], result["dt"], result["dt_assumed"]) == ("weighted", 0.1, False)


def test_names_and_the_assumed_time_domain(shell):
    scipy.io.savemat("f.mat", {"Af": np.diag([-1, -2]), "Bf": [[1], [1]], "Cf": [[1, 1]]})
    line = "reduce f.mat --order 1 --method balanced"
    code, _, err = shell(line)
    assert (code, "--names A=Af,B=Bf,C=Cf" in err) == (2, True)
    line += " --names A=Af,B=Bf,C=Cf"
    assert "continuous time (assumed" in shell(line)[1]
    assert "assumed" not in shell(f"{line} --dt 0")[1]


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ('Pass unstable="alpha".', "Pass --unstable alpha."),
        ("method='lqg' has", "--method lqg has"),
        (
            'Use method="krylov", "irka" or "modal", which',
            "Use --method krylov, irka or modal, which",
        ),
        ("Pass alpha= a number", "Pass --alpha a number"),
        ("if it is discrete, give dt.", "if it is discrete, give --dt."),
        ("use tol=.", "use --tol."),
        ("time_limit=1e-05, so", "--time-limit 1e-05, so"),
        ("with regularization=15.2.", "with --option regularization=15.2."),
        ("pass two_sided=False", "pass --option two_sided=false"),
        ("names={'A': 'Af', 'B': 'x.B'}.", "--names A=Af,B=x.B."),
    ],
)
def test_remedies_are_reworded(python, command):
    assert as_flags(python) == command
    assert as_flags(command) == command


@pytest.mark.parametrize(
    "text",
    [
        "read tol=1.mat:",
        "runs/alpha=2/G.mat",
        "read alpha=0.5/G.mat",
        "has dt=0.1",
        "give dt under",
    ],
)
def test_other_text_is_left_alone(text):
    assert as_flags(text) == text


def test_a_remedy_can_be_pasted(shell):
    lmimor.save("u.npz", diagonal(1, 2, -1))
    line = "reduce u.npz --order 1 --method balanced"
    assert shell(f"{line} {re.search(r'--unstable [a-z]+', shell(line)[2])[0]}")[0] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--option gamma", "NAME=VALUE"),
        ("--option gamma=1 --option gamma=2", "twice"),
        ("--effort 1 --option effort=2", "twice"),
        ("--option tol=1", "Give it as --tol"),
        ("--option model=1", "MODEL"),
        ("--option colour=red", "no option 'colour'"),
        ("--option 'solver_options={a'", "mapping"),
        ("--method hinf --option gamma=big", "big"),
        ("--method modal --option margin=1", "exactly one"),
        ("--names A", "NAME=VALUE"),
        ("--input-weight none.mat", "none.mat"),
        ("--untouched nobody", "nobody"),
    ],
)
def test_bad_input(shell, flags, message):
    code, out, err = shell(f"reduce G.npz --order 1 {flags}")
    assert (code, out) == (2, "")
    assert message in err


def test_orders_by_name_and_a_tolerance_in_percent(shell):
    loop = "example:feedback-loop --method subsystem"
    assert shell.json(f"reduce {loop} --order filter=2")["order"] == [10, 2]
    assert shell.json(f"compare {loop} --order plant=4,1=keep")["rows"][0]["order"][0] == 4
    found = shell.json("reduce G.npz --method balanced --tol 1%")
    assert (found["order"], found["bound"] <= 0.01 * (1 + 1 / 2 + 1 / 7)) == (2, True)
    assert "Did you mean 'filter'" in shell(f"reduce {loop} --order filtr=2")[2]
    assert "--method singular-perturbation" in shell("reduce G.npz --order 1 --method matchdc")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--no-guard --no-twins", {"guard": False, "twins": False}),
        ("--limits margin=1.1,noise-gain=none", {"guard": {"margin": 1.1, "noise_gain": None}}),
    ],
)
def test_guards_and_twins_reach_the_library(flags, expected, monkeypatch):
    seen, reduce = {}, lmimor.reduce
    monkeypatch.setattr(lmimor, "reduce", lambda *a, **k: seen.update(k) or reduce(*a, **k))
    assert run(f"reduce example:feedback-loop --order keep,2 --effort 0.01 {flags}".split()) == 0
    assert {name: seen[name] for name in expected} == expected
