"""A whole loop in one MATLAB file."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lmimor
from lmimor import InputError, Interconnection, System
from lmimor.io.encoding import encode_model
from lmimor.io.matlab.workspace import mat_io


def loop():
    """The one in loop-1.mat."""
    plant = System(
        sp.csr_array([[0.5, 0.1], [0, 0.25]]),
        [1, 2],
        [[1, 0], [0, 3]],
        E=sp.csr_array([[2.0, 0], [0, 1]]),
        dt=0.1,
        input_names=["u"],
        output_names=["θ", "speed"],
        name="plant",
    )
    parts = [plant, System(0.75, 1, 0.1, 0.3, dt=True, name="K"), System([], [], [], 2.0)]
    K = [[0, 0, 0, 1], [-1, 0, 0, 0], [0, 0, 1, 0]]
    return Interconnection(parts, K, [0, 1, 0], [-1, 0, 0, 0], 1, input_names=["r"])


def assert_identical(first, second):
    np.testing.assert_equal(encode_model(first), encode_model(second))
    assert [part.dt is True for part in first.subsystems] == [
        part.dt is True for part in second.subsystems
    ]


def test_a_file_of_version_1_loads():
    assert_identical(lmimor.load(Path(__file__).with_name("loop-1.mat")), loop())


@pytest.mark.parametrize(
    "model",
    [
        loop(),
        loop().replace(direct=None),
        Interconnection([System(-1, 1, 1)], -1),
        Interconnection([System(-k, 1, 1) for k in range(1, 103)], sp.eye_array(102, k=1)),
    ],
    ids=["mixed", "no direct term", "one part", "many parts"],
)
def test_a_loop_comes_back_exactly(model, tmp_path):
    lmimor.save(tmp_path / "loop.mat", model)
    assert_identical(lmimor.load(tmp_path / "loop.mat"), model)


@pytest.fixture
def path(tmp_path):
    lmimor.save(tmp_path / "loop.mat", loop())
    return tmp_path / "loop.mat"


def variables(path):
    return {k: v for k, v in scipy.io.loadmat(path, spmatrix=False).items() if k[0] != "_"}


def test_others_read_it_and_may_change_a_part(path):
    stored = variables(path)
    assert stored["subsystems"].shape == (1, 3)
    assert stored["subsystems"][0, 0]["output_names"][0, 0] == "θ"
    stored["subsystems"][0, 1]["A"] = np.array([[0.5]])
    scipy.io.savemat(path, stored | {"A": 1.0, "B": 1.0, "notes": "more of the workspace"})
    assert lmimor.load(path).subsystems[1].A == 0.5
    assert lmimor.load(path, names={"A": "subsystems(1).A"}).name == "plant"


@pytest.mark.slow
def test_it_loads_after_it_is_saved_as_version_7_3(path):
    mat_io().save_to_mat(str(path), mat_io().load_from_mat(str(path)), version="v7.3")
    assert_identical(lmimor.load(path), loop())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lmimor_loop": 2.0}, "version 2"),
        ({"lmimor_loop": "one"}, "not an integer"),
        ({"coupling": None}, "no matrix coupling"),
        ({"subsystems": None}, "no matrix subsystems"),
        ({"subsystems": {"A": np.eye(2), "B": 1.0, "C": 1.0, "D": 0.0, "Ts": 0.0}}, "In subsys"),
        ({"coupling": np.eye(2)}, "coupling"),
    ],
)
def test_a_faulty_file_is_refused(path, changes, message):
    stored = variables(path) | changes
    scipy.io.savemat(path, {name: value for name, value in stored.items() if value is not None})
    with pytest.raises(InputError, match=message):
        lmimor.load(path)


def test_a_file_cut_short_is_refused(path):
    whole = path.read_bytes()
    for size in range(128, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            lmimor.load(path)
