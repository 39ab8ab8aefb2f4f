"""What a bound rests on, and that "checked" is true too. The judge is ball arithmetic."""

import json
import warnings

import numpy as np
import pytest
import scipy.linalg as la
from flint import arb_mat, ctx
from hypothesis import given, strategies as st

import lmimor
from lmimor import Interconnection, System, limits, reduce
from tests.support import random_system


def exact_at(model, point):
    """The response at a real point in 400-bit balls, with any loop closed in them too."""

    def ball(X):
        return arb_mat(np.asarray(X, float).tolist())

    parts = getattr(model, "subsystems", [model])
    A, B, C, D = (ball(la.block_diag(*[getattr(part, k) for part in parts])) for k in "ABCD")
    G = C * (ball(point * np.eye(A.nrows())) - A).solve(B) + D
    if isinstance(model, System):
        return G
    K, H, F = map(ball, (model.coupling, model.inputs, model.outputs))
    return F * (ball(np.eye(G.nrows())) - G * K).solve(G * H)


def assert_holds_at(model, result, point):
    with ctx.workprec(400):
        error = abs(float((exact_at(model, point) - exact_at(result.model, point))[0, 0]))
    assert not result.certified or error <= result.bound


def rod(n, leak=0.0):
    return (2 + leak) * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n, 1)


def inner_loop(n, gap, gain, share):
    """Positive feedback at a share of its limit, around an algebraic loop with 1 - DK = gap."""
    L, b = rod(n, 0.01)
    d = (1 - gap) / gain
    c = b.T * (1 - d * gain) / gain * share / la.solve(L, b)[0, 0]
    part = System(-L, np.hstack([b, b]), np.vstack([b.T, c]), [[0, 0], [0, d]])
    return Interconnection([part], [[0, 0], [0, gain]], [[1], [0]], [[1, 0]])


def verified(result):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmimor.LmimorWarning)
        return lmimor.verify(result)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-2, 1e-6, 1e-9])
@pytest.mark.parametrize("method", ["balanced", "singular-perturbation"])
def test_a_fast_sampled_rod(step, method):
    L, b = rod(110)
    G = System(np.eye(110) - step * L, step * b, b.T, dt=step)
    result = reduce(G, 4, method=method)
    assert result.certified
    assert_holds_at(G, result, 1)
    assert verified(result) <= result.bound


@pytest.mark.slow
@pytest.mark.parametrize("gain", [3.0, 7.0])
def test_a_loop_whose_closing_rounds(gain):
    loop = inner_loop(110, 1e-13, gain, 0.99)
    result = reduce(loop, 6, method="generalized")
    assert result.evidence != "checked"
    assert_holds_at(loop, result, 0)


@pytest.mark.slow
@pytest.mark.parametrize("certify", [None, True])
def test_a_loop_that_is_unstable_as_stored_is_not_certified(certify):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = reduce(
            inner_loop(110, 1e-13, 7.0, 0.9999), 6, method="generalized", certify=certify
        )
    assert (result.certified, result.evidence) == (False, "estimate")
    assert any("proof is missing" in str(each.message) for each in caught) == bool(certify)


@pytest.mark.slow
@pytest.mark.parametrize("leak", [1e-5, 1e-6, 3e-7])
@pytest.mark.parametrize("order", [3, 6])
def test_a_fresh_result_verifies(leak, order):
    L, b = rod(110)
    L[0, 0] = L[-1, -1] = 1
    G = System(-L - leak * np.eye(110), b, b.T)
    result = reduce(G, order, method="generalized")
    assert result.certified and verified(result) <= result.bound
    assert_holds_at(G, result, 0)


@pytest.mark.parametrize("method", ["balanced", "hankel", "lqg", "modal", "generalized"])
def test_a_proof_that_was_made_is_kept(method, tmp_path, monkeypatch):
    result = reduce(random_system(0, 12 if method == "generalized" else 60), 4, method=method)
    assert result.evidence == "proof"
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    monkeypatch.setattr("lmimor.proving.recheck.prove_claim", None)  # no search is needed
    bound = verified(tmp_path / "proof.npz")
    assert bound.evidence == "proof" and result.error() <= bound <= result.bound


@pytest.mark.parametrize(
    ("options", "evidence"),
    [
        ({"method": "balanced"}, "checked"),
        ({"method": "balanced", "certify": True}, "proof"),
        ({"method": "balanced", "certify": False}, "estimate"),
        ({"method": "balanced", "gramians": "adi"}, "estimate"),
        ({"method": "krylov"}, None),
    ],
)
def test_every_form_of_a_result_says_what_its_bound_rests_on(options, evidence):
    L, b = rod(120, 0.1)
    result = reduce(System(-L, b, np.roll(b, 3).T), 3, **options)
    assert result.evidence == evidence == json.loads(json.dumps(result.to_dict()))["evidence"]
    assert result.certified == (evidence in ("proof", "checked"))
    assert dict(result.summary()).get("evidence", "None").split()[0] == str(evidence)
    assert not result.certified or verified(result) <= result.bound


def test_a_model_too_large_to_prove_that_fails_the_check_gets_an_estimate(monkeypatch):
    monkeypatch.setattr(limits, "QUICK_PROOF", 105)
    result = reduce(inner_loop(110, 1e-13, 3.0, 0.99), 6, method="generalized")
    assert result.evidence == "estimate" and "would take minutes" in result.notes[-1]


def test_gramians_of_the_user_s_own_are_proven_too():
    G = random_system(1, 5)
    P, Q = (
        la.solve_continuous_lyapunov(A, -B @ B.T - 1e-3 * np.eye(5))
        for A, B in ((G.A, G.B), (G.A.T, G.C.T))
    )
    result = lmimor.GramianProblem(G, "generalized").analyze(R=P, S=Q).reduce(2)
    assert result.evidence == "proof" == lmimor.verify(result).evidence


@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.sampled_from(["balanced", "hankel"]))
def test_a_checked_bound_can_be_proven(seed, dt, method):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "CHEAP_PROOF", 0)
        result = reduce(random_system(seed, 8, dt=dt), 3, method=method)
    assert result.certified and verified(result) <= result.bound
