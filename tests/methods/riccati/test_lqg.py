"""LQG and H∞ balanced truncation."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, strategies as st

import lmimor
from lmimor.methods.riccati.lqg import hinf, lqg
from tests.methods.riccati_cases import (
    assert_within_theorem,
    orders,
    peer,
    quick,
    shapes,
    times,
    unstable,
)
from tests.support import (
    diagonal,
    matrices,
    seeds,
    slycot_error,
    stable,
    transfer,
)


def coprime_error(G, Gr, beta=1.0):
    """With normalized factors from SLICOT's Riccati solver, matched at s = ∞ or z = -1."""

    def factors(model):
        A, B, C, D = matrices(model)
        C, D = beta * C, beta * D
        R, K = np.eye(B.shape[1]) + D.T @ D, B.T
        if len(A):
            solve = control.dare if G.dt else control.care
            X, _, K = solve(A, B, C.T @ C, R, C.T @ D, np.eye(len(A)), method="slycot")
            R = R + bool(G.dt) * B.T @ X @ B
        W = np.linalg.inv(la.sqrtm(R))
        F = lmimor.System(
            A - B @ K, B @ W, np.vstack([C - D @ K, -K]), np.vstack([D @ W, W]), dt=G.dt
        )
        U = la.polar((transfer(F, -1.0) if G.dt else F.D)[len(C) :])[0].T
        return F.replace(B=F.B @ U, D=F.D @ U)

    return slycot_error(factors(G), factors(Gr))


@pytest.mark.slow
@quick
@given(seeds, times, shapes, orders, st.sampled_from([lqg, hinf]))
def test_coprime_bound(seed, dt, shape, order, reduce):
    G = unstable(seed, dt, shape)
    gamma = 2 + 2 * lqg(G, 6).values[0]
    options, beta = ({"gamma": gamma}, np.sqrt(1 - gamma**-2)) if reduce is hinf else ({}, 1)
    result = reduce(G, order, **options)
    error = coprime_error(G, result.model, beta)
    assert (result.norm, result.lower_bound) == ("coprime", None)
    assert result.stable == stable(result.model)
    assert result.error() == pytest.approx(error, rel=1e-5, abs=1e-9)
    assert_within_theorem(result, error)


def test_lqg_bound_is_not_on_the_difference():
    G = diagonal(-0.01, -0.02, -1)
    result = lqg(G, 2)
    assert result.error() <= result.bound < slycot_error(G, result.model) / 10


@pytest.mark.parametrize("method", ["lqg", "hinf"])
@pytest.mark.parametrize(
    "G", [diagonal(1, 0, -2, -3, -5, -9), diagonal(1.2, -1, 0.1, 0.2, 0.3, dt=1)]
)
def test_controller_for_the_reduced_plant_stabilizes_the_full_one(method, G):
    A, B, C, D = matrices(lmimor.reduce(G, 3, method=method).model)
    regulator = control.dlqr if G.dt else control.lqr
    K, L = regulator(A, B, C.T @ C, 1)[0], regulator(A.T, C.T, B @ B.T, 1)[0].T
    controller = lmimor.System(A - B @ K - L @ C + L @ D @ K, L, K, dt=G.dt)
    assert not stable(G)
    assert stable(lmimor.System(*control.ssdata(peer(G).feedback(peer(controller))), dt=G.dt))


@pytest.mark.parametrize("D", [0, 0.7])
def test_gamma_is_accepted_from_the_optimum_of_hinf_synthesis_on(D):
    G = diagonal(1, -2, -3).replace(D=D)
    plant = control.ss(
        G.A, G.B * [1, 0, 1], G.C * [[1], [0], [1]], [[D, 0, D], [0, 0, 1], [D, 1, D]]
    )
    best = control.hinfsyn(plant, 1, 1)[2]
    assert hinf(G, 2, gamma=1.001 * best).certified
    with pytest.raises(lmimor.InputError, match="No controller reaches"):
        hinf(G, 2, gamma=0.999 * best)
    chosen = float(hinf(G, 2).notes[0].split()[0].removeprefix("gamma="))
    assert best < chosen <= 1.1 * best
