"""The proof by stand-ins, on loops that are small enough for their true error to be known."""

import pickle
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import assume, given, settings, strategies as st

import lmimor
from lmimor import limits
from lmimor.certificates.claim import Claim
from lmimor.certificates.small_gain import (
    Chain,
    Gain,
    SmallGainCertificate,
    error_between,
    paths,
    total_above,
    with_parts,
)
from lmimor.errors import CertificateError, InputError, UnstableError
from lmimor.io.certificates import decode, encode
from lmimor.models.partition import Partitioned
from lmimor.proving.bounded_real import prove_gain
from tests.support import diagonal, random_system, slycot_error, stable, transfer

KEPT = Path(__file__).parents[1] / "io" / "certificate-4.npz"
REFUSED = (CertificateError, InputError)
CONTROLLER = lmimor.System(np.diag([-1.0, -3.0, -9.0]), [1, 1, 1], [20, 10, 5], name="K")


@pytest.fixture
def small_is_large(monkeypatch):
    for name, value in {"STAND_IN_ORDER": 12, "QUICK_PROOF": 20, "LARGE_ORDER": 20}.items():
        monkeypatch.setattr(limits, name, value)


def lags(order, dt=0, gain=1.0):
    """A dense model with quickly falling Hankel values."""
    rates = np.geomspace(1, 20, order)
    model = diagonal(*(np.exp(-dt * rates) if dt else -rates), dt=dt)
    return model.replace(B=model.B * gain * (dt or 1) / order)


def cut(loop, index, order):
    small = lmimor.reduce(loop.subsystems[index], order, method="balanced", certify=False).model
    return with_parts(loop, {index: small})


def by_hand(loop, stand_ins, scales):
    """The certificate for a loop against the loop of these stand-ins, however coarse they are."""
    links = [lmimor.certify(loop.subsystems[i], small) for i, small in stand_ins.items()]
    small = with_parts(loop, stand_ins)
    errors = {i: link.bound for i, link in zip(stand_ins, links, strict=True)}
    gains = [Gain(*prove_gain(G, stable=True)[:2]) for G in paths(small, errors, np.array(scales))]
    numbers = {index: number for number, index in enumerate(stand_ins)}
    places = tuple(numbers.get(index, -1) for index in range(len(loop.subsystems)))
    chains = Chain(places, np.array(scales), *gains), None
    gain, storage, _ = prove_gain(error_between(small, small), stable=True, at_most=1e-6)
    return SmallGainCertificate(
        Claim(Partitioned.of(loop), Partitioned.of(small)),
        abs(total_above(gain, chains)),
        storage,
        stand_ins=tuple(links),
        chains=chains,
        gain=gain,
    )


def lag(gain):
    return lmimor.System([[-1.0]], [1.0], [gain])


@pytest.mark.parametrize("error", [0.1, 0.4, 0.49])
def test_the_bound_is_attained_under_positive_feedback(error):
    """g/(s + 1) closes to the gain g/(1 - g), and the stand-in's M is 2."""
    loop = lmimor.Interconnection([lag(0.5 + error)], [[1.0]])
    true = (0.5 + error) / (0.5 - error) - 1
    bound = by_hand(loop, {0: lag(0.5)}, [0.3]).verify()
    assert true <= bound <= true * (1 + 0.003 / (1 - 2 * error) + 0.003)


def test_a_stable_loop_of_stand_ins_does_not_vouch_for_an_unstable_one():
    loop = lmimor.Interconnection([lag(1.1)], [[1.0]])
    assert not stable(loop)
    with pytest.raises(CertificateError, match="needs less than 1"):
        by_hand(loop, {0: lag(0.5)}, [1.0]).verify()


def test_errors_that_are_harmless_alone_are_refused_together():
    loop = lmimor.Interconnection([lag(0.55), lag(0.55)], np.ones((2, 2)))
    assert not stable(loop) and stable(with_parts(loop, {0: lag(0.25)}))
    with pytest.raises(CertificateError, match="needs less than 1"):
        by_hand(loop, {0: lag(0.25), 1: lag(0.25)}, [1.0, 1.0]).verify()


def wired(seed, dt):
    """Three parts with unequal ports and feedthrough, and a direct term."""
    rng = np.random.default_rng(seed)
    shapes = [(2, 1), (1, 1), (1, 3)]
    parts = [random_system(seed + i, 3, *shape, dt, True) for i, shape in enumerate(shapes)]
    K, H, F, J = (rng.standard_normal(shape) for shape in [(4, 5), (4, 2), (3, 5), (3, 2)])
    K *= 0.9 / la.norm(K, 2) / max(map(lmimor.hinf_norm, parts))
    return lmimor.Interconnection(parts, K, H, F, J)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_paths_give_the_difference_of_the_loops(dt):
    loop, point, a = wired(1, dt), 0.3 + 0.9j, np.array([0.5, 7.0])
    stand_ins = {i: loop.subsystems[i] * 0.7 for i in (0, 2)}
    small, errors = with_parts(loop, stand_ins), {0: 0.2, 2: 3.0}
    L, R, M = (
        G.C.high @ la.solve(point * G.E.high - G.A.high, G.B.high) + G.D.high
        for G in paths(small, errors, a)
    )
    gaps = la.block_diag(*(0.3 * transfer(loop.subsystems[i], point) / errors[i] for i in errors))
    found = L @ gaps @ la.solve(np.eye(len(M)) - M @ gaps, R)
    assert found == pytest.approx(transfer(loop, point) - transfer(small, point), rel=1e-9)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.floats(0.01, 0.5), st.floats(0.3, 3))
