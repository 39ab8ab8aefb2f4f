"""The figures before and after, on controllers that are detuned on purpose."""

import json
import pickle

import control
import pytest

import lmimor
from lmimor import InputError, SideEffects, System, limits
from tests.support import diagonal

s = control.tf("s")
PLANT = 1 / (s + 1) ** 2


def loop(controller):
    return lmimor.feedback(PLANT, lmimor.as_system(controller).replace(name="K"))


@pytest.fixture(scope="module")
def result():
    return lmimor.reduce(lmimor.examples.four_disk(), {"controller": 6}, method="subsystem")


def test_the_figures_are_python_control_s():
    old, new = 0.5 / s * (s + 1) / (0.1 * s + 1), 0.9 / (s + 0.01)
    effects = SideEffects(loop(old), loop(new))
    [entry] = effects
    assert entry is effects["K"] is effects[1]
    assert ("K" in effects, 0 in effects, "other" in effects) == (True, False, False)
    for figures, K in ((entry.before, old), (entry.after, new)):
        S = control.ss(control.feedback(1, PLANT * K))
        assert figures.disk == pytest.approx(1 / control.linfnorm(S - 0.5)[0])
        assert figures.margins.disk == pytest.approx(figures.disk)
        noise = control.linfnorm(control.ss(control.feedback(K, PLANT)))[0]
        assert figures.noise_gain == pytest.approx(noise)
    assert (entry.before.steady_state, entry.after.steady_state) == pytest.approx((0, 1 / 91))
    assert (entry.before.stable, entry.after.stable) == (False, True)
    change = control.ss(control.feedback(old, PLANT)) - control.ss(control.feedback(new, PLANT))
    error = control.linfnorm(change)[0] / entry.before.noise_gain
    assert entry.port_error == pytest.approx(error, rel=1e-2)  # the scale comes from a grid
    fields = json.loads(json.dumps(effects.to_dict(), allow_nan=False))["subsystems"][0]
    assert fields["after"]["margins"]["phase"] == entry.after.margins.phase
    with pytest.raises(InputError, match="untouched"):
        effects[0]


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        (1 / (s + 1), 7 / (s + 1), "the disk margin at K falls from"),
        (0.01 / (s + 1), 0.1 / (s + 1), "the noise gain of K grows from 0.0099 to 0.0909"),
        (0.1 / s, 0.1 / (s + 0.001), "the steady-state error at K grows from 0% to 0.99%"),
        (0.1 / (s + 1e-4), 0.1 / (s - 1e-4), "K is now unstable on its own"),
        (1 / (s + 1), 9 / (s + 1), "the reduced loop is not stable"),
        (1 / (s + 1), 1.001 / (s + 1), "no disk margin, noise gain or steady-state error is 5%"),
    ],
)
def test_the_line_names_the_worst_change(old, new, line):
    effects = SideEffects(loop(old), loop(new))
    assert line in effects._headline()
    assert "disk margin" in repr(effects)
    assert "disk margin" in effects._repr_html_()


def test_a_result_has_one_line_and_pickles(result):
    assert [label for label, _ in result.summary()].count("side effects") == 1
    expected = lmimor.margins(result.model, "controller")
    assert result.side_effects["controller"].after.margins == expected
    copy = pickle.loads(pickle.dumps(result))
    assert copy.side_effects.to_dict() == result.side_effects.to_dict()
    for name in ("_claim", "side_effects"):
        del vars(copy)[name]
    assert not copy.side_effects
    assert "side effects" not in repr(copy)


def test_printing_a_large_loop_computes_nothing(result, monkeypatch):
    monkeypatch.setattr(limits, "QUICK_SIDE_EFFECTS", 10)
    copy = pickle.loads(pickle.dumps(result))
    assert dict(copy.summary())["side effects"].startswith("see result.side_effects")
    assert "_ports" not in vars(copy.side_effects)


def test_many_subsystems_have_a_row_each():
    old, new = (lmimor.Interconnection([System(-1, 1, gain, name="a")] * 3) for gain in (1, 2))
    heading, *rows = repr(SideEffects(old, new)).splitlines()
    assert "noise gain" in heading
    assert [row[:5] for row in rows] == ["a (0)", "a (1)", "a (2)"]
    assert all("1 → 2" in row for row in rows)
    with pytest.raises(InputError, match="wiring"):
        SideEffects(old, loop(1 / (s + 1)))


def test_a_plain_model_has_none():
    result = lmimor.reduce(diagonal(-1, -2, -7), 1, method="balanced")
    assert list(result.side_effects) == []
    assert "no original loop" in repr(result.side_effects)
    assert "side effects" not in repr(result)
    with pytest.raises(InputError, match="no original loop"):
        result.side_effects[0]
