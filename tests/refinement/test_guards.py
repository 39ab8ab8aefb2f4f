"""What tuning keeps while it lowers the error. python-control and Slycot judge."""

import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from experiments import networks
from lmimor import Guard, Interconnection, LmimorWarning, System, reduce
from tests.support import random_system

FOUR_DISK = lmimor.examples.four_disk(2000)


def figures(loop, index):
    """The peaks of S - I/2 at a subsystem's inputs and outputs, and of its response."""
    G = control.append(*(part.to_control() for part in loop.subsystems))
    K = np.asarray(loop.coupling)
    u, y = (
        np.repeat(range(len(loop.subsystems)), [G.D.shape[i] for G in loop.subsystems]) == index
        for i in (1, 0)
    )
    N = control.feedback(G, K, sign=1)
    maps = [(K[u], np.eye(len(K))[:, u], 0.5), (np.eye(len(K.T))[y], K[:, y], 0.5)]
    maps.append((maps[1][0], maps[0][1], 0.0))
    systems = (
        control.ss(N.A, N.B @ R, L @ N.C, L @ N.D @ R + offset * np.eye(len(L), len(R.T)), N.dt)
        for L, R, offset in maps
    )
    return np.array([control.linfnorm(system)[0] for system in systems])


def assert_guarded(loop, result, limits=(1.25, 1.25, 2)):
    assert result.evidence == "proof"
    for index, (old, new) in enumerate(zip(loop.subsystems, result.model.subsystems, strict=True)):
        if new.order < old.order:
            assert np.all(figures(result.model, index) <= limits * figures(loop, index))
            assert lmimor.is_stable(new) or not lmimor.is_stable(old)


def lqg_loop(seed, dt, states=6, signals=1):
    G = random_system(seed, states, signals, signals, dt)
    A, B, C, unit = G.A, G.B, G.C, np.eye(signals)
    F = (control.dlqr if dt else control.lqr)(A, B, 100 * (C.T @ C), unit)[0]
    L = (control.dlqr if dt else control.lqr)(A.T, C.T, 100 * (B @ B.T), unit)[0].T
    return lmimor.feedback(G, System(A - B @ F - L @ C, L, F, dt=dt, name="K"))


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([0, 0.1]), st.integers(1, 2))
def test_the_guards_are_kept_or_the_miss_is_said(seed, dt, signals):
    loop = lqg_loop(seed, dt, signals=signals)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = reduce(loop, {"K": 3}, effort=0.1)
    assert result.bound is None or result.error() <= result.bound
    if not caught:
        assert_guarded(loop, result)


@pytest.fixture(scope="module")
def fragile():
    result = reduce(FOUR_DISK, (None, 6), guard=False)
    assert figures(result.model, 1)[2] > 4 * figures(FOUR_DISK, 1)[2]
    return result


@pytest.mark.slow
def test_lifting_the_guards_lowers_the_error(fragile):
    guarded = reduce(FOUR_DISK, (None, 6))
    assert_guarded(FOUR_DISK, guarded)
    assert fragile.bound < guarded.bound < guarded.start.bound


@pytest.mark.slow
def test_refine_repairs_a_fragile_controller_and_says_what_that_costs(fragile):
    result = lmimor.refine(FOUR_DISK, fragile)
    assert_guarded(FOUR_DISK, result)
    assert result.start.bound == fragile.bound and "above the start's" in result.notes[-1]


