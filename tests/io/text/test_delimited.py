import gzip

import numpy as np
import pytest

import lmimor
from lmimor.io.text import delimited
from lmimor.io.text.decoding import read_text

MATRIX = [[-1.5, 0, 1000], [0.25, 2, -3e-5]]
CSV = "-1.5,0,1000\n0.25,2,-3e-5\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
BLANKS = CSV.replace(",", " ")

SPELLINGS = {
    "plain": CSV,
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "blank lines": "\n" + CSV.replace("\n", "\n  \n,,\n"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and blanks": GERMAN.replace(";", "  "),
    "quoted decimal commas": '"-1,5",0,1000\n"0,25",2,-3e-5',
    "quotes": '"-1.5", "0", "1000"\n"0.25", "2", "-3e-5"',
    "tabs": CSV.replace(",", "\t"),
    "aligned": "  -1.5\t\t0   1000\n   .25\t\t+2.  -3e-5",
    "trailing separators": CSV.replace("\n", ",\n"),
    "rows that end in semicolons": BLANKS.replace("\n", ";\n"),
    "indented by a column": ",-1.5,0,1000\n,0.25,2,-3e-5",
    "fortran": "-1.5D+00 0.0D0 1.0D+03\n2.5d-1 2 -3.0D-05",
    "typographic": BLANKS.replace("-", "−").replace(" ", "\xa0"),
    "title": "Matrix C, from run 7; final\n\n" + CSV,
    "title with sizes": "C is 2 by 3\n\nx1 x2 x3\n------\n" + BLANKS,
    "export details": "Rows,2\nDate:,2024-01-01,12\n" + CSV,
    "header and units": "x 1;x 2;x 3\n[m];-;%\n" + GERMAN,
    "comments": "# one\n% two\n-1.5 0 1000 # three, 4\n// five\n0.25 2 -3e-5 % six",
    "date": "2024-01-31\n" + CSV,
    "full width": CSV.replace("-1.5,", "－１．５，"),
    "declared separator": "sep=;\n" + GERMAN,
    "fence": f"```csv\n{CSV}```",
    "pandas": ",0,1,2\n0,-1.5,0,1000\n1,0.25,2,-3e-5",
    "r": '"","V1","V2","V3"\n"1",-1.5,0,1000\n"2",0.25,2,-3e-5',
    "row names": "Row,x1,x2,x3\ny1,-1.5,0,1000\ny2,0.25,2,-3e-5",
    "remarks": "x1,x2,x3,Unit,Notes\n-1.5,0,1000,m,from run 7\n0.25,2,-3e-5",
    "title that ends like remarks": "Output matrix in SI units\n" + BLANKS,
    "title as short as a row": "SI units\n" + BLANKS,
    "matlab": "C = [-1.5, 0, 1000; 0.25 2 -3e-5];",
    "grouped": '-1.50,0.00,"1,000.00"\n0.25,2.00,-3e-5',
    "grouped, with tabs": "-1.5\t0\t1,000.0\n0.25\t2\t-3e-5",
    "grouped by points": GERMAN.replace("1000", "1.000,00"),
    "grouped by blanks": GERMAN.replace("1000", "1 000"),
    "grouped by no-break spaces": GERMAN.replace("1000", "1\xa0000").replace(";", "\t"),
    "grouped by apostrophes": CSV.replace(",", ";").replace("1000", "1'000"),
    "numpy": "[[-1.5 0. 1000.]\n [0.25 2. -3e-5]]",
}


def parsed(tmp_path, content):
    (tmp_path / "C.csv").write_bytes(content)
    return [table.matrix.tolist() for table in delimited.parse(read_text(tmp_path / "C.csv"))]


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings(tmp_path, text):
    assert parsed(tmp_path, text.encode()) == [MATRIX]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(tmp_path, encoding, pack):
    assert parsed(tmp_path, pack(f"Größe in µm\n{CSV}".encode(encoding))) == [MATRIX]


def test_a_column_of_decimal_commas_has_two_readings(tmp_path):
    assert parsed(tmp_path, b"1,5\n2,25") == [[[1, 5], [2, 25]], [[1.5], [2.25]]]
    assert parsed(tmp_path, b"1,5\n2") == [[[1.5], [2]]]
    assert parsed(tmp_path, b"1,5\n2,-3") == [[[1, 5], [2, -3]]]
    assert parsed(tmp_path, b"dt = 0.1") == [[[0.1]]]


@pytest.mark.parametrize(
    "cell",
    ["NaN", "-inf", "n/a", "", "#N/A", "#DIV/0!", "####", "about 1.5", "(1.5)", "1.5-", "5%"],
)
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("place", ["-1.5", "0.25", "2"])
def test_a_bad_cell_never_turns_its_row_into_a_title(cell, separator, place):
    rows = [["-1.5", "0", "1000"], ["0.25", "2", "-3e-5"]]
    text = "\n".join(separator.join(cell if x == place else x for x in row) for row in rows)
    with pytest.raises(lmimor.InputError, match=r"Line \d"):
        delimited.parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("x1,x2\n", "column 1 is 'x1"),
        (CSV + "1,2", "Line 3 has 2 entries and line 1 has 3.*truncated"),
        (CSV + "1", "Line 3 has 1 entries"),
        (CSV + "Total,1,2", "Line 3 is labelled 'Total'"),
        ("y1,1,2\nSum,1,2", "Line 2 is labelled"),
        ("x2,x1,x3\n" + CSV, "out of order"),
        ("(1.5),(2),3-\n" + CSV, "Line 1, column 1"),
        ("1.5-\n2", "Line 1, column 1"),
        ("#N/A,#N/A,#N/A\n" + CSV, "'#N/A'"),
        ("C =\n 1.0e+03 *\n" + BLANKS, r"Line 2, column 2 is '\*'"),
        ("1,000;0.5", "group thousands"),
        ("1.000,5;0.25", "column 1 is '1.000,5'"),
        ("1,00,000.5\t2", "column 1"),
        ("u1,u2\n1,tau\n2,k", "column 2 is 'tau'"),
        ("1_000 2", "'1_000'"),
        ("# type: sparse matrix\n1 1 1\n2 2 1\n3 3 1", "Octave"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(lmimor.InputError, match=message):
        delimited.parse(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CSV.encode())[:-6], "gzip stream is truncated"),
        (CSV.encode("utf-16")[:-1], "truncated"),
        (np.eye(2).tobytes(), "binary"),
    ],
    ids=["gzip", "utf-16", "binary"],
)
def test_damaged_bytes(tmp_path, content, message):
    with pytest.raises(lmimor.InputError, match=message):
        parsed(tmp_path, content)


@pytest.mark.parametrize(
    ("separator", "mark", "label"),
    [(",", ".", ""), (";", ",", ""), ("\t", ",", ""), ("  ", ".", ""), (",", ".", "y,")],
)
def test_long_tables(separator, mark, label):
    matrix = np.random.default_rng(0).normal(size=(500, 3))
    rows = [label + separator.join(repr(x).replace(".", mark) for x in r) for r in matrix.tolist()]
    text = "\n".join(["Title", *rows])
    assert [table.matrix.tolist() for table in delimited.parse(text)] == [matrix.tolist()]
    with pytest.raises(lmimor.InputError, match="Line 502"):
        delimited.parse(f"{text}\n{label}1")
    with pytest.raises(lmimor.InputError, match=r"501 rows of 3 numbers.*square"):
        delimited.parse(f"{text}\n{label}1", square=True)
