import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lmimor
from lmimor.arrays import dense
from lmimor.io import load, save
from lmimor.io.files import read_model, source_files, target_files
from tests.io.test_round_trip import assert_same, stored_loop
from tests.support import diagonal, random_system

PLANT = lmimor.System([[-1.5, 0.5], [0, -2]], [1.5, 2.5], [1, 3])
TEXTS = {"A": "-1.5 0.5\n0 -2", "B": "1.5\n2.5", "C": "1 3"}
GERMAN = {"A": "-1,5;0,5\n0;-2", "B": "1,5\n2,5", "C": "1;3"}


def fill(folder, texts, pattern="{}.csv"):
    for name, text in texts.items():
        (folder / pattern.format(name)).write_text(text)
    return folder


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    "pattern",
    ["{}.mtx", "iss.{}", "iss{}.mtx", "ISS{}.MTX", "iss_{}.mtx.gz", "iss.v2.{}.gz", "iss-{}.mm"],
)
def test_folder_member_and_stem_name_the_set(tmp_path, pattern):
    for name in "ABC":
        with (gzip.open if "gz" in pattern else open)(tmp_path / pattern.format(name), "wb") as f:
            scipy.io.mmwrite(f, getattr(PLANT, name))
    files = sorted(tmp_path.iterdir())
    fill(tmp_path, {"README.txt": "text", "DATA.csv": "x", "._A.mtx": "x", "iss.m": "x"}, "{}")
    for path in [tmp_path, *files, tmp_path / pattern.split("{")[0].rstrip("._-")]:
        assert_same(load(path), PLANT)
        assert source_files(path) == files


def test_several_sets_are_listed(tmp_path):
    for pattern in ("one_{}.txt", "two_{}.txt", "two_{}.csv"):
        fill(tmp_path, TEXTS, pattern)
    with pytest.raises(lmimor.InputError, match=r"3 models: one_A.txt, two_A.csv, two_A.txt"):
        load(tmp_path)
    for name in ("one", "two.csv", "two_B.txt"):
        assert_same(load(tmp_path / name), PLANT)


def test_names_and_sample_time(tmp_path):
    fill(tmp_path, {"dynamics": TEXTS["A"], "Bf": TEXTS["B"], "C": TEXTS["C"], "Ts": "0,1"})
    with pytest.raises(lmimor.InputError):
        load(tmp_path)
    reading = read_model(tmp_path, names={"A": "dynamics.csv", "B": "Bf"})
    assert_same(reading.model, PLANT.replace(dt=0.1))


def test_second_order(tmp_path):
    model = load(fill(tmp_path, {"M": "2", "D": "3", "K": "5", "B": "1", "C": "7"}, "beam.{}"))
    gain = model.C @ np.linalg.solve(1j * dense(model.E) - dense(model.A), model.B)
    assert gain.item() == pytest.approx(7 / (-2 + 3j + 5))


@pytest.mark.parametrize(
    ("texts", "B"),
    [
        (GERMAN, [[1.5], [2.5]]),
        (TEXTS | {"B": "1,5\n2,5", "D": "0"}, [[1.5], [2.5]]),
        (TEXTS | {"B": "1,5\n2,5", "D": "0 0"}, [[1, 5], [2, 5]]),
        (TEXTS | {"B": "sep=;\n1,5\n2,5"}, [[1.5], [2.5]]),
        (TEXTS | {"B": "sep=,\n1,5\n2,5"}, [[1, 5], [2, 5]]),
        ({"A": "-1,0\n0,-2", "B": "1,5\n2,5", "C": "1,3", "D": "0,0"}, [[1, 5], [2, 5]]),
    ],
)
def test_other_files_settle_what_a_comma_means(tmp_path, texts, B):
    assert load(fill(tmp_path, texts)).B.tolist() == B


@pytest.mark.parametrize(
    ("A", "C", "expected"),
    [
        ("-1,5\t0\n0\t-2", "1,500\t3", 1.5),
        ("-1\t0\n0\t-2", "1,500;3", 1.5),
        ("-1\t0\n0\t-2", "1,5000\t3", 1.5),
        ("-1\t0\n0\t-2", "1.500;3", 1.5),
        ("-1,200.5\t0\n0\t-2", "1,500\t3", 1500),
        ('"-1,200,000",0\n0,-2', '"1,500",3', 1500),
        ("-1.200,5;0\n0;-2", "1.500;3", 1500),
    ],
)
def test_the_set_tells_thousands_from_decimals(tmp_path, A, C, expected):
    assert load(fill(tmp_path, {"A": A, "B": "1\n2", "C": C})).C.tolist() == [[expected, 3]]


@pytest.mark.parametrize(
    ("A", "C"),
    [("-1,0\n0,-2", '"1,500",3'), ("-1.5\t0\n0\t-2", "1,500\t3"), ("-1,5;0\n0;-2", "1.500;3")],
)
def test_thousands_or_decimals_is_never_guessed(tmp_path, A, C):
    with pytest.raises(lmimor.InputError, match=r"C.csv: Line 1 has '1[.,]500'.*group thousands"):
        load(fill(tmp_path, {"A": A, "B": "1\n2", "C": C}))


def test_shapes_overrule_the_style_with_a_warning(tmp_path):
    with pytest.warns(lmimor.LmimorWarning, match="only then do the shapes fit"):
        assert_same(load(fill(tmp_path, GERMAN | {"C": "1,3", "D": "0"})), PLANT)


