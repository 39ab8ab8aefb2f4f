"""Loops whose only poles on the stability boundary are hidden from their outputs or inputs."""

import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from experiments.networks import consensus, free_structure, power_grid
from lmimor import limits
from lmimor.certificates.claim import Claim
from lmimor.io.certificates import digest
from lmimor.models.ball_system import BallSystem
from lmimor.models.cores import Cores
from lmimor.models.hidden_modes import enclosed_without, has_hidden_modes, hidden_modes
from lmimor.models.partition import Partitioned
from lmimor.systems.integrators import split_integrators

slow = pytest.mark.slow


def each(loop, change):
    return loop.replace(subsystems=[change(part) for part in loop.subsystems])


def sampled(loop, dt=0.05):
    def hold(G):
        n = G.order
        M = la.expm(dt * np.block([[G.A, G.B], [np.zeros((G.n_inputs, n + G.n_inputs))]]))
        return G.replace(A=M[:n, :n], B=M[:n, n:], dt=dt)

    return each(loop, hold)


def transposed(loop):
    parts = [lmimor.System(G.A.T, G.C.T, G.B.T, G.D.T, dt=G.dt) for G in loop.subsystems]
    return lmimor.Interconnection(parts, loop.coupling.T, loop.outputs.T, loop.inputs.T)


def mixed(loop, seed=0, decades=3.0, mass=False):
    rng = np.random.default_rng(seed)

    def change(G):
        T = np.linalg.qr(rng.normal(size=G.A.shape))[0]
        T = T * 10 ** rng.uniform(-decades, decades, G.order)
        if mass:
            return G.replace(A=T.T @ G.A @ T, B=T.T @ G.B, C=G.C @ T, E=T.T @ T)
        return G.replace(A=np.linalg.solve(T, G.A @ T), B=np.linalg.solve(T, G.B), C=G.C @ T)

    return each(loop, change)


def response(loop, frequencies):
    G = loop.closed_loop()
    E = np.eye(G.order) if G.E is None else G.E
    points = np.exp(1j * frequencies * G.dt) if G.dt else 1j * frequencies
    return G.C @ np.linalg.solve(points[:, None, None] * E - G.A, G.B[None] + 0j) + G.D


def swept_error(original, reduced, weight=None):
    """Of the whole loops as they are stored, away from the hidden poles."""
    frequencies = np.geomspace(1e-3, 300, 4000)
    gains = np.linalg.norm(
        response(original, frequencies) - response(reduced, frequencies), 2, axis=(1, 2)
    )
    return (gains * (1 if weight is None else weight(frequencies))).max()


def verified(what, **models):
    with pytest.warns(lmimor.LmimorWarning, match="two loops without .* on the stability boundary"):
        return lmimor.verify(what, **models)


def with_internal_force():
    """The position is unseen, and the momentum is unreached."""
    return free_structure(3).replace(inputs=[[1.0], [-1.0], [0.0]], outputs=np.eye(1, 6, 1))


@cache
def small_result():
    return lmimor.reduce(consensus(3), (2, 2, 2), method="subsystem", certify=True)


