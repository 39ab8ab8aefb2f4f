"""One projection for a family of plain models, and `result.projection` of other methods."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

import lmimor
from experiments.benchmarks.polytope import chain, sampled_error, worst_between
from lmimor.refinement.projection import CommonProjection


def chains(count=3, masses=4, dt=0.0):
    return lmimor.Family([chain(k, masses, dt) for k in np.linspace(1, 3, count)])


def assert_projects(G, result):
    (left, right), Gr = result.projection, result.model
    E = np.eye(G.order) if G.E is None else G.E
    np.testing.assert_allclose(left.T @ (E @ right), np.eye(Gr.order), atol=1e-8)
    products = left.T @ (G.A @ right), left.T @ G.B, G.C @ right
    for product, matrix in zip(products, (Gr.A, Gr.B, Gr.C), strict=True):
        np.testing.assert_allclose(product, matrix, atol=1e-8 * np.abs(matrix).max())


@pytest.mark.parametrize("dt", [0.0, 0.01])
def test_tuning_serves_the_members_and_what_lies_between(dt):
    family = chains(4, 6, dt)
    plain, tuned = (lmimor.reduce(family, 5, refine=refine) for refine in (False, True))
    assert (tuned.evidence, tuned.covers) == ("proof", "members")
    assert tuned.lower_bound < tuned.bound < 0.7 * plain.bound
    assert (plain.to_dict()["refined"], tuned.to_dict()["refined"]) == (False, True)
    for G, member in zip(family, tuned.members, strict=True):
        assert_projects(G, member)
        assert all(map(np.array_equal, member.projection, tuned.projection))
        assert 0.98 * member.bound < sampled_error(G, member.model) <= member.bound
    assert worst_between(family[:2], tuned.model[:2], 5) < 1.1 * tuned.bound
    assert lmimor.verify(pickle.loads(pickle.dumps(tuned)), original=family) == tuned.bound


def test_the_start_balances_the_mean_gramians():
    family = chains()
    P = np.mean([la.solve_continuous_lyapunov(G.A, -G.B @ G.B.T) for G in family], axis=0)
    Q = np.mean([la.solve_continuous_lyapunov(G.A.T, -G.C.T @ G.C) for G in family], axis=0)
    result = lmimor.reduce(family, 4, method="balanced")
    left, right = result.projection
    for X in (left.T @ P @ left, right.T @ Q @ right):
        np.testing.assert_allclose(X, np.diag(result.values[:4]), atol=1e-10)


@pytest.mark.parametrize("dt", [0.0, 0.3])
def test_the_gradient_is_that_of_the_cost(dt):
    rng = np.random.default_rng(0)
    B, C = rng.standard_normal((8, 2)), rng.standard_normal((3, 8))
    members = [lmimor.System(G.A, B, C, dt=dt) for G in chains(dt=dt)]
    basis = lmimor.reduce(lmimor.Family(members), 7, method="balanced").projection
    tuning, kept = CommonProjection(members), np.arange(7) < 4
    tuning.tuned(basis, kept, np.outer(~kept, np.ones(4, bool)), 0.01)
    tuning._decay *= 30  # so that the penalty on the poles acts
    points, (x, step) = tuning._points(tuning._own_poles), 1e-3 * rng.standard_normal((2, 24))
    (up, _), (down, _), (_, slope) = (
        tuning._cost(points, 6, x + h * step) for h in (1e-3, -1e-3, 0)
    )
    assert (up - down) / 2e-3 == pytest.approx(slope @ step, rel=1e-3)


def test_an_unstable_start_is_stabilized():
    def member(seed):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((6, 6))
        A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(6)
        return lmimor.System(A, np.ones((6, 1)), np.arange(6.0)[None])

    family = lmimor.Family(map(member, (9, 10, 11)))
    with pytest.warns(lmimor.LmimorWarning, match="keeps every member stable"):
        start = lmimor.reduce(family, 2, refine=False)
    assert (start.stable, start.bound, start.covers, start.error()) == (False, None, None, np.inf)
    tuned = lmimor.reduce(family, 2)
    assert tuned.evidence == "proof"
    assert all(np.linalg.eigvals(G.A).real.max() < 0 for G in tuned.model)


def test_blocks_are_kept_apart_and_one_can_stay_untouched():
    family = lmimor.Family([lmimor.series(chain(1, 2, 0), G).closed_loop() for G in chains(3, 2)])
    result = lmimor.reduce(family, (4, 2), blocks=(4, 4))
    left, right = result.projection
    assert (result.order, result.evidence) == ((4, 2), "proof")
    np.testing.assert_allclose(right[:4], np.eye(4, 6))
    assert not (left[4:, :4].any() or right[4:, :4].any() or left[:4, 4:].any())


def test_a_tolerance_and_the_full_order():
    family = chains(2)
    analysis = lmimor.analyze(family)
    result = analysis.reduce(tol="10%")
    tol = 0.1 * max(map(lmimor.hinf_norm, family))
    assert result.bound <= tol < analysis.reduce(result.order - 1).bound
    whole = analysis.reduce(8)
    assert whole.bound == 0 and all(
        new is old for new, old in zip(whole.model, family, strict=True)
    )


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_states_and_a_mass_matrix_change_nothing(seed):
    rng, family = np.random.default_rng(seed), chains(2)
    T = np.linalg.qr(rng.standard_normal((8, 8)))[0] * 10.0 ** rng.uniform(-3, 3, 8)
    moved = lmimor.Family([lmimor.System(G.A @ T, G.B, G.C @ T, E=T) for G in family])
    result = lmimor.reduce(moved, 4)
    assert result.bound == pytest.approx(lmimor.reduce(family, 4).bound, rel=0.03)
    assert_projects(moved[1], result.members[1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "hankel"}, "its own states"),
        ({"band": (0, 1)}, "band does not apply"),
        ({"objective": "trace"}, "objective does not apply"),
        ({"method": "extended", "prereduce": 6}, "take all its states"),
    ],
)
def test_what_one_projection_cannot_do_is_refused(options, words):
    with pytest.raises(lmimor.InputError, match=words):
        lmimor.reduce(chains(), 4, **options)


def test_unlike_members():
    G = chain(1.0, dt=0)
    with pytest.raises(lmimor.UnstableError, match=r"Member 1 .* stable members"):
        lmimor.reduce(lmimor.Family([G, G.replace(A=-G.A)]), 2)
    result = lmimor.reduce(lmimor.Family([G, chain(1.0, 3, 0)]), 2)
    assert result.projection is None and any("differ in order" in note for note in result.notes)


@pytest.mark.slow
def test_forty_members_of_fifty_states():
    family = lmimor.Family([chain(k, 25, 0) for k in np.linspace(1, 2, 40)])
    result = lmimor.reduce(family, 8)
    assert result.evidence == "proof" and result.bound < 2.5 * result.lower_bound


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "balanced"},
        {"method": "balanced", "variant": "schur"},
        {"method": "balanced", "input_weight": lmimor.System([[-1.0]], [[1.0]], [[1.0]])},
        {"method": "generalized"},
        {"method": "generalized", "objective": "trace"},
        {"method": "subsystem", "blocks": (4, 4)},
        {"method": "cross-gramian"},
        {"method": "krylov"},
        {"method": "irka"},
        {"method": "lqg"},
    ],
)
def test_other_projections_are_given_too(options, has_mass):
    G = chain(1.0, dt=0)
    if has_mass:
        E = np.diag(np.arange(1.0, 9))
        G = lmimor.System(E @ G.A, E @ G.B, G.C, E=E)
    assert_projects(G, lmimor.reduce(G, 4, **options))


def test_the_projection_of_a_sparse_model_and_of_a_loop():
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300), format="csr")
    G = lmimor.System(A, np.eye(300, 1), np.ones((1, 300)))
    assert_projects(G, lmimor.reduce(G, 4, method="balanced", gramians="adi", certify=False))
    loop = lmimor.series(chain(1.0, dt=0), chain(2.0, dt=0))
    result = lmimor.reduce(loop, [None, 4], method="subsystem")
    left, right = result.projection
    A, reduced = loop.closed_loop().A, result.model.closed_loop().A
    np.testing.assert_allclose(left.T @ A @ right, reduced, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "singular-perturbation", "hankel"])
def test_there_is_none_where_no_projection_made_the_model(method):
    assert lmimor.reduce(chain(1.0, dt=0), 3, method=method).projection is None
