"""The sign-off plot, and phases that stay together."""

import control
import numpy as np
import pytest
from matplotlib.figure import Figure

import lmimor
from lmimor import InputError, System, plotting

s = control.tf("s")
PLANT = 1 / (s * (s + 1))


def loop(controller):
    return lmimor.feedback(PLANT, lmimor.as_system(controller).replace(name="K"))


def panels(figure):
    return {ax.get_label(): ax for ax in figure.axes}


def test_each_curve_is_what_its_title_says():
    controllers = (s + 1) / (0.1 * s + 1) ** 2, 9 / (0.1 * s + 1)
    figure = plotting.sign_off(*map(loop, controllers), figure=Figure())
    for index, K in enumerate(controllers):
        L = PLANT * K
        for name, G in {"gain": K, "loop": L, "S": 1 / (1 + L), "noise": K / (1 + L)}.items():
            omega, gain = panels(figure)[name].get_lines()[index].get_data()
            assert gain == pytest.approx(20 * np.log10(np.abs(G(1j * omega))), abs=1e-6)
    assert panels(figure)["poles"].get_lines()[1].get_xdata() == pytest.approx([-10])
    [heading] = figure.subfigs[0].texts
    assert heading.get_text().startswith("K: the disk margin falls from")
    assert heading.get_color() == "C3"


def test_an_unstable_loop_is_drawn_and_called_so():
    figure = plotting.sign_off(loop(1 / (s + 1)), loop(9 / (s + 1)), figure=Figure())
    assert "not stable" in figure.subfigs[0].get_suptitle()


@pytest.mark.slow
def test_a_network_shows_its_worst_parts_and_twins_once():
    def network(gains):
        parts = [System(-1, [[1, 1]], gain, name=f"p{i}") for i, gain in enumerate(gains)]
        return lmimor.Interconnection(parts)

    old, new = network([1] * 6), network([2, 9, 3, 9, 1.5, 1])
    figure = plotting.sign_off(old, new, figure=Figure())
    titles = [part.get_suptitle().split(":")[0] for part in figure.subfigs]
    assert titles == ["p1, the worst of 2 identical subsystems", "p2", "p0"]
    assert "1 more" in figure.get_supxlabel()
    assert panels(figure)["loop"].texts[0].get_text() == "no feedback"
    [part] = plotting.sign_off(old, new, subsystems="p4", figure=Figure()).subfigs
    assert part.get_suptitle().startswith("p4")


@pytest.mark.slow
def test_the_part_that_has_turned_unstable_comes_first():
    old, new = (
        lmimor.Interconnection([System(pole, 1, 1) for pole in poles])
        for poles in ([-1, -1], [-2, 1])
    )
    figure = plotting.sign_off(old, new, figure=Figure())
    assert figure.subfigs[0].get_suptitle().startswith("subsystem 1")


def test_what_has_no_reduced_part_is_refused():
    with pytest.raises(InputError, match="no record of subsystems"):
        plotting.sign_off(PLANT, PLANT)
    with pytest.raises(InputError, match="No subsystem has changed"):
        plotting.sign_off(loop(1 / (s + 1)), loop(1 / (s + 1)))


@pytest.mark.parametrize("notch", [0.3, 30])
def test_phases_meet_on_both_sides_of_a_zero_that_crosses_the_axis(notch):
    full, reduced = (
        (s**2 + damping * notch * s + notch**2) / (s + notch) ** 2 / (s**2 + 0.3 * s + 9)
        for damping in (0.01, -0.01)
    )
    lines = plotting.bode(full, reduced, figure=Figure()).axes[1].get_lines()
    (omega, phase), (own, other) = (line.get_data() for line in lines)
    away = np.abs(np.log(own / notch)) > 0.2
    assert np.abs(other - np.interp(own, omega, phase))[away].max() < 10
    assert np.isnan(other).sum() == 1
