import numpy as np
import pytest
import scipy.linalg as la
from scipy.io import loadmat

import lmimor
from lmimor.errors import InputError
from lmimor.measures.norms import is_stable, poles
from tests.certificates.exact import ladder, true_error
from tests.support import diagonal, random_system, slycot_error, transfer
from tests.systems.constrained import chain, circuit, flow, random_chain

SINGULAR = lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0]))
BOUNDED = ["balanced", "singular-perturbation", "hankel", "extended", "generalized", "auto"]


def disguised(G):
    """G with one algebraic state that carries D, in mixed equations and states."""
    rng = np.random.default_rng(1)
    S, T = (la.qr(rng.standard_normal((G.order + 1,) * 2))[0] for _ in range(2))
    A, E = la.block_diag(G.A, -1), la.block_diag(np.eye(G.order), 0)
    B, C = np.vstack([G.B, 1]), np.hstack([G.C, G.D])
    return lmimor.System(S @ A @ T, S @ B, C @ T, E=S @ E @ T, dt=G.dt)


def test_norms():
    assert lmimor.hankel_singular_values(SINGULAR) == pytest.approx([0.5])
    assert lmimor.hinf_norm(SINGULAR) == pytest.approx(2)
    assert lmimor.h2_norm(SINGULAR) == np.inf
    assert poles(SINGULAR) == pytest.approx([-1]) and is_stable(SINGULAR)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*BOUNDED, "stochastic", "lqg", "positive-real"])
def test_the_algebraic_state_goes_into_D(method):
    result = lmimor.reduce(SINGULAR, 1, method=method)
    assert result.order == 1 and result.error() == pytest.approx(0, abs=1e-12)
    assert transfer(result.model, 1j) == pytest.approx(1 / (1j + 1) + 1)
    assert "1 algebraic state" in result.notes[0]
    assert lmimor.reduce(SINGULAR, 2, method=method).model is SINGULAR


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("method", BOUNDED)
def test_an_e_singular_only_to_rounding_gives_an_estimate(method, dt):
    G = random_system(3, 5, dt=dt, feedthrough=True)
    result = lmimor.reduce(disguised(G), 2, method=method)
    error = slycot_error(G, result.model)
    assert result.model.dt == dt and len(result.values) == 6
    assert result.lower_bound <= error <= result.bound
    assert result.error() == pytest.approx(error, rel=1e-6)
    assert not result.certified
    (note,) = (note for note in result.notes if "estimate" in note)
    assert "singular only to rounding" in note


@pytest.mark.parametrize("method", ["balanced", "auto"])
def test_an_exactly_singular_e_gives_a_proof(method):
    G = ladder([1, 1, 1], 0).replace(E=[[0.1, -0.1, 0], [-0.1, 0.1, 0], [0, 0, 1]])
    result = lmimor.reduce(G, 1, method=method)
    assert result.certified and true_error(G, result.model) <= result.bound < 0.1


def test_rounding_beside_an_exact_algebraic_equation_is_noticed():
    E = [[0.1 + 0.2, -0.3, 0], [-0.3, 0.3, 0], [0, 0, 0]]
    result = lmimor.reduce(ladder([1, 1, 1], 0).replace(E=E), 1, method="balanced")
    assert not result.certified and result.bound > 0
    assert any("singular only to rounding" in note for note in result.notes)


@pytest.mark.parametrize("last", [1, 0])
def test_an_invertible_e_is_not_taken_for_singular(last):
    G = ladder([1, 1, 1], 0).replace(E=[[1 + 2.0**-48, -1, 0], [-1, 1, 0], [0, 0, last]])
    assert len(poles(G)) == 2 + last
    result = lmimor.reduce(G, 1 + last, method="balanced")
    assert result.certified and true_error(G, result.model) <= result.bound


@pytest.mark.parametrize("method", ["balanced", "auto"])
def test_two_tied_masses(method):
    G = chain([1, 1], [[1, -1]])[0]
    assert lmimor.hinf_norm(G) == pytest.approx(3**-0.5)
    result = lmimor.reduce(G, 2, method=method)
    for s in (0, 1j, 30j):
        assert transfer(result.model, s) == pytest.approx(0.5 / (s**2 + s + 1), rel=1e-12)
    assert result.certified and 0 < result.bound < 1e-12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_chain, flow, circuit])
def test_constrained_models_get_a_proof(make, seed):
    G, free = make(np.random.default_rng(seed))
    result = lmimor.reduce(G, 2, method="balanced", certify=True)
    error = true_error(free, result.model)
    assert result.certified and error <= result.certificate.verify() <= 1.01 * error


@pytest.mark.slow
def test_the_constrained_chain_of_600_masses(data):
    stored = loadmat(data / "descriptor" / "g600.mat")
    G = lmimor.System(stored["A"], stored["B"], stored["C"], E=stored["E"])
    result = lmimor.reduce(G, 10, method="balanced")
    assert result.values[:3] == pytest.approx([0.132661, 0.081895, 0.022368], abs=1e-6)
    assert result.values[10] == pytest.approx(6.69e-7, rel=1e-3)
    for s in (0, 0.1j, 1j, 10j):
        gain = G.C @ la.solve((s * G.E - G.A).toarray(), G.B)
        assert la.norm(gain - transfer(result.model, s)) <= result.bound < 3e-6


def test_unstable_poles_are_kept():
    result = lmimor.reduce(disguised(diagonal(1, -1, -2)), 2, method="balanced")
    assert poles(result.model) == pytest.approx([-1.3244382792, 1])


def test_each_subsystem_is_split_alone():
    G = random_system(3, 5, feedthrough=True)
    wiring = [[0, -0.1], [0.1, 0]]
    loop = lmimor.Interconnection([disguised(G), SINGULAR], wiring)
    result = lmimor.reduce(loop, (2, None))
    assert result.order == (2, 2) and result.model.subsystems[1] is SINGULAR
    lag = lmimor.System(-1, 1, 1, 1)
    pairs = ([G, lag], [result.model.subsystems[0], lag])
    assert slycot_error(*(lmimor.Interconnection(each, wiring) for each in pairs)) <= result.bound


def test_refusals_name_the_cause():
    improper = lmimor.System(np.eye(2), [0, 1], [1, 0], E=[[0, 1], [0, 0]])
    with pytest.raises(InputError, match=r"improper.*krylov"):
        lmimor.reduce(improper, 1)
    with pytest.raises(InputError, match=r"subsystem 1.*improper"):
        lmimor.reduce(lmimor.Interconnection([SINGULAR, improper]), 1)
    with pytest.raises(InputError, match="would mix the blocks"):
        lmimor.reduce(SINGULAR, (1, 0), blocks=(1, 1))
