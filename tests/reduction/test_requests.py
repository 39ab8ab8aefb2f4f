"""Orders by name, tolerances in percent, and names that are misspelt or foreign."""

import csv

import control
import pytest

import lmimor
from lmimor import InputError, System
from lmimor.reduction.candidate import Caution
from tests.support import diagonal

G = diagonal(-1, -2, -4, -8, -16)
GAIN = 31 / 16
LOOP = lmimor.examples.feedback_loop()
LAG = System(-1, 1, 3)


def test_orders_by_name_leave_the_other_subsystems_alone():
    result = lmimor.reduce(LOOP, {"filter": 2}, method="subsystem")
    assert result.order == (10, 2)
    assert result.model.subsystems[0] is LOOP.subsystems[0]
    assert lmimor.analyze(LOOP, method="subsystem").reduce({"plant": 4, 1: 2}).order == (4, 2)
    table = lmimor.study(LOOP, orders={"plant": [4, 5], "filter": 2}, methods="subsystem")
    rows = [(row["order"], row["states"]) for row in table]
    assert rows == [("plant=4,filter=2", 6), ("plant=5,filter=2", 7)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "gain", "name"),
    [
        (1e6 * G, {}, 1e6 * GAIN, "H∞ norm of the model"),
        (G, {"method": "auto", "refine": False}, GAIN, "H∞ norm of the model"),
        (G, {"method": "modal"}, GAIN, "H∞ norm of the model"),
        (G, {"method": "krylov"}, GAIN, "H∞ norm of the model"),
        (G, {"gramians": "adi"}, GAIN, "H∞ norm of the model"),
        (G, {"engine": "hierarchical"}, GAIN, "H∞ norm of the model"),
        (G, {"input_weight": LAG}, 3 * GAIN, "between its weights"),
        (G, {"band": (10, 100)}, abs(sum(1 / (10j + 2**k) for k in range(5))), "within the band"),
        (G - diagonal(1), {}, GAIN + 1, "L∞ norm"),
        (G - diagonal(1), {"unstable": "mirror"}, GAIN + 1, "L∞ norm"),
        (G + diagonal(0), {}, GAIN, "stable part"),
        (diagonal(1, -1, -3), {"unstable": "alpha", "alpha": 2}, 23 / 15, "H∞,α norm"),
        (G + diagonal(1), {"unstable": "coprime"}, 1, "coprime factors"),
        (G, {"method": "lqg"}, 1, "coprime factors"),
        (G, {"method": "lqg", "gramians": "adi"}, 1, "coprime factors"),
        (G + 1, {"method": "stochastic"}, 1, "each frequency"),
    ],
)
def test_a_percentage_is_of_the_norm_that_the_note_names(model, options, gain, name):
    options = {"method": "balanced"} | options
    result = lmimor.reduce(model, tol="2%", **options)
    assert result.order == lmimor.reduce(model, tol=0.02 * gain, **options).order
    assert result.error() <= 0.02 * gain
    assert f"is {0.02 * gain:.4g}: 2%" in result.notes[-1]
    assert name in result.notes[-1]