def test_column_numbers_of_pandas(tmp_path):
    fill(tmp_path, {"A": "0,1\n-1.5,0.5\n0,-2", "B": "0\n1.5\n2.5", "C": "0,1\n1.0,3.0"})
    with pytest.warns(lmimor.LmimorWarning, match="column numbers"):
        assert_same(load(tmp_path), PLANT)
    fill(tmp_path, {"A": "0,1\n-1,-2", "B": "0\n1", "C": "0,1\n1,0"})
    assert load(tmp_path).C.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("name", ["E.xlsx", "D.npz"])
def test_unread_matrix_is_reported(tmp_path, name):
    (fill(tmp_path, TEXTS) / name).touch()
    with pytest.warns(lmimor.LmimorWarning, match=f"{name} is not read"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B.csv": "1,5\n2,5"}, "B.csv is ambiguous.*decimal commas.*sep=;"),
        ({"B.csv": "1\n2\n3"}, r"B has shape \(3, 1\)"),
        ({"C.csv": "1 x"}, "C.csv: Line 1, column 2"),
        ({"B.txt": "1\n2"}, "B is in each of B.csv, B.txt"),
        ({"E.mtx": "1 0\n0 1"}, "E.mtx: .*%%MatrixMarket"),
        ({"D.csv": ""}, "D.csv: It holds no numbers"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, message):
    with pytest.raises(lmimor.InputError, match=message):
        load(fill(fill(tmp_path, TEXTS), changes, "{}"))


def test_paths_without_a_model(tmp_path):
    fill(tmp_path, {"notes": ""})
    for name, message in [("", "holds notes.csv"), ("plant", "No such"), ("x/A.mtx", "No such")]:
        with pytest.raises(lmimor.InputError, match=message):
            load(tmp_path / name)


def test_gzip_stream_larger_than_memory_is_never_held(tmp_path, monkeypatch):
    (tmp_path / "A.csv.gz").write_bytes(gzip.compress(b"0," * 2**19) * 200)
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "1")
    tracemalloc.start()
    try:
        with pytest.raises(lmimor.ProblemTooLargeError, match=r"A\.csv\.gz"):
            load(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pattern", ["filter2D/filter2D.{}", "rail_1357_mm/{}.mtx"])
def test_oberwolfach_sets_as_scipy_reads_them(data, pattern):
    files = {name: data / "oberwolfach" / pattern.format(name) for name in "ABCE"}
    model = load(files["A"].parent)
    assert sp.issparse(model.A)
    for name, file in files.items():
        assert (
            abs(sp.csr_array(getattr(model, name)) - sp.csr_array(scipy.io.mmread(file))).max() == 0
        )


@pytest.mark.parametrize("name", ["plant.mtx", "plant_B.MTX", "plant.v2.mtx.gz", ""])
@pytest.mark.parametrize(
    "model",
    [
        stored_loop().subsystems[0],
        random_system(1, 4, inputs=2, outputs=3, dt=True, feedthrough=True),
        diagonal(-1, dt=1.0).replace(input_names=['"a", b\n% θ '], name="plant "),
        lmimor.System([], [], [], [[3, 4]]),
        lmimor.System(sp.csr_array((2, 2)), [1, 0], [0, 1]),
    ],
)
def test_saved_set_comes_back_exactly_over_an_older_one(tmp_path, name, model):
    save(tmp_path / name, PLANT.replace(E=2 * np.eye(2), dt=0.5, output_names=["old"]))
    save(tmp_path / name, model)
    assert_same(load(tmp_path / name), model)
    assert set(tmp_path.iterdir()) == set(source_files(tmp_path))
    assert set(tmp_path.iterdir()) <= set(target_files(tmp_path / name))


def test_version_1_stays_readable_and_later_ones_are_refused(tmp_path):
    A = '%%MatrixMarket matrix array real general\n% lmimor {"version": 1, "name": "P"}\n1 1\n-1'
    assert load(fill(tmp_path, {"A": A, "B": "1", "C": "1"})).name == "P"
    with pytest.raises(lmimor.InputError, match="version 2"):
        load(fill(tmp_path, {"A": A.replace(": 1", ": 2")}))


@pytest.mark.parametrize("stranger", ["plant_E.csv", "plant.D", "plant_Ts.txt", "plant.mtx"])
def test_save_refuses_to_mix_with_other_files(tmp_path, stranger):
    (tmp_path / stranger).write_text("1")
    with pytest.raises(lmimor.InputError, match=f"existing {stranger}"):
        save(tmp_path / "plant.mtx", PLANT)
    assert contents(tmp_path) == {stranger: b"1"}


def test_save_refuses_to_lose_wiring(tmp_path):
    with pytest.raises(lmimor.InputError, match="wiring"):
        save(tmp_path / "loop.mtx", stored_loop())


@pytest.mark.slow
@pytest.mark.parametrize("step", range(11))
def test_interrupted_save_never_shows_a_mixture_and_is_undone(tmp_path, monkeypatch, step):
    path, rename, renames = tmp_path / "plant.mtx", Path.replace, []
    save(path, PLANT.replace(E=2 * np.eye(2)))
    before = contents(tmp_path)

    def interrupted(source, target):
        renames.append(source)
        if len(renames) == step + 1:
            if step:
                with pytest.raises(lmimor.InputError):
                    load(path)
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(path, diagonal(-3, -4))
    assert contents(tmp_path) == before
