import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from lmimor.equations.sparse.selected_inverse import Elimination, Factors
from tests.support import seeds


@settings(max_examples=15)
@given(seeds, st.integers(1, 40), st.sampled_from([0.0, 0.04, 0.1, 1.0]))
def test_solves_and_entries_are_those_of_the_dense_inverse(seed, size, density):
    rng = np.random.default_rng(seed)
    pattern = (rng.random((size, size)) < density) | np.eye(size, dtype=bool)
    M = pattern * (rng.standard_normal((3, size, size, 2)) @ [1, 1j]) + 6 * np.eye(size)
    rows, columns = np.nonzero(pattern)
    plan = Elimination(size, zip(rows.tolist(), columns.tolist(), strict=True))
    values = np.zeros((plan.count, 3), complex)
    values[plan.slots(rows, columns)] = M[:, rows, columns].T
    factors, inverse, right = Factors(plan, values), np.linalg.inv(M), rng.random((2, size, 2))
    assert pytest.approx(inverse[:, columns, rows]) == factors.inverse[plan.slots(columns, rows)].T
    assert factors.solve(right, slice(1, 3)) == pytest.approx(inverse[1:] @ right)
    assert factors.solve(right, np.array([0, 2]), True) == pytest.approx(inverse[::2].mT @ right)


def test_a_hub_fills_nothing_in():
    star = Elimination(200, [(0, leaf) for leaf in range(1, 200)])
    assert star.count < 4 * 200
