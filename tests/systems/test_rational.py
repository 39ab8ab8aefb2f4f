"""Conversions and minimal realizations, judged in ball arithmetic on the stored numbers."""

import control
import numpy as np
import pytest
from flint import acb, acb_mat, acb_poly, ctx
from hypothesis import given, settings, strategies as st
from scipy import signal

import lmimor
from lmimor import InputError, LmimorWarning, as_system, minimal_realization
from lmimor.systems.probes import response
from lmimor.systems.transfer.polynomials import roots
from tests.support import diagonal, random_system, seeds

s = control.tf("s")
WIDE = 1j * np.logspace(-3, 13, 17)
CIRCLE = np.exp(1j * np.geomspace(1e-4, 3, 25))


def exact(G, point):
    with ctx.workprec(600):
        A, B, C, D, unit = (acb_mat(X.tolist()) for X in (G.A, G.B, G.C, G.D, np.eye(G.order)))
        values = C * (unit * acb(complex(point)) - A).solve(B) + D
        return np.array(values.tolist(), complex)


def quotient(top, bottom, point):
    with ctx.workprec(600):
        top, bottom = (acb_poly(list(map(float, p[::-1]))) for p in (top, bottom))
        return complex(top(acb(complex(point))) / bottom(acb(complex(point))))


def assert_is_zpk(G, zeros, poles, gain, points, rel=1e-9):
    for point in points:
        wanted = gain * np.prod(point - np.array(zeros)) / np.prod(point - np.array(poles))
        assert exact(G, point).item() == pytest.approx(wanted, rel=rel, abs=0)


def assert_is_matrix(G, source, points):
    for point in points:
        for (i, j), value in np.ndenumerate(exact(G, point)):
            wanted = quotient(source.num[i][j], source.den[i][j], point)
            assert value == pytest.approx(wanted, rel=1e-6, abs=0 if wanted else 1e-12)


def test_narrow_chebyshev_filter():
    model = signal.dlti(*signal.cheby1(8, 1, 0.01, output="zpk"), dt=1)
    assert lmimor.hinf_norm(model) == pytest.approx(1, rel=1e-6)
    assert exact(as_system(model), 1).item() == pytest.approx(10 ** (-1 / 20), rel=1e-10)
    result = lmimor.reduce(model, tol=0.01, method="balanced")
    for point in CIRCLE:
        assert abs(exact(result.model, point) - exact(as_system(model), point)) <= 0.01


def test_narrow_butterworth_filter_is_stable():
    G = as_system(signal.dlti(*signal.butter(8, 0.005, output="zpk"), dt=1))
    assert lmimor.is_stable(G)
    assert np.abs(np.linalg.eigvals(G.A)).max() == pytest.approx(0.99694, abs=5e-6)


@pytest.mark.parametrize("kind", ["butter", "cheby2", "ellip", "bessel"])
@pytest.mark.parametrize(
    ("band", "edges"),
    [("low", 0.002), ("high", 0.01), ("bandpass", [0.1, 0.101]), ("stop", [0.2, 0.3])],
)
@pytest.mark.parametrize("analog", [False, True])
def test_filters_keep_their_response(kind, band, edges, analog):
    edges = np.multiply(edges, 1e9 if analog else 1)
    zpk = signal.iirfilter(7, edges, 1, 60, band, analog, kind, output="zpk")
    G = as_system(signal.lti(*zpk) if analog else signal.dlti(*zpk))
    points = 1j * np.mean(edges) * np.array([0.11, 0.997, 1.1, 3])
    assert_is_zpk(G, *zpk, points if analog else np.exp(np.pi * points))
    assert lmimor.hinf_norm(G) == pytest.approx(1, rel=1e-4)


