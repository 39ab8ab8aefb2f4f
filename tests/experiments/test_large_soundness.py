"""Bounds above 100 states hold on the stored floats."""

import pytest

from experiments import soundness

# Release 0.2.0 certified a false bound at each of these seeds.
ONCE_FALSE = {
    10: "algebraic loop",
    48: "algebraic loop",
    82: "symmetric",
    94: "algebraic loop",
    108: "feedback near its limit",
    127: "α shift",
    166: "sampled rod",
    204: "α shift",
    209: "large D",
    230: "ill-conditioned E",
}
NETWORKS = [pytest.param(seed, "network", marks=pytest.mark.slow) for seed in (321, 562)]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "family"), [*ONCE_FALSE.items(), *NETWORKS])
def test_a_bound_that_was_false_is_true_or_not_certified(seed, family):
    row = soundness.measure(seed, large=True)
    assert (row["family"], row["faults"]) == (family, [])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "family"), [(4, "network"), (38, "sketched network")])
def test_a_network_s_bound_is_certified_and_nearly_attained(seed, family):
    row = soundness.measure(seed, large=True)
    assert (row["family"], row["outcome"], row["faults"]) == (family, "certified", [])
    assert row["error"] > 0.99 * row["bound"]


@pytest.mark.slow
def test_a_seeded_part_is_sound_and_much_of_it_is_only_checked():
    rows = [soundness.measure(seed, large=True) for seed in range(5, 35)]
    assert [row for row in rows if row["faults"]] == []
    assert sum(row.get("evidence") == "checked" for row in rows) >= 5
