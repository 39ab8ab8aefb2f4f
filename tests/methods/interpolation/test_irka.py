import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from lmimor.examples import heat_2d
from lmimor.methods.interpolation.irka import IrkaAnalysis, irka
from tests.support import diagonal, matrices, random_system, stable, transfer


def slope(model, point):
    A, B, C, _ = matrices(model)
    K = point * np.eye(len(A)) - A
    return -C @ np.linalg.solve(K, np.linalg.solve(K, B))


def h2_error(G, Gr):
    return lmimor.h2_norm(G - Gr)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("ports", [(1, 1), (2, 3)])
def test_optimality_conditions(ports, dt, sparse):
    G = random_system(1, 105 if sparse else 20, *ports, dt=dt, feedthrough=True)
    if sparse:
        poles = np.linspace(-0.5, 0.95, G.order) if dt else -np.geomspace(1, 100, G.order)
        G = G.replace(A=np.diag(poles) + 0.01 * np.eye(G.order, k=1), B=abs(G.B), C=abs(G.C))
        E = sp.diags_array(np.linspace(1, 3, G.order))
        G = G.replace(A=sp.csr_array(E @ G.A), B=E @ G.B, E=E)
    result = irka(G, 4, convergence=1e-9, max_iterations=400)
    Gr = result.model
    assert result.notes[0].startswith("IRKA converged")
    assert (result.order, Gr.dt, result.bound, result.stable) == (4, dt, None, True)
    assert stable(Gr)
    poles, X = np.linalg.eig(Gr.A)
    for pole, b, c in zip(poles, np.linalg.solve(X, Gr.B), (Gr.C @ X).T, strict=True):
        point = 1 / pole if dt else -pole
        value, own = transfer(G, point) - G.D, transfer(Gr, point) - G.D
        assert np.linalg.norm((value - own) @ b) < 1e-6 * np.linalg.norm(value @ b)
        assert np.linalg.norm(c @ (value - own)) < 1e-6 * np.linalg.norm(c @ value)
        assert c @ slope(Gr, point) @ b == pytest.approx(c @ slope(G, point) @ b, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_no_nearby_model_is_better(dt):
    G, rng = random_system(1, 20, 2, 3, dt=dt), np.random.default_rng(0)
    Gr = irka(G, 4, convergence=1e-9, max_iterations=400).model
    for _ in range(10):
        moved = {
            name: getattr(Gr, name) * (1 + 1e-4 * rng.standard_normal(getattr(Gr, name).shape))
            for name in "ABC"
        }
        assert h2_error(G, Gr.replace(**moved)) > h2_error(G, Gr)


@pytest.mark.slow
@pytest.mark.parametrize("ports", [1, 2])
def test_agrees_with_pymor(ports):
    pytest.importorskip("pymor")
    from pymor.models.iosys import LTIModel
    from pymor.reductors.h2 import IRKAReductor, TSIAReductor

    rng = np.random.default_rng(0)
    B = rng.uniform(0, 1, (30, ports))
    G = lmimor.System(-np.diag(np.geomspace(1, 100, 30)), B, B.T)
    # pyMOR's IRKA scales its directions port by port, which turns them, and so it misses the
    # tangential conditions. Its TSIA is the same iteration written with Sylvester equations.
    reductor = IRKAReductor if ports == 1 else TSIAReductor
    peer = reductor(LTIModel.from_matrices(G.A.copy(), G.B.copy(), G.C.copy()))
    A, B, C, _, E = peer.reduce(4, tol=1e-10, maxit=300).to_matrices()[:5]
    theirs, ours = lmimor.System(A, B, C, E=E), irka(G, 4, convergence=1e-10).model
    assert lmimor.hinf_norm(ours - theirs) < 1e-7 * lmimor.hinf_norm(G)


def test_the_start_for_a_large_model_leads_to_the_same_optimum(monkeypatch):
    G = heat_2d(12)
    direct = irka(G, 3, convergence=1e-9).model
    monkeypatch.setattr("lmimor.methods.interpolation.irka._DIRECT_ORDER", 0)
    first, second = (irka(G, 3, convergence=1e-9).model for _ in range(2))
    assert np.array_equal(first.A, second.A)
    assert lmimor.hinf_norm(first - direct) < 1e-6 * lmimor.hinf_norm(direct)


def test_failure_to_converge_is_said_and_costs_nothing_against_the_start():
    G = random_system(1, 20, 2, 3)
    with pytest.warns(lmimor.LmimorWarning, match="did not converge.*after 2 iteration"):
        result = irka(G, 4, max_iterations=2)
    assert "not H2-optimal" in result.notes[0]
    assert h2_error(G, result.model) < h2_error(G, lmimor.reduce(G, 4, method="balanced").model)


def test_a_repelling_fixed_point_gives_the_best_iterate():
    G = random_system(1, 105, dt=1)
    G = G.replace(A=np.diag(np.linspace(-0.5, 0.95, 105)) + 0.01 * np.eye(105, k=1))
    with pytest.warns(lmimor.LmimorWarning, match="did not converge.*It is iterate 1,"):
        result = irka(G, 4, max_iterations=20)
    assert h2_error(G, result.model) < h2_error(G, lmimor.reduce(G, 4, method="balanced").model)


@pytest.mark.parametrize("pole", [0, 1])
def test_unstable_poles_are_kept(pole):
    result, part = irka(diagonal(pole, -1, -2), 2), irka(diagonal(-1, -2), 1)
    assert np.sort(np.linalg.eigvals(result.model.A)) == pytest.approx([part.model.A.item(), pole])
    assert (result.stable, result.norm) == (False, "linf")
    assert result.error() == pytest.approx(part.error())


def test_discrete_pole_at_zero():
    # G = 2/z + 0.5/z³ + ..., whose best model of order 1 is 2/z.
    Gr = irka(diagonal(0.5, -0.5, dt=1), 1).model
    assert (Gr.A.item(), (Gr.C @ Gr.B).item()) == pytest.approx((0, 2), abs=1e-9)


@pytest.mark.parametrize(
    "options", [{"max_iterations": 0}, {"max_iterations": 2.5}, {"convergence": -1}]
)
def test_bad_options(options):
    with pytest.raises(lmimor.InputError, match=f"{next(iter(options))} is"):
        irka(diagonal(-1, -2), 1, **options)


def test_a_start_with_an_unstable_pole_is_mirrored(monkeypatch):
    G = diagonal(-1, -3, -10, -30)
    expected = h2_error(G, lmimor.reduce(G, 2, method="irka").model)
    monkeypatch.setattr(IrkaAnalysis, "_start", lambda self, order: diagonal(2, -5))
    assert h2_error(G, lmimor.reduce(G, 2, method="irka").model) == pytest.approx(expected)