ROOT, TURN = 1j * np.sqrt(2), np.exp(0.05j * np.sqrt(2))
LOOPS = {
    "consensus": (lambda: consensus(3), 2, [0]),
    "averaging": (lambda: consensus(3, averaging=True), 2, [0]),
    "unreached": (lambda: transposed(consensus(3)), 2, [0]),
    "discrete": (lambda: sampled(consensus(3)), 2, [1]),
    "descriptor": (lambda: mixed(consensus(3), decades=0.3, mass=True), 2, [0]),
    "free": (lambda: free_structure(3), 4, [0, 0]),
    "free, mixed": (lambda: mixed(free_structure(3)), 4, [0, 0]),
    "free, discrete": (lambda: sampled(free_structure(3)), 4, [1, 1]),
    "both kinds": (with_internal_force, 4, [0, 0]),
    "swinging": (lambda: free_structure(3, grounded=2.0), 4, [ROOT, -ROOT]),
    "swinging, discrete": (lambda: sampled(free_structure(3, grounded=2.0)), 4, [TURN, 1 / TURN]),
    "grid": (lambda: power_grid(4), 6, [0]),
    "grid, mixed": (lambda: mixed(power_grid(4)), 6, [0]),
}
QUICK = ("consensus", "averaging", "free, discrete", "both kinds")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in LOOPS]
)
def test_the_loop_keeps_its_hidden_poles_and_the_rest_is_proven(name, tmp_path):
    make, order, hidden = LOOPS[name]
    loop = make()
    result = lmimor.reduce(loop, (order,) * len(loop.orders), refine=False)
    assert (result.norm, result.evidence, result.stable) == ("hinf-visible", "proof", True)
    assert result.order == result.model.orders == (order,) * len(loop.orders)
    assert np.array_equal(result.model.coupling, loop.coupling)
    np.testing.assert_allclose(result.hidden_poles, hidden, atol=1e-10)
    poles = np.linalg.eigvals(result.model.closed_loop().A)
    depths = 1 - np.abs(poles) if loop.dt else -poles.real
    assert np.sum(depths < 1e-5) == len(hidden)
    assert all(np.abs(poles - pole).min() < 1e-5 for pole in hidden)
    error = swept_error(loop, result.model)
    assert error <= result.bound <= 1.01 * error
    assert result.error() == pytest.approx(error, rel=0.01)
    assert all(entry.after.loop_stable == (name != "averaging") for entry in result.side_effects)
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    bound = verified(tmp_path / "proof.npz", original=loop, reduced=result.model)
    assert (bound, bound.evidence) == (result.bound, "proof")


def test_the_result_says_what_was_left_out():
    result = pickle.loads(pickle.dumps(small_result()))
    for words in ("H∞ without hidden modes", "but for 1 hidden pole", "outputs do not show"):
        assert words in repr(result)
    assert lmimor.reduce(lmimor.examples.sandberg_system(), 2, method="balanced").hidden_poles == ()


@slow
def test_tuning_keeps_the_guards_the_twins_and_the_integrators():
    loop = consensus(3, identical=True)
    result = lmimor.reduce(loop, (2, 2, 2), effort=0.1)
    assert swept_error(loop, result.model) <= result.bound < 0.9 * result.start.bound
    first = result.model.subsystems[0]
    for part, entry in zip(result.model.subsystems, result.side_effects, strict=True):
        assert all(np.array_equal(getattr(part, X), getattr(first, X)) for X in "ABCD")
        assert not part.A[:, 0].any()
        assert entry.after.disk >= entry.before.disk / lmimor.Guard().margin
        assert (entry.before.order, entry.after.order) == (4, 2)


@slow
def test_a_result_can_be_refined_later():
    result = lmimor.refine(consensus(3), small_result(), effort=0.05)
    assert swept_error(consensus(3), result.model) <= result.bound < 0.5 * small_result().bound
    leaky = each(small_result().model, lambda G: G.replace(A=G.A - 0.1 * np.eye(2)))
    with pytest.raises(lmimor.InputError, match="do not carry the hidden modes"):
        lmimor.refine(consensus(3), leaky)


@slow
@pytest.mark.parametrize("options", [{"refine": False}, {"method": "extended"}])
def test_weights_and_the_lmis_serve_too(options, tmp_path):
    loop, weight = consensus(3), lmimor.System([[-1.0]], [[1.0]], [[1.0]])
    result = lmimor.reduce(loop, (2, 2, 2), input_weight=weight, **options)
    assert swept_error(loop, result.model, lambda w: 1 / np.hypot(1, w)) <= result.bound
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    assert verified(tmp_path / "proof.npz", original=loop).evidence == "proof"


