import pickle
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st
from scipy.sparse.linalg import splu

import lmimor
from lmimor.certificates.claim import Claim
from lmimor.certificates.dissipation import Dissipative, Projected
from lmimor.errors import CertificateError, InputError
from lmimor.examples import convection_diffusion, heat_2d, penzl, rlc_ladder
from lmimor.io.certificates import decode, encode
from lmimor.models.partition import Partitioned
from lmimor.proving.sparse import basis, proof
from lmimor.proving.sparse.proof import SparseProver
from tests.support import seeds, slycot_error, transfer

KEPT = Path(__file__).parents[2] / "io" / "certificate-2-residual.npz"
HEAT, LARGE = heat_2d(14), heat_2d(46)


def claim(G, reduced):
    return Claim(Partitioned.of(G), Partitioned.of(reduced))


def truncated(G, order):
    return lmimor.reduce(G, order, method="balanced", certify=False).model


def dissipative(seed, order=30, inputs=2, outputs=3):
    """With a mass matrix and a skew part in A."""
    rng = np.random.default_rng(seed)
    F, L, K = (
        rng.standard_normal((order, order)) * (rng.random((order, order)) < 0.1) for _ in "FLK"
    )
    A = sp.csr_array(3 * (K - K.T) - L @ L.T - 0.05 * np.eye(order))
    B, C, D = (
        rng.standard_normal(s) for s in ((order, inputs), (outputs, order), (outputs, inputs))
    )
    return lmimor.System(A, B, C, D, F @ F.T + 0.1 * np.eye(order))


def rounded_mass(G):
    E = G.E.copy()
    E.data *= 1 + 4e-16 * np.random.default_rng(0).integers(-1, 2, E.nnz)
    return G.replace(E=E)


def in_units(G, decades):
    U = sp.diags_array(10 ** np.random.default_rng(0).uniform(-decades, decades, G.order))
    return G.replace(A=U @ G.A @ U, B=U @ G.B, C=G.C @ U, E=U @ G.E @ U)


@cache
def certificate():
    G = convection_diffusion(10).replace(E=sp.diags_array(np.linspace(1, 2, 100)), D=1.0)
    return SparseProver()(claim(G, truncated(G, 4)))


MODELS = {
    "heat": (HEAT, 3),
    "no states kept": (HEAT, 0),
    "both signs flipped": (HEAT.replace(A=-HEAT.A, B=-HEAT.B, E=-HEAT.E), 3),
    "E symmetric to rounding": (rounded_mass(HEAT), 3),
    "no E": (convection_diffusion(14, 50), 4),
    "circuit": (rlc_ladder(100), 6),
    "resonances": (penzl(200), 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_bound_is_just_above_the_dense_error(name):
    G, order = MODELS[name]
    reduced = truncated(G, order)
    error = slycot_error(G, reduced)
    assert error <= SparseProver()(claim(G, reduced)).verify() <= 1.05 * error


@pytest.mark.parametrize(
    ("gain", "time", "decades"), [(1e-30, 1, 0), (1e30, 1e-12, 0), (1, 1e9, 8)]
)
def test_units_do_not_matter(gain, time, decades):
    small = truncated(HEAT, 3)
    G = in_units(HEAT.replace(B=gain * HEAT.B, E=time * HEAT.E), decades)
    reduced = small.replace(A=small.A / time, B=small.B * gain / time)
    error = gain * slycot_error(HEAT, small)
    assert error <= SparseProver()(claim(G, reduced)).verify() <= 1.05 * error


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seeds, st.integers(1, 25))
def test_the_distance_holds_on_any_basis(seed, columns):
    G = dissipative(seed)
    model = Dissipative.of(G)
    V = np.random.default_rng(seed).standard_normal((G.order, columns))
    V = V @ la.eigh(V.T @ model.E @ V, V.T @ model.S @ V)[1]
    found = basis.Found(V, la.eigvalsh(model.S.toarray())[0] / 100, [0.0, 0.0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(proof, "find_basis", lambda *_: found)
        projection, small = proof._projection(claim(G, lmimor.System([], [], [], G.D)))
    Gv = lmimor.System(*(getattr(small, name).high for name in "ABCDE"))
    assert slycot_error(G, Gv) <= projection.distance


def test_the_distance_is_attained_by_a_state_that_the_basis_misses():
    G = lmimor.System(sp.diags_array([-1.0, -4.0]), [1, 3], [1, 3])  # the second adds 9 / (s + 4)
    projected = Projected(Dissipative.of(G), np.array([[1.0], [0.0]]), 1e-3)
    residual = projected.residual(False)
    J, T = proof._factors(residual, 0.0)
    gain = proof.prove_gain(residual.output(T), stable=True).bound
    assert 1.5 <= residual.peak(J, T, gain) <= 1.51
    assert residual.peak(0 * J, 0 * T, 0.0) >= 1.5  # what the factors leave out is counted


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"dt": 0.1}, "discrete time"),
        ({"A": HEAT.A + 25 * HEAT.E}, "not negative definite"),
        ({"A": HEAT.A + 3 * sp.eye_array(196, k=1)}, "not negative definite"),
        ({"A": -HEAT.A}, "not negative definite"),
        ({"E": HEAT.E - sp.diags_array(0.5 * HEAT.E.diagonal())}, "E is not positive definite"),
        ({"E": sp.diags_array(np.arange(196.0))}, "E is not positive definite"),
        ({"E": HEAT.E + 1e-6 * sp.eye_array(196, k=1)}, "E is not symmetric"),
    ],
)
def test_the_hypothesis_that_fails_is_named(changes, reason):
    with pytest.raises(CertificateError, match=reason):
        SparseProver()(claim(HEAT.replace(**changes), lmimor.System([], [], [], 0.0)))


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds, st.sampled_from([1e-5, 1e-2, 1.0]))
def test_the_bound_of_implicit_steps_holds(seed, step):
    G = dissipative(seed)
    G = G.replace(A=sp.csr_array(G.E), E=G.E - step * G.A, B=step * G.B, dt=step)
    reduced = truncated(G, 5)
    found = SparseProver()(claim(G, reduced))
    error = slycot_error(G, reduced)
    assert error * (1 - 1e-6) <= decode(encode(found)).check() <= 1.05 * error


