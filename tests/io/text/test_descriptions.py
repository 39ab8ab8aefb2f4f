from pathlib import Path

import numpy as np
import pytest

import lmimor
from lmimor.io import load, save
from lmimor.io.files import CONTINUOUS_ASSUMED, read_model, source_files

VERSION_1 = Path(__file__).with_name("loop-1.toml").read_text()


@pytest.fixture
def loop(tmp_path):
    """1 / (z - 0.5) under the controller 0.1 / (z - 0.25)."""
    (tmp_path / "models").mkdir()
    np.savez(tmp_path / "models/plant.npz", Af=0.5, B=1, C=1)
    controller = lmimor.System(0.25, 1, 0.1, dt=0.1, input_names=["e"], output_names=["u"])
    save(tmp_path / "models/controller.mtx", controller)
    path = tmp_path / "loop.toml"
    path.write_text(VERSION_1)
    return path


def assert_is_the_loop(reading, dt=0.1):
    model = reading.model
    assert [part.name for part in model.subsystems] == ["plant", "controller"]
    assert (model.input_names, model.output_names, model.dt) == (("r",), ("y",), dt)
    closed = model.closed_loop()
    np.testing.assert_array_equal(closed.A, [[0.5, 0.1], [-1, 0.25]])
    np.testing.assert_array_equal(closed.B, [[0], [1]])
    np.testing.assert_array_equal(closed.C, [[1, 0]])


@pytest.mark.parametrize(
    "content",
    [
        VERSION_1.encode(),
        VERSION_1.encode("utf-8-sig"),
        VERSION_1.replace("\n", "\r\n").encode("utf-16"),
        VERSION_1.replace("version = 1", "").encode(),
        VERSION_1.replace('["y"]', '"y"').encode(),
        VERSION_1.replace('"models/plant.npz"', r"'models\plant.npz'").encode(),
        f"```toml\n{VERSION_1}```".replace(" = ", "\xa0= ").encode(),
    ],
    ids=["version 1", "mark", "windows", "no version", "no list", "backslash", "pasted"],
)
def test_reads_the_loop(loop, content):
    loop.write_bytes(content)
    assert_is_the_loop(read_model(loop))


def test_given_dt_replaces_all_and_true_keeps_the_period(loop):
    assert_is_the_loop(read_model(loop, dt=1.0), dt=1.0)
    assert_is_the_loop(read_model(loop, dt=True))


def test_missing_sample_time_is_never_taken_from_a_neighbour(loop):
    loop.write_text(VERSION_1.replace("dt = 0.1", ""))
    with pytest.raises(lmimor.InputError, match=r"give dt under \[subsystems.plant\]"):
        load(loop)
    assert_is_the_loop(read_model(loop, dt=0.1))
    (loop.parent / "models/controller_dt.mtx").unlink()
    assert read_model(loop).notes.count(CONTINUOUS_ASSUMED) == 1


def test_nested_description_and_its_sources(loop):
    outer = loop.with_name("outer.toml")
    outer.write_text('inputs = "r"\noutputs = "y"\n[subsystems.inner]\nfile = "loop.toml"')
    assert read_model(outer).model.orders == (2,)
    controller = {f"controller_{name}.mtx" for name in ("A", "B", "C", "D", "dt")}
    names = {file.name for file in source_files(outer)}
    assert names == {"outer.toml", "loop.toml", "plant.npz", *controller}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 3", "Upgrade|upgrade"),
        ("version = 1", 'version = "1"', "Write version = 2, a whole number without quotes.$"),
        ("[sums]", "[sum]", "'sum' is unknown. Did you mean 'sums'"),
        ("names =", "Ts =", r"\[subsystems.plant\].*Did you mean 'dt'"),
        ('"-y"', '"-yy"', "'yy'.*Did you mean 'y'"),
        ('inputs = ["r"]', "", "inputs is missing"),
        ('inputs = ["u"]', "", "plant.npz names no inputs"),
        ('["u"]', '["u", "d"]', "Give 1 strings"),
        ('["u"]', "[1]", "Give signal names"),
        ("[subsystems.plant]", "[[subsystems.plant]]", "must be a table"),
        ("plant.npz", "plan.npz", r"\[subsystems.plant\].*No such file"),
        ("models/plant.npz", "loop.toml", "subsystem of itself"),
        ("models/plant.npz", r"models\new.npz", "forward slashes"),
        ("0.1", "0,1", "not valid TOML.*'dt = 0,1'"),
        ("0.1", '"fast"', "dt is 'fast'"),
        ('"r"', '"é"', "Line 2 is not UTF-8"),
        (VERSION_1, "", "no subsystems"),
    ],
)
def test_mistakes_are_named(loop, old, new, message):
    text = VERSION_1.replace(old, new, 1)
    if "loop.toml" in new:
        text = text.replace('names = { A = "Af" }', "")
    loop.write_text(text, encoding="cp1252")
    with pytest.raises(lmimor.InputError, match=message):
        load(loop)
