"""Files as people saved them, from public collections."""

import numpy as np
import pytest
import scipy.io

import lmimor
from lmimor.arrays import dense, is_sparse
from lmimor.io import load
from lmimor.io.files import CONTINUOUS_ASSUMED, read_model
from lmimor.io.matlab.files import open_workspace


def assert_matrices(model, stored, names="ABC"):
    for name, variable in zip("ABCD", names, strict=False):
        assert getattr(model, name).dtype == float
        np.testing.assert_array_equal(dense(getattr(model, name)), dense(stored[variable]))


def scipy_variables(path):
    return scipy.io.loadmat(path, spmatrix=False)


@pytest.mark.parametrize(
    ("name", "order", "matrices", "note"),
    [
        ("slicot/build.mat", 48, "ABC", CONTINUOUS_ASSUMED),
        ("slicot/pde.mat", 84, "ABC", CONTINUOUS_ASSUMED),
        ("slicot/heat-cont.mat", 200, "ABC", CONTINUOUS_ASSUMED),
        ("formats/lowercase_MRdemo2M.mat", 16, "abcd", CONTINUOUS_ASSUMED),
        ("formats/ih.mat", 21, "ABC", CONTINUOUS_ASSUMED),
        ("formats/dlr2_3.mat", 40, "ABC", "not a mass matrix"),
    ],
)
def test_plain_variables(data, name, order, matrices, note):
    reading = read_model(data / name)
    assert (reading.model.order, reading.model.E) == (order, None)
    assert_matrices(reading.model, scipy_variables(data / name), matrices)
    assert note in reading.notes[0]


def test_missing_output_matrix(data):
    with pytest.warns(lmimor.LmimorWarning, match="C = B'"):
        model = load(data / "slicot/MNA_1.mat")
    np.testing.assert_array_equal(model.C, model.B.T)
    assert np.linalg.matrix_rank(dense(model.E)) < model.order == 578


@pytest.mark.slow
def test_discrete_model_without_a_sample_time(data):
    path = data / "slicot/heat-disc.mat"
    values = lmimor.hankel_singular_values(load(path, dt=True))
    np.testing.assert_allclose(values[:4], scipy_variables(path)["hsv"][:4, 0], rtol=1e-6)
    with pytest.raises(lmimor.UnstableError, match="give dt"):
        lmimor.reduce(load(path), 2, method="balanced")
    assert "give dt" in str(lmimor.reduce(load(path), 10, method="balanced"))


def test_complex_model(data):
    with pytest.raises(lmimor.InputError, match="A is complex"):
        load(data / "slicot/Orr-Som.mat")


def test_workspace(data):
    path = data / "formats/workspace_mcs.mat"
    for names in (None, {"A": "A"}, {"A": "mcs_sys.A"}):
        model = load(path, names=names)
        assert (model.order, model.dt) == (8, 0)
        assert_matrices(model, scipy_variables(path))


def test_structs(data):
    path = data / "formats/struct_distillation_ROM.mat"
    assert load(path).order == 12
    assert_matrices(load(path), scipy_variables(path)["ROM"][0, 0])
    path = data / "formats/struct_distillation_FOM.mat"
    with pytest.raises(lmimor.InputError, match=r"only FOM\.Af, FOM\.Bf, FOM\.Bfw, FOM\.Cf"):
        load(path)
    for prefix in ("", "FOM."):
        model = load(path, names={name: f"{prefix}{name}f" for name in "ABC"})
        assert_matrices(model, scipy_variables(path)["FOM"][0, 0], ["Af", "Bf", "Cf"])


def test_ss_object(data):
    model = load(data / "formats/ssobject_sysd.mat")
    assert (model.order, model.n_inputs, model.n_outputs) == (20, 1, 1)
    assert model.dt is True


def test_dymola(data):
    path = data / "formats/dymola_dslinReno.mat"
    reading = read_model(path)
    model = reading.model
    assert (model.order, model.n_inputs, model.n_outputs, reading.notes) == (286, 56, 6, ())
    assert (model.input_names[0], model.output_names[-1]) == ("QFlowCon[1]", "TSensor[6]")
    whole = np.block([[model.A, model.B], [model.C, model.D]])
    np.testing.assert_array_equal(whole, scipy_variables(path)["ABCD"])


