"""`time_limit`, on a clock that moves only when a test moves it."""

import math
import time
from types import SimpleNamespace

import pytest

import lmimor
from experiments.benchmarks.network_scaling import KEPT, chain
from lmimor.deadline import seconds_left, time_limit
from lmimor.examples import sandberg_system
from lmimor.methods.starts import ClassicalStarts
from lmimor.models.partition import Partitioned
from lmimor.progress import expect, on_progress, report, whole_stage
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import lowest_order
from lmimor.refinement.guards import Guards
from lmimor.refinement.responses import Response


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "monotonic", lambda: clock.now)
    return clock


def test_the_earlier_deadline_holds(clock):
    with time_limit(5):
        clock.now += 2
        with time_limit(10), time_limit(None):
            assert seconds_left() == 3
    assert seconds_left() == math.inf


@pytest.mark.parametrize("asked", [{"order": 3}, {"tol": "20%"}])
def test_time_spent_on_the_gramians_counts(clock, asked):
    lines = []

    def slow_gramians(line):
        lines.append(line)
        clock.now += 10 * (line == "computing the Gramians")

    with on_progress(slow_gramians):
        result = lmimor.reduce(sandberg_system(12), **asked, time_limit=5)
    assert result.evidence == "proof" and not result.to_dict()["refined"]
    assert any("cut short" in note for note in result.notes)
    assert not any("LMI" in line or "hankel" in line for line in lines)


def test_each_call_of_an_analysis_has_the_whole_limit(clock):
    analysis = lmimor.analyze(sandberg_system(12), time_limit=5, effort=0.1)
    clock.now += 100
    assert not any("cut short" in note for note in analysis.reduce(3).notes)


def test_a_search_ends_with_the_first_success_after_the_limit(clock):
    def attempt(order):
        clock.now += 1
        return SimpleNamespace(model=SimpleNamespace(order=order)) if order >= 20 else None

    assert lowest_order(attempt, 0, 100).model.order == 20
    with time_limit(2):
        assert lowest_order(attempt, 0, 100).model.order == 27


def test_a_step_that_overruns_the_limit_is_announced(clock):
    with on_progress((lines := []).append):
        expect(8, "This", "Wait.")
        with time_limit(10):
            expect(8, "That", "Wait.")
            clock.now += 5
            expect(8, "The other", "Wait.")
    assert lines == [
        "The other may take about 8 seconds, and time_limit cannot cut it short. Wait."
    ]


def test_a_slow_iteration_is_announced_once_by_its_pace(clock):
    with on_progress((lines := []).append), time_limit(5), whole_stage("iterating"):
        for step in range(1, 5):
            clock.now += 2
            report(share=step / 4)
    [late] = [line for line in lines if "time_limit" in line]
    assert late.startswith("The rest of iterating may take about 6 seconds")


@pytest.mark.slow
def test_a_large_network_keeps_its_lmis_when_the_time_is_up(monkeypatch):
    monkeypatch.setattr("lmimor.limits.EXACT_GRAMIANS", 50)
    monkeypatch.setattr("lmimor.limits.QUICK_PROOF", 50)
    result = lmimor.reduce(chain(14), (KEPT,) * 14, time_limit=1e-6)
    assert (result.method, result.certified) == ("extended", True)
    assert not any("failed" in note for note in result.notes)
    assert result.error() <= result.bound


def test_tuning_does_not_start_the_clock_anew(clock):
    def slow_preparation(line):
        clock.now += 10 * (line == "scaling the states" and not clock.now)

    with on_progress(slow_preparation):
        result = lmimor.reduce(sandberg_system(12), 3, method="balanced", refine=True, time_limit=5)
    assert clock.now == 10 and not result.to_dict()["refined"]


def test_slow_guards_are_announced_and_leave_no_time_to_share_a_total(clock, monkeypatch):
    monkeypatch.setattr("lmimor.refinement.refine._GUARD_SECONDS", 1.6e-2)
    with on_progress((lines := []).append):
        lmimor.reduce(lmimor.examples.feedback_loop(), 8, time_limit=1, effort=0.01)
    assert sum("the guards may take about 9 seconds" in line for line in lines) == 1
    assert not any("trying orders" in line for line in lines)


def late_lines(clock, model, **asked):
    """The result and the progress of a call whose time is up from its first line."""
    lines = []

    def jump(line):
        lines.append(line)
        clock.now = 10.0

    with on_progress(jump):
        return lmimor.reduce(model, **asked, time_limit=1), lines


def test_a_bisection_takes_no_step_that_would_end_late(clock):
    def attempt(order):
        clock.now += 10
        return SimpleNamespace(model=SimpleNamespace(order=order)) if order >= 5 else None

    with time_limit(65):
        assert lowest_order(attempt, 0, 100).model.order == 6
    assert clock.now == 60


@pytest.mark.parametrize("asked", [{"order": 3}, {"tol": "5%"}])
def test_a_late_band_does_without_limited_gramians(clock, monkeypatch, asked):
    monkeypatch.setattr("lmimor.methods.auto.LimitedAnalysis", None)
    G = sandberg_system(12)
    result, _ = late_lines(clock, G, band=(0.5, 2), **asked)
    gaps = lmimor.frequency_response(G - result.model, [0.5, 1, 1.5, 2])
    assert result.norm == "band" and abs(gaps).max() <= result.bound * (1 + 1e-9)


def test_a_late_search_sets_no_guards_for_orders_that_miss(clock, monkeypatch):
    calls, around = [], Guards.around
    monkeypatch.setattr(Guards, "around", lambda *args: calls.append(1) or around(*args))
    result, lines = late_lines(clock, lmimor.examples.feedback_loop(), tol="1%")
    assert result.certified
    assert 0 < len(calls) < sum(line.startswith("trying") and ":" not in line for line in lines) - 1


def test_the_orders_of_a_search_share_the_modes_of_the_model(clock, monkeypatch):
    made = []
    monkeypatch.setattr(
        "lmimor.refinement.refine.Response", lambda *args: made.append(1) or Response(*args)
    )
    _, lines = late_lines(clock, lmimor.examples.feedback_loop(), tol="1%")
    assert sum(line.startswith("trying") and ":" not in line for line in lines) > len(made) == 1


def test_a_start_that_was_slow_is_not_made_again_after_the_limit(clock):
    def slow_hankel(line):
        clock.now += 0.6 * line.endswith("(hankel)")

    starts = ClassicalStarts(FactoredModel(Partitioned.of(sandberg_system(12))))
    with on_progress(slow_hankel), time_limit(0.5):
        assert [len(starts.at((order,))) for order in (2, 3)] == [3, 2]
