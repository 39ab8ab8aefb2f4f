"""The methods that the tests run through, and small models for them."""

import numpy as np
import pytest

import lmimor
from tests.support import assert_certified, random_system, slycot_error, stable

LMI = {
    f"{method}-{objective}": {"method": method, "objective": objective}
    for method in ("generalized", "extended")
    for objective in ("trace", "tight")
}
STRUCTURED = {**LMI, "subsystem": {"method": "subsystem"}, "auto": {}}
ALL = {**STRUCTURED, "balanced": {"method": "balanced"}}


def each(methods):
    """Run a test for each method. `auto` repeats extended-tight, so it joins the slow tests."""
    cases = [
        pytest.param(how, id=name, marks=[] if how else [pytest.mark.slow])
        for name, how in methods.items()
    ]
    return pytest.mark.parametrize("how", cases)


def check(original, result):
    """Everything that a result claims, against SLICOT's measurement."""
    error = slycot_error(original, result.model)
    assert result.stable == stable(result.model)
    assert result.model.dt == original.dt
    assert (result.lower_bound or 0) <= error * (1 + 1e-8)
    if result.method == "subsystem" and result.certificate is None:
        assert result.bound is None or result.model is original
        return
    assert_certified(original, result)
    assert result.bound == pytest.approx(sum(part.value for part in result.parts))
    if result.method != "balanced":
        assert result.certificate.verify() == pytest.approx(result.bound)


def weak_loop(seed=0, orders=(4, 3), dt=0, feedthrough=False, strength=0.2):
    """Random subsystems in a ring whose loop gain is small."""
    parts = [
        random_system(seed + index, order, dt=dt, feedthrough=feedthrough).replace(name=f"G{index}")
        for index, order in enumerate(orders)
    ]
    gains = np.array([lmimor.hinf_norm(part) for part in parts])
    return lmimor.Interconnection(parts, strength * np.roll(np.diag(1 / gains), 1, axis=0))


def chain(count, dt=0):
    """Subsystems of three states, each tied to its two neighbours."""
    poles = [0.8, 0.3, -0.2] if dt else [-1.0, -4.0, -15.0]
    parts = [
        lmimor.System(np.diag(poles) * (1 - 0.02 * (i % 5)), [1, 1, 1], [1, 0.5, 0.3], dt=dt)
        for i in range(count)
    ]
    neighbours = np.eye(count, k=1) + np.eye(count, k=-1)
    return lmimor.Interconnection(parts, neighbours * 0.15 / lmimor.hinf_norm(parts[0]))