def test_every_entry_takes_a_percentage():
    gain = control.linfnorm(G.to_control())[0]
    bound = lmimor.reduce(G, tol=gain / 100, method="balanced").bound
    assert lmimor.analyze(G, method="balanced").reduce(tol=" 1 %").bound == bound
    assert lmimor.compare(G, tol="1%", methods="balanced")["balanced"].result.bound == bound
    assert lmimor.study(G, tols="1%", methods="balanced")[0]["bound"] == pytest.approx(bound)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lmimor.reduce(G, tol="0%"), 'such as "1%"'),
        (lambda: lmimor.reduce(G, tol="0.1"), 'such as "1%"'),
        (lambda: lmimor.reduce(0 * G, tol="1%", method="balanced"), "which is 0"),
        (lambda: lmimor.reduce(LOOP, {"plnt": 2}), "Did you mean 'plant'"),
        (lambda: lmimor.reduce(LOOP, {"plant": 11}), r"block 0 \(plant\) is 11"),
        (lambda: lmimor.reduce(LOOP, {"plant": 2, 0: 2}), "twice"),
        (lambda: lmimor.reduce(LOOP, {}), "order is empty"),
        (lambda: lmimor.reduce(G, 2, method="balance"), "Did you mean 'balanced'"),
        (lambda: lmimor.reduce(G, 2, methd="hankel"), "Did you mean 'method'"),
        (lambda: lmimor.reduce(G, ordr=2), "Did you mean 'order'"),
        (lambda: lmimor.reduce(G, 2, inputweight=LAG), "Did you mean 'input_weight'"),
        (lambda: lmimor.reduce(G, 2, unstable="kep"), "Did you mean 'keep'"),
        (lambda: lmimor.analyze(G, method="balanced", varient="schur"), "mean 'variant'"),
        (lambda: lmimor.compare(G, 2, certfy=True), "Did you mean 'certify'"),
        (lambda: lmimor.study(G, orders=2, presrve="dc"), "Did you mean 'preserve'"),
        (lambda: lmimor.reduce(G, 2, method="MatchDC"), 'is method="singular-perturbation"'),
        (lambda: lmimor.reduce(G, 2, matchdc=True), 'is method="singular-perturbation"'),
        (lambda: lmimor.reduce(G, 2, method="truncate"), 'is method="balanced"'),
        (lambda: lmimor.reduce(G, 2, method="balred"), '"balanced" to truncate, or'),
        (lambda: lmimor.compare(G, 2, methods="hankelmr"), 'is method="hankel"'),
    ],
)
def test_the_message_says_what_was_meant(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_text_in_a_csv_file_is_no_formula_and_numbers_stay(tmp_path):
    labels = ["=1+1", "@SUM(1)", "+A1", "-A1", "\t=1", " =1", "plain"]
    table = lmimor.study(
        dict.fromkeys(labels, diagonal(-1, -2)),
        orders=1,
        methods="balanced",
        measure=lambda model, result: {"=x": -0.1, "n": -3},
    )
    table.to_csv(path := tmp_path / "table.csv")
    with path.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["model"] for row in rows] == [*(f"'{text}" for text in labels[:-1]), "plain"]
    assert (rows[0]["'=x"], rows[0]["n"], table[0]["model"]) == ("-0.1", "-3", "=1+1")


def test_a_loop_is_not_judged_by_a_lower_bound_that_its_wiring_rules_out():
    loop = lmimor.examples.four_disk()
    result = lmimor.reduce(loop, {"controller": 6}, method="subsystem", certify=True)
    assert result.bound > 100 * result.lower_bound
    assert "gives up the structure" in repr(result) and "times this" not in repr(result)


@pytest.mark.parametrize(
    ("order", "untouched", "kept"), [({"P": 2}, (), (2, 2)), (16, iter(["P"]), (10, 6))]
)
def test_a_name_that_two_subsystems_share_is_noted(order, untouched, kept):
    loop = lmimor.examples.feedback_loop()
    loop = loop.replace(subsystems=[part.replace(name="P") for part in loop.subsystems])
    result = lmimor.reduce(loop, order, untouched=untouched, method="subsystem")
    assert result.order == kept
    assert result.notes[0].startswith("2 subsystems have the name 'P', at positions 0, 1")
    assert "name" not in "".join(lmimor.reduce(loop, {1: 2}, method="subsystem").notes)


def test_a_note_stands_once_and_a_caution_stays_one():
    result = lmimor.reduce((-1, 1, 1), 0, method="balanced")
    notes = result.noting("a", "b", Caution("a")).noting("b", "a").notes
    assert (notes[-2:], len(notes)) == (("a", "b"), len(result.notes) + 2)
    assert isinstance(notes[-2], Caution)