def test_the_distance_of_a_sampled_model_is_attained():
    G = lmimor.System(sp.diags_array([0.5, 0.75]), [1, 3], [1, 3], dt=1)  # 9 / (z - 0.75) is missed
    projected = Projected(Dissipative.of(G), np.array([[2.0], [0.0]]), 1e-3)
    small, residual = projected.stand_in, projected.residual(False)
    assert small.A.high / small.E.high == pytest.approx(0.5)
    J, T = proof._factors(residual, 0.0)
    gain = proof.prove_gain(residual.output(T), stable=True).bound
    assert 36 <= residual.peak(J, T, gain) ** 2 <= 36.5


def test_a_hidden_unstable_state_is_found_by_the_check():
    kept = certificate()
    G, V = kept.original.model, kept.projection.basis
    hidden = lmimor.System(sp.csr_array([[-1.0, 2.0], [2.0, -1.0]]), [0, 0], [0, 0])
    forged = replace(
        kept,
        proved=claim(G + hidden, kept.reduced.model),
        projection=kept.projection._replace(basis=np.pad(V, ((0, 2), (0, 0)))),
    )
    with pytest.raises(CertificateError, match="not negative definite"):
        forged.verify()


def test_a_bound_below_the_true_error_is_refused():
    kept = certificate()
    low = 0.999 * slycot_error(kept.original.model, kept.reduced.model)
    for forged in (
        replace(kept, bound=low),
        replace(kept, bound=low, gain=0.999 * low - kept.prereduction),
        replace(
            kept, bound=low, projection=kept.projection._replace(distance=low - 1.01 * kept.gain)
        ),
    ):
        with pytest.raises(CertificateError):
            forged.verify()


FORGERIES = {
    "bound": [0.9, np.nan, np.inf],
    "truncation": [0.9, -1],
    "distance": [0.5, 0, np.nan],
    "shift": [100, -1, 0, np.nan],
    "basis": [0.5, 1.1, np.nan],
    "primal.gain": [0.9],
    "dual.gain": [0.9],
    "primal.J": [0, 0.9],
    "dual.T": [0, 0.9],
    "dual.storage.signs": [-1],
    "original.A.data": [0.9, -1],
    "original.E.data": [1.1, -1],
    "original.B": [1.1],
    "original.C": [1.1],
    "original.D": [2],
    "reduced.B": [2],
    "reduced.A": [-1],
}


@pytest.mark.parametrize("key", FORGERIES)
def test_a_tampered_file_is_refused_even_with_a_new_digest(key):
    arrays = encode(certificate())
    cut = [arrays[key][..., :-1]] if arrays[key].ndim else []
    for forged in [*(np.asarray(arrays[key] * factor) for factor in FORGERIES[key]), *cut]:
        with pytest.raises((CertificateError, InputError)):
            decode(arrays | {key: forged}).verify()


@pytest.mark.parametrize(
    "entries",
    [
        {"norm": "linf"},
        {"alpha": -1.0},
        {"substitute": "it"},
        {"original.dt": 1.0},
        {"reduced.dt": 1.0},
    ],
    ids=str,
)
def test_a_file_cannot_claim_something_else(entries):
    with pytest.raises((CertificateError, InputError)):
        decode(encode(certificate()) | {key: np.array(x) for key, x in entries.items()}).verify()