@pytest.mark.parametrize("name", ["v73_heli_AB.mat", "v73_sparse_nonmodel.mat"])
def test_version_73_agrees_with_mat_io(data, name):
    from matio import load_from_mat

    expected = load_from_mat(data / "formats" / name, spmatrix=False)
    with (data / "formats" / name).open("rb") as stream, open_workspace(stream) as workspace:
        assert set(workspace) == set(expected)
        for variable, value in workspace.items():
            assert is_sparse(value) == variable.startswith("sparse")
            np.testing.assert_array_equal(dense(value), dense(expected[variable]))


def test_version_73_is_transposed_back(data):
    with pytest.warns(lmimor.LmimorWarning, match="C = B'"):
        assert load(data / "formats/v73_heli_AB.mat").B.shape == (28, 6)


def test_second_order(data):
    path, s = data / "formats/LF10.mat", 30j
    model, stored = load(path), scipy_variables(path)
    M, D, K, B, C = (dense(stored[name]) for name in "MDKBC")
    assert (model.order, is_sparse(model.A), model.D.any()) == (36, True, False)
    np.testing.assert_allclose(
        model.C @ np.linalg.solve(dense(s * model.E - model.A), model.B),
        C @ np.linalg.solve(s**2 * M + s * D + K, B),
        rtol=1e-9,
    )


def test_unstable_poles_are_kept(data):
    model = load(data / "formats/cm1_is.mat")
    reduced = lmimor.reduce(model, 18, method="balanced").model
    full, kept = (np.linalg.eigvals(system.A) for system in (model, reduced))
    assert (reduced.order, (full.real > 0).any()) == (18, True)
    np.testing.assert_allclose(np.sort(kept[kept.real > 0]), np.sort(full[full.real > 0]))


def response(model, s):
    return model.C @ np.linalg.solve(s * np.eye(model.order) - model.A, model.B) + model.D


def test_tf_object(data):
    model = load(data / "formats/tf_object.mat")
    assert (model.order, model.dt, len(model.output_names)) == (3, 0, 1)
    assert response(model, 0).item() == pytest.approx(426851.953 / 819365.070, rel=1e-8)


def test_zpk_object(data):
    model, pole = load(data / "formats/zpk_object.mat"), -25.592001 + 2752.309824j
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(model.A)), [pole.conjugate(), pole], 1e-9)
    assert response(model, 0).item() * abs(pole) ** 2 == pytest.approx(5163819.91, rel=1e-8)


@pytest.mark.parametrize("s", [0.01j, 1j, 1e4j])
def test_pid_object(data, s):
    model = load(data / "formats/pid_object.mat")
    expected = 10.105502 + 4.272345 / s + 2.429648 * s / (0.00112489 * s + 1)
    assert (model.order, response(model, s).item()) == (2, pytest.approx(expected, rel=5e-6))


def test_idss_object(data):
    with pytest.warns(lmimor.LmimorWarning, match="noise model of linsys.*left out"):
        model = load(data / "formats/idss_object.mat")
    np.testing.assert_allclose(model.A, [[0, 1], [-66.59236488, -1.37613326]], rtol=1e-8)
    assert response(model, 0).item() == pytest.approx(41.79841103 / 66.59236488, rel=1e-8)


def test_array_of_models(data):
    from matio import load_from_mat

    path = data / "formats/ss_array.mat"
    with pytest.raises(lmimor.InputError, match=r"25 models.*names=\{'A': 'pitch\(1\)\.A'\}"):
        load(path)
    members = load_from_mat(path)["pitch"].properties["Data_"]
    for number in (1, 25):
        model = load(path, names={"A": f"pitch({number}).A"})
        assert (model.order, model.n_inputs, len(model.output_names)) == (6, 1, 3)
        assert_matrices(model, members[number - 1, 0].properties, "abcd")


def test_first_and_second_order_in_one_file(data):
    path = data / "descriptor/g600.mat"
    with pytest.warns(lmimor.LmimorWarning, match="D of shape .* is the damping"):
        noted = load(path)
    for model in (noted, load(path, names={"D": None})):
        assert (model.order, model.D.tolist()) == (1201, [[0], [0], [0]])
        assert_matrices(model, scipy_variables(path))
        assert not (scipy_variables(path)["E"] != model.E).nnz


def test_small_letters_beside_capitals(data):
    path = data / "descriptor/bips98_606.mat"
    reading, stored = read_model(path, dt=0), scipy_variables(path)
    assert reading.notes == ("The model is read from the variables A, b, c, d, E.",)
    assert (reading.model.order, reading.model.D.shape) == (7135, (4, 4))
    for name in "AbcdE":
        assert not abs(getattr(reading.model, name.upper()) - stored[name]).max()
