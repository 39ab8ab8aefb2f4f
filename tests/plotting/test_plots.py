import io
from itertools import pairwise

import matplotlib as mpl
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from matplotlib.figure import Figure

import lmimor
from lmimor import InputError, System, plotting
from tests.support import diagonal, random_system, seeds, slycot_error, transfer


def new_axes():
    return Figure().add_subplot()


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return np.asarray(line.get_xdata(), float), np.asarray(line.get_ydata(), float)


def rendered(figure):
    stream = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream, format="svg")
    return stream.getvalue()


def balanced(model, order):
    return lmimor.reduce(model, order, method="balanced")


def test_values_by_subsystem_with_the_kept_ones_filled():
    result = lmimor.reduce(lmimor.examples.feedback_loop(), (4, 2), method="subsystem")
    ax = plotting.values(result, new_axes())
    assert curve(ax, "plant, 4 of 10 kept")[1] == pytest.approx(result.values[0][:4])
    assert curve(ax, "filter, 2 of 6 kept")[1] == pytest.approx(result.values[1][:2])


def test_infinite_zero_and_missing_values():
    G = System(np.diag([1, -1, -2, -3]), [1, 1, 1, 0], np.ones(4))
    ax = plotting.values(lmimor.analyze(G, method="balanced"), new_axes())
    states, values = curve(ax, "balanced")
    assert (states.tolist(), values) == ([2, 3], pytest.approx([0.7310001561, 0.0189998439]))
    assert ax.get_title("right") == "1 infinite (▲), 1 negligible"
    ax = plotting.values(lmimor.reduce(diagonal(-1, -2), 1, method="krylov"), new_axes())
    assert "no singular values" in rendered(ax.figure)


def test_bounds_enclose_the_error():
    G = random_system(1)
    ax = plotting.bounds(lmimor.analyze(G, method="balanced"), ax=new_axes())
    orders, errors = curve(ax, "balanced: error")
    assert orders.tolist() == [1, 2, 3, 4, 5]
    assert errors == pytest.approx([slycot_error(G, balanced(G, k).model) for k in range(1, 6)])
    assert np.all(curve(ax, "lower bound")[1] <= errors)
    assert np.all(errors <= curve(ax, "balanced: bound")[1])


def test_bounds_in_different_norms_are_told_apart():
    G = random_system(1)
    results = [balanced(G, 6), balanced(G, 2), lmimor.reduce(G, 2, method="lqg")]
    ax = plotting.bounds(results, ax=new_axes())
    assert curve(ax, "balanced, H∞: bound")[1].tolist() == [results[1].bound]
    assert curve(ax, "lqg, H∞ of the coprime factors: bound")[1].tolist() == [results[2].bound]
    assert "zero error at 1" in ax.get_title("right")


@settings(max_examples=8)
@given(seeds)
def test_the_error_curve_reaches_the_norm_and_stays_under_the_bound(seed):
    G = random_system(seed, 6, 2, 3, dt=0.1 * (seed % 2))
    result = balanced(G, 3)
    ax = plotting.frequency_response(G, result, ax=new_axes())
    errors = curve(ax, "error")[1]
    assert errors.max() == pytest.approx(slycot_error(G, result.model), rel=0.02)
    assert errors.max() <= curve(ax, "bound")[1][0] == result.bound


def test_a_narrow_resonance_is_resolved():
    G = System([[0, 1], [-1.7, -2e-6]], [0, 1], [0, 2e-6], 1) + diagonal(-1e4)
    gains = curve(plotting.frequency_response(G, ax=new_axes()), "full")[1]
    assert gains.max() == pytest.approx(2, rel=1e-3)


def test_a_channel_by_name_within_a_band():
    G = random_system(2, 4, 2, 2).replace(input_names=["a", "b"], output_names=["x", "y"])
    ax = plotting.frequency_response(G, channel=("y", 0), band=(1, 5), ax=new_axes())
    omega, gains = curve(ax, "full")
    assert (omega[0], omega[-1], ax.get_ylabel()) == (1, 5, "gain, a → y")
    assert gains == pytest.approx([abs(transfer(G, 1j * each)[1, 0]) for each in omega])


def test_a_bound_in_another_norm_is_not_drawn():
    G = random_system(3)
    ax = plotting.frequency_response(G, lmimor.reduce(G, 2, method="lqg"), G, ax=new_axes())
    assert not [line for line in ax.lines if line.get_label().startswith("bound")]
    assert "coprime" in ax.get_title("right")


@pytest.mark.parametrize("rate", [1e-8, 1, 1e8])
def test_the_step_response_ends_once_it_has_settled(rate):
    # The slowest pole hardly shows in the output, and must not stretch the window.
    G = System(np.diag([-rate, -1e-4 * rate]), [rate, 1e-10 * rate], [1, 1])
    times, response = curve(plotting.step_response(G, ax=new_axes()), "full")
    assert 3.9 < rate * times[-1] < 10
    assert response == pytest.approx(1 - np.exp(-rate * times), abs=1e-8)


def test_steps_of_the_strongest_channel_in_discrete_time():
    G = System(0.5, [[1, 3]], 1, dt=0.1)
    ax = plotting.step_response(G, end=2, ax=new_axes())
    times, response = curve(ax, "full")
    assert times == pytest.approx(0.1 * np.arange(21))
    assert response == pytest.approx(6 - 6 * 0.5 ** np.arange(21))
    assert "input 1 → output 0" in ax.get_ylabel()


def test_a_diverging_model_hides_nothing():
    ax = plotting.step_response(diagonal(-1), diagonal(1e3), ax=new_axes())
    assert ax.get_xlim()[1] > 3.9
    assert ax.get_ylim()[1] < 3


