import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import lmimor
from lmimor.arrays import dense
from lmimor.io.text import market

GENERAL = "%%MatrixMarket matrix coordinate real general\n% note\n2 3 2\n1 1 -1.5\n2 3 1.0e+03\n"


@pytest.mark.parametrize("layout", [np.array, sp.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_reads_what_scipy_writes(layout, symmetry, sign):
    X = np.random.default_rng(0).normal(size=(4, 4))
    matrix, stream = X + sign * X.T if sign else X[:3], io.BytesIO()
    scipy.io.mmwrite(stream, layout(matrix), symmetry=symmetry)
    result = market.parse(stream.getvalue().decode())
    assert sp.issparse(result) == (layout is sp.coo_array)
    np.testing.assert_array_equal(dense(result), matrix)


@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_scipy_reads_what_is_written(layout):
    matrix, stream = np.array([[0.1, 0, 5e-324], [1 / 3, -1.7e308, 0]]), io.BytesIO()
    market.write(stream, layout(matrix), ["note"])
    np.testing.assert_array_equal(dense(scipy.io.mmread(io.BytesIO(stream.getvalue()))), matrix)


@pytest.mark.parametrize(
    "text",
    [
        GENERAL.replace("e+03", "D+03"),
        GENERAL.replace(".", ","),
        GENERAL.upper().replace(" ", "\t"),
        "\n" + GENERAL.replace("\n", " \n\n % more\n"),
        GENERAL.rstrip(),
        GENERAL.replace("general", "general (from run 7)"),
    ],
)
def test_spellings(text):
    np.testing.assert_array_equal(dense(market.parse(text)), [[-1.5, 0, 0], [0, 0, 1000]])


def test_every_truncation_before_the_last_number_is_refused():
    for length in range(GENERAL.index("1.0e") + 1):
        with pytest.raises(lmimor.InputError):
            market.parse(GENERAL[:length])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 3 2", "2 3 3", "declares 3 entries and holds 2.*truncated"),
        ("2 3 2", "2 3 1", "declares 1 entries and holds 2"),
        ("2 3 2", "2 -3 2", "line of sizes"),
        ("1 1 -1.5", "0 1 -1.5", "from 1"),
        ("1 1 -1.5", "1 1.5 -1.5", "column 1.5"),
        ("1 1 -1.5", "3 1 -1.5", "row 3"),
        ("-1.5", "-1.5x", "Line 4 is '1 1 -1.5x'"),
        ("-1.5", "1e999", "Line 4 .*finite"),
        ("-1.5", "nan", "Line 4 .*finite"),
        ("real", "pattern", "no values"),
        ("real", "quaternion", "four words"),
        ("general", "symmetric", "2×3"),
        ("general\n% note\n2 3 2\n1 1", "symmetric\n3 3 2\n3 2", "both sides"),
    ],
)
def test_mistakes_are_named(old, new, message):
    with pytest.raises(lmimor.InputError, match=message):
        market.parse(GENERAL.replace(old, new))


@pytest.mark.parametrize(
    ("layout", "sizes"),
    [
        ("array", "10000000 10000000"),
        ("array", f"0 {10**25}"),
        ("coordinate", f"2 2 {10**14}"),
        ("coordinate", f"{10**14} {10**14} 0"),
    ],
)
def test_huge_header_is_refused(layout, sizes):
    with pytest.raises(lmimor.ProblemTooLargeError, match="header declares"):
        market.parse(f"%%MatrixMarket matrix {layout} real general\n{sizes}\n")