@pytest.mark.slow
def test_a_named_method_is_guarded_when_it_is_refined():
    assert_guarded(FOUR_DISK, reduce(FOUR_DISK, (None, 6), method="subsystem", refine=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "guard", [Guard(margin=1.01, noise_gain=1.1), {"margin": 1.01, "noise_gain": 1.1}]
)
def test_limits_of_one_s_own(guard):
    assert_guarded(
        FOUR_DISK, reduce(FOUR_DISK, (None, 6), guard=guard, effort=0.1), (1.01, 1.01, 1.1)
    )


def lag_compensated():
    """An unstable plant, whose controller needs a state to regulate it without more noise."""
    K = control.tf([30, 15, 1], [1, 10, 0.01]) * control.tf([1, 2], [1, 1])
    return lmimor.feedback(System([[1]], 1, 1), K)


@pytest.mark.slow
def test_an_order_that_is_too_low_gets_a_warning_with_the_figures():
    loop = lag_compensated()
    with pytest.warns(LmimorWarning, match="keeps the guards: the steady-state error") as caught:
        result = reduce(loop, (None, 0))
    gain = result.model.subsystems[1].D.item()
    assert f"is {1 / (gain - 1):.3g}, which is {199 / (gain - 1):.3g} times" in str(
        caught[0].message
    )
    # It misses the least: the noise gain is as far beyond its limit as the steady-state error.
    assert gain / 60 == pytest.approx(199 / (gain - 1) / 2, rel=0.3) and result.certified


@pytest.mark.slow
def test_tol_meets_the_guards_too():
    loop, options = lag_compensated(), {"tol": 2.0, "untouched": [0], "effort": 0.3}
    free, guarded = (reduce(loop, guard=guard, **options) for guard in (False, True))
    assert_guarded(loop, guarded)
    assert guarded.bound <= 2 and (free.order, guarded.order) == ((1, 0), (1, 1))


@pytest.mark.slow
def test_lifting_the_guards_does_not_lose_their_valley():
    free, guarded = (reduce(FOUR_DISK, (None, 3), guard=guard) for guard in (False, True))
    assert free.bound <= 1.02 * guarded.bound


@pytest.mark.slow
def test_an_output_that_nothing_reads_stays_right():
    G, K = FOUR_DISK.subsystems
    K = System(K.A, K.B, np.vstack([K.C, np.ones((1, 8))]))
    loop = Interconnection([G, K], [[0, 1, 0], [-1, 0, 0]], [0, 1], [1, 0, 0])
    result = reduce(loop, (None, 4))
    assert_guarded(loop, result)
    assert abs(result.model.subsystems[1].C).max() < 1e6


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.slow
def test_a_small_steady_state_error_stays_small(dt):
    G = System(*control.ssdata(control.tf(1, [1, 2, 1])))
    K = (
        control.tf([1, 0.05], [1, 2e-4])
        * control.tf([2, 3, 1], [0.01, 0.2, 1])
        * control.tf(1, [0.05, 1])
    )
    G, K = (
        lmimor.as_system(control.c2d(control.ss(M), dt) if dt else M) for M in (G.to_control(), K)
    )
    loop = lmimor.feedback(G, K)

    def error(closed):
        return abs(1 / (1 + np.prod([part.dc_gain() for part in closed.subsystems])))

    options = {"preserve": (), "band": (0.5, 20)}  # neither cares for low frequencies
    assert error(reduce(loop, (None, 2), guard=False, **options).model) > 3 * error(loop)
    guard = Guard(port_error=None, outside_band=None)
    assert error(reduce(loop, (None, 2), guard=guard, **options).model) <= 2 * error(loop)


@pytest.mark.slow
def test_the_gain_outside_a_band_is_held():
    modes = [control.tf(w**2, [1, 0.02 * w, w**2]) for w in (1, 3, 7, 9, 20, 30)]
    G = lmimor.as_system(sum(modes))
    result = reduce(G, 4, band=(4, 5), guard=Guard(outside_band=1))
    assert control.linfnorm(result.model.to_control())[0] <= control.linfnorm(G.to_control())[0]


def test_mirroring_says_that_it_changes_the_feedthrough():
    G = System(np.diag([0.9, 0.5, -0.3, 1.5, 2]), np.ones(5), np.ones(5), dt=1)
    result = reduce(G, 3, unstable="mirror")
    assert not result.model.D.any() or any("feedthrough" in note for note in result.notes)


def test_preserving_integrators_that_are_not_there():
    G = lmimor.examples.lqg_loop().subsystems[0]
    assert reduce(G, 4, refine=False, preserve="integrators").certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guard": "yes"}, "Give True, False or a lmimor.Guard"),
        ({"guard": {"margins": 2}}, "no guard 'margins'.*margin"),
        ({"guard": {"margin": 0.8}}, "factor of at least 1"),
        ({"guard": {"stable": 2}}, "True or False"),
        ({"guard": True, "refine": False}, "Leave out refine=False"),
        ({"guard": True, "unstable": "alpha"}, "Leave out guard="),
        ({"twins": 1}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lmimor.InputError, match=message):
        reduce(FOUR_DISK, (None, 4), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "orders", "twins", "guarded", "free"),
    [
        ("b767_lqg", (None, 4), True, 1.3 * 0.0763, 0.0278),
        ("b767_lqg", (None, 6), True, 1.3 * 0.00200, 0.00172),
        ("dlr_lqg_both", (None, 2), True, 1.3 * 0.00572, 0.00340),
        ("fourdisk_lqg_q2000", (None, 6), True, 1.3 * 0.0787, 0.0557),
        ("fourdisk_lqg_q1", (None, 4), True, 1.3 * 0.0523, 0.0496),
        (networks.building(2, 5), (3,) * 10, False, 1.3 * 0.00647, 0.00270),
        (networks.building(2, 5), (3,) * 10, True, 1.3 * 0.0111, None),
        (networks.platoon(10), (None,) + (4,) * 10, False, 1.3 * 0.00079, 0.00112),
        (networks.platoon(10), (None,) + (4,) * 10, True, 1.3 * 0.00126, None),
        (networks.power_grid(10, infinite_bus=True), (5,) * 10, True, 2 * 0.00058, 0.0178),
        ("building", (2,) * 12, True, 2 * 1.8e-5, 6.4e-5),
        ("two_bodies", (4, 4), True, 1.3 * 0.00849, 0.00772),
        ("dlr_lqg_both", (8, 6), True, 1.3 * 0.00127, 0.00126),
    ],
)
def test_realistic_loops_and_networks(loop, orders, twins, guarded, free, request):
    if isinstance(loop, str):
        loop = lmimor.load(request.getfixturevalue("data") / f"loops/{loop}.npz")
    result = reduce(loop, orders, twins=twins)
    assert_guarded(loop, result)
    assert result.bound <= guarded
    assert free is None or reduce(loop, orders, guard=False, twins=False).bound <= 1.1 * free


@pytest.mark.slow
@pytest.mark.parametrize("preserve", [("dc", "feedthrough", "integrators"), ()])
def test_the_units_of_the_outputs_hardly_matter(preserve, data):
    loop = lmimor.load(data / "awkward/units.npz")
    scaled = (loop.replace(outputs=unit * loop.outputs) for unit in (1, 10, 1000))
    bounds = [reduce(each, (2, 3), preserve=preserve).bound for each in scaled] / np.array(
        [1, 10, 1000]
    )
    assert max(bounds) <= 1.1 * min(bounds)


@pytest.mark.slow
def test_a_band_of_the_cd_player(data):
    G = lmimor.load(data / "slicot/CDplayer.mat", dt=0)
    assert lmimor.hinf_norm(reduce(G, 8, band=(100, 3000)).model) <= 2 * lmimor.hinf_norm(G)


@pytest.mark.slow
def test_the_dc_gain_of_the_beam_is_kept_to_ten_digits(data):
    G = lmimor.load(data / "slicot/beam.mat", dt=0)
    assert reduce(G, 8, preserve="dc").model.dc_gain() == pytest.approx(G.dc_gain(), rel=1e-10)