def test_poles_with_their_boundary():
    ax = plotting.poles(diagonal(-1, -1e5), diagonal(2), ax=new_axes())
    assert sorted(curve(ax, "full")[0]) == [-1e5, -1]
    assert all(a < b for a, b in pairwise([ax.get_xlim()[0], -1e5, 2, ax.get_xlim()[1]]))
    assert not curve(ax, "stability")[0].any()
    ax = plotting.poles(diagonal(0.5, dt=1), ax=new_axes())
    assert np.hypot(*curve(ax, "stability")) == pytest.approx(1)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_large_sparse_model_is_never_made_dense(dt, monkeypatch):
    size = 2100
    poles = 0.9 ** np.arange(1.0, size + 1) if dt else -np.arange(1.0, size + 1)
    weights = 1 / np.arange(1.0, size + 1)
    G = System(sp.diags_array(2 * poles), 2 * weights, weights, E=2 * sp.eye_array(size), dt=dt)
    for kind in (sp.csr_array, sp.csc_array, sp.coo_array):
        monkeypatch.setattr(kind, "toarray", None)
    omega, gains = curve(plotting.frequency_response(G, ax=new_axes()), "full")
    points = np.exp(1j * omega) if dt else 1j * omega
    assert gains == pytest.approx(np.abs(1 / (points[:, None] - poles) @ weights**2))
    times, response = curve(plotting.step_response(G, ax=new_axes()), "full")
    modes = poles ** times[:, None] if dt else np.exp(poles * times[:, None])
    tolerance = 1e-12 if dt else 1e-5  # a recursion is exact; an integration is far within a pixel
    assert response == pytest.approx((1 - modes) / (dt - poles) @ weights**2, abs=tolerance)
    assert response[-1] > 0.98 * np.sum(weights**2 / (dt - poles))
    found = curve(plotting.poles(G, ax=new_axes()), "full, order 2100 (slowest 20)")[0]
    assert np.sort(found)[::-1] == pytest.approx(poles[:20])


def test_names_are_shown_literally():
    names = {"name": r"_cost in $ or \$ & $\bad", "input_names": "$a$", "output_names": "$b"}
    G = diagonal(-1, -2).replace(**names)
    text = rendered(plotting.overview(G, balanced(G, 1)))
    assert r"_cost in $ or \$ &amp; $\bad, order 2" in text
    assert "step response, $a$ → $b" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "order"),
    [(System([], [], [], 2), 0), (System(-np.eye(2), [0, 0], [1, 1]), 1), (diagonal(0, -1), 1)],
)
def test_an_overview_of_a_degenerate_model(model, order):
    assert "stability boundary" in rendered(plotting.overview(model, balanced(model, order)))


def test_an_improper_model_has_a_gain_but_no_step_response():
    G = System(np.eye(2), [0, 1], [-1, 0], E=[[0, 1], [0, 0]]) + diagonal(-1)  # s + 1 / (s + 1)
    figure = plotting.overview(G, balanced(diagonal(-1), 1))
    omega, errors = curve(figure.axes[2], "error")
    assert errors == pytest.approx(omega)
    assert figure.axes[1].texts[0].get_text().startswith("No step response")
    assert "krylov" not in figure.axes[1].texts[0].get_text()


def test_without_axes_a_pyplot_figure_is_made():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    assert plotting.poles(diagonal(-1)) is plt.gca()
    plt.close()


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda G: plotting.values(G), "no singular values to plot"),
        (lambda G: plotting.bounds([G]), "no bounds to plot"),
        (lambda G: plotting.bounds([balanced(G, 1)], [1]), "analysis only"),
        (lambda G: plotting.bounds(lmimor.analyze(G, method="balanced"), 1), "orders is 1"),
        (lambda G: plotting.poles(G, ax=Figure()), "ax is of type Figure"),
        (lambda G: plotting.poles(G, random_system(0, inputs=2)), "results of this model"),
        (lambda G: plotting.poles(G, diagonal(0.5, dt=1)), "sample times differ"),
        (lambda G: plotting.step_response(G, channel=(0, 1)), "input is 1"),
        (lambda G: plotting.step_response(G, channel=0), "Give a pair"),
        (lambda G: plotting.step_response(G, end=0), "end is 0"),
        (lambda G: plotting.frequency_response(G, band=(2, 1)), "band is"),
        (lambda G: plotting.overview(G, G), "result is of type System"),
    ],
)
def test_bad_arguments_are_refused(plot, message):
    with pytest.raises(InputError, match=message):
        plot(diagonal(-1, -2))


def test_overview_of_a_tight_result_shows_the_hankel_values():
    model = lmimor.examples.feedback_loop().closed_loop()
    drawn = lmimor.plotting.overview(model, lmimor.reduce(model, 4)).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn[:6], lmimor.hankel_singular_values(model)[:6], rtol=1e-3)


def test_pre_reduced_states_are_not_called_negligible():
    result = lmimor.reduce(diagonal(-1, -2, -4, -8), 1, objective="trace", prereduce=3)
    assert plotting.values(result, new_axes()).get_title("right") == "1 pre-reduced or negligible"


def test_long_times_get_short_tick_labels():
    ax = plotting.step_response(diagonal(-2e-5), ax=new_axes(), end=2e5)
    assert "200000" not in rendered(ax.figure)
    assert "10^{5}" in ax.xaxis.get_offset_text().get_text()


def test_a_model_of_another_library_has_no_bounds_to_plot():
    control = pytest.importorskip("control")
    with pytest.raises(lmimor.InputError, match=r"Pass the result of lmimor\.analyze"):
        plotting.bounds(control.tf([1], [1, 2, 1]))
