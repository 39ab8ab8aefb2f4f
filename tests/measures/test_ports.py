"""The maps at a subsystem's ports, against python-control."""

import control
import numpy as np
import pytest

import lmimor
from lmimor.measures.ports import Ports
from tests.support import random_system


def peak(system):
    return control.linfnorm(system)[0]


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("large", [False, True])
def test_the_figures_of_a_controller(dt, large, monkeypatch):
    monkeypatch.setattr("lmimor.limits.PORT_LEVEL_SETS", 0 if large else np.inf)
    G, K, other = random_system(1, 5, 2, 3, dt), *(random_system(s, 3, 3, 2, dt) for s in (2, 3))
    scale = 0.8 / lmimor.hinf_norm(G)
    K, other = (each * (scale / lmimor.hinf_norm(each)) for each in (K, other))
    ports, changed = Ports(lmimor.feedback(G, K)), Ports(lmimor.feedback(G, other))
    g, k = G.to_control(), K.to_control()
    for side, loop in (("inputs", g * k), ("outputs", k * g)):
        identity = control.ss([], [], [], np.eye(loop.ninputs), dt)
        S = control.feedback(identity, loop)
        assert ports.fragility(1, side) == pytest.approx(
            peak(S - 0.5 * identity), rel=1e-4 if large else 1e-6
        )
        assert ports.steady_state(1, side) == pytest.approx(S.dcgain())
    assert ports.noise_gain(1) == pytest.approx(
        peak(control.feedback(k, g)), rel=1e-4 if large else 1e-6
    )
    left, right = (control.ss([], [], [], np.diag(each), dt) for each in ports.scales(1))
    change = control.feedback(k, g) - control.feedback(other.to_control(), g)
    assert ports.port_error(1, changed) == pytest.approx(
        peak(left * change * right), rel=1e-4 if large else 1e-6
    )
