import pickle

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.errors import InputError, LmimorWarning, UnstableError
from tests.methods.cases import weak_loop
from tests.slicot_examples import read_example
from tests.support import (
    diagonal,
    independent_peak,
    matrices,
    random_system,
    seeds,
    stable,
    transfer,
)

TIMES = st.sampled_from([0, 0.1])


def ss(model):
    return control.ss(*matrices(model), bool(model.dt))


def weighted_error(G, result, Wi, Wo):
    return independent_peak(ss(Wo) * (ss(G) - ss(result.model)) * ss(Wi))


def weighted_case(seed, dt, order=4):
    G = random_system(seed, order, 2, 1, dt, feedthrough=True)
    Wi = random_system(seed + 1, 2, 1, 2, dt, feedthrough=seed % 2)
    return G, Wi, random_system(seed + 2, 1, 1, 2, dt, feedthrough=True)


def gramian(A, B, dt):
    if dt:
        return la.solve_discrete_lyapunov(A, B @ B.T)
    return la.solve_continuous_lyapunov(A, -B @ B.T)


def input_gramian(G, W):
    A = np.block([[G.A, G.B @ W.C], [np.zeros((W.order, G.order)), W.A]])
    return gramian(A, np.vstack([G.B @ W.D, W.B]), G.dt)[: G.order, : G.order]


def dual(G):
    return lmimor.System(G.A.T, G.C.T, G.B.T, G.D.T, dt=G.dt)


@settings(max_examples=25)
@given(seeds, TIMES, st.integers(0, 3), st.sampled_from(["square-root", "balancing-free"]))
def test_enns_follows_the_textbook(seed, dt, order, variant):
    G, Wi, Wo = weighted_case(seed, dt)
    weights = {"input_weight": Wi, "output_weight": Wo}
    result = lmimor.reduce(G, order, method="balanced", variant=variant, **weights)
    squares, V = la.eig(input_gramian(G, Wi) @ input_gramian(dual(G), dual(Wo)))
    ranked = np.argsort(-squares.real)
    left, right = la.inv(V).real[ranked[:order]], V.real[:, ranked[:order]]
    expected = G.replace(A=left @ G.A @ right, B=left @ G.B, C=G.C @ right)
    assert result.values**2 == pytest.approx(squares.real[ranked], abs=1e-9 * squares.real.max())
    assert transfer(result.model, 2j) == pytest.approx(transfer(expected, 2j), rel=1e-5)
    assert (result.bound, result.certified, result.norm) == (None, False, "weighted")
    assert result.stable == stable(result.model)
    error = weighted_error(G, result, Wi, Wo) if result.stable else np.inf
    assert result.lower_bound <= error == pytest.approx(pickle.loads(pickle.dumps(result)).error())


@pytest.mark.parametrize("dt", [0, 0.1])
def test_weighted_singular_perturbation_keeps_the_steady_state(dt):
    G, Wi, Wo = weighted_case(3, dt)
    analysis = lmimor.analyze(G, method="singular-perturbation", input_weight=Wi, output_weight=Wo)
    result = analysis.reduce(tol=0.5 * analysis.values[0])
    assert result.order < G.order
    assert result.method == "singular-perturbation"
    assert transfer(result.model, bool(dt)) == pytest.approx(transfer(G, bool(dt)))
    assert weighted_error(G, result, Wi, Wo) <= 0.5 * analysis.values[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["extended", "generalized"])
@pytest.mark.parametrize("objective", ["trace", pytest.param("tight", marks=pytest.mark.slow)])
@settings(max_examples=4)
@given(seeds, TIMES, st.integers(0, 3), st.sampled_from([1e-6, 1, 1e6]))
def test_a_cascade_is_feasible_and_its_bound_holds(method, objective, seed, dt, order, gain):
    G, Wi, Wo = weighted_case(seed, dt)
    loud = Wi.replace(C=gain * Wi.C, D=gain * Wi.D)
    how = {"method": method, "objective": objective}
    result = lmimor.reduce(G, order, input_weight=loud, output_weight=Wo, **how)
    error = gain * weighted_error(G, result, Wi, Wo)
    assert (result.order, result.norm, result.model.dt) == (order, "weighted", dt)
    assert result.certified
    assert stable(result.model)
    assert result.lower_bound <= error <= result.bound
    assert pickle.loads(pickle.dumps(result)).error() == pytest.approx(error)
    assert result.certificate.verify() == pytest.approx(result.bound)


