import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from lmimor.engines.hodlr.assembly import bisection_order, from_entries, from_sparse
from lmimor.engines.hodlr.matrix import SingularError
from lmimor.errors import ProblemTooLargeError
from lmimor.examples import heat_2d


def compressed(A, tolerance=1e-12, leaf_size=8, **options):
    return from_entries(lambda i, j: A[np.ix_(i, j)], len(A), tolerance, leaf_size, **options)


def distance(H, A):
    return np.linalg.norm(H.times(np.eye(H.order)) - A) / np.linalg.norm(A)


def kernel(order, seed=0):
    x = np.sort(np.random.default_rng(seed).random(order))
    return (1 + x[:, None]) / (1 + 30 * abs(x[:, None] - x - 0.001)) + order * np.eye(order) / 4


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(0, 99), st.sampled_from([1e-60, 1.0, 1e60]))
def test_arithmetic_agrees_with_dense_matrices_in_any_units(order, seed, unit):
    A, B = unit * kernel(order, seed), unit * kernel(order, seed + 1).T
    H, K = compressed(A), compressed(B)
    inverse, log_determinant = H.inverted()
    assert distance(inverse, np.linalg.inv(A)) < 1e-10
    assert log_determinant == pytest.approx(np.linalg.slogdet(A)[1])
    assert distance(H.combined(2, K, -3), 2 * A - 3 * B) < 1e-10
    assert distance(H.product(K), A @ B) < 1e-10
    assert distance(H.squared(), A @ A) < 1e-10
    assert H.norm() / np.linalg.norm(A) == pytest.approx(1)
    assert np.allclose(H.transposed_times(B) / unit**2, A.T @ B / unit**2)
    assert distance(H, A) < 1e-12


def test_rank_and_error_follow_the_tolerance():
    A = kernel(200)
    loose, tight = (compressed(A, tolerance, 32).inverted()[0] for tolerance in (1e-4, 1e-10))
    assert loose.rank < tight.rank < 25
    assert distance(tight, np.linalg.inv(A)) < 1e-10 < distance(loose, np.linalg.inv(A)) < 1e-4


def test_a_difference_of_equals_has_no_rank():
    H = compressed(kernel(64))
    assert H.combined(1, H, -1).rank == 0


def test_singular_diagonal_blocks_do_not_stop_the_inverse():
    A = np.eye(36, k=1) - np.eye(36, k=-1)  # singular in every block of odd size
    inverse, log_determinant = from_sparse(sp.csr_array(A), 1e-12, 5).inverted()
    assert distance(inverse, np.linalg.inv(A)) < 1e-10
    assert log_determinant == pytest.approx(0, abs=1e-9)


def test_a_singular_matrix_is_refused():
    with pytest.raises(SingularError):
        from_sparse(sp.diags_array(np.arange(20.0)), 1e-12, 4).inverted()


def test_bisection_recovers_the_low_ranks_of_a_shuffled_grid():
    shuffle = np.random.default_rng(0).permutation(400)
    A = sp.csr_array(heat_2d(20).A)[shuffle][:, shuffle]
    numbering = bisection_order(A, 32)
    ordered = A[numbering][:, numbering]
    H = from_sparse(ordered, 1e-9, 32)
    assert distance(H, ordered.toarray()) == 0
    assert H.rank <= 40 < 150 < from_sparse(A, 1e-9, 32).rank


def test_cross_approximation_reads_few_entries_and_no_whole_block():
    order, sizes = 2048, []

    def entries(rows, columns):
        sizes.append(len(rows) * len(columns))
        return 1 / (1 + abs(rows[:, None] - columns))

    H, states = from_entries(entries, order, 1e-4), np.arange(order)
    assert max(sizes) <= 16 * order
    assert sum(sizes) < 0.9 * order**2
    assert np.allclose(H.times(np.ones(order)), entries(states, states).sum(axis=1), rtol=1e-5)


def test_samples_follow_a_band():
    A = heat_2d(20).A.toarray()
    assert distance(compressed(A, leaf_size=100), A) < 1e-13


def test_checking_every_entry_finds_an_isolated_one():
    A = np.eye(600)
    A[101, 437] = 1
    assert distance(compressed(A, leaf_size=300, check_every_entry=True), A) == 0


@pytest.mark.parametrize("stored", ["sparse", "dense"])
def test_ranks_too_large_for_the_memory_are_named(monkeypatch, stored):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.001")
    A = sp.csr_array(np.random.default_rng(0).standard_normal((600, 600)))
    with pytest.raises(ProblemTooLargeError, match=r"ranks have grown to \d+.*rank_tolerance"):
        from_sparse(A, 1e-9) if stored == "sparse" else compressed(A.toarray(), leaf_size=128)
