"""MATLAB files of each version: structs, objects, damage and sizes."""

import os
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from matio import save_to_mat
from matio.utils.matclass import MatlabOpaque

import lmimor
from lmimor.arrays import dense, is_sparse
from lmimor.io import load
from lmimor.io.files import read_model
from tests.io.test_round_trip import assert_same

A, B, C = np.array([[-1.0, 0.5], [0, -2]]), np.array([[1.0, 2], [3, 4]]), np.array([[5.0, 6]])
PLANT = {"A": A, "B": B, "C": C}
EMPTY = np.zeros((0, 0))


def write(path, version, variables):
    if version in ("v4", "v6"):
        scipy.io.savemat(path, variables, format={"v4": "4", "v6": "5"}[version])
    else:
        save_to_mat(str(path), variables, version=version)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.mat"


@pytest.fixture(params=["v6", "v7", "v7.3"])
def stored(request, path):
    return lambda **variables: write(path, request.param, variables)


@pytest.fixture(params=["v7", "v7.3"])
def with_objects(request, path):
    return lambda **variables: write(path, request.param, variables)


def cell(*members):
    cells = np.empty((len(members), 1), dtype=object)
    for number, member in enumerate(members):
        cells[number, 0] = member
    return cells


def struct_array(*members):
    fields = [(name, object) for name in members[0]]
    return np.array([[tuple(member.values()) for member in members]], dtype=fields)


def ss_data(Ts=0.0, e=EMPTY, **delays):
    none = {"Input": np.zeros((2, 1)), "Output": np.zeros((1, 1)), "Internal": np.zeros((0, 1))}
    data = {"a": A, "b": B, "c": C, "d": np.array([[7.0, 8]]), "e": e, "Ts": np.array([[Ts]])}
    return MatlabOpaque(data | {"Delay": struct_array(none | delays)}, "ltipack.ssdata")


def ss(data=None, **labels):
    """An object with the properties that MATLAB saves."""
    return MatlabOpaque({"Data_": ss_data() if data is None else data, **labels}, "ss")


def assert_plant(model):
    for name, matrix in PLANT.items():
        np.testing.assert_array_equal(dense(getattr(model, name)), matrix)


def test_dense_sparse_text_and_logical(stored):
    extras = {"E": sp.csc_array(A.T), "D": EMPTY, "dt": np.array([[True]]), "name": "rod"}
    model = load(stored(**PLANT | {"A": sp.csc_array(A)}, **extras, input_names=cell("F", "Δp")))
    assert_plant(model)
    np.testing.assert_array_equal(model.E.toarray(), A.T)
    assert (is_sparse(model.A), model.dt is True) == (True, True)
    assert (model.name, model.input_names) == ("rod", ("F", "Δp"))


def test_nested_struct(stored):
    model = load(
        stored(run={"log": np.ones((3, 3)), "plant": PLANT | {"Ts": 0.5}}, Ts=9.0, a=1, b=2)
    )
    assert_plant(model)
    assert model.dt == 0.5


def test_sample_time_beside_the_struct(stored):
    with pytest.warns(lmimor.LmimorWarning, match="taken from Ts, outside plant"):
        assert load(stored(plant=PLANT, Ts=0.25)).dt == 0.25


def test_several_models(stored):
    other = PLANT | {"A": 2 * A}
    path = stored(one=other, row=struct_array(other, PLANT), box=cell(other, PLANT), **other)
    listed = r"6 models, in the variable A, box\{1\}, box\{2\}, one, row\(1\), row\(2\)\. Choose"
    with pytest.raises(lmimor.InputError, match=listed):
        load(path)
    for name in ("row(2).A", "box{2}.A"):
        assert_plant(load(path, names={"A": name}))
    assert load(path, names={"A": "A"}).A[0, 0] == -2


def test_a_short_name_must_be_unique(stored):
    with pytest.raises(lmimor.InputError, match=r"could be p\.Af or q\.Af"):
        load(stored(p={"Af": A}, q={"Af": A}), names={"A": "Af"})


def test_ss_object(with_objects):
    labels = {"InputName_": cell("force", ""), "OutputName_": cell("θ"), "Name_": "arm"}
    reading = read_model(with_objects(G=ss(ss_data(Ts=0.1, e=A.T), **labels), note="text"))
    model = reading.model
    assert_plant(model)
    np.testing.assert_array_equal(model.E, A.T)
    assert (model.D.tolist(), model.dt, model.name, reading.notes) == ([[7, 8]], 0.1, "arm", ())
    assert (model.input_names, model.output_names) == (("force", "u2"), ("θ",))


def test_ss_objects_inside_structs_and_cells(with_objects):
    path = with_objects(s={"G": ss(), "all": cell(ss(), ss(ss_data(Ts=2.0)))}, Ts=0.5)
    with pytest.raises(lmimor.InputError, match="3 models"):
        load(path)
    assert [load(path, names={"A": name}).dt for name in ("s.G.A", "s.all{2}.A")] == [0, 2]


def test_an_object_made_of_the_matrices_gives_them_its_sample_time(with_objects):
    assert load(with_objects(**PLANT, D=np.array([[7.0, 8]]), G=ss(ss_data(Ts=0.1)))).dt == 0.1
    with pytest.raises(lmimor.InputError, match="2 models"):
        load(with_objects(**PLANT, G=ss()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ss(ss_data(Input=np.array([[0], [0.3]]))),
            r"G has input delays \[0.0, 0.3\].*pade",
        ),
        (lambda: ss(ss_data(Output=np.ones((1, 1)))), "output delays"),
        (lambda: ss(ss_data(Internal=np.zeros((1, 1)))), "internal delays"),
        (lambda: ss(cell(ss_data(), ss_data())), "array of 2"),
        (lambda: MatlabOpaque({"a": A}, "ss"), r"dssdata\(G\)"),
        (lambda: MatlabOpaque({"Version_": A}, "tf"), r"class tf.*dssdata\(G\)"),
    ],
)
def test_objects_that_are_refused(with_objects, make, message):
    with pytest.raises(lmimor.InputError, match=message):
        load(with_objects(G=make()))


