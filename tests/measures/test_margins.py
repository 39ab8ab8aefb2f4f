"""Margins, against closed forms, python-control, and loops that are perturbed up to them."""

import json
import math

import control
import numpy as np
import pytest
from hypothesis import given, settings

import lmimor
from lmimor import InputError, System
from tests.support import matrices, random_system, seeds, stable

s = control.tf("s")
LOOPS = {
    "three lags": (4 / (s + 1) ** 3, 1 / (0.01 * s + 1)),
    "double integrator": (1 / s**2, (s + 0.3) / (0.2 * s + 1) / (0.05 * s + 1)),
    "conditionally stable": (1 / s**3, 6 * (s + 1) ** 2 / (0.03 * s + 1) ** 2),
    "unstable controller": (1 / (0.1 * s + 1) ** 2, 3 / (s - 1)),
    "narrow resonance": (0.5 / s - 0.02 / (s**2 + 2e-3 * s + 49), 1 / (0.01 * s + 1)),
}


def perturbed_poles(loop, index, side, channel, factor):
    """The closed loop's poles with a complex factor on one of a subsystem's signals."""
    K, parts = np.array(loop.coupling, complex), loop.subsystems
    if side == "inputs":
        K[sum(part.n_inputs for part in parts[:index]) + channel] *= factor
    else:
        K[:, sum(part.n_outputs for part in parts[:index]) + channel] *= factor
    A, B, C, D = matrices(lmimor.Interconnection(parts))
    return np.linalg.eigvals(A + B @ K @ np.linalg.solve(np.eye(len(D)) - D @ K, C))


def assert_reached(loop, index):
    """The loop is stable all the way to each margin, and not just beyond it."""
    found = lmimor.margins(loop, index)
    for side in ("inputs", "outputs"):
        for number, channel in enumerate(getattr(found, side).channels):

            def survives(factor, place=(side, number)):
                poles = perturbed_poles(loop, index, *place, factor)
                return np.all(np.abs(poles) < 1 if loop.dt else poles.real < 0)

            ways = [
                (math.log(min(channel.gain_up, 1e3)), channel.gain_up < 1e3),
                (math.log(max(channel.gain_down, 1e-3)), channel.gain_down > 1e-3),
                (1j * math.radians(min(channel.phase, 180)), channel.phase < 179),
            ]
            for end, is_limit in ways:
                assert all(survives(np.exp(end * t)) for t in np.linspace(0, 1 - 1e-4, 12))
                assert not (is_limit and survives(np.exp(end * (1 + 1e-4))))
    return found


def test_closed_forms():
    lag = lmimor.feedback(4 / (s + 1) ** 3, System([], [], [], 1.0, name="K"))
    found, crossover = lmimor.margins(lag, "K"), math.sqrt(4 ** (2 / 3) - 1)
    assert (found.gain, found.gain_frequency) == pytest.approx((2, math.sqrt(3)))
    assert (found.gain_down, found.gain_down_frequency) == (0, None)
    assert found.phase_frequency == pytest.approx(crossover)
    assert found.phase == pytest.approx(180 - 3 * math.degrees(math.atan(crossover)))
    found = lmimor.margins(lmimor.feedback(System(1, 1, 1), System([], [], [], 4.0)), 0)
    assert (found.gain_down, found.gain, found.gain_frequency) == pytest.approx((0.25, 4, 0))
    # 0.5 / (z - 1) reaches -1/4 at the Nyquist frequency.
    sampled = lmimor.feedback(System(1, 1, 0.5, dt=0.1), System([], [], [], 1.0))
    found = lmimor.margins(sampled, 1)
    assert (found.gain_up, found.gain_up_frequency) == pytest.approx((4, 10 * math.pi))
    # An algebraic loop that is ill-posed at twice the gain.
    found = lmimor.margins(lmimor.feedback(System(-1, 1, 1, -0.5), System([], [], [], 1.0)), 0)
    assert (found.gain_up, found.gain_up_frequency) == (pytest.approx(2), math.inf)


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("name", LOOPS)
def test_each_margin_is_where_the_loop_turns_unstable(name, dt):
    G, K = (control.c2d(control.ss(part), dt) if dt else part for part in LOOPS[name])
    found = assert_reached(lmimor.feedback(G, K), 1)
    S = control.feedback(control.ss([], [], [], 1, dt), control.ss(G) * control.ss(K))
    peak, frequency = control.linfnorm(S - 0.5, tol=1e-10)
    assert found.disk == pytest.approx(1 / peak, rel=1e-6)
    assert found.disk_frequency == pytest.approx(frequency, rel=1e-2)
    assert found.gain_down <= found.disk_gain[0] * (1 + 1e-9) < found.disk_gain[1]
    assert found.disk_phase <= found.phase


