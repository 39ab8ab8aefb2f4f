from dataclasses import replace

import numpy as np
import pytest

import lmimor
from lmimor.certificates.gramian import PARTS, GramianCertificate, in_states, truncation_rounding
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement
from lmimor.models.partition import Partitioned
from tests.io.certified import CASES, certified
from tests.support import diagonal, slycot_error


def certificate_of(name):
    return certified(name)[1].certificate


def changed(model, change):
    """The partitioned model with `change` applied to each of its parts."""
    if isinstance(model.model, lmimor.System):
        return replace(model, model=change(model.model))
    return model.with_subsystems([change(part) for part in model.model.subsystems])


def assert_fails(certificate, message, **changes):
    with pytest.raises(lmimor.CertificateError, match=message):
        replace(certificate, **changes).verify()


@pytest.mark.parametrize(
    ("part", "message"),
    list(
        zip(
            PARTS,
            ["pre-reduction error", "truncation error", "restoration error", "rounding"],
            strict=True,
        )
    ),
)
def test_each_part_is_checked(part, message):
    certificate = certificate_of("untouched")
    factor = 0.4 if part == "rounding" else 0.9999
    assert_fails(certificate, message, **{part: getattr(certificate, part) * factor})
    for value in (np.nan, np.inf, -1.0):
        assert_fails(certificate, "part of the bound", **{part: value})


def test_an_attained_bound_passes_and_a_hair_less_does_not():
    certificate = certificate_of("classical")
    error = slycot_error(certificate.original.model, certificate.reduced.model)
    assert certificate.verify() == pytest.approx(error, rel=1e-10)
    assert_fails(certificate, "whole error", truncation=certificate.truncation * (1 - 1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "itself"])
def test_rounding_of_another_machine_passes(name):
    def nudged(part):
        return part.replace(**{n: np.nextafter(getattr(part, n), 0) for n in "ABCD"})

    certificate = certificate_of(name)
    assert replace(certificate, reduced=changed(certificate.reduced, nudged)).verify() > 0


def test_a_network_with_other_rounding_is_not_measured_densely(monkeypatch):
    certificate = certificate_of("network")
    monkeypatch.delattr("lmimor.certificates.gramian.distance_bound")
    reduced = changed(certificate.reduced, lambda part: part.replace(A=np.nextafter(part.A, 0)))
    assert replace(certificate, reduced=reduced).check() == certificate.bound


@pytest.mark.parametrize("name", ["discrete", "loop", "network", "untouched in network"])
@pytest.mark.parametrize("matrix", "ABCD")
def test_a_slightly_changed_reduced_model_fails(name, matrix):
    certificate = certificate_of(name)
    reduced = changed(
        certificate.reduced, lambda G: G.replace(**{matrix: getattr(G, matrix) + 1e-6})
    )
    assert_fails(certificate, "error is", reduced=reduced)


def test_a_small_entry_beside_a_large_one_cannot_be_changed():
    """In these units the second state's B is 1e-14 of the first's, and matters as much."""
    units = np.array([1e7, 1e-7, 1.0])
    model = Partitioned.of(lmimor.System(np.diag([0.5, -0.5, 0]), units, 1 / units, dt=1))
    R, S = np.diag(5 * units**2), np.diag(5 / units**2)
    proof = CheckedGramians(Statement(model, "generalized", None, False), Gramians(R, R, S, S))
    reduced = proof.truncated((2,))
    certificate = GramianCertificate(
        model, reduced, proof, (2,), None, 0, proof.bound((2,)), 0, 1e-10
    )
    assert certificate.verify() == pytest.approx(10)
    forged = changed(reduced, lambda G: G.replace(B=G.B * [[1], [20]]))
    assert slycot_error(model.model, forged.model) > certificate.bound
    assert_fails(certificate, "error is", reduced=forged)


def test_a_network_is_proved_from_its_original():
    certificate = certificate_of("network")
    original = changed(certificate.original, lambda G: G.replace(B=G.B * 1.001))
    assert_fails(certificate, "not the original in other states", original=original)
    assert_fails(certificate, "not invertible", bases=tuple(0 * V for V in certificate.bases))


def test_an_ill_conditioned_change_of_states_is_refused():
    certificate = certificate_of("network")
    working, V = certificate.proof.statement.model, np.ones((3, 3)) + 1e-9 * np.eye(3)
    original = in_states(working, (np.linalg.inv(V),) * 3)
    assert_fails(certificate, "states", original=original, bases=(V,) * 3)


def test_other_wiring_or_time_fails():
    certificate = certificate_of("loop")
    loop = certificate.original.model
    rewired = Partitioned.of(loop.replace(coupling=loop.coupling * (1 + 1e-15)))
    assert_fails(certificate, "other wiring", original=rewired)
    assert_fails(
        certificate, "another dt", reduced=changed(certificate.reduced, lambda G: G.replace(dt=1))
    )


def test_an_unstable_model_is_not_its_own_certified_reduction():
    model = Partitioned.of(diagonal(-1, 1))
    assert_fails(GramianCertificate(model, model, None, (2,), None, 0, 0, 0, 0), "unstable")


def test_a_hidden_unstable_mode_fails():
    certificate = certificate_of("plain")
    hidden = lmimor.System(1.0, np.zeros((1, 2)), np.zeros((2, 1)))
    assert_fails(
        certificate, "unstable", original=Partitioned.of(certificate.original.model + hidden)
    )


@pytest.mark.parametrize("damping", [1e-2, 1e-6, 1e-11])
def test_the_allowance_of_a_network_grows_with_its_sensitivity(damping):
    pole = 1 - damping
    model = Partitioned.of(lmimor.Interconnection([diagonal(pole, dt=1)] * 2))
    R = model.matrices(sparse=True)[0] / damping
    proof = CheckedGramians(Statement(model, "generalized", None, True), Gramians(R, R, R, R))
    effect_of_one_ulp = np.spacing(pole) / damping**2
    assert effect_of_one_ulp < truncation_rounding(proof, model) < 0.1 / damping