def test_coarse_stand_ins_bound_the_true_error(seed, dt, gap, scale):
    loop = wired(seed, dt)
    stand_ins = {i: loop.subsystems[i] * (1 - gap) for i in (0, 2)}
    certificate = by_hand(loop, stand_ins, [1.0, scale])
    assume(certificate.chains[0].M.bound < 1)
    assert slycot_error(loop, certificate.reduced.model) <= certificate.verify()


@given(*[st.floats(1e-30, 1e30)] * 3, st.floats(1e-30, 1, exclude_max=True))
def test_the_sum_is_rounded_upward(gain, L, R, M):
    chain = Chain((0,), np.ones(1), *(Gain(x, None) for x in (L, R, M)))
    exact = Fraction(gain) + 2 * Fraction(L) * Fraction(R) / (1 - Fraction(M))
    total = total_above(gain, [chain, chain])
    assert float(np.nextafter(total, 0)) < exact <= total


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("gain", [1e-3, 1.0, 25.0])
def test_certify_is_close_under_weak_and_strong_feedback(small_is_large, dt, gain):
    loop = lmimor.feedback(lags(22, dt), lags(4, dt, gain))
    reduced = cut(loop, 1, 1)
    certificate, true = lmimor.certify(loop, reduced), slycot_error(loop, reduced)
    assert certificate.kind == "small-gain" and len(certificate.stand_ins) == 1
    assert None not in certificate.chains
    assert true <= certificate.verify() <= 1.05 * true


def test_a_loop_at_the_edge_of_stability(small_is_large):
    plant = lags(22)
    loop = lmimor.Interconnection([plant], 0.999 / transfer(plant, 0.0))
    reduced = cut(loop, 0, 4)
    certificate, true = lmimor.certify(loop, reduced), slycot_error(loop, reduced)
    assert certificate.kind == "small-gain" and certificate.chains[1] is None
    assert true <= certificate.verify() <= 1.05 * true


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("back", [0.0, -3.0])
def test_several_large_subsystems_in_any_units(small_is_large, unit, back):
    parts = [lags(14), lags(15, gain=unit), lags(14)]
    K = [[0, 0, back], [1, 0, 0], [0, 1 / unit, 0]]
    loop = lmimor.Interconnection(parts, K, [1, 0, 0], [0, 0, 1])
    reduced = cut(cut(loop, 0, 1), 1, 2)
    certificate, true = lmimor.certify(loop, reduced), slycot_error(loop, reduced)
    assert [chain.links for chain in certificate.chains] == [(0, 1, 0), (-1, -1, 0)]
    assert true <= certificate.verify() <= 1.05 * true


def test_a_subsystem_that_nothing_sees_and_a_reduced_model_without_wiring(small_is_large):
    loop = lmimor.Interconnection([lags(14), lags(15)], None, [1, 1], [1, 0])
    reduced = cut(loop, 0, 1).subsystems[0]
    certificate, true = lmimor.certify(loop, reduced), slycot_error(loop, reduced)
    assert certificate.kind == "small-gain" and true <= certificate.verify() <= 1.05 * true


def heated():
    return lmimor.feedback(lmimor.examples.heat_2d(6).replace(name="plate"), CONTROLLER)


@pytest.mark.slow
@pytest.mark.parametrize(
    "orders, options",
    [
        ((None, 1), {"effort": 0.05}),
        ((2, 2), {"refine": False}),
        ((None, 1), {"method": "subsystem", "certify": True}),
    ],
)
def test_reduce_proves_a_sparse_plant_in_a_loop(small_is_large, tmp_path, orders, options):
    loop, path = heated(), tmp_path / "proof.npz"
    result = pickle.loads(pickle.dumps(lmimor.reduce(loop, orders, gramians="adi", **options)))
    true, parts = slycot_error(loop, result.model), dict(result.parts)
    assert result.evidence == "proof" and true <= result.bound <= 1.05 * true
    assert result.certificate.stand_ins[0].kind == "residual"
    assert 0 < parts["stand-in for subsystem 0 (plate)"] < 0.05 * true
    assert sum(parts.values()) == pytest.approx(result.bound, rel=1e-12)
    lmimor.save(path, result.certificate)
    bound = lmimor.verify(path, original=loop, reduced=result.model)
    assert (bound, bound.evidence) == (result.bound, "proof") == (lmimor.verify(result), "proof")


def test_a_named_method_proves_nothing_unasked(small_is_large):
    result = lmimor.reduce(heated(), (None, 1), method="subsystem", gramians="adi")
    assert result.certificate is None and not result.certified