@pytest.mark.parametrize("name", LOOPS)
def test_python_control_agrees_and_fast_sampling_changes_nothing(name):
    G, K = LOOPS[name]
    found = lmimor.margins(lmimor.feedback(G, K), 1)
    gain, phase, _, at_gain, at_phase, _ = control.stability_margins(G * K)
    assert (found.gain, found.gain_frequency) == pytest.approx((max(gain, 1 / gain), at_gain))
    assert (found.phase, found.phase_frequency) == pytest.approx((abs(phase), at_phase))
    omega = np.append(found.disk_frequency, np.geomspace(0.01, 100, 50))
    disk, gain, phase = control.disk_margins(G * K, np.sort(omega))
    ours = found.disk, 20 * math.log10(found.disk_gain[1]), found.disk_phase
    assert ours == pytest.approx((disk, gain, phase))
    fast = lmimor.feedback(*(control.c2d(control.ss(part), 1e-6, "bilinear") for part in (G, K)))
    sampled = lmimor.margins(fast, 1)
    for figure in ("disk", "gain", "gain_down", "phase", "phase_frequency"):
        assert getattr(sampled, figure) == pytest.approx(getattr(found, figure), rel=1e-4)


@pytest.mark.slow
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seeds)
def test_several_channels_one_at_a_time(seed):
    dt = 0.5 * (seed % 2)
    G, K = random_system(seed, 5, 2, 3, dt), random_system(seed + 1, 3, 3, 2, dt)
    while not stable(lmimor.feedback(G, K)):
        K = K * 0.7
    found = assert_reached(lmimor.feedback(G, K), 1)
    assert found.disk == min(found.inputs.disk, found.outputs.disk)
    channels = [*found.inputs.channels, *found.outputs.channels]
    assert found.phase == min(channel.phase for channel in channels)
    assert found.gain == min(channel.gain for channel in channels)
    assert found.disk <= min(channel.disk for channel in channels) * (1 + 1e-8)


def test_a_port_without_feedback_has_no_limit():
    part = System(-1, [[1, 1]], [[1], [2]], input_names=["e", "spare"])
    found = assert_reached(lmimor.Interconnection([part], [[-3, 0], [0, 0]]), 0)
    wired, spare = found.inputs.channels
    assert (spare.name, spare.gain, spare.phase) == ("spare", math.inf, math.inf)
    assert wired.phase == found.phase == pytest.approx(180 - math.degrees(math.atan(8**0.5)))
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["outputs"]["gain"] is None
    assert "spare" in repr(found)
    assert "spare" in found._repr_html_()


def test_an_unstable_loop_has_no_margins():
    found = lmimor.margins(lmimor.feedback(System(1, 1, 1), System(-1, 1, 0.5)), 1)
    assert (found.stable, found.disk, found.gain, found.outputs.phase) == (False, 0, 1, 0)
    assert "not stable" in repr(found)


def test_a_python_control_loop_and_wrong_names():
    G = control.tf(4 / (s + 1) ** 2, inputs="u", outputs="y", name="G")
    K = control.tf(1 / (s + 1), inputs="e", outputs="u", name="K")
    loop = control.interconnect(
        [G, K, control.summing_junction(["r", "-y"], "e")], inputs="r", outputs="y"
    )
    assert lmimor.margins(loop, "K").outputs.gain == pytest.approx(2)
    for wrong in ("k", 2, -1, None, True):
        with pytest.raises(InputError, match=r"no subsystem .* 0 to 1, or a name: G, K"):
            lmimor.margins(loop, wrong)
    with pytest.raises(InputError, match="no record of subsystems"):
        lmimor.margins(G, 0)
    with pytest.raises(InputError, match="2 subsystems are named"):
        lmimor.margins(lmimor.feedback(K, K), "K")
