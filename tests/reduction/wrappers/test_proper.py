import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor.errors import InputError
from lmimor.measures.norms import is_stable, poles
from tests.support import diagonal, random_system, slycot_error, transfer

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


@pytest.mark.parametrize("method", [*BOUNDED, "stochastic", "lqg", "positive-real"])
def test_the_algebraic_state_goes_into_D(method):
    result = lmimor.reduce(SINGULAR, 1, method=method)
    assert result.order == 1 and result.error() == pytest.approx(0, abs=1e-12)
    assert transfer(result.model, 1j) == pytest.approx(1 / (1j + 1) + 1)
    assert "1 algebraic state" in result.notes[0]
    assert lmimor.reduce(SINGULAR, 2, method=method).model is SINGULAR


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("method", BOUNDED)
def test_the_bound_holds(method, dt):
    G = random_system(3, 5, dt=dt, feedthrough=True)
    result = lmimor.reduce(disguised(G), 2, method=method)
    error = slycot_error(G, result.model)
    assert result.model.dt == dt and len(result.values) == 6
    assert result.lower_bound <= error <= result.bound
    assert result.error() == pytest.approx(error, rel=1e-6)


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
