"""MATLAB's model classes, judged by their transfer functions as MATLAB's manual defines them."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from matio.utils.matclass import MatlabOpaque

import lmimor
from lmimor.io import load
from lmimor.io.matlab.lti import READERS, Saved
from tests.io.matlab.test_matlab import EMPTY, PLANT, cell, ss, ss_data, struct_array, write

POINT = 0.6 + 0.9j


@pytest.fixture(params=["v7", "v7.3"])
def stored(request, tmp_path):
    return lambda **variables: write(tmp_path / "m.mat", request.param, variables)


def matrix(values):
    return values if isinstance(values, MatlabOpaque) else np.atleast_2d(1.0 * np.array(values))


def table(rows, convert=matrix):
    cells = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = convert(rows[i][j])
    return cells


def model(kind, Ts=0, delays=None, outer=None, **data):
    delays = {"Input": 0, "Output": 0} | (delays or {})
    data = {k: matrix(v) if isinstance(v, float | int) else v for k, v in data.items()}
    data |= {"Ts": matrix(Ts), "Delay": struct_array({k: matrix(v) for k, v in delays.items()})}
    return MatlabOpaque({"Data_": MatlabOpaque(data, f"ltipack.{kind}data"), **(outer or {})}, kind)


def tf(num, den, *arguments, **options):
    return model("tf", *arguments, num=table(num), den=table(den), **options)


def parameters(class_name, **values):
    held = {k: MatlabOpaque({"Value_": matrix(v)}, "param.Continuous") for k, v in values.items()}
    return MatlabOpaque(held, class_name)


def idtf(Ts, lag, **delays):
    entries = [
        parameters("pmodel.tf", Numerator=top, Denominator=[1, -0.5, 0.1], IODelay=samples)
        for top, samples in (([0, 2], lag), ([3], 0))
    ]
    # mat-io writes an array of objects inside another object only as a cell.
    return model("idtf", Ts, delays, Structure=table([entries]))


def assert_response(system, expected):
    E = np.eye(system.order) if system.E is None else system.E
    value = system.C @ np.linalg.solve(POINT * E - system.A, system.B) + system.D
    np.testing.assert_allclose(value, np.atleast_2d(expected), rtol=1e-10, atol=1e-12)


def converted(value):
    return READERS[value.classname](Saved("G", value.properties["Data_"]))


@pytest.mark.parametrize("Ts", [0, 0.1, -1])
def test_transfer_matrices(stored, Ts):
    s = POINT
    num, den = [[[0, 1], [2, 1]], [[0], [5]]], [[[1, 0.5], [1, 0.25]], [[1], [2]]]
    zeros, poles = [[[], [-0.5]], [[], []]], [[[-0.5], [-0.25]], [[], []]]
    roots = {"z": table(zeros), "p": table(poles), "k": matrix([[1, 2], [0, 2.5]])}
    path = stored(s={"G": tf(num, den, Ts), "all": cell(model("zpk", Ts, **roots))})
    for name in ("s.G.A", "G.A", "s.all{1}"):
        system = load(path, names={"A": name})
        assert (system.order, system.dt) == (2, True if Ts < 0 else Ts)
        assert_response(system, [[1 / (s + 0.5), (2 * s + 1) / (s + 0.25)], [0, 2.5]])


@pytest.mark.parametrize("num", [[1, 2], [1, 2, 0]])
def test_powers_of_the_inverse(stored, num):
    system = load(stored(G=tf([[num]], [[[1, 0.5, 0.1]]], 1, outer={"Variable_": "z^-1"})))
    assert_response(system, (1 + 2 / POINT) / (1 + 0.5 / POINT + 0.1 / POINT**2))


@pytest.mark.parametrize(("Ts", "formulas"), [(0, "FF"), (0.1, "FB"), (0.1, "BT"), (0.1, "TF")])
def test_pid_forms(stored, Ts, formulas):
    z = POINT
    rules = {"F": Ts / (z - 1), "B": Ts * z / (z - 1), "T": Ts / 2 * (z + 1) / (z - 1)}
    first, second = (rules[letter] if Ts else 1 / z for letter in formulas)
    P, integral, D = 2, 4 * first, 6 / (0.3 + second)
    shared = {"Kp": 2, "IFormula": formulas[0], "DFormula": formulas[1]}
    parallel, standard = {"Ki": 4, "Kd": 6, "Tf": 0.3}, {"Ti": 0.5, "Td": 3, "N": 10}
    for kind, gains in (("pid", parallel), ("pidstd", standard)):
        assert_response(load(stored(K=model(kind, Ts, **shared, **gains))), P + integral + D)
        two = load(stored(K=model(f"{kind}2", Ts, b=0.5, c=0.25, **shared, **gains)))
        assert_response(two, [P / 2 + integral + D / 4, -(P + integral + D)])


def test_a_gain_alone(stored):
    system = load(stored(K=model("pidstd", Kp=2, Ti=np.inf, Td=0, N=np.inf)))
    assert (system.order, system.D) == (0, 2)


def test_identified_models(stored):
    z = POINT
    assert_response(load(stored(G=idtf(0, 0))), np.array([2, 3]) / (z**2 - 0.5 * z + 0.1))
    delayed = np.array([2 / z**5, 3 / z**3]) / (1 - 0.5 / z + 0.1 / z**2)
    assert_response(load(stored(G=idtf(0.1, 3, Input=[[0], [2]], Output=1))), delayed)
    structure = parameters("pmodel.ss", A=0.5, B=2, C=3, D=1, K=0)
    system = load(stored(G=model("idss", 0.1, {"Input": 2}, Structure=structure)))
    assert_response(system, (6 / (z - 0.5) + 1) / z**2)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 4), min_size=8, max_size=8))
def test_delays_of_a_transfer_matrix(samples):
    inputs, outputs, *entries = np.reshape(samples, (4, 2))
    delays = {"Input": inputs[:, None], "Output": outputs[:, None], "IO": entries}
    poles, gains = np.array([[0.5, -0.3], [0.5, 0.9]]), np.array([[1.0, 2], [3, 4]])
    expected = gains / (POINT - poles) / POINT ** (entries + inputs + outputs[:, None])
    roots = {"z": table([[[], []]] * 2), "p": table(poles), "k": gains}
    den = [[[1, -pole] for pole in row] for row in poles]
    for value in (tf(gains, den, 1, delays), model("zpk", 1, delays, **roots)):
        assert_response(converted(value), expected)


def test_a_delay_makes_a_model_proper():
    system = converted(tf([[[1, 2]]], [[[0, 1]]], 1, {"Input": 3}))
    assert system.order == 3
    assert_response(system, (POINT + 2) / POINT**3)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 3), min_size=5, max_size=5))
def test_delays_of_a_state_space_model(samples):
    rng, lags = np.random.default_rng(samples), POINT ** -np.array(samples)
    a, b, c, d, e = (rng.normal(size=shape) for shape in ((2, 2), (2, 4), (3, 2), (3, 4), (2, 2)))
    delays = {"Input": samples[:2], "Output": samples[2], "Internal": samples[3:]}
    system = converted(model("ss", 1, delays, a=a, b=b, c=c, d=d, e=e))
    H = c @ np.linalg.solve(POINT * e - a, b) + d
    closed = H[:1, :2] + H[:1, 2:] @ np.linalg.solve(np.diag(1 / lags[3:]) - H[1:, 2:], H[1:, :2])
    assert system.order == 2 + sum(samples)
    assert_response(system, lags[2] * closed * lags[:2])


LAG = [[[1]]], [[[1, 0.5]]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tf(*LAG, 0, {"IO": 0.2}), r"G has input-output delays \[0.2\].*pade\(G, n\)"),
        (lambda: idtf(0, 0.2), "input-output delays.*pade"),
        (lambda: tf(*LAG, 1, {"Input": 0.5}), "whole numbers"),
        (lambda: tf(*LAG, 1, {"Novel": 1}), "dssdata"),
        (lambda: tf(*LAG[::-1]), "G: A numerator of degree 1"),
        (lambda: model("pid", Kp=1, Ki=0, Kd=1, Tf=0), "set G.Tf above zero"),
    ],
)
def test_refusals(stored, make, message):
    with pytest.raises(lmimor.InputError, match=message):
        load(stored(G=make()))


def test_a_delay_too_long_for_the_memory(stored):
    with pytest.raises(lmimor.ProblemTooLargeError, match="sample of delay"):
        load(stored(G=tf(*LAG, 1, {"IO": 1e9})))


def test_members_of_an_array(stored):
    members = table([[1, 3, 5], [2, 4, 6]], lambda Ts: ss_data(Ts=float(Ts)))
    path = stored(s={"G": ss(members)})
    for name, Ts in {"s.G(4).A": 4, "G(1,3).A": 5, "s.G(:,:,2,1).A": 2, "s.G(6)": 6}.items():
        assert load(path, names={"A": name}).dt == Ts
    for name in ("s.G(0).A", "s.G(7).A", "s.G(3,1).A"):
        with pytest.raises(lmimor.InputError, match="2 by 3, and has no member"):
            load(path, names={"A": name})


def test_which_object_is_read(stored):
    assert load(stored(**PLANT, K=tf(*LAG))).order == 2
    assert load(stored(a=1.0, b=2.0, K=tf(*LAG))).A == -0.5
    path = stored(G=ss(), K=tf(*LAG))
    with pytest.warns(lmimor.LmimorWarning, match=r"from G, and not from K.*'K\.A'"):
        assert load(path).order == 2
    assert [load(path, names={"A": name}).order for name in ("G.A", "K.A", "K")] == [2, 1, 1]
    with pytest.raises(lmimor.InputError, match="2 models, in G, K"):
        load(stored(G=tf(*LAG, 1), K=tf(*LAG)))


def test_strings_and_units(stored):
    names = np.array([["θ"]], np.dtypes.StringDType())
    path = stored(G=tf(*LAG, outer={"OutputName_": names, "TimeUnit_": "hours", "Name_": EMPTY}))
    with pytest.warns(lmimor.LmimorWarning, match="unit of time of G is hours"):
        assert load(path).output_names == ("θ",)
    assert load(stored(**PLANT, output_names=names)).output_names == ("θ",)


def test_letters_of_two_units(stored):
    path = stored(**PLANT, name="key 𝄞", input_names=np.array(["AB", "😀"]), output_names=cell("𝛼"))
    system = load(path)
    assert (system.name, system.input_names, system.output_names) == ("key 𝄞", ("AB", "😀"), ("𝛼",))
    for text in (np.array(["𝄞 𐍈"]), np.array([["😀𝄞", "𐍈🚀"]] * 3)):
        with pytest.raises(lmimor.InputError, match="a holds"):
            load(stored(a=text, b=text, c=text))


@pytest.mark.slow
def test_a_fault_of_the_library_is_no_damage(tmp_path):
    code = """
import sys, lmimor, pandas, pytest
sys.modules["matio"] = None
with pytest.raises(ImportError, match="upgrade mat-io"):
    lmimor.load(sys.argv[1])
del sys.modules["matio"]
class Removed:
    def __setattr__(self, name, value):
        raise pandas.errors.OptionError(name)
pandas.options = type("Options", (), {"future": Removed()})()
assert lmimor.load(sys.argv[1]).order == 2
"""
    path = write(tmp_path / "G.mat", "v7", {"G": ss()})
    subprocess.run([sys.executable, "-c", code, path], check=True)
