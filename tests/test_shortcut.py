"""The default on sparse models of moderate size, which it projects if that can be proven."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor.certificates.residual import ResidualCertificate
from lmimor.examples import convection_diffusion, heat_2d, penzl
from lmimor.progress import on_progress

QUICK = {"effort": 0.05}


def rod(n=160, dt=0.0):
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    B, C = np.eye(n, 1), np.eye(1, n, 3)
    return lmimor.System(sp.eye_array(n) + dt * A if dt else A, B, C, dt=dt)


def beside(G, pole):
    """With one more state, which neither the input nor the output touches."""
    A = sp.block_diag([G.A, [[pole]]])
    return lmimor.System(A, np.pad(G.B, ((0, 1), (0, 0))), np.pad(G.C, ((0, 0), (0, 1))))


def is_projected(result):
    return any(note.startswith("Projected onto") for note in result.notes)


def slycots_error(G, Gr):
    control = pytest.importorskip("control")
    A, E = (X.toarray() if sp.issparse(X) else X for X in (G.A, G.E))
    E = np.eye(G.order) if E is None else E
    full = control.ss(np.linalg.solve(E, A), np.linalg.solve(E, G.B), G.C, G.D, G.dt)
    return control.linfnorm(full - control.ss(Gr.A, Gr.B, Gr.C, Gr.D, G.dt))[0]


@pytest.mark.slow
@pytest.mark.parametrize("stored", [sp.csr_array, sp.csr_array.toarray], ids=["sparse", "dense"])
def test_a_dissipative_model_is_proven_by_residuals(stored):
    G = heat_2d(13)
    G = G.replace(A=stored(sp.csr_array(G.A)), E=stored(sp.csr_array(G.E)))
    result = pickle.loads(pickle.dumps(lmimor.reduce(G, 3, **QUICK)))
    assert isinstance(result.certificate, ResidualCertificate) and result.evidence == "proof"
    error = slycots_error(G, result.model)
    assert result.lower_bound <= error <= result.bound <= 1.03 * error
    assert result.error() == pytest.approx(error, rel=1e-3)
    assert result.error_system.order == G.order + 3
    assert lmimor.verify(result.certificate) <= result.bound
    assert result.start.evidence == "proof"


def test_a_sampled_model_is_proven_by_residuals():
    G = rod(dt=0.2)
    result = lmimor.reduce(G, 3, **QUICK)
    assert (result.certificate.kind, result.evidence) == ("residual", "proof")
    error = slycots_error(G, result.model)
    assert error <= lmimor.verify(result) <= result.bound <= 1.03 * error


@pytest.mark.slow
def test_a_weighted_error_is_proven_through_a_stand_in(tmp_path):
    G, W = rod(210), lmimor.System(-0.3, 0.3, 20.0, 0.1)
    result = lmimor.reduce(G, 3, input_weight=W, **QUICK)
    assert (result.certificate.kind, result.evidence) == ("small-gain", "proof")
    error = slycots_error(G * W, result.model * W)
    assert error <= result.bound <= 1.03 * error
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    with pytest.warns(lmimor.LmimorWarning, match="weighted H∞"):
        assert lmimor.verify(tmp_path / "proof.npz") == result.bound
    claim = result.certificate.proved
    louder = replace(claim, weights=replace(claim.weights, input=1.1 * claim.weights.input))
    with pytest.raises(lmimor.CertificateError):
        replace(result.certificate, proved=louder).check()


def test_a_band_is_served_by_the_projection_and_has_no_hankel_lower_bound():
    G = rod()
    result = lmimor.reduce(G, 2, band=(1, 10), **QUICK)
    assert is_projected(result) and (result.evidence, result.lower_bound) == ("estimate", None)
    gaps = [abs(G(1j * w) - result.model(1j * w)) for w in np.geomspace(1, 10, 100)]
    assert max(gaps) <= result.bound <= 1.01 * max(gaps)


def test_the_dense_proof_follows_where_residuals_do_not_serve():
    G = rod(dt=0.4)  # A is indefinite
    result = lmimor.reduce(G, 3, **QUICK)
    assert (is_projected(result), result.evidence, result.sampled) == (True, "proof", False)
    assert "sampling" not in "".join(result.notes)
    error = slycots_error(G, result.model)
    assert result.error() == pytest.approx(error, rel=1e-5)
    assert error <= result.bound <= 1.01 * error


@pytest.mark.slow
def test_an_unstable_pole_that_the_projection_misses_leads_to_the_dense_route():
    G = beside(rod(), 0.5)
    result, dense = (lmimor.reduce(G, 3, gramians=way, **QUICK) for way in ("auto", "dense"))
    assert not is_projected(result)
    assert (result.bound, result.notes) == (dense.bound, dense.notes)


@pytest.mark.slow
def test_a_lightly_damped_model_stays_certified():
    modes = [w * np.array([[-1e-3, 1], [-1, -1e-3]]) for w in np.geomspace(1, 100, 80)]
    G = lmimor.System(sp.block_diag(modes), np.ones(160), np.ones(160))
    result = lmimor.reduce(G, 4, **QUICK)
    error = slycots_error(G, result.model)
    assert result.evidence == "proof" and error <= result.bound <= 1.03 * error


@pytest.mark.slow
@pytest.mark.parametrize(("tol", "projected"), [(1e-4, True), (1e-12, False)])
def test_a_tolerance_below_the_projections_accuracy_is_met_densely(tol, projected):
    result = lmimor.reduce(rod(), tol=tol, **QUICK)
    assert (is_projected(result), result.certified) == (projected, True)
    assert result.bound <= tol and result.order < 40


@pytest.mark.parametrize(
    "options", [{"method": "balanced"}, {"method": "hankel", "refine": True, "effort": 0.01}]
)
def test_named_methods_are_not_projected(options):
    assert not is_projected(lmimor.reduce(rod(), 2, **options))


@pytest.mark.slow
@pytest.mark.parametrize("G", [heat_2d(30), convection_diffusion(30), penzl(900)], ids=repr)
def test_no_dense_step_has_the_models_size(G, monkeypatch):
    monkeypatch.setattr("lmimor.certificates.error_system.MOST_STATES", 200)
    result = lmimor.analyze(G, **QUICK).reduce(6)
    assert isinstance(result.certificate, ResidualCertificate)


def test_the_start_by_lmis_is_left_out_where_it_would_cost_the_most(monkeypatch):
    monkeypatch.setattr("lmimor.limits.LMI_START", rod().order - 1)
    with on_progress((lines := []).append):
        lmimor.reduce(rod(), 2, gramians="dense", certify=False, **QUICK)
    assert any("hankel" in line for line in lines)
    assert not any("LMI" in line for line in lines)
