"""The ScaLAPACK engine on 1, 2 and 4 local ranks, against NumPy and the serial methods."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmimor
from experiments.ranks import missing, mpirun
from tests.methods.ranks_program import METHODS, plant

pytestmark = [pytest.mark.slow, pytest.mark.skipif(bool(missing()), reason=str(missing()))]
PROGRAM = (sys.executable, "-m", "tests.methods.ranks_program")


@pytest.fixture(scope="module", params=[1, 2, 4])
def ranks(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("ranks") / "found.pickle"
    run = mpirun(request.param, *PROGRAM, path)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    return pickle.loads(path.read_bytes())


def check(result, model, order=4, method="balanced"):
    assert isinstance(result, lmimor.Reduction), result
    serial = lmimor.reduce(model, order, method=method)
    assert_allclose(result.values[:8], serial.values[:8], rtol=1e-8)
    error = lmimor.hinf_norm(model - result.model)
    assert error == pytest.approx(serial.error(), rel=1e-5)
    assert result.lower_bound <= error <= result.bound
    assert (result.order, result.model.dt, result.certified) == (order, model.dt, False)


def test_operations_agree_with_numpy(ranks):
    A = plant(23, mass=True).A
    inverse = np.linalg.inv(A)
    expected = {"inverse": inverse, "square": A @ A, "sum": 2 * A - 3 * inverse, "T": A.T}
    expected |= {"log": np.linalg.slogdet(A)[1], "norm": np.linalg.norm(A)}
    for name, value in expected.items():
        assert_allclose(ranks[0]["operations"][name], value, atol=1e-12 * np.abs(value).max())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_all_ranks_get_the_serial_result(ranks, dt, mass, method):
    first = ranks[0][dt, mass, method]
    check(first, plant(37, dt, mass), method=method)
    assert first.model.input_names == ("u", "v")
    assert all(np.array_equal(found[dt, mass, method].model.A, first.model.A) for found in ranks)


@pytest.mark.parametrize("case", ["units", "units with E", "sparse", "idle ranks", "afterwards"])
def test_other_forms_of_one_model(ranks, case):
    check(ranks[-1][case], plant())


def test_each_entry_is_read_once_and_shares_are_even(ranks):
    asked = [found["asked"] for found in ranks]
    assert sum(asked) == 37**2
    assert max(asked) < 1.1 * 37**2 / len(ranks)
    result = ranks[0]["callback"]
    assert lmimor.hinf_norm(plant() - result.model) <= result.bound <= 1e-2


def test_extreme_orders(ranks):
    found = ranks[-1]
    assert found["one state"].values == pytest.approx([1.0])
    assert found["no gain"].order == 0
    check(found["order 0"], plant(), 0)
    assert lmimor.hinf_norm(plant() - found["order n"].model) <= found["order n"].bound < 1e-9


def test_an_lmi_method_continues_from_the_factors(ranks):
    result = ranks[-1]["extended"]
    assert (result.method, result.order, result.certificate) == ("extended", 2, None)
    assert lmimor.hinf_norm(plant(5) - result.model) <= result.bound


def test_two_communicators_reduce_two_models(ranks):
    for rank, found in enumerate(ranks):
        check(found["split"], plant(20 + rank % 2))


@pytest.mark.parametrize(
    ("case", "kind", "words"),
    [
        ("raises", "InputError", "raised KeyError: 'lost'"),
        ("nan", "InputError", "NaN"),
        ("shape", "InputError", "returned shape"),
        ("nan in B", "InputError", "B has"),
        ("unstable", "UnstableError", "imaginary axis"),
        ("unstable discrete", "UnstableError", "unit circle"),
        ("integrator", "UnstableError", "imaginary axis"),
        ("oscillator", "UnstableError", "imaginary axis"),
        ("singular E", "InputError", "E is singular"),
        ("option", "InputError", "no option 'blocksize'"),
        ("block", "InputError", "block_size is 0"),
        ("comm", "InputError", "comm is 'world'"),
        ("tol", "InputError", "below the accuracy"),
        ("large", "ProblemTooLargeError", "more machines"),
        ("midway", "OSError", "the log is full"),
    ],
)
def test_all_ranks_get_the_same_error(ranks, case, kind, words):
    [(raised, message)] = {found[case] for found in ranks}
    assert raised == kind
    assert words in message


def test_different_models_are_refused(ranks):
    if len(ranks) == 1:
        check(ranks[0]["different"], plant(31))
    else:
        assert all("Give all the same model" in found["different"][1] for found in ranks)


def test_an_uncaught_error_is_printed_once():
    run = mpirun(2, *PROGRAM, "uncaught")
    assert run.returncode == 1
    assert run.stderr.count("Traceback") == run.stderr.count("rank 1 raised ZeroDivisionError") == 1
