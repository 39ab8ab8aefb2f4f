"""A loop with a direct term from w to z, and loops that python-control has wired."""

import pickle
from pathlib import Path

import control
import numpy as np
import pytest

import lmimor
from lmimor import CertificateError, InputError, Interconnection, System
from lmimor.studies.fingerprint import fingerprint

PLANT = control.tf([2], [1, 6, 11, 6], inputs="u", outputs="y", name="P")
CONTROLLER = control.tf([4, 8], [1, 21, 20], inputs="e", outputs="u", name="K")
PARTS = [PLANT, control.summing_junction(["r", "-y"], "e"), CONTROLLER]
S = lmimor.interconnect(PARTS, "r", "e")
KEPT = Path(__file__).parents[1] / "io"


def sensitivity(loop):
    plant, controller = (part.to_control() for part in loop.subsystems)
    return control.feedback(1, plant * controller)


def true_error(reduced, weight=1):
    return control.linfnorm(weight * (sensitivity(S) - sensitivity(reduced)))[0]


def test_a_sensitivity_function_has_plain_subsystems():
    assert [part.D.shape for part in S.subsystems] == [(1, 1), (1, 1)]
    assert S.direct == 1
    assert S(2j) == pytest.approx(1 / (1 + PLANT(2j) * CONTROLLER(2j)))
    assert pickle.loads(pickle.dumps(S)).direct == 1
    assert S.replace(direct=0).direct is None
    with pytest.raises(InputError, match=r"direct has shape \(2, 2\)"):
        S.replace(direct=np.eye(2))


@pytest.mark.parametrize("options", [{"effort": 0.2}, {"objective": "trace"}])
def test_a_certificate_for_a_sensitivity_function_holds(options, tmp_path):
    result = lmimor.reduce(S, {"K": 1}, **options)
    assert (result.order, result.model.direct, result.certified) == ((3, 1), 1, True)
    assert result.error() == pytest.approx(true_error(result.model), rel=1e-6)
    assert true_error(result.model) <= result.bound < 0.1
    lmimor.save(path := tmp_path / "proof.npz", result.certificate)
    assert np.load(path)["lmimor_certificate"] == 3
    assert lmimor.verify(path, original=S, reduced=result) == result.bound
    with pytest.raises(CertificateError, match="`direct` differs by up to 1"):
        lmimor.verify(path, original=S.replace(direct=None))


def test_the_proof_and_the_weights_see_the_term():
    without, W = S.replace(direct=None), System(-1, 1, 3)
    assert 1 <= lmimor.certify(S, without).bound <= 1.01
    assert 3 <= lmimor.certify(S, without, input_weight=W).bound <= 3.03
    result = lmimor.reduce(S, tol="1%", objective="trace", output_weight=W)
    gain = control.linfnorm(W.to_control() * sensitivity(S))[0]
    assert f"1% of {gain:.4g}" in result.notes[-1]
    assert true_error(result.model, W.to_control()) <= result.bound + 1e-12 <= gain / 100
    with pytest.raises(InputError, match="wiring"):
        lmimor.refine(S, without)


def test_only_a_file_with_the_term_has_the_new_version(tmp_path):
    for loop, version in ((S, 2), (S.replace(direct=None), 1)):
        lmimor.save(path := tmp_path / "loop.npz", loop)
        assert np.load(path)["lmimor_format"] == version
        assert fingerprint(lmimor.load(path)) == fingerprint(loop)
    assert fingerprint(S) != fingerprint(2 * S.replace(direct=None) + 1) != fingerprint(S + 1)


def test_kept_files_open():
    loop = lmimor.load(KEPT / "version-2.npz")
    assert loop(2j) == pytest.approx(S(2j))
    assert 0 < lmimor.verify(KEPT / "certificate-3.npz", original=loop) < 0.1


def test_a_loop_without_the_term_keeps_its_released_fingerprint():
    loop = Interconnection([System(-1, 1, 1)], -1)
    assert fingerprint(loop) == "8f6ebc0dfa3147198d1a1a75f6ce4388"


def test_a_released_certificate_with_a_carried_term_is_about_the_same_loop():
    lag = System(-1, 1, 1)
    carrier = System(-1, [[1, 0]], [[1], [0]], np.diag([0, 1]))
    old = Interconnection([carrier], np.diag([-1, 0]), [1, 1], [-1, 1])
    certificate = lmimor.certify(old, System([], [], [], 1))
    new = Interconnection([lag], -1, 1, -1, 1)
    assert lmimor.verify(certificate, original=new) == certificate.bound
    with pytest.raises(CertificateError, match="direct"):
        lmimor.verify(certificate, original=new + 1)


@pytest.mark.parametrize(
    "loop",
    [
        control.interconnect(PARTS, inputs="r", outputs=["e", "y", "u"]),
        control.interconnect(
            [PLANT, CONTROLLER],
            connections=[["P.u", "K.u"], ["K.e", "-P.y"]],
            inplist=["K.e"],
            outlist=["K.e", ("P", "y", 2)],
        ),
    ],
)
def test_a_python_control_loop_keeps_its_subsystems(loop):
    ours = lmimor.as_interconnection(loop)
    assert [part.name for part in ours.subsystems] == ["P", "K"]
    assert ours(2j) == pytest.approx(loop(2j))
    for order in ({"K": 1}, (3, 1)):
        result = lmimor.reduce(loop, order, method="subsystem", certify=True)
        assert result.model.orders == (3, 1)
    assert lmimor.verify(result, original=loop) == result.bound
    assert lmimor.compare(loop, {"K": 1}, methods="subsystem").rows[0].result.order == (3, 1)
    assert lmimor.study(loop, orders={"K": 1}, methods="subsystem")[0]["states"] == 4


def test_a_total_order_takes_a_python_control_loop_whole_and_says_so():
    loop = control.interconnect(PARTS, inputs="r", outputs="y")
    result = lmimor.reduce(loop, 2, method="balanced")
    assert result.model.A.shape == (2, 2)
    assert "as_interconnection" in result.notes[-1]


def test_a_loop_that_cannot_be_recovered_gets_the_call():
    changed = control.interconnect(PARTS, inputs="r", outputs="y")
    changed.A = 2 * changed.A
    for loop in (changed, control.feedback(PLANT, CONTROLLER)):
        for order in ({"K": 1}, (3, 1)):
            with pytest.raises(InputError, match=r"lmimor\.interconnect\(\[plant"):
                lmimor.reduce(loop, order)
