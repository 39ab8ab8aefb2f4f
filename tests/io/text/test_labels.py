import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from lmimor import LmimorWarning, load
from lmimor.io.files import read_model
from tests.io.text.test_matrix_sets import fill

STATES, INPUTS, OUTPUTS = ["pos", "vel", "heat"], ["force", "power"], ["gap", "speed"]
AXES = {
    "A": (STATES, STATES),
    "B": (STATES, INPUTS),
    "C": (OUTPUTS, STATES),
    "D": (OUTPUTS, INPUTS),
}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.data())
def test_any_order_of_labels_gives_the_same_model(tmp_path_factory, data):
    folder, rng, frames = tmp_path_factory.mktemp("m"), np.random.default_rng(0), {}
    for name, axes in AXES.items():
        frames[name] = pd.DataFrame(rng.normal(size=tuple(map(len, axes))), *axes)
        rows, columns = (data.draw(st.permutations(axis)) for axis in axes)
        frames[name].loc[rows, columns].to_csv(folder / f"{name}.csv")
    model = read_model(folder).model
    A, B, C, D = (frames[name].to_numpy() for name in "ABCD")
    found = pd.DataFrame(
        model.D - model.C @ np.linalg.solve(model.A, model.B), model.output_names, model.input_names
    )
    np.testing.assert_allclose(found.loc[OUTPUTS, INPUTS], D - C @ np.linalg.solve(A, B), 1e-10)


@pytest.mark.parametrize("row", ["{}", "d{}", "{}_dot", "d{}/dt", "{} [SI]"])
def test_columns_in_another_order_than_rows(tmp_path, row):
    A = f",vel,pos\n{row.format('pos')},1,0\n{row.format('vel')},-3,-2"
    fill(tmp_path, {"A": A, "B": "force\n0\n1", "C": "vel,pos\n0.5,1.5"})
    with pytest.warns(LmimorWarning, match="labelled vel, pos, and are reordered"):
        model = load(tmp_path)
    assert (model.A.tolist(), model.C.tolist()) == ([[0, 1], [-2, -3]], [[1.5, 0.5]])
    assert (model.input_names, model.output_names) == (("force",), None)


def test_labels_that_partly_agree_are_reported(tmp_path):
    fill(tmp_path, {"A": ",vel,x\npos,1,0\nvel,-3,-2", "B": "0\n1", "C": "1 0"})
    with pytest.warns(LmimorWarning, match="unlike the rows of A.csv"):
        assert load(tmp_path).A[0, 0] == 1


@pytest.mark.parametrize("heading", ["Input matrix", "B", "V1"])
def test_a_title_names_no_signal(tmp_path, heading):
    fill(tmp_path, {"A": "-1 0\n0 -2", "B": f"{heading}\n0\n1", "C": "1 0"})
    assert load(tmp_path).input_names is None