def test_orders_count_the_states_of_the_hidden_modes():
    loop = consensus(3)
    analysis = lmimor.analyze(loop, method="subsystem")
    assert [values[0] for values in analysis.values] == [np.inf] * 3
    assert sum(analysis.reduce(7).order) == 7
    assert analysis.reduce(8, untouched=[0]).model.subsystems[0] is loop.subsystems[0]
    assert analysis.reduce(12).model is loop
    result = analysis.reduce(tol=0.01)
    assert result.model.order < 12
    assert swept_error(loop, result.model) <= 0.01
    with pytest.raises(lmimor.InputError, match=r"agent1\) is 0, but .* need 1 state"):
        analysis.reduce((2, 0, 2))
    with pytest.raises(lmimor.InputError, match=r"order is 2, but .* need 3 states"):
        analysis.reduce(2)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_large_loop_is_screened_by_a_sparse_solve(discrete, monkeypatch):
    monkeypatch.setattr(limits, "EXACT_GRAMIANS", 5)
    loop = sampled(consensus(3)) if discrete else consensus(3)
    assert lmimor.reduce(loop, 9, method="subsystem").hidden_poles == (discrete,)
    tied = loop.replace(coupling=loop.coupling - 0.1 * np.eye(3))
    assert lmimor.reduce(tied, 9, method="subsystem").norm == "hinf"


def test_many_integrators_in_one_subsystem_are_left_together():
    bank = lmimor.System(np.zeros((40, 40)), np.eye(40), np.eye(40))
    assert [part.order for part in split_integrators(bank)] == [0, 40]


def test_margins_are_those_at_which_the_other_poles_become_unstable():
    loop = consensus(3)
    found = lmimor.margins(loop, "agent1")

    def unstable_poles(gain, side):
        factors = np.diag([1, gain, 1])
        K = factors @ loop.coupling if side == "inputs" else loop.coupling @ factors
        return np.sum(np.linalg.eigvals(loop.replace(coupling=K).closed_loop().A).real > 1e-9)

    for side in ("inputs", "outputs"):
        gain = getattr(found, side).gain_up
        assert (unstable_poles(0.999 * gain, side), unstable_poles(1.001 * gain, side)) == (0, 2)
    # Any more gain would move this loop's hidden pole to the right.
    assert not lmimor.margins(consensus(3, averaging=True), 1).stable


def refused_loops():
    loop = consensus(3)
    return {
        "visible": loop.replace(outputs=np.eye(1, 3)),
        "barely visible": loop.replace(outputs=loop.outputs + 1e-8),
        "barely unstable": each(loop, lambda G: G.replace(A=G.A + 1e-8 * np.eye(4))),
        "unstable beside it": loop.replace(coupling=30 * loop.coupling),
        "visible momentum": free_structure(3).replace(outputs=np.eye(1, 6, 1)),
    }


@pytest.mark.parametrize("name", refused_loops())
def test_other_poles_on_or_beyond_the_boundary_are_refused_with_a_remedy(name):
    loop = refused_loops()[name]
    with pytest.raises(lmimor.UnstableError, match=r'differences of positions.*unstable="alpha"'):
        lmimor.reduce(loop, 9)
    assert lmimor.reduce(loop, 9, method="subsystem", unstable="alpha").model.order == 9


def test_unstable_error_refuses_hidden_modes_too():
    with pytest.raises(lmimor.UnstableError, match="or the default"):
        lmimor.reduce(consensus(3), 9, unstable="error")


@pytest.mark.parametrize(("drive", "view"), [(0, 1e15), (1e-15, 1e15), (1e15, 0)])
def test_a_huge_entry_does_not_hide_a_visible_or_unstable_mode(drive, view):
    idle = lmimor.System([[-1.0]], [[drive]], [[view]])
    assert not has_hidden_modes(refused_loops()["visible"].closed_loop() + idle)
    G = consensus(3).closed_loop() + idle
    A = G.A + 1e-3 * np.eye(13)
    A[:12, 12] = view
    assert not has_hidden_modes(G.replace(A=A))


