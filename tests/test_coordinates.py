"""Every public function gives the same answer in any well-conditioned coordinates.

The references come from 300-bit balls: a stored model's response, and its Gramians from the
squared Smith iteration.
"""

import inspect
import warnings
from functools import cache

import flint
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings, strategies as st
from scipy import signal

import lmimor
from lmimor.cli.facts import examine
from lmimor.equations import scaling
from lmimor.systems.realization import rescale, state_scales
from tests import chains
from tests.certificates.exact import static, true_error
from tests.support import independent_peak, seeds, skewed

QUICK = {
    "sampled masses": lambda: chains.sampled(chains.masses(6), 1000),
    "hippo": lambda: chains.hippo(14),
    "all-pass loop": lambda: chains.in_a_loop(chains.all_pass(5), 0.5),
}
SLOW = {
    "masses": lambda: chains.masses(12),
    "fast-sampled masses": lambda: chains.sampled(chains.masses(10), 2e4),
    "slowly sampled masses": lambda: chains.sampled(chains.masses(10), 5),
    "digital loop": lambda: chains.in_a_loop(
        chains.with_actuator(chains.sampled(chains.masses(8), 1000), 1), 1e-3
    ),
    "creeping masses": lambda: chains.masses(8, spring=1, damping=30),
    "sampled flow": lambda: chains.sampled(chains.rod(20, 0.5), 100),
    "flow loop": lambda: chains.in_a_loop(chains.with_actuator(chains.rod(20, 0.5), 100), 0.3),
    "lags": lambda: chains.lags(20, 1e3),
    "sampled lags": lambda: chains.sampled(chains.lags(16), 100),
    "sampled hippo": lambda: chains.sampled(chains.hippo(24), 1000),
    "sections": lambda: chains.sections(
        signal.ellip(6, 1, 60, [0.1, 0.12], "bandpass", output="sos"), dt=1
    ),
}
COORDINATES = {
    "given": lambda G: G,
    "rotated": chains.rotated,
    "units": chains.in_units,
    "skewed": lambda G: skewed(G, 10),
}
# Of the peak, or of the largest value. Changing the coordinates itself rounds the model.
ACCURACY = 1e-6


def _floats(matrix):
    assert all(entry.rad() < 1e-20 * (1 + abs(entry.mid())) for entry in matrix.entries())
    return np.array([[float(entry) for entry in row] for row in matrix.tolist()])


class Reference:
    def __init__(self, G):
        self.G = G
        with flint.ctx.workprec(300):
            A, B, C = (flint.arb_mat(M.tolist()) for M in (G.A, G.B, G.C))
            one = flint.arb_mat(np.eye(G.order).tolist())
            self.poles = np.array([complex(z) for z in A.eig(algorithm="approx")])
            self.dc = _floats(C * ((one if G.dt else 0 * one) - A).solve(B)).item() + G.D.item()
            rates = np.abs(np.log(self.poles) / G.dt if G.dt else self.poles)
            self.frequencies = np.quantile(rates, [0, 0.3, 0.7])
            self.time = G.dt * np.ceil(3 / rates.min() / G.dt) if G.dt else 3 / rates.min()
            moved = A ** round(self.time / G.dt) if G.dt else (A * self.time).exp()
            self.step = _floats(C * (A - one if G.dt else A).solve((moved - one) * B)) + G.D
            self.impulse = _floats(C * (A.solve(moved) if G.dt else moved) * B)
            self.values = np.array([self._at(A, B, C, one, w) for w in self.frequencies])
            P, Q = self._gramian(A, B, one), self._gramian(A.transpose(), C.transpose(), one)
            self.P, self.Q = _floats(P), _floats(Q)
            squares = [abs(complex(z)) for z in (P * Q).eig(algorithm="approx")]
            self.hankel = np.sort(np.sqrt(squares))[::-1]
            self.h2 = np.sqrt(_floats(C * P * C.transpose()).item() + G.D.item() ** 2)
        self.peak = true_error(G, static([[0.0]], G.dt))

    def _at(self, A, B, C, one, frequency):
        s = flint.acb(0, frequency)
        pencil = flint.acb_mat(one) * ((s * self.G.dt).exp() if self.G.dt else s) - A
        return complex((C * pencil.solve(flint.acb_mat(B)))[0, 0]) + self.G.D.item()

    def _gramian(self, A, B, one):
        X = B * B.transpose()
        if not self.G.dt:  # the bilinear map keeps it
            inverse = (one - A).inv()
            A, X = (one + A) * inverse, 2 * inverse * X * inverse.transpose()
        while max(abs(entry.mid()) for entry in A.entries()) > 1e-40:
            A, X = (A * A).mid(), (X + A * X * A.transpose()).mid()
        return X


@cache
def reference(name):
    return Reference((QUICK | SLOW)[name]())


