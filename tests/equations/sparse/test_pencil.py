import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import lmimor
from lmimor.equations.sparse import structure
from lmimor.equations.sparse.pencil import SingularPencilError, SparsePencil
from lmimor.errors import ProblemTooLargeError
from lmimor.examples import convection_diffusion, heat_2d
from tests.support import transfer


def matrices(kind):
    if kind == "symmetric":
        return heat_2d(4).A.toarray(), heat_2d(4).E.toarray()
    if kind == "standard":
        return convection_diffusion(4).A.toarray(), None
    rng = np.random.default_rng(0)
    return rng.standard_normal((16, 16)) * (1 - np.eye(16)), np.diag(np.arange(16.0))


@pytest.mark.parametrize("kind", ["symmetric", "standard", "singular E"])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("cayley", [False, True])
@pytest.mark.parametrize(("a", "e"), [(1, 0), (2, -3), (1, -1 + 2j), (1 + 0j, -2 + 0j)])
def test_products_and_solves_match_dense_ones(kind, transpose, cayley, a, e):
    A, E = matrices(kind)
    pencil = SparsePencil(A, E)
    E = np.eye(16) if E is None else E
    if cayley:
        pencil, A, E = pencil.cayley(), A - E, A + E
    M = (a * A + e * E).T if transpose else a * A + e * E
    real, imaginary = np.random.default_rng(1).standard_normal((2, 16, 3))
    for X in (real, real + 1j * imaginary):
        assert pencil.apply(a, e, X, transpose) == pytest.approx(M @ X)
        assert pencil.factor(a, e)(X, transpose) == pytest.approx(np.linalg.solve(M, X))
    assert pencil.is_symmetric == (kind == "symmetric")


def test_the_zero_combination_is_zero():
    assert not SparsePencil(np.eye(2)).apply(0, 0, np.ones((2, 1))).any()


def test_a_shift_on_a_pole_is_refused():
    with pytest.raises(SingularPencilError, match="singular"):
        SparsePencil(np.diag([-1.0, -2.0])).factor(1, 2)


def test_a_large_entry_does_not_hide_asymmetry():
    assert not SparsePencil(np.array([[-1e16, 1], [0, -1]])).is_symmetric
    assert SparsePencil(np.array([[-1, 1e-17], [0, -1]])).is_symmetric


def test_equilibration_undoes_bad_units_and_leaves_good_ones():
    A = convection_diffusion(6).A.toarray()
    good = SparsePencil(A)
    assert good.equilibrated()[0] is good
    units = 10 ** np.random.default_rng(0).uniform(-8, 8, 36)
    bad = A * units / units[:, None]
    pencil, left, right = SparsePencil(bad).equilibrated()
    assert np.array_equal(pencil.A.toarray(), left[:, None] * bad * right)
    assert abs(pencil.A).max() < 10 * abs(A).max()


def grid(side, dimensions):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    A = line
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line)
    return A


@pytest.mark.parametrize(("side", "dimensions"), [(150, 2), (22, 3)])
def test_the_fill_is_estimated_within_a_factor_of_two(monkeypatch, side, dimensions):
    pencil = SparsePencil(grid(side, dimensions))
    fill = pencil._lu(pencil.A).nnz
    monkeypatch.setenv("LMIMOR_MEMORY_GB", str(2 * structure.ENTRY_BYTES * fill / 1e9))
    assert fill / 2 < pencil._fill < 2 * fill


def test_a_factorization_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.02")
    with pytest.raises(ProblemTooLargeError, match="sparse factorization of order 27000"):
        SparsePencil(grid(30, 3)).factor(1, -1)


def heat_with_boundary_equations(side):
    """The boundary temperatures are algebraic states, so E has zero rows."""
    G = heat_2d(side)
    inner = np.pad(np.ones((side - 2, side - 2)), 1).ravel()
    keep, fixed = sp.diags_array(inner), sp.diags_array(1 - inner)
    C = inner / inner.sum()
    return lmimor.System(keep @ G.A - fixed, inner, C, E=keep @ G.E)


@pytest.mark.parametrize("side", [5, 12, 20, 31])
def test_zero_rows_are_singular_whatever_superlu_says(side):
    G = heat_with_boundary_equations(side)
    with pytest.raises(SingularPencilError):
        SparsePencil(G.A, G.E).factor(0, 1)


@pytest.mark.parametrize("method", ["krylov", "irka"])
def test_heat_model_with_boundary_equations_is_reduced(method):
    G = heat_with_boundary_equations(33)
    result = lmimor.reduce(G, 4, method=method)
    steady = G.C @ spsolve(sp.csc_array(-G.A), G.B)
    assert transfer(result.model, 0).item() == pytest.approx(steady.item(), rel=1e-3)
    assert result.error() < 1e-3 * steady.item()
