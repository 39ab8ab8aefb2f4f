import numpy as np
import pytest
import scipy.sparse as sp

import lmimor
from tests.support import diagonal, slycot_error

VALUES = [(9 + 73**0.5) / 24, (9 - 73**0.5) / 24]


def info(shell, model):
    lmimor.save("m.npz", model)
    assert shell("info m.npz")[0] == 0
    return shell.json("info m.npz")


def test_closed_forms(shell):
    found = info(shell, diagonal(-1, -2))
    assert (found["order"], found["stable"], found["dt_assumed"]) == (2, True, False)
    assert found["hinf_norm"] == pytest.approx(1.5)
    assert found["h2_norm"] == pytest.approx((1 / 2 + 2 / 3 + 1 / 4) ** 0.5)
    assert found["hankel_values"] == pytest.approx(VALUES)
    assert [each["order"] for each in found["suggestions"]] == [1, 2, 2, 2, 2]


def test_suggested_orders_keep_their_promises(shell):
    G = lmimor.examples.lqg_loop().closed_loop()
    found = shell.json("info example:lqg-loop")
    assert [part["name"] for part in found["subsystems"]] == ["plant", "controller"]
    for each in found["suggestions"][:4]:
        enough = lmimor.reduce(G, each["order"], method="balanced").model
        too_few = lmimor.reduce(G, each["least"] - 1, method="hankel").model
        assert slycot_error(G, enough) <= each["error"] < slycot_error(G, too_few)


@pytest.mark.parametrize("pole", [1, 0])
def test_unstable(shell, pole):
    found = info(shell, diagonal(pole, -1, -2))
    assert (found["stable"], found["unstable_poles"]) == (False, 1)
    assert found["hankel_values"] == pytest.approx(VALUES)
    assert found["suggestions"][0]["order"] == 2
    assert "1.5 (of the stable part)" in shell("info m.npz")[1]


def test_no_stable_part_and_no_states(shell):
    assert info(shell, diagonal(1, 2))["suggestions"] == []
    found = info(shell, lmimor.System([], [], [], [[3, 4]]))
    assert (found["hinf_norm"], found["h2_norm"]) == (pytest.approx(5), None)


def test_descriptor(shell):
    found = info(shell, lmimor.System(-np.eye(2), [1, 1], [1, 1], E=np.diag([1, 0])))
    assert (found["algebraic_states"], found["hinf_norm"]) == (1, pytest.approx(2))
    found = info(shell, lmimor.System(np.eye(2), [1, 1], [1, 1], E=np.eye(2, k=1)))
    assert (found["stable"], "improper" in found["notes"][0]) == (None, True)


@pytest.mark.parametrize("first", [-1.0, 1.0])
def test_a_large_sparse_model_stays_sparse(shell, monkeypatch, first):
    monkeypatch.setattr("lmimor.cli.facts._examine_dense", None)
    poles = np.append(first, -np.arange(2.0, 2501))
    lmimor.save("m.npz", lmimor.System(sp.diags_array(poles), *np.ones((2, len(poles)))))
    found = shell.json("info m.npz")
    assert (found["stable"], found["estimated"]) == (first < 0, first < 0)
    assert found["hinf_norm"] == (pytest.approx(np.sum(-1 / poles)) if first < 0 else None)


def test_an_assumed_time_domain_is_stated(shell):
    np.savez("d.npz", A=0.5, B=1, C=1)
    out = shell("info d.npz")[1]
    assert all(text in out for text in ("(assumed", "If the model is discrete"))
    assert shell.json("info d.npz --dt 1")["hinf_norm"] == pytest.approx(2)
    assert "stable" not in shell("info d.npz --size-only")[1]


def test_every_listed_example_can_be_used(shell):
    entries, table = shell.json("examples")["examples"], shell("examples")[1]
    assert len(entries) == len(lmimor.examples.names())
    for entry in entries:
        name = entry["name"] + ("" if entry["size"] is None else f":{entry['size']}")
        assert shell.json(f"info {name} --size-only")["order"] == entry["order"]
        assert entry["name"] in table


@pytest.mark.slow
def test_rail(shell, data):
    found = shell.json(f"info '{data}/oberwolfach/rail_20209.mat'")
    assert (found["order"], found["stable"], found["estimated"]) == (20209, True, True)
    assert found["hankel_values"][0] <= found["hinf_norm"] <= 2.01 * sum(found["hankel_values"])


def test_no_norm_is_given_without_a_stable_part(shell):
    found = info(shell, diagonal(1, 2))
    assert (found["unstable_poles"], found["hinf_norm"], found["h2_norm"]) == (2, None, None)
