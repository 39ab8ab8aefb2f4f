"""The SLICOT collection: stored values, Slycot, and closed forms for the two heat models."""

import control
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import lmimor
from tests.support import matrices

SMALL, LARGE = ["build", "pde", "CDplayer"], ["heat-cont", "heat-disc", "iss", "beam"]


def benchmark(data, name):
    stored = loadmat(data / "slicot" / f"{name}.mat")
    system = lmimor.System(*(stored[key] for key in "ABC"), E=stored.get("E"), dt="disc" in name)
    return system, stored


def deviation(name, what, found, expected):
    """The largest relative difference, printed for the table in the manual."""
    worst = np.max(np.abs(found / expected - 1))
    print(f"\n{name} {what}: {worst:.0e}")
    return worst


def leading(values):
    values = np.sort(values.ravel())[::-1]
    return values[values >= 1e-8 * values[0]]


@pytest.mark.parametrize("name", SMALL + LARGE)
def test_stored_hankel_singular_values(data, name):
    system, stored = benchmark(data, name)
    expected = leading(stored["hsv"])
    found = lmimor.hankel_singular_values(system)[: len(expected)]
    assert deviation(name, f"{len(expected)} stored values", found, expected) <= 1e-6


@pytest.mark.parametrize("name", SMALL + [pytest.param(n, marks=pytest.mark.slow) for n in LARGE])
def test_norms_match_slycot(data, name):
    system, _ = benchmark(data, name)
    peer = control.ss(*matrices(system), system.dt)
    assert deviation(name, "H∞", lmimor.hinf_norm(system), control.linfnorm(peer, 1e-10)[0]) < 2e-9
    h2 = control.norm(peer, 2, method="slycot")
    assert deviation(name, "H2", lmimor.h2_norm(system), h2) < 1e-9


@pytest.mark.parametrize("name", SMALL + LARGE)
@pytest.mark.slow
def test_stored_magnitudes(data, name):
    system, stored = benchmark(data, name)
    # The magnitudes of heat-disc were taken at z = iω, not on the unit circle.
    response = lmimor.frequency_response(system.replace(dt=0), stored["w"])
    found = np.abs(response).transpose(0, 2, 1).reshape(stored["mag"].shape)
    # Those of heat-cont carry rounding noise of about 1e-18, and get a closed form below.
    kept = stored["mag"] > (1e-9 if name == "heat-cont" else 0)
    assert deviation(name, "magnitudes", found[kept], stored["mag"][kept]) < 1e-8


def heat_modes(system):
    """Poles and residues in closed form: A and E are symmetric, tridiagonal and Toeplitz."""
    n, driven, read = system.order, np.argmax(system.B) + 1, np.argmax(system.C) + 1
    E = np.eye(2) if system.E is None else system.E
    poles, residues = [], []
    for angle in (mp.pi * k / (n + 1) for k in range(1, n + 1)):
        a, e = (float(M[0, 0]) + 2 * float(M[0, 1]) * mp.cos(angle) for M in (system.A, E))
        poles.append(a / e)
        residues.append(2 * mp.sin(int(driven) * angle) * mp.sin(int(read) * angle) / (n + 1) / e)
    return poles, residues


def test_heat_response_is_right_where_the_stored_one_is_noise(data):
    system, stored = benchmark(data, "heat-cont")
    omega = stored["w"].ravel()
    with mp.workdps(130):
        modes = list(zip(*heat_modes(system), strict=True))
        exact = np.array([complex(sum(r / (1j * float(w) - p) for p, r in modes)) for w in omega])
    found = lmimor.frequency_response(system, omega).ravel()
    assert deviation("heat-cont", "exact response", found, exact) < 1e-10
    assert stored["mag"][-1, 0] > 1e70 * abs(exact[-1])


@pytest.mark.slow
def test_discrete_heat_values_against_the_exact_ones(data):
    system, stored = benchmark(data, "heat-disc")
    with mp.workdps(40):
        poles, residues = (np.array(part) for part in heat_modes(system))
        # The values are the moduli of the eigenvalues of L' diag(residues) L, where L L' is the
        # matrix 1 / (1 - p q). Pivoted Cholesky on it only multiplies by Blaschke factors.
        columns, weights = [], np.ones(len(poles), object)
        while max(remaining := weights**2 / (1 - poles**2)) > 1e-20:
            pivot = poles[np.argmax(remaining)]
            columns.append(weights / (1 - poles * pivot) * mp.sqrt(1 - pivot**2))
            weights = weights * (poles - pivot) / (1 - poles * pivot)
        L = np.array(columns)
        values = mp.eigsy(mp.matrix(((L * residues) @ L.T).tolist()), eigvals_only=True)
    exact = leading(np.array([float(abs(value)) for value in values]))
    found = lmimor.hankel_singular_values(system)[: len(exact)]
    assert deviation("heat-disc", "exact values", found, exact) <= 1e-6
    assert deviation("heat-disc", "stored to exact", leading(stored["hsv"]), exact) < 1e-6


def test_discrete_heat_response_on_the_unit_circle(data):
    system, stored = benchmark(data, "heat-disc")
    poles, residues = (np.array(part, float) for part in heat_modes(system))
    exact = (residues / (np.exp(1j * stored["w"].reshape(-1, 1)) - poles)).sum(axis=1)
    assert_allclose(lmimor.frequency_response(system, stored["w"]).ravel(), exact, atol=1e-11)