def close(found, wanted, size):
    np.testing.assert_allclose(np.ravel(found), np.ravel(wanted), rtol=0, atol=ACCURACY * size)


def same_response(model, exact, factor=1):
    found = lmimor.frequency_response(model, exact.frequencies)
    close(found, factor * exact.values, exact.peak)


def check_poles(G, exact):
    found = lmimor.poles(G)
    # Those of a cascade can be sensitive in any other states, but not its polynomial's value.
    point = np.exp(1j * exact.frequencies[1] * G.dt) if G.dt else 1j * exact.frequencies[1]
    close(np.prod((point - found) / (point - exact.poles)), 1, 1)
    assert np.all(np.abs(found) < 1 if G.dt else found.real < 0)


def check_gramians(G, exact):
    P, Q = lmimor.gramians(G)
    close(np.trace(P @ Q), np.sum(exact.hankel**2), np.sum(exact.hankel**2))
    if G is exact.G:
        close(P, exact.P, np.abs(exact.P).max())
        close(Q, exact.Q, np.abs(exact.Q).max())


def check_stable(G, exact):
    assert lmimor.is_stable(G)


def check_peak(G, exact):
    assert lmimor.hinf_norm(G) == pytest.approx(exact.peak, rel=1e-5)


def check_result(result, exact):
    """The bound holds and is tight for the model in its first coordinates, too."""
    error = true_error(exact.G, result.model)
    assert result.certified
    assert error - ACCURACY * exact.peak <= result.bound <= 1.06 * error
    assert lmimor.verify(result) <= result.bound


def order_for(exact):
    return min(4, int(np.sum(exact.hankel > 1e-3 * exact.hankel[0])))


def check_certify(G, exact):
    reduced = lmimor.reduce(G, order_for(exact), method="balanced", certify=False).model
    error = independent_peak((exact.G - reduced).to_control())
    assert lmimor.certify(G, reduced).bound == pytest.approx(error, rel=3e-3)
    assert error <= 2 * exact.hankel[order_for(exact) :].sum() * (1 + ACCURACY)


def check_refine(G, exact):
    start = lmimor.reduce(G, order_for(exact), method="balanced").model
    check_result(lmimor.refine(G, start, effort=0.1), exact)


def check_table(rows, exact):
    (row,) = rows
    # Values that are equal to rounding count once, as the pairs of a band-pass filter may.
    tail = exact.hankel[2:].sum()
    assert (1 - 1e-4) * tail <= row.result.bound <= (2 + 1e-4) * tail
    assert true_error(exact.G, row.result.model) <= row.result.bound


def check_info(G, exact):
    facts = examine(G)
    assert facts.stable
    assert facts.hinf_norm == pytest.approx(exact.peak, rel=1e-5)
    close(facts.hankel_values, exact.hankel, exact.hankel[0])
    close(facts.h2_norm, exact.h2, exact.h2)


def check_feedback(G, exact):
    gain = 0.5 / exact.peak
    found = lmimor.frequency_response(lmimor.feedback(G, gain), exact.frequencies)
    close(found, exact.values / (1 + gain * exact.values), exact.peak)


def check_margins(G, exact):
    gain = 0.5 / exact.peak
    sensitivity = 1 - gain * lmimor.feedback(exact.G, gain).closed_loop()
    disk = 1 / independent_peak((sensitivity - 0.5).to_control())
    assert lmimor.margins(lmimor.feedback(G, gain), 0).disk == pytest.approx(disk, rel=1e-5)


def check_series(G, exact):
    assert lmimor.hinf_norm(lmimor.series(G, G)) == pytest.approx(exact.peak**2, rel=2e-5)


def check_minimal(G, exact):
    smaller = lmimor.minimal_realization(G + G)
    assert smaller.order <= G.order
    same_response(smaller, exact, 2)


def boundary(exact):
    s = 1j * exact.frequencies
    return np.exp(s * exact.G.dt) if exact.G.dt else s


def check_modes(G, exact):
    with warnings.catch_warnings():  # it warns of a relative miss far down a cascade's roll-off
        warnings.filterwarnings("ignore", "The modes miss")
        same_response(lmimor.modal_realization(G), exact)


def check_zpk(G, exact):
    zeros, poles, gain = lmimor.to_zpk(G)
    found = [gain * np.prod(x - zeros) / np.prod(x - poles) for x in boundary(exact)]
    close(found, exact.values, exact.peak)


def check_sections(G, exact):
    # Multiplied by z², a row in 1/z reads like one in s.
    x = boundary(exact)
    factors = [np.polyval(row[:3], x) / np.polyval(row[3:], x) for row in lmimor.to_sos(G)]
    close(np.prod(factors, axis=0), exact.values, exact.peak)


