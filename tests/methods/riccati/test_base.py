"""What all Riccati-based methods have to do."""

import pickle

import numpy as np
import pytest

import lmimor
from lmimor.methods.riccati import bounded_real as module
from lmimor.methods.riccati.bounded_real import bounded_real
from lmimor.methods.riccati.lqg import hinf, lqg
from lmimor.methods.riccati.positive_real import positive_real
from lmimor.methods.riccati.stochastic import stochastic
from tests.methods.riccati_cases import (
    assert_within_theorem,
    domains,
    methods,
    passive,
    response,
    unstable,
)
from tests.support import (
    assert_certified,
    diagonal,
    matrices,
    random_system,
    transfer,
    transformed,
)


@pytest.mark.parametrize("method", ["lqg", "bounded-real", "positive-real"])
def test_agrees_with_pymor(method):
    from pymor.models.iosys import LTIModel
    from pymor.reductors import bt

    # pyMOR leaves D out of its LQG and bounded-real equations.
    G = unstable(4, 0) if method == "lqg" else passive(4, 0)
    G = G if method == "positive-real" else G.replace(D=None)
    kind = {"lqg": bt.LQGBTReductor, "bounded-real": bt.BRBTReductor}.get(method, bt.PRBTReductor)
    reductor = kind(LTIModel.from_matrices(*map(np.array, matrices(G))))
    theirs = lmimor.System(*reductor.reduce(3).to_matrices())
    result = lmimor.reduce(G, 3, method=method)
    assert np.allclose(response(result.model), response(theirs), rtol=1e-7, atol=1e-9)
    if method != "positive-real":
        assert result.bound == pytest.approx(reductor.error_bounds()[2])


def test_small_values_are_accurate():
    """As γ grows, the bounded-real values become the Hankel singular values."""
    G = diagonal(*-np.arange(1, 17))
    values = lmimor.analyze(G, method="bounded-real", gamma=1e6).values
    assert values[10] < 1e-11
    assert values[:11] == pytest.approx(lmimor.hankel_singular_values(G)[:11], rel=1e-4, abs=0)


@pytest.mark.slow
@methods
@domains
def test_realization_does_not_matter(method, dt):
    G = passive(1, dt).replace(input_names=["a", "b"], output_names=["c", "d"])
    result = lmimor.reduce(G, 3, method=method)
    E = np.eye(6) + np.tri(6)
    hidden = lmimor.System(0.5 if dt else -1, [[0, 0]], [[1], [1]], dt=dt)
    others = [transformed(G, np.diag(np.logspace(-8, 8, 6))), G + hidden]
    others.append(G.replace(E=E, A=E @ G.A, B=E @ G.B))
    for other in others:
        same = lmimor.reduce(other, 3, method=method)
        assert same.bound == pytest.approx(result.bound)
        assert np.allclose(transfer(same.model, 2j), transfer(result.model, 2j))
        assert (same.model.dt, same.model.output_names) == (dt, ("c", "d"))
        assert same.model.input_names == ("a", "b")


@pytest.mark.slow
@methods
@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_time_unit_does_not_matter(method, rate):
    G = passive(2, 0)
    result = lmimor.reduce(G.replace(A=rate * G.A, B=rate * G.B), 3, method=method)
    assert result.bound == pytest.approx(lmimor.reduce(G, 3, method=method).bound)


@pytest.mark.parametrize("k", [1e-10, 1e10])
def test_gain_unit_does_not_matter(k):
    G = diagonal(-1, -2, -4, -8)
    H = G.replace(B=k * G.B)
    assert stochastic(H, 2).bound == pytest.approx(stochastic(G, 2).bound)
    assert positive_real(H, 2).bound / k == pytest.approx(positive_real(G, 2).bound)
    expected = bounded_real(G, 2, gamma=2).bound
    assert bounded_real(H, 2, gamma=2 * k).bound / k == pytest.approx(expected)


@pytest.mark.slow
@methods
@domains
def test_tolerance_extreme_orders_and_pickling(method, dt):
    G = passive(3, dt)
    analysis = lmimor.analyze(G, method=method)
    result = analysis.reduce(tol=1.001 * analysis.reduce(3).bound)
    assert result.order == 3
    assert pickle.loads(pickle.dumps(result)).error() == pytest.approx(result.error())
    assert analysis.reduce(0).error() <= analysis.reduce(0).bound
    for whole in (analysis.reduce(6), analysis.reduce(tol=1e-300)):
        assert (whole.model, whole.bound, whole.norm) == (G, 0, result.norm)
    static = lmimor.reduce(lmimor.System([], [], [], 0.5, dt=dt), 0, method=method)
    assert (static.order, static.error()) == (0, 0)


@methods
def test_order_above_minimal_and_equal_values(method):
    G = lmimor.System(np.diag([-1, -2, -3, -4]), [0.5, 0, 0, 0], np.ones(4), 0.1)
    assert lmimor.reduce(G, 3, method=method).order == 1
    twins = lmimor.System(-np.eye(2), np.eye(2), 0.5 * np.eye(2), 0.1 * np.eye(2))
    result = lmimor.reduce(twins, 1, method=method)
    assert_within_theorem(result, result.error())


def test_unstable_model_itself_is_reported_as_unstable():
    assert not lqg(diagonal(1, -1), 2).stable


@pytest.mark.parametrize(
    ("reduce", "G", "options", "message"),
    [
        (stochastic, diagonal(1, -1), {}, "not stable"),
        (positive_real, diagonal(1, -1), {}, "not stable"),
        (bounded_real, diagonal(1, -1), {}, "not stable"),
        (stochastic, diagonal(-1, -2), {"regularization": -1}, "regularization is -1"),
        (positive_real, random_system(0, 3, 2, 1), {}, "only a square one"),
        (bounded_real, diagonal(-1, -2), {}, "‖G‖∞ = 1.5, .*larger gamma"),
        (hinf, diagonal(-1, -2), {"gamma": 1}, "above 1"),
        (lqg, lmimor.System(np.diag([1, -1]), [1, 1], [0, 1]), {}, "not stabilizable and detect"),
    ],
)
def test_hypotheses_are_checked(reduce, G, options, message):
    with pytest.raises(lmimor.InputError, match=message):
        reduce(G, 1, **options)


def test_bound_holds_even_if_the_riccati_solutions_are_poor(monkeypatch):
    exact = module.storage_factor
    monkeypatch.setattr(module, "storage_factor", lambda *problem: exact(*problem) / 10)
    G = passive(5, 0)
    result = bounded_real(G, 2)
    assert_certified(G, result)
    assert "Rounding makes the error larger" in result.notes[0]
