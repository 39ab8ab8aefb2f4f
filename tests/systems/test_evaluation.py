from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.systems.evaluation import (
    PartialFractions,
    lu_response,
    outputs_at,
    solved_response,
    triangular_states,
)


@pytest.mark.parametrize("order", [1, 20, 70])
@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (2, 3), (3, 2)])
def test_every_evaluator_agrees_with_the_explicit_inverse(order, outputs, inputs):
    rng = np.random.default_rng(order)
    A = np.triu(rng.standard_normal((order, order)), 1) / 4 - np.diag(1.0 + np.arange(order))
    B, C, D = map(rng.standard_normal, [(order, inputs), (outputs, order), (outputs, inputs)])
    points, (poles, V), pencil = np.array([0, 2j, 1 - 30j]), np.linalg.eig(A), SparsePencil(A)
    expected = np.array([C @ np.linalg.inv(s * np.eye(order) - A) @ B + D for s in points])
    for found in (
        outputs_at(partial(triangular_states, A, B), C, D, points),
        PartialFractions.of(poles, np.linalg.solve(V, B), C @ V, D).at(points),
        [lu_response(A, B, C, None, s) + D for s in points],
        [lu_response(sp.csr_array(A), B, C, None, s, refined=True) + D for s in points],
        [solved_response(pencil.factor(-1, s), B, C) + D for s in points],
    ):
        assert np.abs(found - expected).max() <= 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_the_response_at_a_pole_is_infinite(storage):
    A, B = storage(np.diag([-1.0, -2.0])), np.ones((2, 1))
    assert lu_response(A, B, B.T, None, -2.0) == np.inf
    assert lu_response(A, B, B.T, 2 * storage(np.eye(2)), 0.5) == pytest.approx(1 / 2 + 1 / 3)