MEASURES = {
    "poles": check_poles,
    "is_stable": check_stable,
    "gramians": check_gramians,
    "hinf_norm": check_peak,
    "frequency_response": same_response,
    "h2_norm": lambda G, x: close(lmimor.h2_norm(G), x.h2, x.h2),
    "dc_gain": lambda G, x: close(lmimor.dc_gain(G), x.dc, x.peak),
    "step_response": lambda G, x: close(lmimor.step_response(G, x.time), x.step, x.peak),
    "impulse_response": lambda G, x: close(lmimor.impulse_response(G, x.time), x.impulse, x.h2),
    "hankel_singular_values": lambda G, x: close(
        lmimor.hankel_singular_values(G), x.hankel, x.hankel[0]
    ),
    "analyze": lambda G, x: close(
        lmimor.analyze(G, method="balanced").values, x.hankel, x.hankel[0]
    ),
    "balanced_realization": lambda G, x: same_response(lmimor.balanced_realization(G), x),
    "minimal_realization": check_minimal,
    "feedback": check_feedback,
    "margins": check_margins,
    "series": check_series,
    "parallel": lambda G, x: same_response(lmimor.parallel(G, x.G), x, 2),
    "certify": check_certify,
    "info": check_info,
}
REDUCTIONS = {
    "reduce": lambda G, x: check_result(lmimor.reduce(G, order_for(x), effort=0.1), x),
    "refine": check_refine,
    "compare": lambda G, x: check_table(lmimor.compare(G, 2, methods=["balanced"]), x),
}
# These only copy or wire the matrices, take no model, or run the functions above.
OTHERS = {
    *("as_system", "as_interconnection", "interconnect", "to_control", "to_pymor", "to_scipy"),
    *("load", "load_certificate", "save", "verify", "on_progress", "study", "lft"),
}
CONVERSIONS = {
    "modal_realization": check_modes,
    "to_sos": check_sections,
    "to_zpk": check_zpk,
}


def test_every_public_function_is_covered():
    public = {name for name in lmimor.__all__ if inspect.isfunction(getattr(lmimor, name))}
    assert public <= {*MEASURES, *REDUCTIONS, *OTHERS, *CONVERSIONS}


def _cases():
    for name in QUICK | SLOW:
        for coordinates in COORDINATES:
            is_quick = name in QUICK and coordinates in ("given", "rotated")
            yield pytest.param(name, coordinates, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "coordinates"), list(_cases()))
def test_measures(name, coordinates):
    exact = reference(name)
    G = COORDINATES[coordinates](exact.G)
    for check in MEASURES.values():
        check(G, exact)


@pytest.mark.parametrize("form", CONVERSIONS)
@pytest.mark.parametrize(("name", "coordinates"), list(_cases()))
def test_conversions(name, coordinates, form):
    exact = reference(name)
    CONVERSIONS[form](COORDINATES[coordinates](exact.G), exact)


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", ["given", "rotated"])
@pytest.mark.parametrize("name", [*QUICK, "digital loop", "sections"])
def test_reductions(name, coordinates):
    exact = reference(name)
    for check in REDUCTIONS.values():
        check(COORDINATES[coordinates](exact.G), exact)


@settings(max_examples=12)
@given(seeds, st.integers(3, 14), st.sampled_from([0, 10, 1e3, 3e4]), st.booleans())
def test_any_chain_has_its_closed_form_poles(seed, count, rate, has_actuator):
    angles = (2 * np.arange(count) + 1) * np.pi / (4 * count + 2)
    wanted = -0.05 + 1j * np.sqrt(600 * np.sin(angles) ** 2 - 0.05**2)
    G = chains.sampled(chains.masses(count), rate) if rate else chains.masses(count)
    G = chains.with_actuator(G, 1 if rate else 1e3) if has_actuator else G
    for model in (G, chains.rotated(G, seed), chains.in_units(G, seed)):
        found = lmimor.poles(model)
        found = np.log(found + 0j) * rate if rate else found
        assert np.abs(found[:, None] - wanted).min(axis=0).max() < 1e-7


def test_harmful_scales_are_refused_and_helpful_ones_kept():
    G = chains.masses(8)
    good = scaling.suggested_scales(G.A, G.B, G.C)
    assert scaling.tested_scales(G.A, G.B, G.C, good, False) is good
    found = scaling.tested_scales(G.A, G.B, G.C, good * np.tile(100.0 ** np.arange(8), 2), False)
    assert np.linalg.cond(la.eig(rescale(G, found).A)[1]) < 100


def test_sampling_does_not_spread_the_scales():
    scales = state_scales(chains.sampled(chains.masses(6), 1000))
    assert scales.max() / scales.min() <= 32


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_a_narrow_filter_in_companion_form():
    """Double precision alone puts its poles outside the circle."""
    G = lmimor.System(*signal.tf2ss(*signal.butter(8, 0.008)), dt=1)
    exact = Reference(G)
    for name in ("poles", "is_stable", "frequency_response", "h2_norm", "hankel_singular_values"):
        MEASURES[name](G, exact)
    check_info(G, exact)