@pytest.mark.slow
def test_the_remedy_for_a_long_dense_proof_works(small_is_large, monkeypatch):
    monkeypatch.setattr(limits, "STAND_IN_PROOF", 10)
    loop, options = lmimor.feedback(lags(22), CONTROLLER), {"gramians": "adi", "refine": False}
    result = lmimor.reduce(loop, (None, 1), **options)
    assert result.evidence == "estimate"
    assert any("subsystem 0" in n and "certify=True tries one" in n for n in result.notes)
    result = lmimor.reduce(loop, (None, 1), certify=True, **options)
    assert result.certificate.kind == "small-gain"
    assert slycot_error(loop, result.model) <= result.bound


def test_the_dense_proof_serves_a_plant_that_is_unstable_on_its_own(small_is_large):
    loop = lmimor.feedback(lags(22) + diagonal(0.1), CONTROLLER)
    reduced = cut(loop, 1, 2)
    certificate = lmimor.certify(loop, reduced)
    assert certificate.kind == "bounded-real" and slycot_error(loop, reduced) <= certificate.bound


@pytest.mark.parametrize("dense_fits", [True, False])
def test_an_unstable_loop_is_named(small_is_large, monkeypatch, dense_fits):
    monkeypatch.setattr("lmimor.certificates.error_system.MOST_STATES", 99 if dense_fits else 40)
    loop = lmimor.feedback(lags(22), CONTROLLER)
    with pytest.raises(UnstableError, match="reduced model"):
        lmimor.certify(loop, with_parts(loop, {1: -CONTROLLER}))


@cache
def kept():
    """A sparse and a dense subsystem with stand-ins, of which the first is in both loops."""
    return lmimor.load_certificate(KEPT)


def test_the_kept_file_verifies():
    assert [link.kind for link in kept().stand_ins] == ["residual", "bounded-real"]
    true = slycot_error(kept().original.model, kept().reduced.model)
    assert true <= lmimor.verify(KEPT) == kept().bound <= 1.05 * true
    assert encode(kept())["lmimor_certificate"] == 4
    assert encode(kept().stand_ins[1])["lmimor_certificate"] == 2


FORGERIES = {
    "bound": 1 - 1e-15,
    "truncation": 0.99,
    "storage.T": 2.0,
    "stand_ins": 0,
    "stand_in0.bound": 0.99,
    "stand_in0.distance": 0.5,
    "stand_in0.model.B": 1.001,
    "stand_in1.bound": 0.99,
    "stand_in1.model.A": 1.01,
    "stand_in1.storage.signs": -1.0,
    "original.coupling": 1.1,
    "original.inputs": 1.1,
    "reduced.outputs": 1.1,
    "original.subsystem0.B": 1.01,
    "original.subsystem1.B": 1.01,
    "reduced.subsystem0.B": 1 + 1e-15,
    "original_chain.links": 2,
    "reduced_chain.links": -2,
    "original_chain.scales": 1.1,
    "reduced_chain.scales": -1.0,
    "original_chain.L.gain": 0.99,
    "original_chain.R.gain": 0.99,
    "original_chain.M.gain": 1e-9,
    "reduced_chain.L.gain": 0.99,
    "reduced_chain.R.gain": np.nan,
    "reduced_chain.M.gain": 100.0,
    "reduced_chain.M.storage.signs": -1.0,
}


@pytest.mark.parametrize("key", FORGERIES)
def test_a_tampered_link_is_refused_even_with_a_new_digest(key):
    arrays = encode(kept())
    shortened = [arrays[key][..., :-1]] if arrays[key].ndim else []
    for forged in [np.asarray(arrays[key] * FORGERIES[key]), *shortened]:
        with pytest.raises(REFUSED):
            decode(arrays | {key: forged}).verify()


@pytest.mark.parametrize(
    "entries",
    [
        {"norm": "linf"},
        {"alpha": -1.0},
        {"substitute": "it"},
        {"stand_in0.model.dt": 1.0},
        {"stand_in0.type": "gramian"},
        {"stand_ins": 10**12},
        {"original_chain.links": [1, 0, -1]},
        {"reduced_chain.links": [-1, -1, -1]},
    ],
    ids=str,
)
def test_a_file_cannot_claim_something_else(entries):
    with pytest.raises(REFUSED):
        decode(encode(kept()) | {key: np.array(x) for key, x in entries.items()}).verify()


@pytest.mark.parametrize("prefix", ["reduced_chain.", "original_chain.M.", "stand_in1."])
def test_no_link_can_be_left_out(prefix):
    with pytest.raises(REFUSED):
        decode({k: X for k, X in encode(kept()).items() if not k.startswith(prefix)}).verify()


def test_a_sound_proof_about_something_else_is_no_link():
    first, link = kept().stand_ins
    other = lmimor.certify(link.original.model * (1 + 1e-12), link.reduced.model)
    for forged in (other, replace(link, proved=replace(link.proved, norm="linf"))):
        forged.check()
        with pytest.raises(CertificateError, match="not about the H∞ error of that subsystem"):
            replace(kept(), stand_ins=(first, forged)).verify()