def test_the_lmis_stay_stable_where_enns_does_not():
    G, W = lmimor.System(np.diag([-1, -2]), [1, 1], [1, -3]), lmimor.System(-0.1, 1, 0.1)
    enns = lmimor.reduce(G, 1, method="balanced", input_weight=W, output_weight=W)
    assert enns.model.A.item() == pytest.approx(1.43123845)
    assert (enns.stable, enns.error()) == (False, np.inf)
    assert "unstable" in enns.notes[0]
    result = lmimor.reduce(G, 1, input_weight=W, output_weight=W)
    assert stable(result.model)
    assert weighted_error(G, result, W, W) <= result.bound


def test_slicot_example(data):
    example = read_example(data, "AB09ID")
    result = lmimor.reduce(
        example.original, 2, method="balanced", output_weight=example.output_weight
    )
    assert result.values[-2:] == pytest.approx(example.values, abs=5e-5)
    assert np.sort(la.eigvals(result.model.A).real) == pytest.approx([-34.5297, 9.19], abs=5e-5)
    for point in (0, 1j, 30j):
        expected = transfer(example.reduced, point)
        assert transfer(result.model, point) == pytest.approx(expected, abs=1e-4)
    assert (result.norm, result.stable) == ("weighted", False)


def test_unstable_poles_are_kept_under_a_static_weight():
    result = lmimor.reduce(diagonal(1, -1, -2), 2, objective="trace", input_weight=3)
    error = 3 * abs(transfer(diagonal(1, -1, -2), 0) - transfer(result.model, 0)).item()
    assert (result.norm, result.stable) == ("weighted", False)
    assert error <= result.error() * (1 + 1e-8) <= result.bound


def test_tol_with_one_weight():
    G = diagonal(-1, -3, -10, -30).replace(input_names=["u"])
    W = lmimor.System(-2, 2, 1)
    result = lmimor.reduce(G, tol=0.05, input_weight=control.tf(2, [1, 2]))
    assert result.order < 3
    assert result.model.input_names == ("u",)
    assert weighted_error(G, result, W, lmimor.System([], [], [], 1)) <= result.bound <= 0.05
    for method in ("auto", "balanced"):
        whole = lmimor.reduce(G, 4, method=method, output_weight=W)
        assert (whole.model, whole.bound, whole.norm) == (G, 0, "weighted")


def test_numbers_and_arrays_are_static_gains():
    G = diagonal(-1, -2)
    for method in ("balanced", "generalized"):
        result = lmimor.reduce(G, 1, method=method, input_weight=-2, output_weight=np.array([[3]]))
        assert result.error() == pytest.approx(6 * 0.0379996878, rel=1e-2)


def test_an_interconnection_keeps_its_wiring():
    loop = weak_loop()
    Wi, Wo = random_system(5, 1, 1, 2, feedthrough=True), random_system(6, 2, 2, 1)
    weights = {"input_weight": Wi, "output_weight": Wo, "objective": "trace"}
    result = lmimor.reduce(loop, (2, 1), **weights)
    assert result.order == (2, 1)
    assert [len(values) for values in result.values] == [4, 3]
    assert np.array_equal(result.model.coupling, loop.coupling)
    assert weighted_error(loop, result, Wi, Wo) <= result.bound
    assert lmimor.reduce(loop, 5, untouched="G1", **weights).order == (2, 3)


def test_auto_falls_back_to_enns_on_a_model_too_large_to_prove(monkeypatch):
    monkeypatch.setattr("lmimor.limits.QUICK_PROOF", 100)
    G, Wi, Wo = weighted_case(1, 0, order=130)
    weights = {"input_weight": Wi, "output_weight": Wo}
    with pytest.warns(LmimorWarning, match="gives no bound"):
        result = lmimor.reduce(G, 6, prereduce=False, **weights)
    enns = lmimor.reduce(G, 6, method="balanced", **weights)
    assert transfer(result.model, 1j) == pytest.approx(transfer(enns.model, 1j))
    assert (result.bound, result.norm, result.stable) == (None, "weighted", enns.stable)
    assert "Enns" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"input_weight": diagonal(0)}, UnstableError, "input_weight is not stable"),
        ({"output_weight": diagonal(0.5, dt=1)}, InputError, "output_weight is in discrete"),
        ({"input_weight": np.eye(2)}, InputError, "input_weight has 2 outputs"),
        ({"output_weight": np.eye(2)}, InputError, "output_weight has 2 inputs"),
        ({"input_weight": 0}, InputError, "input_weight is zero"),
        ({"input_weight": np.nan}, InputError, "input_weight has 1 entries that are NaN"),
        ({"input_weight": "low"}, InputError, "input_weight is not a number"),
        ({"input_weight": 2, "method": "modal"}, InputError, "'modal' takes no input_weight"),
        ({"input_weight": 2, "blocks": (1, 1)}, InputError, "Interconnection"),
    ],
)
def test_bad_weights_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        lmimor.reduce(diagonal(-1, -2), 1, **options)