def test_unrelated_objects_do_no_harm(with_objects):
    other = {name: MatlabOpaque({"x": A}, "tf") for name in ("G", "name")}
    with pytest.warns(lmimor.LmimorWarning, match="name cannot be read as plain text"):
        assert_plant(load(with_objects(**PLANT, **other)))


def test_any_letters_come_back(path):
    model = lmimor.System(A, B, C, input_names=["θ°", "𝛼"], output_names=["位置"], name="Öl")
    lmimor.save(path, model)
    assert_same(load(path), model)


def test_an_old_object_is_not_taken_for_a_struct(path):
    old = scipy.io.matlab.MatlabObject(struct_array({"a": A, "b": B, "c": C}), "ss")
    with pytest.raises(lmimor.InputError, match="dssdata"):
        load(write(path, "v6", {"G": old}))


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "v7.3"])
def test_truncation(path, version):
    write(path, version, {"s": PLANT} if version != "v4" else {"C": C, "B": B, "A": A})
    for length in range(path.stat().st_size - 1, 0, -53 if version == "v7.3" else -3):
        os.truncate(path, length)
        with pytest.raises(lmimor.InputError, match="Cannot read"):
            load(path)


@pytest.mark.filterwarnings("ignore::lmimor.LmimorWarning")
@pytest.mark.parametrize("version", ["v4", "v6", "v7"])
def test_changed_bytes_give_a_model_or_an_error(path, version):
    plant = PLANT | {"A": sp.csc_array(A), "name": "rod"}
    variables = {"v4": plant, "v6": {"s": plant | {"output_names": cell("y")}}, "v7": {"G": ss()}}
    content, refused = write(path, version, variables[version]).read_bytes(), 0
    for index in range(0, len(content), 3):
        path.write_bytes(content[:index] + bytes([content[index] ^ 0x55]) + content[index + 1 :])
        try:
            assert load(path).order == 2
        except lmimor.LmimorError:
            refused += 1
    assert refused > len(content) / 12


def test_damaged_tags_behind_a_good_checksum(path):
    content = bytearray(write(path, "v6", PLANT).read_bytes())
    content[176] = 0x5C
    end = 136 + int.from_bytes(content[132:136], sys.byteorder)
    packed = zlib.compress(content[128:end])
    path.write_bytes(content[:128] + struct.pack("II", 15, len(packed)) + packed + content[end:])
    with pytest.raises(lmimor.InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize(("part", "values"), [("ir", [0, 0, 99]), ("jc", [0, 2, 0])])
def test_damaged_sparse_indices(path, part, values):
    with h5py.File(write(path, "v7.3", PLANT | {"A": sp.csc_array(A)}), "r+") as file:
        file["A"][part][...] = values
    with pytest.raises(lmimor.InputError, match="damaged"):
        load(path)


def test_links_to_other_files_are_not_followed(path):
    other = write(path.with_name("other.mat"), "v7.3", PLANT)
    with h5py.File(write(path, "v7.3", PLANT), "r+") as file:
        file["E"] = h5py.ExternalLink(other, "A")
    with pytest.raises(lmimor.InputError, match="link"):
        load(path)


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_refused_early(path):
    def refuse():
        with pytest.raises(lmimor.ProblemTooLargeError, match="needs about"):
            load(path)

    assert peak_memory(refuse) < 2e6


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.005")


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "v7.3"])
def test_only_the_model_is_loaded(path, version, little_memory):
    large = np.zeros((1000, 1000))
    inside = {"log": large} if version == "v4" else {"s": {"log": large}, "c": cell(large)}
    write(path, version, inside | PLANT)
    assert peak_memory(lambda: assert_plant(load(path))) < 2e6
    assert_refused_early(write(path, version, PLANT | {"A": large}))


def test_object_too_large(with_objects, little_memory):
    assert_refused_early(with_objects(G=ss(UserData=np.zeros((1000, 1000)))))


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "v7.3"])
def test_huge_sparse_dimensions(path, version, little_memory):
    tall = sp.csc_array(([1.0], [0], [0, 1]), shape=(2**31 - 1, 1))
    assert_refused_early(write(path, version, PLANT | {"B": tall}))


def test_huge_declared_shapes(path):
    with h5py.File(write(path, "v7.3", {"B": B}), "r+") as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(8, 8))
    assert_refused_early(path)
    content = bytearray(write(path, "v6", PLANT).read_bytes())
    content[160:168] = struct.pack("ii", 10**7, 10**7)
    path.write_bytes(content)
    assert_refused_early(path)


def test_huge_shape_in_a_numpy_header(path):
    path = path.with_suffix(".npz")
    np.savez(path, B=B)
    with zipfile.ZipFile(path, "a") as archive, archive.open("A.npy", "w") as entry:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(entry, header)
    assert_refused_early(path)


@pytest.mark.slow
def test_imports_are_late_and_leave_pandas_alone(path):
    code = (
        "import sys, lmimor; lmimor.load(sys.argv[1]); "
        "assert not {'h5py', 'matio', 'pandas'} & set(sys.modules); "
        "import pandas; pandas.options.future.infer_string = False; lmimor.load(sys.argv[2]); "
        "assert not pandas.options.future.infer_string"
    )
    files = write(path, "v7", PLANT), write(path.with_name("G.mat"), "v7", {"G": ss()})
    subprocess.run([sys.executable, "-c", code, *files], check=True)
