"""Ball arithmetic against exact fractions."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

from lmimor.equations.precision.balls import Ball
from tests.certificates.exact import contains, fractions, is_positive_definite, middle, solved
from tests.support import seeds

decades = st.sampled_from([0, 8, 30, 140])
radii = st.sampled_from([0, 1e-30, 1e-9, 2.0])


def random_ball(rng, shape, decades=0, radius=0.0):
    """A ball with some zero entries, and one of its corners."""
    high = rng.standard_normal(shape) * 10 ** rng.uniform(-decades, decades, shape)
    high *= rng.random(shape) < 0.8
    ball = Ball(high, high * rng.uniform(-1e-16, 1e-16, shape), radius * np.abs(high))
    return ball, middle(ball) + fractions(ball.radius * rng.choice([-1, 1], shape))


@given(seeds, decades, radii)
def test_sums_and_products_contain_the_exact_ones(seed, decades, radius):
    rng = np.random.default_rng(seed)
    (a, A), (b, B), (c, C) = (
        random_ball(rng, shape, decades, radius) for shape in ((3, 5), (5, 4), (3, 4))
    )
    assert contains(a @ b, A @ B)
    assert contains(c - a @ b, C - A @ B)
    assert contains(Ball.block([[a, c], [-b.T, Ball.zeros(4, 4)]])[3:, :5], -B.T)


@given(seeds, decades)
def test_a_sum_counts_the_rounding_of_its_low_parts(seed, decades):
    rng = np.random.default_rng(seed)
    (a, A), (b, B) = (random_ball(rng, (4, 4), decades) for _ in range(2))
    assert contains(a + b, A + B)


@pytest.mark.parametrize("inner", [1, 2, 63, 64, 255, 1023])
def test_a_long_sum_of_the_largest_slices_is_still_exact(inner):
    rng = np.random.default_rng(inner)
    A, B = 1 - rng.random((2, inner)) / 64, 1 - rng.random((inner, 2)) / 64
    product = Ball.of(A) @ Ball.of(B)
    assert contains(product, fractions(A) @ fractions(B))
    assert product.radius.max() < 1e-30 * inner


def test_a_badly_scaled_inner_dimension_costs_no_digits():
    rng = np.random.default_rng(0)
    units = np.logspace(-150, 150, 6)
    A, B = rng.standard_normal((3, 6)) * units, rng.standard_normal((6, 3)) / units[:, None]
    product = Ball.of(A) @ Ball.of(B)
    assert contains(product, fractions(A) @ fractions(B))
    assert product.radius.max() < 1e-28


@pytest.mark.parametrize("size", [1e-150, 1e-160, 1e-200, 1e-320])
def test_underflow_is_enclosed(size):
    A = size * np.random.default_rng(0).standard_normal((3, 3))
    assert contains(Ball.of(A) @ Ball.of(A), fractions(A) @ fractions(A))
    assert contains(Ball.of(A).scaled(-600), fractions(A) / 2**600)


def test_a_term_that_underflows_only_after_scaling_is_enclosed():
    A = np.array([[1e150, 1e-20, 0], [1e150, 1e150, 1e150]])
    B = A.T[::-1]
    assert contains(Ball.of(A) @ Ball.of(B), fractions(A) @ fractions(B))


@pytest.mark.parametrize("entry", [1e200, np.inf, np.nan])
def test_overflow_proves_nothing(entry):
    ball = Ball.of(np.diag([entry, 1.0]))
    assert not (ball @ ball).is_positive_definite()
    assert (ball @ ball).solve(ball) is None
    assert not Ball(np.eye(2), np.zeros((2, 2)), np.diag([entry, 0])).is_positive_definite()


@pytest.mark.parametrize("shape", [(0, 2, 3), (2, 0, 3), (2, 3, 0)])
def test_empty_products(shape):
    product = Ball.of(np.ones(shape[:2])) @ Ball.of(np.ones(shape[1:]))
    assert product.equals(np.zeros(shape[::2]))


@given(seeds, st.sampled_from([0, 50]), st.sampled_from([0, 1e-25, 1e-6]))
def test_a_solve_contains_the_exact_solution(seed, decades, radius):
    rng = np.random.default_rng(seed)
    rows, columns = 10 ** rng.uniform(-decades, decades, (2, 4))
    high = rows[:, None] * (rng.standard_normal((4, 4)) + 5 * np.eye(4)) * columns
    matrix = Ball(high, 0 * high, radius * np.abs(high))
    member = fractions(high) + fractions(matrix.radius * rng.choice([-1, 1], (4, 4)))
    right, exact = random_ball(rng, (4, 2), 0, radius)
    assert contains(matrix.solve(right), solved(member, exact))


@pytest.mark.parametrize(("order", "accuracy"), [(4, 1e-24), (10, 1e-14), (14, 1e-8)])
def test_an_ill_conditioned_solve_is_accurate(order, accuracy):
    matrix, right = la.hilbert(order), np.ones((order, 1))
    solution = Ball.of(matrix).solve(Ball.of(right))
    assert contains(solution, solved(fractions(matrix), fractions(right)))
    assert solution.radius.max() < accuracy * np.abs(solution.high).max()


@pytest.mark.parametrize("columns", [0, 1])
def test_a_singular_member_is_never_solved_with(columns):
    right = Ball.zeros(3, columns)
    for rows in ([[1, 2, 3], [4, 5, 6], [7, 8, 9]], [[3, 1, 7], [5, 11, 13], [8, 12, 20]]):
        assert Ball.of(np.array(rows, float)).solve(right) is None
    assert Ball(np.eye(3), np.zeros((3, 3)), np.full((3, 3), 0.34)).solve(right) is None


def test_rounding_never_makes_a_matrix_definite():
    rng, fooled = np.random.default_rng(0), 0
    for _ in range(100):
        factor = rng.standard_normal((4, 3))
        matrix = factor @ factor.T
        if not is_positive_definite(fractions(matrix)):
            fooled += not la.lapack.dpotrf(matrix)[1]
            assert not Ball.of(matrix).is_positive_definite()
    assert fooled  # a plain Cholesky factorization is


@pytest.mark.parametrize("unit", [1.0, 1e-140, 1e140])
def test_definiteness_counts_the_radius_and_ignores_units(unit):
    units = np.outer([unit, 1], [unit, 1])
    matrix, off = np.array([[1, 1 - 1e-12], [1 - 1e-12, 1]]) * units, (1 - np.eye(2)) * units
    assert Ball(matrix, 0 * off, 1e-13 * off).is_positive_definite()
    assert not Ball(matrix, 0 * off, 1.01e-12 * off).is_positive_definite()
    assert not Ball(matrix, 1.01e-12 * off, 0 * off).is_positive_definite()
    assert not Ball.of(-matrix).is_positive_definite()
