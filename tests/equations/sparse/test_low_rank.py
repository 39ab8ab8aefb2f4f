import numpy as np
import pytest
import scipy.sparse as sp

from lmimor.equations import low_rank_gramians, low_rank_riccati
from lmimor.equations.sparse.galerkin import SUBSPACES
from lmimor.errors import InputError

GOOD = {"A": sp.diags_array([-1.0, -2, -3]), "B": np.ones(3), "C": np.ones(3)}


@pytest.mark.parametrize("solver", [low_rank_gramians, low_rank_riccati])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": sp.eye_array(3, 4)}, "A has shape"),
        ({"A": sp.diags_array([-1, np.nan, -1])}, "A has 1 entries that are NaN"),
        ({"A": sp.diags_array([-1, -1j, -1])}, "A is complex"),
        ({"A": "text"}, "A holds <U4 entries"),
        ({"E": sp.eye_array(4)}, "E has shape"),
        ({"E": sp.diags_array([1.0, 0, 1])}, "E is singular"),
        ({"E": sp.csr_array((3, 3))}, "E is singular"),
        ({"B": np.ones((4, 1))}, "B has shape"),
        ({"C": np.ones((1, 4))}, "C has shape"),
        ({"tolerance": 0}, "tolerance is 0"),
        ({"tolerance": "1e-3"}, "tolerance is '1e-3'"),
    ],
)
def test_bad_input_is_named(solver, change, message):
    with pytest.raises(InputError, match=message):
        solver(**{**GOOD, **change})


def test_bad_options_are_named():
    with pytest.raises(InputError, match="rational-krylov"):
        low_rank_gramians(**GOOD, method="smith")
    with pytest.raises(InputError, match="initial_gain has shape"):
        low_rank_riccati(**GOOD, initial_gain=np.ones((2, 3)))
    with pytest.raises(InputError, match="D has shape"):
        low_rank_riccati(**GOOD, D=np.ones((2, 2)))


@pytest.mark.parametrize("convert", [np.array, list, sp.coo_matrix, sp.lil_array])
def test_any_storage_gives_the_closed_form(convert):
    L = low_rank_gramians(convert([[-2]]), 2, 1).Lp
    assert (L @ L.T).item() == pytest.approx(1)
    assert low_rank_riccati(convert([[-3]]), 1, 4).gain.item() == pytest.approx(2)


@pytest.mark.parametrize(("order", "inputs", "outputs"), [(0, 1, 1), (3, 0, 1), (3, 1, 0)])
def test_empty_dimensions(order, inputs, outputs):
    A, B, C = -sp.eye_array(order), np.ones((order, inputs)), np.ones((outputs, order))
    for method in ("adi", *SUBSPACES):
        found = low_rank_gramians(A, B, C, method=method)
        np.testing.assert_allclose(found.Lp @ found.Lp.T, B @ B.T / 2)
        np.testing.assert_allclose(found.Lq @ found.Lq.T, C.T @ C / 2)
    L = low_rank_riccati(A, B, C).L
    np.testing.assert_allclose(L @ L.T, C.T @ C / 2)
