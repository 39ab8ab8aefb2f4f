"""The same matrices in HDF5, JSON and .npy files."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor import InputError, load
from lmimor.cli.inputs import read_inputs
from lmimor.io.files import source_files
from tests.io.test_round_trip import assert_same

MATRICES = {"A": [[0.5, 0.25], [0, -0.5]], "B": [[1, 2], [3, 4]], "C": [[5, 6]], "D": [[7, 8]]}
PLANT = lmimor.System(**MATRICES, dt=0.1)


def as_hdf5(folder, variables):
    with h5py.File(folder / "m.h5", "w") as file:
        file.update(variables)
    return folder / "m.h5"


def as_json(folder, variables):
    (folder / "m.json").write_text(json.dumps(variables))
    return folder / "m.json"


def as_arrays(folder, variables):
    (folder / "m").mkdir(exist_ok=True)
    for name, value in variables.items():
        np.save(folder / "m" / f"{name}.npy", value)
    return folder / "m"


containers = pytest.mark.parametrize("stored", [as_hdf5, as_json, as_arrays])


@containers
def test_load_the_command_line_and_a_subsystem_agree(tmp_path, stored):
    path = stored(tmp_path, MATRICES | {"Ts": 0.1})
    assert_same(load(path), PLANT)
    assert_same(read_inputs(str(path), None, None).model, PLANT)
    loop = tmp_path / "loop.toml"
    loop.write_text(
        f'inputs = ["u", "v"]\noutputs = ["y"]\n[subsystems.p]\nfile = "{path.name}"\n'
        'inputs = ["u", "v"]\noutputs = ["y"]'
    )
    assert load(loop).subsystems[0].A.tolist() == MATRICES["A"]
    assert set(source_files(loop)) == {loop, *(path.iterdir() if path.is_dir() else [path])}


@containers
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_numbers_come_back_exactly(tmp_path_factory, stored, entries):
    A = [entries[:2], entries[2:]]
    path = stored(tmp_path_factory.mktemp("m"), {"Af": A, "Bf": [1, 2], "Cf": [3, 4]})
    assert load(path, names={"A": "Af", "B": "Bf", "C": "Cf"}).A.tolist() == A


@pytest.mark.parametrize("name", ["m.h5", "m.json", "m.lin"])
def test_these_formats_are_not_written(tmp_path, name):
    with pytest.raises(InputError, match=r"Use \.mat or \.npz, or \.mtx"):
        lmimor.save(tmp_path / name, PLANT)


def test_hdf5_groups_attributes_and_sparse_matrices(tmp_path):
    path = as_hdf5(tmp_path, {f"{g}/{k}": v for g in ("a1", "b1") for k, v in MATRICES.items()})
    E = sp.csc_array([[1.0, 2], [0, 3]])
    with h5py.File(path, "a") as file:
        file["b1"].attrs.update(dt=0.1, input_names=["µ", "v"])
        file.update({f"b1/E/{part}": getattr(E, part) for part in ("data", "indices", "indptr")})
    with pytest.raises(InputError, match="b1/E is a group"):
        load(path, names={"A": "/b1/A"})
    with h5py.File(path, "a") as file:
        file["b1/E"].attrs.update(format="csc", shape=(2, 2))
    model = load(path, names={"A": "/b1/A"})
    assert (model.dt, model.input_names) == (0.1, ("µ", "v"))
    assert lmimor.arrays.dense(model.E).tolist() == [[1, 2], [0, 3]]


@pytest.mark.parametrize("kind", ["link", "soft link", "raw", "virtual"])
def test_hdf5_reads_no_other_file(tmp_path, kind):
    other = as_hdf5(tmp_path, {"E": np.eye(2)}).rename(tmp_path / "other.h5")
    with h5py.File(path := as_hdf5(tmp_path, MATRICES), "a") as file:
        file["unused"] = h5py.ExternalLink(other, "/")
        if kind == "raw":
            file.create_dataset("E", (2, 2), float, external=[(other, 0, 32)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout((2, 2), float)
            layout[:] = h5py.VirtualSource(other, "E", (2, 2))
            file.create_virtual_dataset("E", layout)
        else:
            file["E"] = (
                h5py.ExternalLink(other, "E") if kind == "link" else h5py.SoftLink("/unused/E")
            )
    with pytest.raises(InputError, match="Store the array itself"):
        load(path)
    with h5py.File(path, "a") as file:
        del file["E"]
    assert load(path).order == 2


def test_truncated_hdf5(tmp_path):
    path = as_hdf5(tmp_path, MATRICES)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        load(path)


def test_json_structs_and_names(tmp_path):
    plant = MATRICES | {"E": None, "dt": True, "output_names": "y", "log": [[1], [2, "x"]]}
    model = load(as_json(tmp_path, {"plants": [{"note": 1}, plant]}))
    assert (model.dt, model.E, model.output_names) == (True, None, ("y",))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('"E": [[1, 0], [1]]', "rows of E differ"),
        ('"E": [[1, 0], [0, null]]', "E holds 'null'"),
        ('"E": [[1, 0], [0, "1"]]', "without quotes"),
        ('"E": {"data": [1, 1]}', "E holds"),
        ('"E": [[1, 0], [0, NaN]]', "NaN|finite"),
        ('"A": 1', "'A' more than once"),
        ('"dt": 1,', "not valid JSON.*line 1"),
        ('"x": ' + "[" * 10**5, "too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_json_mistakes_are_named(tmp_path, entry, message):
    (tmp_path / "m.json").write_text(f"{json.dumps(MATRICES)[:-1]}, {entry}}}")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "m.json")


def test_arrays_mix_with_text_and_yield_to_it(tmp_path):
    folder = as_arrays(tmp_path, MATRICES)
    (folder / "A.csv").write_text("-1,0\n0,-2")
    (folder / "B.csv").write_text("1,0\n0,-2")
    (folder / "C.csv").write_text("1,-2")
    with pytest.warns(lmimor.LmimorWarning, match=r"D\.npy is not read"):
        assert load(folder).A[0, 0] == -1
    assert load(folder / "A.npy").A[0, 0] == 0.5
    (folder / "A.npy").unlink()
    assert (load(folder).B[1, 1], load(folder).D.tolist()) == (-2, [[7, 8]])


def test_pickled_arrays_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"E\.npy.*array of numbers"):
        load(as_arrays(tmp_path, MATRICES | {"E": np.array([None])}))


def test_an_engine_takes_the_stored_sample_time_and_reports_other_files(tmp_path):
    folder = as_arrays(tmp_path, MATRICES | {"dt": 0.1})
    (folder / "E.csv").write_text("1,0\n0,2")
    inputs = read_inputs(str(folder), None, None, engine="hierarchical")
    assert (inputs.mapped.dt, inputs.timed) == (0.1, True)
    assert "E.csv is not read" in inputs.notes[0]


@pytest.mark.parametrize("name", ["m.h5", "m.json", "m.lin", "A.npy", "A.mtx"])
def test_too_large_a_file_is_refused_before_it_is_read(tmp_path, monkeypatch, name):
    path = tmp_path / name
    np.save(tmp_path / "B.npy", np.ones(2))
    if name == "m.h5":
        with h5py.File(as_hdf5(tmp_path, {"B": [1]}), "a") as file:
            file.create_dataset("A", (10**6, 10**6), float, chunks=(9, 9))
    elif name == "A.npy":
        np.lib.format.open_memmap(path, "w+", float, (4000, 4000))
    elif name == "A.mtx":
        path.write_text("1,1,-1.0\n1000000000000,1000000000000,-1.0")
    else:
        with path.open("wb") as file:
            file.truncate(10**8)
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.1")
    tracemalloc.start()
    with pytest.raises(lmimor.ProblemTooLargeError):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
