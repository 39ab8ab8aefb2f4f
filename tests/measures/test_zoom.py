import numpy as np
import pytest
from hypothesis import given, strategies as st

from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom


def searched(gain, grid, tolerance, **options):
    values = gain(grid)
    return zoom(gain, grid, values, grid_maxima(values, 9), tolerance, **options)


@given(st.floats(-6, -0.5), st.floats(-9, 9), st.sampled_from([1e-3, 1e-6, 1e-12]))
def test_a_resonance_is_found_to_the_tolerance(damping, rate, tolerance):
    zeta, natural = 10.0**damping, 10.0**rate

    def gain(omega):
        return 1 / np.abs(
            (1 - omega / natural) * (1 + omega / natural) + 2j * zeta * omega / natural
        )

    places, heights = searched(gain, natural * np.geomspace(0.013, 90, 30), tolerance)
    assert heights[0] == pytest.approx(1 / (2 * zeta * np.sqrt(1 - zeta**2)), rel=tolerance)
    assert np.array_equal(gain(places), heights)


def test_lower_maxima_are_narrowed_only_on_request():
    def gain(omega):
        return np.maximum(np.exp(-np.abs(omega - 2.1)), np.exp(-np.abs(omega - 7.3)) / 2)

    grid = np.arange(10.0)
    assert searched(gain, grid, 1e-9, every=True)[0] == pytest.approx([2.1, 7.3], rel=1e-8)
    highest, lower = searched(gain, grid, 1e-9)[0]
    assert highest == pytest.approx(2.1, rel=1e-8) and abs(lower - 7.3) > 1e-4


def test_the_search_leaves_the_grid_only_if_allowed():
    grid = np.linspace(0, 1, 5)
    assert searched(np.sin, grid, 1e-12)[0] == [1.0]
    assert searched(np.sin, grid, 1e-12, beyond=3.0)[1] == pytest.approx([1.0], rel=1e-12)


def test_maxima_come_highest_first_and_twins_count_once():
    values = np.array([3, 1, 5, 0.1, 0.2, 0.1, 4])
    assert grid_maxima(values, 9).tolist() == [2, 6, 0, 4]
    assert grid_maxima(values, 2).tolist() == grid_maxima(values, 9, 0.7).tolist() == [2, 6]
    assert distinct(np.array([2, 0, np.nextafter(2, 3), 1e-300])).tolist() == [0, 1e-300, 2]
