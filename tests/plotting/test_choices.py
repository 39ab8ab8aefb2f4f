import numpy as np
import pytest
from matplotlib.figure import Figure

import lmimor
from lmimor import InputError, System, plotting
from lmimor.plotting.choices import draw_order_chart
from tests.plotting.test_plots import balanced, curve, new_axes, rendered
from tests.support import diagonal, slycot_error

G = diagonal(-1, -3, -10, -40)


def response(model, omega):
    inverses = np.linalg.inv(1j * omega[:, None, None] * np.eye(model.order) - model.A)
    return (model.C @ inverses @ model.B + model.D)[:, 0, 0]


def test_bode_of_five_lags_has_their_gain_and_an_unwrapped_phase():
    lags = System(np.eye(5, k=1) - np.eye(5), np.eye(5)[-1], np.eye(5)[0])
    upper, lower = plotting.bode(lags, band=(0.01, 100), figure=Figure()).axes
    omega, gain = curve(upper, "full")
    assert gain == pytest.approx(-50 * np.log10(1 + omega**2))
    assert curve(lower, "full")[1] == pytest.approx(-5 * np.degrees(np.arctan(omega)))


def test_bode_has_a_column_for_each_input_and_two_rows_for_each_output():
    D = np.array([[1.0, -10, 0], [100, 1000, 0.1]])
    model = System([], [], [], D, input_names=["a", "b", "$c"], output_names=["y", "z"])
    grid = np.reshape(plotting.bode(model, figure=Figure()).axes, (4, 3))
    assert curve(grid[2, 1], "full")[1] == pytest.approx(60)
    assert np.abs(curve(grid[1, 1], "full")[1]) == pytest.approx(180)
    assert grid[0, 2].texts[0].get_text() == "zero"
    figure = plotting.bode(model, inputs="$c", outputs=[1], figure=Figure())
    assert curve(figure.axes[0], "full")[1] == pytest.approx(-20)
    assert "from $c" in (text := rendered(figure))
    assert "1 of 3 inputs, 1 of 2 outputs" in text


def test_the_order_chart_counts_unstable_poles():
    ax = draw_order_chart(new_axes(), np.array([4.0, 2, 1]), norm=8, kept=2)
    assert np.array(curve(ax, "lower bound")).tolist() == [[2, 3, 4], [4, 2, 1]]
    assert curve(ax, "balanced")[1].tolist() == [14, 6, 2]


def test_a_comparison_ranks_the_errors_and_draws_only_bounds_in_their_norm():
    table = lmimor.compare(G, 2, methods=["modal", "lqg", "hankel"])
    left, right = plotting.comparison(G, table, Figure()).axes
    names = [label.get_text().split(",")[0] for label in left.get_yticklabels()]
    errors = [slycot_error(G, table[name].result.model) for name in names]
    assert errors == sorted(errors)
    assert np.array(left.collections[0].get_offsets())[:, 0] == pytest.approx(errors)
    assert np.isnan(curve(left, "bound")[0][names.index("lqg")])
    omega, gains = curve(right, "_modal")
    assert gains == pytest.approx(abs(response(G - table["modal"].result.model, omega)))


def test_a_weighted_overview_has_the_weighted_errors_of_the_result_and_its_start():
    W = diagonal(-0.01)
    result = lmimor.reduce(G, 1, method="balanced", input_weight=W, refine=True)
    ax = plotting.overview(G, result).axes[2]
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    for label, each in (("", result), (" before refinement", result.start)):
        omega, gains = lines[f"weighted error{label}"]
        assert gains == pytest.approx(abs(response(G - each.model, omega) / (1j * omega + 0.01)))
    assert omega[0] <= 0.001 * (1 + 1e-12)
    assert curve(ax, "weighted bound")[1] == pytest.approx(result.bound)


@pytest.mark.parametrize("band", [(5, 2000), (0, 2), (5, np.inf)])
def test_a_band_is_shaded_and_its_bound_spans_it_alone(band):
    result = lmimor.reduce(G, 1, method="balanced", band=band, refine=True)
    ax = plotting.overview(G, result).axes[2]
    ends = np.clip(band, *ax.get_xlim())
    assert all(end in ends for end in band if 0 < end < np.inf)
    (shade,) = ax.patches
    assert [shade.get_x(), shade.get_x() + shade.get_width()] == pytest.approx(ends)
    (line,) = [line for line in ax.lines if line.get_label().endswith("in the band")]
    assert np.array(line.get_data()) == pytest.approx(np.array([ends, [result.bound] * 2]))
    omega, errors = next(line for line in ax.lines if line.get_label() == "error").get_data()
    inside = errors[(ends[0] <= omega) & (omega <= ends[1])]
    assert 0.9 * result.error() < inside.max() <= result.bound


@pytest.mark.slow
def test_only_a_refined_overview_has_a_start():
    result = lmimor.reduce(G, 1, method="balanced", refine=True)
    omega, gains = curve(plotting.overview(G, result).axes[2], "error before refinement")
    assert gains == pytest.approx(abs(response(G - balanced(G, 1).model, omega)))
    assert "refine" not in rendered(plotting.overview(G, balanced(G, 1)))


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda: plotting.bode(G, inputs=[]), "inputs is empty"),
        (lambda: plotting.bode(G, outputs="y"), "output is 'y'"),
        (lambda: plotting.bode(G, figure=new_axes().figure), "figure has axes"),
        (lambda: plotting.comparison(G, [G]), "table is of type list"),
    ],
)
def test_bad_arguments_are_refused(plot, message):
    with pytest.raises(InputError, match=message):
        plot()