def test_the_kept_file_verifies():
    kept = lmimor.load_certificate(KEPT)
    assert kept.kind == "residual"
    assert (
        slycot_error(kept.original.model, kept.reduced.model) <= lmimor.verify(KEPT) == kept.bound
    )


def test_the_default_is_certified(tmp_path):
    result = lmimor.reduce(LARGE, 2)
    assert result.certified and result.certificate.substitute is None
    assert result.error() <= result.bound <= 1.05 * result.error()
    assert sum(dict(result.parts).values()) == pytest.approx(result.bound, rel=1e-14)
    assert not any("is an estimate" in note for note in result.notes)
    lmimor.save(path := tmp_path / "proof.npz", result.certificate)
    assert lmimor.verify(path, original=LARGE, reduced=result.model) == result.bound
    assert lmimor.verify(pickle.loads(pickle.dumps(result))) == result.bound
    assert result.gramians.R.shape == (result.certificate.working.order,) * 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("rail_20209", 20), ("rail_79841", 20), ("heat", 6)])
def test_large_bounds_against_plain_sparse_solves(name, order, request):
    if name == "heat":
        G = heat_2d(100)
    else:
        G = lmimor.load(request.getfixturevalue("data") / "oberwolfach" / f"{name}.mat")
    result = lmimor.reduce(G, order)
    rates = np.abs(la.eigvals(result.model.A))
    errors = []
    for s in 1j * np.append(0, np.geomspace(rates.min() / 3, rates.max() * 3, 24)):
        full = G.C @ splu(sp.csc_array(s * G.E - G.A)).solve(G.B.astype(complex)) + G.D
        errors.append(la.norm(full - transfer(result.model, s), 2))
    assert result.certified and max(errors) <= result.bound <= 1.1 * max(errors)


def test_the_default_is_certified_at_an_order_beyond_the_projection():
    result = lmimor.reduce(LARGE, 40)
    assert result.order < 40 and result.certified
    assert result.error() <= lmimor.verify(result) < 1e-11


@pytest.mark.slow
def test_a_named_method_is_proven_only_on_request(monkeypatch):
    result = lmimor.reduce(LARGE, 4, method="balanced", certify=True)
    assert result.certified and result.error() <= lmimor.verify(result) <= 1.05 * result.error()
    monkeypatch.setattr(proof, "find_basis", lambda *_: pytest.fail("searched"))
    assert not lmimor.reduce(LARGE, 4, method="balanced").certified
    assert not lmimor.reduce(LARGE, 1, certify=False).certified


def test_certify_forms_no_dense_matrix():
    reduced = truncated(LARGE, 4)
    tracemalloc.start()
    try:
        assert lmimor.certify(LARGE, reduced).kind == "residual"
        assert tracemalloc.get_traced_memory()[1] < 8 * LARGE.order**2 / 3
    finally:
        tracemalloc.stop()
    with pytest.raises(lmimor.UnstableError, match="reduced"):
        lmimor.certify(LARGE, lmimor.System(1, 1, 1))


def test_other_large_models_say_what_fails():
    G = heat_2d(56)
    G = G.replace(E=G.E + sp.diags_array(1e-3 * G.E.diagonal(1), offsets=1))
    result = lmimor.reduce(G, 1)
    assert not result.certified and "E is not symmetric" in " ".join(result.notes)
    with pytest.warns(lmimor.LmimorWarning, match="E is not symmetric"):
        assert not lmimor.reduce(G, 1, method="balanced", certify=True).certified
    with pytest.raises(lmimor.ProblemTooLargeError, match="E is not symmetric"):
        lmimor.certify(G, result.model)


def test_the_default_keeps_its_estimate_if_the_proof_is_far_wider(monkeypatch):
    monkeypatch.setattr(basis, "_MOST_COLUMNS", 2)
    result = lmimor.reduce(LARGE, 2)
    assert not result.certified and "The residuals prove only" in " ".join(result.notes)


def test_memory_is_judged_by_the_sparse_factors(monkeypatch):
    asked = claim(LARGE, truncated(LARGE, 2))
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.15")  # just room for dense factors, but no copies
    assert SparseProver()(asked).verify() > 0


def test_a_projection_serves_again_until_it_is_too_coarse():
    prover = SparseProver()
    first, coarser, finer = (prover(claim(HEAT, truncated(HEAT, order))) for order in (3, 2, 7))
    assert coarser.projection is first.projection is not finer.projection
    assert finer.prereduction < 0.05 * finer.verify()
