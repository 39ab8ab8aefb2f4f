"""Files that other programs wrote."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import lmimor
from lmimor.arrays import dense, is_sparse
from lmimor.io import load
from lmimor.io.files import CONTINUOUS_ASSUMED, read_model
from lmimor.io.variables import model_from_variables

A, B, C = np.diag([-1.0, -2.0]), np.array([[20.0], [1.0]]), np.array([[1.0, 3.0]])


@pytest.fixture(params=[".mat", ".npz"])
def stored(request, tmp_path):
    def write(**variables):
        path = tmp_path / f"model{request.param}"
        if request.param == ".mat":
            scipy.io.savemat(path, variables)
        else:
            np.savez(path, **variables)
        return path

    return write


def test_plain_arrays(stored):
    reading = read_model(stored(A=A, B=B, C=C, other={"unrelated": 1}))
    assert reading.notes == (CONTINUOUS_ASSUMED,)
    assert reading.model.dt == 0
    assert reading.model.E is None
    np.testing.assert_array_equal(reading.model.C, C)


def test_integers_do_not_wrap(stored):
    model = load(stored(A=A.astype(np.int16), B=B.astype(np.uint8), C=C.astype(np.uint8)))
    np.testing.assert_allclose(lmimor.gramians(model)[0], [[200, 20 / 3], [20 / 3, 1 / 4]])


@pytest.mark.parametrize("version", ["4", "5"])
def test_sparse_matrices(tmp_path, version):
    matrices = {"A": A, "B": B, "C": C, "E": 2 * np.eye(2)}
    sparse = {name: sp.csc_array(matrix) for name, matrix in matrices.items()}
    scipy.io.savemat(tmp_path / "m.mat", sparse, format=version)
    model = load(tmp_path / "m.mat")
    np.testing.assert_array_equal(model.A.toarray(), A)
    np.testing.assert_array_equal(model.E.toarray(), 2 * np.eye(2))
    np.testing.assert_array_equal(model.B, B)


def test_vectors_saved_from_python(stored):
    model = load(stored(A=A, B=B.ravel(), C=C.ravel(), D=0))
    np.testing.assert_array_equal(model.B, B)
    np.testing.assert_array_equal(model.C, C)


def test_small_letters(stored):
    model = load(stored(a=A, b=B, c=C, d=5, e=2 * np.eye(2)))
    assert model.D == 5
    assert model.E[0, 0] == 2


def test_capitals_win(stored):
    np.testing.assert_array_equal(load(stored(A=A, b=7 * B, B=B, C=C, c=0)).B, B)


def test_mixed_case_is_noted(stored):
    reading = read_model(stored(A=A, b=B, c=C, d=0.3), dt=0)
    assert (reading.model.D, reading.notes) == (
        0.3,
        ("The model is read from the variables A, b, c, d.",),
    )


@pytest.mark.parametrize("others", [{"B": B, "C": C, "d": 0.3}, {"b": B, "c": C, "d": A}])
def test_a_small_d_that_is_no_feedthrough(stored, others):
    reading = read_model(stored(A=A, **others), dt=0)
    assert reading.model.D == 0
    assert any("variable d " in note and "ignored" in note for note in reading.notes)


def test_missing_output_matrix(stored):
    with pytest.warns(lmimor.LmimorWarning, match="C = B'"):
        np.testing.assert_array_equal(load(stored(A=A, B=B)).C, B.T)


@pytest.mark.parametrize("E", [np.ones((2, 1)), np.ones(4), 2.1e11, np.eye(3)])
def test_misshapen_mass_matrix(stored, E):
    with pytest.warns(lmimor.LmimorWarning, match="not a mass matrix"):
        assert load(stored(A=A, B=B, C=C, E=E)).E is None


def test_empty_matrices_mean_defaults(stored):
    model = load(stored(A=A, B=B, C=C, D=[], E=[], Ts=[]))
    assert (model.D, model.E, model.dt) == (0, None, 0)


@pytest.mark.parametrize("name", ["dt", "Ts"])
@pytest.mark.parametrize(
    ("value", "dt"), [(0, 0), (0.1, 0.1), (-1, True), (True, True), (np.uint8(1), 1.0)]
)
def test_stored_sample_time(stored, name, value, dt):
    reading = read_model(stored(A=A, B=B, C=C, **{name: value}))
    assert (reading.model.dt, type(reading.model.dt), reading.notes) == (dt, type(dt), ())


@pytest.mark.parametrize(
    ("own", "given", "dt", "noted"),
    [
        ([], 0.1, 0.1, False),
        (-1, 0.1, 0.1, False),
        (0.1, True, 0.1, False),
        (0.1, 0.1, 0.1, False),
        (0.1, 0.2, 0.2, True),
        (0.1, 0, 0, True),
        (0, True, True, True),
    ],
)
def test_given_sample_time(stored, own, given, dt, noted):
    reading = read_model(stored(A=A, B=B, C=C, Ts=own), given)
    assert (reading.model.dt, bool(reading.notes)) == (dt, noted)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"Af": A, "Bf": B}, "no variable A, only Af, Bf"),
        ({"A": A, "C": C}, "no variable B"),
        ({"A": A * 1j}, "A is complex"),
        ({"A": A * np.nan, "B": B, "C": C}, "A has 4 entries that are NaN"),
        ({"A": "text", "B": B, "C": C}, "A holds"),
        ({"A": A, "B": B, "C": C, "D": np.eye(2)}, "D has shape"),
        ({"A": A, "B": B, "C": C, "dt": 0.1, "Ts": 0.2}, "dt is 0.1 but Ts is 0.2"),
        ({"A": A, "B": B, "C": C, "dt": [1, 2]}, "one real number"),
        ({"A": A, "B": B, "C": C, "dt": -2}, "dt is -2"),
    ],
)
def test_refusals_name_the_file_and_cause(stored, variables, message):
    with pytest.raises(lmimor.InputError, match=f"model.*{message}"):
        load(stored(**variables))


def test_own_names(stored):
    path = stored(Af=A, Bf=B, Cf=C, mass=2 * np.eye(2), h=0.1, A=1, B=1, dt=5)
    model = load(path, names={"A": "Af", "B": "Bf", "C": "Cf", "E": "mass", "dt": "h"})
    assert (model.A[1, 1], model.B[0, 0], model.C[0, 1], model.E[0, 0]) == (-2, 20, 3, 2)
    assert model.dt == 0.1


def test_unmapped_matrices_beside_a_renamed_one_are_noted(stored):
    with pytest.warns(lmimor.LmimorWarning, match="variables Af, B, C, D"):
        load(stored(Af=A, B=B, C=C, D=1), names={"A": "Af"})


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"C": "C2"}, "no variable C2, only A, B, C"),
        ({"F": "A"}, "key 'F'"),
        ("A", "names is 'A'"),
        ({"A": "A", "M": "A"}, "mass matrix is E"),
        ({"E": "C"}, "not a mass matrix"),
    ],
)
def test_wrong_names(stored, names, message):
    with pytest.raises(lmimor.InputError, match=message):
        load(stored(A=A, B=B, C=C), names=names)


def test_own_archives_take_no_names(tmp_path):
    lmimor.save(tmp_path / "m.npz", (A, B, C))
    with pytest.raises(lmimor.InputError, match="needs no names"):
        load(tmp_path / "m.npz", names={"C": "B"})


def test_mass_matrix_called_m_is_not_dropped_silently(stored):
    path = stored(A=A, B=B, C=C, M=3 * np.eye(2))
    with pytest.warns(lmimor.LmimorWarning, match="'E': 'M'"):
        load(path)
    assert load(path, names={"E": "M"}).E[0, 0] == 3


M, DAMPING, K = np.array([[[2.0, 1], [0, 3]], [[0.3, 0], [0.1, 0.2]], [[5, -1], [-2, 4]]])
CV, ZERO = np.array([[0.5, -1.0]]), np.zeros((1, 2))


def response(model, s):
    return model.C @ np.linalg.solve(dense(s * model.E - model.A), model.B) + model.D


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("variables", "names", "damping", "Cp", "Cv", "note"),
    [
        ({"D": DAMPING, "C": C}, None, DAMPING, C, ZERO, ""),
        ({"D": DAMPING, "Cp": C, "Cv": CV}, None, DAMPING, C, CV, ""),
        ({"D": DAMPING, "Cv": CV}, None, DAMPING, ZERO, CV, ""),
        ({"D": DAMPING, "C": np.hstack([C, CV])}, None, DAMPING, C, CV, ""),
        ({"D": DAMPING}, None, DAMPING, B.T, ZERO, "Cp = B'"),
        ({"E": DAMPING, "C": C}, None, DAMPING, C, ZERO, "E is taken as the damping"),
        ({"D": DAMPING, "E": K, "C": C}, {"D": "D"}, DAMPING, C, ZERO, ""),
        ({"C": DAMPING, "L": C}, {"D": "C", "Cp": "L"}, DAMPING, C, ZERO, ""),
        ({"C": C}, None, 0, C, ZERO, "undamped"),
    ],
)
def test_second_order(sparse, variables, names, damping, Cp, Cv, note):
    variables = {"M": M, "K": K, "B": B} | variables
    if sparse:
        variables = {name: sp.csc_array(X) for name, X in variables.items()}
    reading, s = model_from_variables(variables, names), 0.7j
    expected = (Cp + s * Cv) @ np.linalg.solve(s**2 * M + s * damping + K, B)
    np.testing.assert_allclose(response(reading.model, s), expected, rtol=1e-13)
    assert is_sparse(reading.model.A) == is_sparse(reading.model.E) == sparse
    assert note in reading.notes[0] if note else not reading.notes


def test_second_order_with_feedthrough(stored):
    model = load(stored(M=2, E=3, K=4, B=[[1, 1]], Cp=1, D=[[5, 6]]), names={"E": "E"})
    np.testing.assert_allclose(response(model, 1.0), [[5 + 1 / 9, 6 + 1 / 9]])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"B": B, "C": DAMPING}, "if C is the damping"),
        ({"B": B, "D": DAMPING, "E": DAMPING}, "which is the damping"),
        ({"B": B, "D": 0.5}, "D has shape.*damping"),
        ({"B": B, "D": DAMPING, "Cp": np.ones((1, 3))}, "Cp has shape"),
        ({"D": DAMPING}, "no variable B"),
    ],
)
def test_unclear_second_order(stored, variables, message):
    with pytest.raises(lmimor.InputError, match=message):
        load(stored(M=M, K=K, **variables))


def test_packed_form(stored):
    ABCD = np.block([[A, B], [C, 7]])
    model = load(stored(ABCD=ABCD, nx=2, xuyName=["x1", "x2", "force", "y"]))
    np.testing.assert_array_equal(np.block([[model.A, model.B], [model.C, model.D]]), ABCD)
    assert (model.input_names, model.output_names) == (("force",), ("y",))
    with pytest.raises(lmimor.InputError, match="nx is"):
        load(stored(ABCD=ABCD, nx=4))


@pytest.mark.parametrize("style", ["{}f", "{}_full", "sys{}", "plant_{}", "{}1", "lower"])
def test_siblings_of_mapped_names_are_taken(stored, style):
    def called(name):
        return f"sys_{name.lower()}" if style == "lower" else style.format(name)

    matrices = {called(name): X for name, X in zip("ABCDE", (A, B, C, 4, M), strict=True)}
    for mapped, plain in (("ABC", {"D": 9}), ("A", {})):
        with pytest.warns(lmimor.LmimorWarning, match=f"{called('D')}, {called('E')}"):
            model = load(stored(**matrices, **plain), names={k: called(k) for k in mapped})
        assert (model.D, model.E.tolist(), model.C.tolist()) == (4, M.tolist(), C.tolist())


@pytest.mark.parametrize(
    ("others", "names", "ignored"),
    [
        ({"Af": A, "Bf": B, "Cf": C, "Df": A}, {"A": "Af", "B": "Bf", "C": "Cf"}, "Df"),
        ({"Af": A, "Bf": B, "Cf": C, "Tsf": 0.1}, {"A": "Af", "B": "Bf", "C": "Cf"}, "Tsf"),
        ({"A": A, "B2": B, "C1": C, "D12": 3}, {"B": "B2", "C": "C1"}, "D12"),
        ({"A": A, "B": B, "Cz": C, "Dz": 3}, {"C": "Cz"}, "Dz"),
    ],
)
def test_siblings_that_are_not_taken_are_named(stored, others, names, ignored):
    reading = read_model(stored(**others), names=names)
    assert (reading.model.D, reading.model.dt) == (0, 0)
    assert any(f"variable {ignored} " in note and "ignored" in note for note in reading.notes)


def test_siblings_among_text_files(tmp_path):
    for name, matrix in {"Af": A, "Bf": B, "Cf": C, "Df": [[4]]}.items():
        np.savetxt(tmp_path / f"{name}.txt", matrix)
    names = {name: f"{name}f" for name in "ABC"}
    assert read_model(tmp_path, names=names).model.D == 4
    assert read_model(tmp_path, names=names | {"D": None}).model.D == 0


@pytest.mark.parametrize("nothing", [None, "-"])
def test_names_leave_variables_out(stored, nothing):
    path = stored(A=A, B=B, C=C, D=3, E=M, M=M, Ts=0.1)
    model = load(path, names=dict.fromkeys(["D", "E", "dt"], nothing))
    assert (model.D, model.E, model.dt) == (0, None, 0)


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        ("Ad", M),
        ("A_disc", M),
        ("Phi", M),
        ("F", scipy.linalg.expm(0.1 * A)),
        ("A1", np.eye(2) + 0.1 * A),
    ],
)
def test_sample_time_of_a_discretized_copy(stored, name, copy):
    path = stored(A=A, B=B, C=C, D=0, Ts=0.1, **{name: copy})
    with pytest.warns(lmimor.LmimorWarning, match=f"in Ts, which may belong to {name} .*dt=0"):
        assert load(path).dt == 0.1
    assert [load(path, dt).dt for dt in (0, 0.1)] == [0, 0.1]
    assert load(path, names={"dt": "Ts"}).dt == 0.1


def test_sample_time_that_is_the_models_own(stored):
    Ad = scipy.linalg.expm(0.1 * A)
    assert load(stored(A=Ad, B=B, C=C, Ts=0.1, Ac=A, Ar=Ad, F="text")).dt == 0.1
    path = stored(A=A, B=B, Ad=Ad, Bd=B, Cd=C, Ts=0.1)
    assert load(path, names={name: f"{name}d" for name in "ABC"}).dt == 0.1


def test_time_step_beside_a_second_order_model(stored):
    with pytest.warns(lmimor.LmimorWarning, match="sample time in dt.*dt=0"):
        load(stored(M=M, D=DAMPING, K=K, B=B, C=C, dt=0.01))


def test_both_forms_in_one_file(stored):
    second = {"M": M, "D": DAMPING, "K": K}
    whole = load(stored(**second, B=B, C=C))
    first = {name: getattr(whole, name) for name in "ABCE"}
    for variables, note in (
        (second | first, "D of shape .* is the damping"),
        (second | {"A": whole.A, "B": B, "C": C}, "A is ignored"),
    ):
        with pytest.warns(lmimor.LmimorWarning, match=note):
            model = load(stored(**variables))
        np.testing.assert_array_equal(response(model, 1j), response(whole, 1j))
    assert load(stored(**second, A=A, B=B, C=C), names={"A": None}).order == 4


def test_damping_that_fits_as_feedthrough(stored):
    path = stored(M=1, D=3, K=2, A=[[0, 1], [-2, -3]], B=B, C=C)
    with pytest.warns(lmimor.LmimorWarning, match="D is taken as the feedthrough"):
        assert load(path).D == 3
