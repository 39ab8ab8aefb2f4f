"""The default method on public benchmarks and on the feedback loop."""

import pytest

import lmimor
from lmimor.examples import feedback_loop
from tests.methods.cases import check


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "most"),
    [
        ("build", 10, 7.5e-4),
        ("CDplayer", 10, 18.5),
        ("iss", 10, 5.2e-3),
        ("beam", 10, 8.0),
        ("heat-cont", 4, 2.0e-5),
        ("pde", 2, 5.0e-3),
    ],
)
def test_tight_bounds(data, name, order, most):
    model = lmimor.load(data / "slicot" / f"{name}.mat")
    result = lmimor.reduce(model, order)
    assert result.bound <= most
    check(model, result)


@pytest.mark.slow
def test_tol_on_the_space_station(data):
    model = lmimor.load(data / "slicot" / "iss.mat")
    result = lmimor.reduce(model, tol=6e-3)
    assert result.order <= 12
    assert result.bound <= 6e-3
    check(model, result)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "most"), [(0.02, 1.8), (0.05, 6.8)])
def test_tight_bounds_of_the_loop(gain, most):
    loop = feedback_loop(gain)
    result = lmimor.reduce(loop, (4, 2))
    assert result.bound <= most
    check(loop, result)