@settings(max_examples=40, derandomize=True)
@given(seeds, st.integers(0, 4), st.integers(0, 3), st.integers(0, 2))
def test_any_zeros_and_poles(seed, real, pairs, integrators):
    rng = np.random.default_rng(seed)

    def drawn(real, pairs):
        upper = 10 ** rng.uniform(-2, 3, pairs) * np.exp(1j * rng.uniform(0, np.pi, pairs))
        return [
            *(rng.choice([-1, 1], real) * 10 ** rng.uniform(-2, 3, real)),
            *upper,
            *upper.conj(),
        ]

    poles = [*drawn(real + 1, pairs), *[0] * integrators]
    count = rng.integers(len(poles) + 1)
    zero_pairs = rng.integers(count // 2 + 1)
    zeros = drawn(count - 2 * zero_pairs, zero_pairs)
    G = as_system(signal.lti(zeros, poles, -3e-7))
    assert G.order == len(poles)
    assert_is_zpk(G, zeros, poles, -3e-7, WIDE[:9], rel=1e-5)


def test_zeros_with_several_outputs_share_their_poles():
    G = as_system(signal.ZerosPolesGain([[-1], [-5]], [-2, -3 + 1j, -3 - 1j], [1, 2]))
    assert (G.order, exact(G, 0)[:, 0]) == (3, pytest.approx([1 / 20, 10 / 20]))


@pytest.mark.parametrize(
    ("zpk", "message"),
    [
        (([], [-1 + 1j, -2], 1), "no conjugate"),
        (([np.nan], [-1], 1), "finite"),
        (([], [-1], 1j), "complex"),
        (([-1, -2], [-1], 1), "derivative filter"),
    ],
)
def test_bad_zeros_and_poles(zpk, message):
    with pytest.raises(InputError, match=message):
        as_system(signal.lti(*zpk))


def test_a_gain_that_double_precision_cannot_hold_is_reported():
    with pytest.warns(LmimorWarning, match="misses the transfer function"):
        as_system(signal.lti([-1e-9, -1.1e-9], [-3e-9, -1e9], 1))


def test_companion_states_stay_where_they_are_right():
    G = as_system(control.tf([0.7, 0.1, 0.3], [3, 1.1, 0.9]))
    for ours, theirs in zip(
        (G.A, G.B, G.C, G.D), signal.tf2ss([0.7, 0.1, 0.3], [3, 1.1, 0.9]), strict=True
    ):
        assert ours == pytest.approx(theirs, rel=1e-14)


@pytest.mark.parametrize(
    ("design", "factor"),
    [((7, 0.01, "high"), 1), ((6, 0.01, "low"), 3), ((4, [0.02, 0.022], "stop"), 1)],
)
def test_coefficients_that_the_companion_form_would_round(design, factor):
    top, bottom = (factor * part for part in signal.butter(*design))
    G = as_system(control.tf(top, bottom, 1))
    for point in [*CIRCLE, np.exp(0.0205j * np.pi)]:
        assert exact(G, point).item() == pytest.approx(quotient(top, bottom, point), abs=1e-9)


def test_multiple_roots():
    found = np.sort(roots(np.poly([1] * 6 + [-2, -2, 0])))
    assert found == pytest.approx([-2, -2, 0] + [1] * 6, abs=1e-13)


@pytest.mark.parametrize("order", [6, 110])
def test_responses_are_accurate(order):
    G = lmimor.System(*signal.tf2ss(*signal.butter(6, 0.01)), dt=1)
    rest = diagonal(*np.linspace(-0.5, 0.5, order - 6), dt=1)
    points = CIRCLE[::6]
    wanted = [exact(G, z).item() + np.sum(1 / (z - np.diag(rest.A))) for z in points]
    assert response(G + rest, points).ravel() == pytest.approx(wanted, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("slow", [s, s**2, s + 1e-4, s - 1e-3, (s + 2) ** 3, s**2 + 1])
def test_minimal_realization_beside_a_fast_pole(slow, fast):
    source = (s + 1) / (slow * (s + 0.1) * (fast * s + 1))
    G = as_system(source)
    assert minimal_realization(G) is G
    twice = minimal_realization(G + G)
    assert twice.order == G.order
    assert_is_matrix(twice, 2 * source, 1.1 * WIDE[np.abs(WIDE) <= 1 / fast])


@pytest.mark.parametrize("fast", [1e-4, 1e-7, 1e-11])
@pytest.mark.parametrize(
    ("others", "order"),
    [
        ([[2 / (s + 3)]], 4),
        ([[2 / (s * (s + 3))]], 4),
        ([[1 / (s + 1) ** 2]], 4),
        ([[1 / s**2], [0 * s, 1 / (s + 1)]], 5),
    ],
)
def test_transfer_matrix_with_a_fast_pole(others, order, fast):
    rows = [[1 / (s * (s + 1) * (fast * s + 1)), *others[0]], *others[1:]]
    source = control.combine_tf(rows)
    G = as_system(source)
    # Over eleven decades, a shared pole may stay twice: its removal would change the response.
    assert order <= G.order <= order + (fast < 1e-10)
    assert_is_matrix(G, source, WIDE[np.abs(WIDE) <= 1 / fast])


def test_a_large_model_loses_its_copies():
    G = random_system(0, 8, 2, 2)
    total = sum([G] * 20, G)
    model = minimal_realization(total)
    assert (model.order, exact(model, 1j)) == (8, pytest.approx(21 * exact(G, 1j)))


def test_a_tuple_that_may_be_zeros_and_poles_names_both_readings():
    with pytest.warns(LmimorWarning, match=r"\(A, B, C\).*zeros, poles and a gain"):
        assert as_system(([-1], [-2], 3)).B.item() == -2
    with pytest.raises(InputError, match=r"scipy\.signal\.lti"):
        as_system(([-1, -4], [-2, -3], 3))


def test_an_ideal_pid_is_refused_with_a_remedy_that_works():
    plant, pid = control.tf(1, [1, 6, 11, 6]), control.tf([1, 2, 3], [1, 0])
    with pytest.raises(InputError, match=r"derivative filter.*control\.tf\(1, \[Tf, 1\]\)"):
        lmimor.feedback(plant, pid)
    assert lmimor.is_stable(lmimor.feedback(plant, pid * control.tf(1, [0.01, 1])))
