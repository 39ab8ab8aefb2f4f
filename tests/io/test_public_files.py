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