def forgeries():
    claim = small_result().certificate.claim
    (first,), (second,) = claim.hidden
    loop = claim.reduced.model

    def with_reduced(name, change):
        """Only the pinned column changes, which the bounded-real proof does not read."""
        G = loop.closed_loop()
        X = getattr(G, name).copy()
        X[0, second.pinned] += change
        return replace(claim, reduced=Partitioned.of(G.replace(**{name: X})))

    return {
        "visible": with_reduced("C", 1e-9),
        "unstable": with_reduced("A", 1e-9),
        "stable": with_reduced("A", -1e-9),
        "other vector": replace(claim, hidden=((first._replace(X=first.X * 1.000001),), (second,))),
        "other pole": replace(
            claim, hidden=tuple((m._replace(pole=-1j),) for m in (first, second))
        ),
        "other side": replace(claim, hidden=((first._replace(is_unseen=False),), (second,))),
        "no such state": replace(
            claim, hidden=((first._replace(pinned=np.array([99])),), (second,))
        ),
        "not a number": replace(claim, hidden=((first._replace(X=first.X * np.nan),), (second,))),
        "one model only": replace(claim, hidden=((first,), ())),
        "called H∞": replace(claim, norm="hinf"),
        "unlisted": replace(claim, hidden=None),
        "plain": Claim(claim.original, claim.reduced),
    }


def test_verify_refuses_a_file_whose_mode_is_not_hidden(tmp_path):
    for name, claim in forgeries().items():
        path = tmp_path / f"{name}.npz"
        lmimor.save(path, replace(small_result().certificate, proved=claim))
        with pytest.raises(
            lmimor.CertificateError, match=None if name == "plain" else "idden|mode"
        ):
            lmimor.verify(path)


def test_the_file_has_a_version_that_older_readers_refuse(tmp_path):
    lmimor.save(path := tmp_path / "proof.npz", small_result().certificate)
    with np.load(path) as file:
        arrays = dict(file)
    assert arrays["lmimor_certificate"] == 4
    arrays["hidden.original.0.pinned"] = np.array([0.5])
    np.savez(path, **arrays | {"sha256": np.array(digest(arrays))})
    with pytest.raises(lmimor.CertificateError, match=r"hidden\.original\.0\.pinned has shape"):
        lmimor.verify(path)


def test_the_proof_is_about_the_exact_formula():
    G = mixed(consensus(3)).closed_loop()
    (mode,) = hidden_modes(G)
    ball = enclosed_without(BallSystem.of(G), (mode,)).A
    exact = np.vectorize(Fraction, otypes=[object])
    A = exact(G.A)[:, mode.rest]
    gap = A[mode.rest] - exact(mode.X) @ A[mode.pinned] - exact(ball.high) - exact(ball.low)
    assert np.all(np.abs(gap) <= exact(ball.radius))


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.sampled_from(["consensus", "averaging", "free", "swinging", "discrete"]), st.integers(0, 999)
)
def test_any_cores_give_a_loop_with_their_response_and_the_same_hidden_modes(name, seed):
    rng, loop = np.random.default_rng(seed), mixed(LOOPS[name][0](), seed, 2.0)
    cores = Cores.of(loop, False)
    frequencies = np.array([0.1, 1.0, 10.0])
    assert response(cores.loop, frequencies) == pytest.approx(response(loop, frequencies), rel=1e-7)

    def anything(G):
        B, C, D = (0.1 * rng.normal(size=s) for s in ((1, G.n_inputs), (G.n_outputs, 1), G.D.shape))
        return G.replace(A=[[-0.5]], B=B, C=C, D=D)

    *parts, motion = cores.loop.subsystems
    other = cores.loop.replace(subsystems=[*map(anything, parts), motion])
    joined = cores.joined(other)
    assert response(joined, frequencies) == pytest.approx(response(other, frequencies), rel=1e-7)
    assert joined.order - other.order == len(LOOPS[name][2])
    assert has_hidden_modes(joined)
