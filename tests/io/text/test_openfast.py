import pytest

from lmimor import InputError, LmimorWarning, load

TEXT = """
Linearized model: Predictions were generated using OpenFAST

Simulation information:
   Number of continuous states:         2
   Number of discrete states:           0
   Number of inputs:                    2
   Number of outputs:                   1

Order of inputs:
     Column   Operating Point    Rotating Frame? Derivative Order Description
   ---------- ---------------    --------------- ---------------- -----------
          1    1.0E+00, 0.0E+00, 0.0E+00   F     0   ED Hub angle, rad
          2    0.000E+00                   T     0   ED Hub angle, rad

Order of outputs:
        Row   Operating Point    Rotating Frame? Description
   ---------- ---------------    --------------- -----------
          1    0.000E+00                   F     ED 1 F speed, (rpm)

Jacobian matrices:

dUdu: 2 x 2
    1.000E+00  0.000E+00
    0.000E+00  1.000E+00

Linearized state matrices:

A: 2 x 2
   -1.000E+00  2.500-100
    0.000E+00 -2.000E+00
B: 2 x 2
    1.000E+00  2.000E+00
    3.000E+00  4.000E+00
C: 1 x 2
    5.000E+00  6.000E+00
D: 1 x 2
    7.000E+00  8.000E+01
"""


def loaded(tmp_path, text):
    (tmp_path / "run.1.lin").write_text(text)
    return load(tmp_path / "run.1.lin")


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.strip(),
        TEXT.replace("\n", " \r\n"),
        TEXT.replace("  ", "\t"),
        TEXT + "ED M: 1 x 1\n1",
    ],
    ids=["plain", "stripped", "windows", "tabs", "further block"],
)
def test_matrices_and_names(tmp_path, text):
    model = loaded(tmp_path, text)
    assert model.A.tolist() == [[-1, 2.5e-100], [0, -2]]
    assert (model.B[1, 0], model.C[0, 1], model.D[0, 1], model.dt) == (3, 6, 80, 0)
    assert model.input_names == ("ED Hub angle, rad #1", "ED Hub angle, rad #2")
    assert model.output_names == ("ED 1 F speed, (rpm)",)


def test_every_truncation_is_refused(tmp_path):
    for length in range(len(TEXT) - 1):
        with pytest.raises(InputError, match="truncated"):
            loaded(tmp_path, TEXT[:length])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.000E+00", "*********", "Line 34 is"),
        ("inputs:                    2", "inputs: 0", "LinInputs"),
        ("outputs:                   1", "outputs: 0", "LinOutputs"),
        ("C: 1 x 2", "C: 2 x 1", "'C: 1 x 2'"),
        ("2    0.000E+00", "3    0.000E+00", "Order of inputs"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, TEXT.replace(old, new))


def test_discrete_states_are_reported(tmp_path):
    with pytest.warns(LmimorWarning, match="3 discrete states"):
        loaded(tmp_path, TEXT.replace("states:           0", "states: 3"))


@pytest.mark.parametrize(
    ("sizes", "entry", "last_input", "last_output"),
    [
        ((4, 9, 16), -2.36135194e-02, "collective blade-pitch command, rad", "AD RtAeroMxh, (N-m)"),
        ((6, 4, 18), 5.581, "collective blade-pitch command, rad", "ED TwrBsMzt, (kN-m)"),
    ],
)
def test_public_files(data, sizes, entry, last_input, last_output):
    model = load(data / "formats" / f"openfast_{sizes[0]}_states.lin")
    assert (model.order, model.n_inputs, model.n_outputs) == sizes
    assert model.A[3, 2] == entry
    assert model.input_names[-1] == f"ED Extended input: {last_input}"
    assert model.output_names[-1] == last_output
