"""Plain models of the kinds that break reduction routines, through every method."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import signal

import lmimor
from lmimor import System, reduce
from tests.methods.cases import ALL, check, each
from tests.support import diagonal, random_system, slycot_error, transfer

pytestmark = each(ALL)
both_domains = pytest.mark.parametrize("dt", [0, 0.1])


@pytest.mark.parametrize(
    "model", [diagonal(1, -2), diagonal(0, -1, -2), diagonal(1, 0.5, dt=1), diagonal(-2, 0, dt=1)]
)
@pytest.mark.parametrize("request_", [{"order": 1}, {"order": 2}, {"tol": 0.1}])
def test_unstable_model_is_refused(how, model, request_):
    with pytest.raises(lmimor.UnstableError):
        reduce(model, unstable="error", **request_, **how)


@pytest.mark.slow
@both_domains
def test_order_zero_gives_a_static_gain(how, dt):
    G = random_system(1, 3, 2, 2, dt, feedthrough=True)
    result = reduce(G, 0, **how)
    assert result.order == result.model.order == 0
    check(G, result)


@pytest.mark.parametrize("request_", [{"order": 3}, {"tol": 1e-30}])
def test_full_order_or_unmet_tol_gives_the_model_itself(how, request_):
    G = random_system(2, 3)
    result = reduce(G, **request_, **how)
    assert result.model is G
    assert (result.bound, result.error()) == (0, 0)
    assert "model itself" in result.notes[-1]


@pytest.mark.parametrize("request_", [{"order": 0}, {"tol": 0.1}])
def test_no_states(how, request_):
    G = System(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[3, 4]])
    result = reduce(G, **request_, **how)
    assert result.model is G
    assert (result.bound, len(result.values)) == (0, 0)


@pytest.mark.slow
@both_domains
@pytest.mark.parametrize("kind", ["G - G", "zero B", "zero C"])
@pytest.mark.parametrize("request_", [{"order": 1}, {"tol": 1e-6}])
def test_zero_transfer_function(how, dt, kind, request_):
    G = random_system(3, 3, dt=dt)
    zero = {"G - G": G - G, "zero B": G.replace(B=0 * G.B), "zero C": G.replace(C=0 * G.C)}[kind]
    result = reduce(zero, **request_, **how)
    assert result.order == 0
    assert abs(transfer(result.model, 1j)).max() < 1e-10
    assert (result.bound or 0) < 1e-10


@pytest.mark.parametrize(
    "G",
    [
        System(np.diag([-1, -2, -3, -4]), [1, 0, 0, 0], np.ones(4)),
        System(-np.eye(3), [1, 2, 3], [3, 1, 2]),
    ],
)
def test_order_above_minimal(how, G):
    result = reduce(G, G.order - 1, **how)
    assert result.order == 1
    assert "uncontrollable or unobservable" in result.notes[-1]
    assert transfer(result.model, 1j) == pytest.approx(transfer(G, 1j), rel=1e-10)
    assert (result.bound or 0) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_mass_matrix_and_sparse_storage(how, storage):
    G = System(storage(np.diag([-2.0, -8])), [2, 4], [1, 1], E=storage(np.diag([2.0, 4])))
    result, plain = reduce(G, 1, **how), reduce(diagonal(-1, -2), 1, **how)
    check(G, result)
    assert result.error() == pytest.approx(plain.error(), rel=1e-3)


def test_names_and_sample_time_are_kept(how):
    G = diagonal(0.5, -0.5, dt=0.1).replace(name="tank", input_names=["q"], output_names=["h"])
    result = reduce(G, 1, **how)
    model = result.model
    assert (model.name, model.input_names, model.output_names) == ("tank", ("q",), ("h",))
    check(G, result)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 1e8, 1e16])
def test_state_scaling(how, k):
    def model(k):
        return System([[-2, k], [1 / k, -2]], [k, 0], [1 / k, 0])

    result = reduce(model(k), 1, **how)
    assert result.lower_bound == pytest.approx((4 - np.sqrt(13)) / 24)
    plain = reduce(model(1), 1, **how)
    assert slycot_error(model(1), result.model) == pytest.approx(plain.error(), rel=1e-3)
    assert (result.bound or 0) == pytest.approx(plain.bound or 0, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("G", "order"),
    [
        (System(*signal.tf2ss([1e15], np.poly(-(10.0 ** np.arange(6))))), 2),
        (diagonal(*-np.arange(1.0, 17)), 3),
        (diagonal(-1e-9, -1), 1),
        (System([[0, 1], [-1, -0.002]], [0, 1], [0, 0.001], 1), 0),
        (System(np.eye(4, k=1), [0, 0, 0, 1], [0.1, 0.3, 1, 2], dt=1), 2),
    ],
    ids=["companion form", "fast decay", "slow pole", "narrow peak", "finite impulse response"],
)
def test_hard_poles(how, G, order):
    result = reduce(G, order, **how)
    assert result.order == order
    assert result.stable
    points = 1j * np.append(np.geomspace(1e-11, 1e7, 181), 0)
    points = np.exp(points) if G.dt else points
    error = max(abs(transfer(G, s) - transfer(result.model, s)).max() for s in points)
    assert error <= (result.bound or 4 * result.lower_bound)


@pytest.mark.slow
def test_equal_channels_count_once(how):
    one = diagonal(-1, -2)
    G = System(*(np.kron(np.eye(2), X) for X in (one.A, one.B, one.C)))
    result = reduce(G, 2, **how)
    check(G, result)
    assert (result.bound or 0) <= 1.001 * (reduce(one, 1, **how).bound or 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "G",
    [
        System(*signal.tf2ss(np.poly([1, 2, 3]), np.poly([-1, -2, -3]))),
        System(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], dt=1),
    ],
    ids=["continuous", "delay"],
)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_all_pass_cut_inside_the_cluster(how, G, order):
    try:
        result = reduce(G, order, **how)
    except lmimor.InputError as error:
        assert how["method"] == "balanced"
        assert "nearest good orders are 0 and 3" in str(error)
        return
    if result.stable:
        check(G, result)
    if how.get("objective") != "trace":
        assert (result.bound or 0) < 2.001


@pytest.mark.slow
@both_domains
def test_tol_is_met_at_a_small_order(how, dt):
    G = random_system(5, 6, dt=dt)
    tol = 1.1 * reduce(G, 3, **how).bound if how.get("method") != "subsystem" else 0.05
    result = reduce(G, tol=tol, **how)
    check(G, result)
    assert (result.bound or result.error()) <= tol
    assert result.order <= (3 if result.bound else 5)
