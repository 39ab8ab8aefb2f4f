import numpy as np
import pytest
import scipy.linalg as la

import lmimor
from lmimor import examples
from lmimor.measures.responses import frequency_response
from tests.support import transfer


def test_heat_has_the_poles_of_its_elements():
    G, cosines = examples.heat_2d(7), np.cos(np.arange(1, 8) * np.pi / 8)
    line = 6 * 8**2 * (1 - cosines) / (2 + cosines)
    poles = la.eigvalsh(-G.A.toarray(), G.E.toarray())
    assert poles == pytest.approx(np.sort(np.add.outer(line, line).ravel()))


@pytest.mark.parametrize("G", [examples.heat_2d(60), examples.convection_diffusion(60, 0)])
def test_the_grids_approach_the_fourier_series(G):
    k = np.pi * np.arange(1, 200)
    heated, measured = (
        (np.cos(k * a) - np.cos(k * b)) / (k * (b - a)) for a, b in [(0.1, 0.4), (0.5, 0.9)]
    )
    line = 2 * heated * measured
    expected = [(np.outer(line, line) / (s + np.add.outer(k**2, k**2))).sum() for s in (0, 10j)]
    assert frequency_response(G, [0, 10]).ravel() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("velocity", [10, -10])
def test_convection_has_the_poles_of_a_toeplitz_matrix(velocity):
    line = -2 * 49 - 70 + 2 * np.sqrt(49 * (49 + 70)) * np.cos(np.arange(1, 7) * np.pi / 7)
    poles = la.eigvals(examples.convection_diffusion(6, velocity).A.toarray())
    assert np.sort(poles.real) == pytest.approx(np.sort(np.add.outer(line, line).ravel()))


def test_a_positive_velocity_carries_heat_to_the_output():
    gains = [transfer(examples.convection_diffusion(8, v), 0).item() for v in (-10, 0, 10)]
    assert 0 < gains[0] < gains[1] < gains[2]


@pytest.mark.parametrize("sections", [1, 9])
def test_the_ladder_is_a_passive_continued_fraction(sections):
    G, s, impedance = examples.rlc_ladder(sections, 0.3, 2, 5, 0.1), 0.4j, 0
    for _ in range(sections):
        impedance = 1 / (0.1 + 5 * s + 1 / (0.3 + 2 * s + impedance))
    assert transfer(G, s).item() == pytest.approx(0.3 + impedance)
    assert la.eigvalsh((G.A + G.A.T).toarray()).max() < 0
    assert np.array_equal(G.B.T, G.C)


def test_penzl_is_a_sum_of_fractions():
    s = 3 + 150j
    expected = sum(200 * (s + 1) / ((s + 1) ** 2 + w**2) for w in (100, 200, 400))
    expected += (1 / (s + np.arange(1, 25))).sum()
    assert transfer(examples.penzl(30), s).item() == pytest.approx(expected)


def test_a_name_may_carry_a_size():
    assert examples.by_name("heat-2d:200").order == 40_000
    assert examples.by_name("heat-2d:1").order == 1
    assert examples.by_name("rlc-ladder:7").order == 14


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("penzl:x", "whole number"),
        ("penzl:", "whole number"),
        ("penzl:6", "at least 7"),
        ("feedback-loop:3", "one size"),
        ("heat-2d:10000000", "memory"),
    ],
)
def test_bad_sizes_are_refused(name, cause):
    with pytest.raises(lmimor.LmimorError, match=cause):
        examples.by_name(name)
