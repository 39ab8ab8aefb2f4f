import numpy as np
import pytest

from lmimor import InputError
from lmimor.arrays import dense
from lmimor.io.files import read_model, source_files

K = np.array([[2.0, -1, 0], [-1, 3, -0.5], [0, -0.5, 4]])
M = np.diag([1.5, 2, 2.5])
PLACES = ["-1,1", "7,2", "10,1"]


def exported(matrix, line):
    entries = zip(*np.nonzero(matrix), strict=True)
    return "".join(
        line.format(i + 1, j + 1, matrix[i, j], PLACES[i], PLACES[j]) + "\n" for i, j in entries
    )


def job(folder, line="{0},{1}, {2:.15e}", part=np.tril, stem=""):
    for name, matrix in {"STIF": K, "MASS": M, "DMPV": K / 8}.items():
        (folder / f"Job-1_{name}2.mtx").write_text(exported(part(matrix), line))
    (folder / f"{stem}B.csv").write_text("1\n0\n0")
    (folder / f"{stem}C.csv").write_text("0,0,1")
    return folder


def assert_job(reading):
    assert dense(reading.model.A)[3:].tolist() == np.hstack([-K, -K / 8]).tolist()
    assert dense(reading.model.E)[3:, 3:].tolist() == M.tolist()


@pytest.mark.parametrize("part", [np.tril, np.triu, np.array])
@pytest.mark.parametrize(
    "line", ["{0},{1}, {2:.15e}", "{0} {1}  {2}", "{0:.1e};{1};{2}", "{3}, {4}, {2:.15e}"]
)
def test_forms_and_triangles(tmp_path, line, part):
    reading = read_model(job(tmp_path, line, part))
    assert_job(reading)
    assert any("one triangle" in note for note in reading.notes) == (part is not np.array)
    assert len(source_files(tmp_path)) == 5


@pytest.mark.parametrize("stem", ["", "Job-1_"])
@pytest.mark.parametrize("names", [None, {"K": "Job-1_STIF2.mtx"}, {"K": "STIF2", "M": "MASS2"}])
def test_ways_to_name_the_files(tmp_path, stem, names):
    assert_job(read_model(job(tmp_path, stem=stem) / "Job-1_MASS2.mtx", names=names))


@pytest.mark.parametrize("line", ["{0},{1},{2}", "{3},{4},{2}"])
def test_a_massless_degree_of_freedom_keeps_its_place(tmp_path, line):
    (job(tmp_path, line) / "Job-1_MASS2.mtx").write_text(exported(np.diag([0, 2.5, 0]), line))
    reading = read_model(tmp_path)
    assert dense(reading.model.E).diagonal().tolist() == [1, 1, 1, 0, 2.5, 0]
    assert any("lacks 2 of 3" in note for note in reading.notes)


def test_inputs_and_outputs_are_padded_and_never_mirrored(tmp_path):
    for name, text in {"A": exported(-K, "{0},{1},{2}"), "B": "2,1,5.0", "C": "1,2,7.0"}.items():
        (tmp_path / f"{name}.mtx").write_text(text)
    model = read_model(tmp_path).model
    assert (dense(model.B).tolist(), dense(model.C).tolist()) == ([[0], [5], [0]], [[0, 7, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,1,2.0\n2,2", "Line 2"),
        ("#DIV/0!,1,2.0\n2,2,1.0", "starts with '#DIV"),
        ("0,0,2.0", "from 1"),
        ("1,1,2.0\n1,1,3.0", "twice"),
        ("3 3 2\n1 1 1\n2 2 1", "line of sizes"),
        ("1,1,1,1,2.0", "numbering by node"),
        ("*CLOAD, REAL\n1,1,2.0", "not with %%MatrixMarket"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (job(tmp_path) / "Job-1_STIF2.mtx").write_text(text)
    with pytest.raises(InputError, match=message):
        read_model(tmp_path)
