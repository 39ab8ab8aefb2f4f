from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, strategies as st

import lmimor
from lmimor.arrays import dense
from lmimor.io import load, save
from lmimor.io.encoding import decode_model, encode_model
from tests.support import diagonal, random_system, seeds

SUFFIXES = [".mat", ".npz"]


def assert_same(model, other):
    assert type(model) is type(other)
    for field in fields(model):
        left, right = getattr(model, field.name), getattr(other, field.name)
        if field.name == "subsystems":
            for parts in zip(left, right, strict=True):
                assert_same(*parts)
        elif hasattr(left, "shape"):
            assert sp.issparse(left) == sp.issparse(right)
            np.testing.assert_array_equal(dense(left), dense(right), strict=True)
        else:
            assert (left, type(left)) == (right, type(right))


def stored_loop():
    """The model in version-1.npz."""
    plant = lmimor.System(
        sp.csr_array([[0.5, 0.25], [0, -0.5]]),
        [1, 2],
        [3, 4],
        D=0.125,
        E=sp.diags_array([2.0, 4.0]),
        dt=0.1,
        input_names=["force"],
        output_names=["θ"],
        name="plant",
    )
    return lmimor.Interconnection(
        [plant, lmimor.System(0.25, 1, 0.5, dt=True)],
        coupling=sp.csr_array([[0, -0.1], [1, 0]]),
        inputs=[[1], [0]],
        input_names=["w"],
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(seed=seeds, dt=st.sampled_from([0, 1.0, True, 0.1]), flags=st.tuples(*[st.booleans()] * 3))
def test_system_comes_back_exactly(tmp_path_factory, suffix, seed, dt, flags):
    sparse, mass, named = flags
    order = 1 + seed % 4
    model = random_system(seed, order, inputs=2, outputs=1, dt=dt, feedthrough=True)
    model = model.replace(
        A=sp.csr_array(model.A) if sparse else model.A, E=3 * np.eye(order) if mass else None
    )
    if named:
        model = model.replace(input_names=["u ", "Δp"], output_names=["y"], name="my plant")
    path = tmp_path_factory.mktemp("models") / f"model{suffix}"
    save(path, model)
    assert_same(load(path), model)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".MAT", ".NPZ"])
def test_static_gain(tmp_path, suffix):
    gain = lmimor.System([], [], [], [[3, 4]])
    save(tmp_path / f"gain{suffix}", gain)
    assert_same(load(tmp_path / f"gain{suffix}"), gain)
    assert [path.name for path in tmp_path.iterdir()] == [f"gain{suffix}"]


def test_interconnection(tmp_path):
    save(tmp_path / "loop.npz", stored_loop())
    assert_same(load(tmp_path / "loop.npz"), stored_loop())


def test_version_1_stays_readable():
    assert_same(load(Path(__file__).with_name("version-1.npz")), stored_loop())


def test_prefixes_keep_models_apart():
    arrays = encode_model(stored_loop(), "original.") | encode_model(diagonal(-1), "reduced.")
    assert_same(decode_model(arrays, "original."), stored_loop())
    assert_same(decode_model(arrays, "reduced."), diagonal(-1))


def test_other_programs_find_plain_matrices(tmp_path):
    model = diagonal(0.5, -0.5, dt=True)
    save(tmp_path / "m.mat", model)
    save(tmp_path / "m.npz", model)
    in_matlab = scipy.io.loadmat(tmp_path / "m.mat")
    assert in_matlab["Ts"] == -1
    with np.load(tmp_path / "m.npz") as in_numpy:
        for name in "ABCD":
            np.testing.assert_array_equal(in_matlab[name], getattr(model, name))
            np.testing.assert_array_equal(in_numpy[name], getattr(model, name))


def test_saves_whatever_reduce_takes(tmp_path):
    save(str(tmp_path / "m.npz"), ([[-1]], [1], [1]))
    assert_same(load(str(tmp_path / "m.npz")), diagonal(-1))


def test_mat_refuses_to_lose_wiring(tmp_path):
    with pytest.raises(lmimor.InputError, match=r"wiring.*\.npz"):
        save(tmp_path / "loop.mtx", stored_loop())
    assert not list(tmp_path.iterdir())


def test_dt_reaches_every_subsystem(tmp_path):
    save(tmp_path / "loop.npz", stored_loop())
    with pytest.warns(lmimor.LmimorWarning, match="dt=0.5 replaces"):
        loop = load(tmp_path / "loop.npz", dt=0.5)
    assert [part.dt for part in loop.subsystems] == [0.5, 0.5]
