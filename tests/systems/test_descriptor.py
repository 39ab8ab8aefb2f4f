import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, strategies as st

import lmimor
from lmimor.measures.responses import impulse_response, step_response
from lmimor.systems.descriptor import proper_form
from tests.support import diagonal, random_system, seeds, transfer


def with_chain(seed, index, degree, mixed=True, decades=0):
    """A random model, and it plus a polynomial of this degree from a nilpotent block."""
    rng = np.random.default_rng(seed)
    G, n = random_system(seed, 4, 2, 2), 4 + index
    B, C = rng.standard_normal((index, 2)), rng.standard_normal((2, index))
    B[degree + 1 :] = 0
    left, right = (
        la.qr(rng.standard_normal((n, n)))[0] if mixed else rng.permutation(np.eye(n)) for _ in "lr"
    )
    left = 10 ** rng.uniform(-decades, decades, (n, 1)) * left
    right = right * 10 ** rng.uniform(-decades, decades, n)
    rate = 10 ** rng.uniform(-decades, decades)
    A, E = la.block_diag(G.A, np.eye(index)), la.block_diag(np.eye(4), np.eye(index, k=1)) / rate
    whole = lmimor.System(
        left @ A @ right,
        left @ np.vstack([G.B, B]),
        np.hstack([G.C, C]) @ right,
        E=left @ E @ right,
    )
    return G.replace(A=rate * G.A, B=rate * G.B, D=-C @ B), whole, rate


@given(seeds, st.integers(1, 4), st.booleans(), st.sampled_from([0, 10]))
def test_a_proper_model_of_any_index_in_any_units(seed, index, mixed, decades):
    expected, whole, rate = with_chain(seed, index, 0, mixed, decades)
    found = proper_form(whole)
    assert (found.order, found.E) == (4, None)
    for s in (0, 1j * rate, 1e6j * rate):
        assert transfer(found, s) == pytest.approx(transfer(expected, s), rel=1e-7)


@given(seeds, st.integers(1, 3), st.booleans(), st.sampled_from([0, 10]))
def test_an_improper_model_is_refused_with_its_degree(seed, degree, mixed, decades):
    power = "s," if degree == 1 else rf"s\^{degree}"
    with pytest.raises(lmimor.InputError, match=f"improper.*like {power}.*krylov.*irka"):
        proper_form(with_chain(seed, 4, degree, mixed, decades)[1])


def test_a_small_derivative_term_is_not_dropped():
    E = la.block_diag(1, np.eye(2, k=1))
    G = lmimor.System(np.diag([-1, 1, 1]), [1, 0, 1], [1, 1e-20, 0], E=E)
    with pytest.raises(lmimor.InputError, match="improper"):
        proper_form(G)
    with pytest.raises(lmimor.InputError, match="1 step"):
        proper_form(G.replace(dt=1))


def test_a_regular_model_is_returned_as_it_is():
    for G in (diagonal(-1, -2), diagonal(-1, -2).replace(E=np.diag([1, 1e-30]))):
        assert proper_form(G) is G


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_responses(form):
    G, t = lmimor.System(form(-np.eye(2)), [1, 1], [1, 1], E=np.diag([1, 0])), np.arange(4)
    assert step_response(G, t).ravel() == pytest.approx(2 - np.exp(-t))
    assert impulse_response(G, t).ravel() == pytest.approx(np.exp(-t))
    assert impulse_response(G.replace(dt=1), t).ravel() == pytest.approx([1, 1, -1, 1])


def test_a_fast_pole_is_not_taken_for_an_infinite_one():
    found = proper_form(diagonal(-1, -1, -1).replace(E=np.diag([1, 1e-20, 0]), name="G"))
    assert np.diag(found.A) == pytest.approx([-1, -1e20])
    assert found.name == "G"


def test_models_without_poles():
    static = proper_form(diagonal(-1, -2).replace(E=np.zeros((2, 2))))
    chain = proper_form(lmimor.System(np.eye(2), [3, 0], [1, 1], E=np.eye(2, k=1)))
    assert static.order == chain.order == 0
    assert (static.D.item(), chain.D.item()) == pytest.approx((1.5, -3))


@pytest.mark.parametrize(
    ("A", "E"),
    [
        (np.diag([1, 0]), np.diag([1, 0])),
        ([[0, 1], [0, 0]], [[1, 0], [0, 0]]),
        (np.ones((2, 2)), np.ones((2, 2))),
        (np.zeros((2, 2)), np.zeros((2, 2))),
    ],
)
def test_a_singular_pencil_is_refused(A, E):
    with pytest.raises(lmimor.InputError, match="pencil is singular"):
        proper_form(lmimor.System(A, [1, 1], [1, 1], E=E))


def test_the_circuit_benchmark_is_improper(data):
    with pytest.warns(lmimor.LmimorWarning):
        G = lmimor.load(data / "slicot" / "MNA_1.mat")
    low, high = (
        la.norm(G.C @ np.linalg.solve((s * G.E - G.A).toarray(), G.B)) for s in (1e19j, 1e20j)
    )
    assert high / low == pytest.approx(10, rel=1e-3)
    with pytest.raises(lmimor.InputError, match="improper: it grows like s,"):
        proper_form(G)


@pytest.mark.parametrize("fast", [1e4, 1e8, 1e12, 1e16])
def test_a_fast_pole_beside_a_chain_is_kept_or_refused(fast):
    stiff = lmimor.System(np.diag([-1, -2, -fast]), [1, 1, fast], [1, 1, 1])
    chain = lmimor.System(np.eye(2), [1, 0], [1, 1], E=np.eye(2, k=1))
    try:
        found = proper_form(stiff + chain)
    except lmimor.SolverError:
        assert fast > 1e8
        return
    for s in (1j, 1j * fast):
        assert transfer(found, s) == pytest.approx(transfer(stiff, s) - 1, rel=1e-6)
