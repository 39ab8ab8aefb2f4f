import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

import lmimor
from lmimor.arrays import dense, scaled
from lmimor.equations.sparse.adi import adi_factor, adi_factors
from lmimor.equations.sparse.factors import StalledError
from lmimor.equations.sparse.pencil import SparsePencil
from lmimor.equations.sparse.shifts import interval_plan, wachspress_shifts
from lmimor.errors import InputError, ProblemTooLargeError, UnstableError
from lmimor.examples import convection_diffusion, heat_2d, penzl, rlc_ladder
from lmimor.progress import on_progress
from tests.support import diagonal, matrices, random_system

MODELS = {
    "heat": heat_2d(12),
    "convection": convection_diffusion(12, 100),
    "ladder": rlc_ladder(60),
    "penzl": penzl(120),
}


class CountingPencil(SparsePencil):
    def __init__(self, A, E):
        super().__init__(A, E)
        self.made, self.most_alive, self._alive = 0, 0, weakref.WeakSet()

    def factor(self, a, e):
        solve = super().factor(a, e)
        self._alive.add(solve)
        self.made, self.most_alive = self.made + 1, max(self.most_alive, len(self._alive))
        return solve


def factors_of(G, **options):
    return adi_factors(SparsePencil(G.A, G.E), G.B, G.C, discrete=bool(G.dt), **options)


def mass(G):
    return sp.eye_array(G.order) if G.E is None else G.E


def values(G):
    factors = factors_of(G)
    return la.svdvals(factors.Lq.T @ (mass(G) @ factors.Lp))


def dense_gramians(G):
    A, B, C, _ = matrices(G)
    if G.dt:
        return la.solve_discrete_lyapunov(A, B @ B.T), la.solve_discrete_lyapunov(A.T, C.T @ C)
    return la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)


def assert_solves(G):
    factors = factors_of(G)
    A, E = dense(G.A), dense(mass(G))
    for L, gramian in zip((factors.Lp, E.T @ factors.Lq), dense_gramians(G), strict=True):
        assert L.dtype == float
        assert L.shape[1] <= G.order
        assert la.norm(L @ L.T - gramian) <= 1e-9 * la.norm(gramian)
    for L, F, M, B in ((factors.Lp, A, E, G.B), (factors.Lq, A.T, E.T, G.C.T)):
        FL, ML = F @ L, M @ L
        change = FL @ FL.T - ML @ ML.T if G.dt else FL @ ML.T + ML @ FL.T
        rounding = 1e-14 * (la.norm(F, 2) + la.norm(M, 2)) ** 2 * la.norm(L, 2) ** 2
        if not G.dt:
            rounding = 1e-14 * la.norm(F, 2) * la.norm(M, 2) * la.norm(L, 2) ** 2
        assert la.norm(change + B @ B.T, 2) <= factors.residual * la.norm(B, 2) ** 2 + rounding
    assert factors.residual <= 1e-12


def discretized(G, step=0.01):
    return lmimor.System(mass(G) + step * G.A, G.B, G.C, E=mass(G) - step * G.A, dt=1)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("discrete", [False, True])
def test_the_factors_match_dense_gramians(name, discrete):
    assert_solves(discretized(MODELS[name]) if discrete else MODELS[name])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 4), st.sampled_from([0, 1]))
def test_random_models_with_a_general_mass_matrix(seed, order, inputs, dt):
    G = random_system(seed, order, inputs, 2, dt)
    E = np.eye(order) + 0.2 / order * np.random.default_rng(seed).standard_normal((order, order))
    assert_solves(lmimor.System(E @ G.A, E @ G.B, G.C, E=E, dt=dt))


def test_a_symmetric_indefinite_pencil_with_complex_poles():
    G = rlc_ladder(30)
    signs = sp.diags_array(np.repeat([1.0, -1.0], 30))
    G = lmimor.System(signs @ G.A, G.B, G.C, E=signs @ G.E)
    assert SparsePencil(G.A, G.E).is_symmetric
    assert_solves(G)


@pytest.mark.parametrize(
    ("G", "expected"),
    [
        (diagonal(-1, -2), (9 + np.array([1, -1]) * 73**0.5) / 24),
        (diagonal(0.5, -0.5, dt=0.1), [32 / 15, 8 / 15]),
        (diagonal(0, dt=1), [1]),
        (diagonal(-1e-9, -1), [5e8, 0.5]),
        (lmimor.System(-np.eye(3), [1, 2, 3], [3, 1, 2]), [5.5]),
        (
            lmimor.System([[-2, 1e16], [1e-16, -2]], [1e16, 0], [1e-16, 0]),
            (4 + np.array([1, -1]) * 13**0.5) / 24,
        ),
    ],
)
def test_closed_forms(G, expected):
    assert values(G)[: len(expected)] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("change", ["gain", "fast", "slow", "states", "equations"])
def test_the_values_do_not_depend_on_units(name, change):
    G = MODELS[name]
    left, right = 10 ** np.random.default_rng(0).uniform(-6, 6, (2, G.order))
    left = {"states": 1 / right, "equations": left}.get(change, np.ones(G.order))
    right = right if change in ("states", "equations") else left
    gain, rate = 1e-100 if change == "gain" else 1, {"fast": 1e8, "slow": 1e-8}.get(change, 1)
    A, E = scaled(left, G.A, right), scaled(left, mass(G), right)
    H = lmimor.System(rate * A, gain * rate * left[:, None] * G.B, G.C * right, E=E)
    assert values(H)[:4] / gain == pytest.approx(values(G)[:4], rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("transpose", [False, True])
def test_one_equation_reports_a_true_residual(tolerance, transpose):
    A = dense(MODELS["convection"].A)
    B = np.random.default_rng(0).standard_normal((len(A), 3)) * [1, 1e-2, 1e-5]
    L, residual, _ = adi_factor(SparsePencil(A), B, transpose=transpose, tolerance=tolerance)
    product = (A.T if transpose else A) @ L @ L.T
    measured = la.norm(product + product.T + B @ B.T, 2) / la.norm(B, 2) ** 2
    assert tolerance / 1e4 < measured <= residual * (1 + 1e-6)
    assert residual <= tolerance


def test_zero_and_repeated_inputs_cost_no_columns():
    G = MODELS["heat"]
    factors = factors_of(G.replace(C=0 * G.C))
    assert factors.Lq.shape == (G.order, 0)
    pencil = SparsePencil(G.A, G.E)
    assert adi_factor(pencil, np.tile(G.B, 20))[0].shape[1] <= factors.Lp.shape[1] + 2
    assert adi_factor(pencil, G.B[:, :0])[0].shape == (G.order, 0)


def test_a_self_dual_model_has_one_gramian():
    G = MODELS["heat"]
    factors = factors_of(G.replace(C=G.B.T))
    assert factors.Lp is factors.Lq


@pytest.mark.parametrize("G", [heat_2d(70), convection_diffusion(70)])
def test_factorizations_are_few_and_nothing_is_dense(G):
    pencil, lines = CountingPencil(G.A, G.E), []
    tracemalloc.start()
    try:
        with on_progress(lines.append):
            factors = adi_factors(pencil, G.B, G.C, discrete=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < G.order**2
    assert pencil.made <= factors.steps / 3
    assert pencil.most_alive == 1
    assert factors.Lp.shape[1] < factors.steps
    assert lines[-1].startswith(f"ADI step {factors.steps}, residual")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("margin", [1e-3, 2])
def test_an_unstable_model_is_refused(name, discrete, margin):
    # Strong convection leaves the poles too ill-conditioned to be moved just over the boundary.
    G = convection_diffusion(12) if name == "convection" else MODELS[name]
    rightmost = la.eigvals(matrices(G)[0]).real.max()
    G = G.replace(A=G.A - rightmost * (1 + margin) * mass(G))
    with pytest.raises(UnstableError, match="unit circle" if discrete else "right half-plane"):
        factors_of(discretized(G) if discrete else G)


@pytest.mark.parametrize(
    ("G", "pole"),
    [
        (diagonal(0, -1, -2), "at 0,"),
        (diagonal(3, -1, -2), "at 3,"),
        (diagonal(1, 0.5, dt=1), "at 1,"),
        (diagonal(-1, 0.5, dt=1), "at -1,"),
        (diagonal(-2, 0.5, dt=1), "at -2,"),
        (lmimor.System([[0, 2], [-2, 0]], [1, 0], [1, 0]), "2j,"),
    ],
)
def test_the_message_names_the_pole(G, pole):
    with pytest.raises(UnstableError, match=pole):
        factors_of(G)


def test_an_insulated_rod_is_on_the_boundary():
    steps = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(499, 500))
    A = -steps.T @ sp.diags_array(np.random.default_rng(0).uniform(1, 2, 499)) @ steps
    with pytest.raises(UnstableError, match="at 0,"):
        adi_factor(SparsePencil(A), np.eye(500, 1))


def test_light_damping_stalls_soon():
    A = sp.block_diag([[[-1e-3, w], [-w, -1e-3]] for w in range(1, 1000)])
    with pytest.raises(StalledError, match=r"after 1\d\d steps.*lightly damped"):
        adi_factor(SparsePencil(A), np.ones((1998, 1)))


def test_the_space_station_stalls(data):
    with pytest.raises(StalledError, match="lightly damped"):
        factors_of(lmimor.load(data / "slicot/iss.mat"))


def test_bad_input_is_refused(monkeypatch):
    with pytest.raises(InputError, match="E is singular"):
        adi_factor(SparsePencil(-np.eye(2), np.diag([1.0, 0])), np.ones((2, 1)))
    with pytest.raises(InputError, match="tolerance is 0"):
        factors_of(diagonal(-1), tolerance=0)
    monkeypatch.setenv("LMIMOR_MEMORY_GB", "0.001")
    B = np.random.default_rng(0).standard_normal((2000, 50))
    with pytest.raises(ProblemTooLargeError, match="fewer inputs"):
        adi_factor(SparsePencil(penzl(2000).A), B)


@pytest.mark.parametrize("spread", [1.0, 10.0, 1e6, 1e14])
def test_wachspress_shifts_meet_the_zolotarev_bound_and_their_plan(spread):
    poles = -np.geomspace(1, spread, 5000)[:, None]

    def damping(shifts):
        return np.max(np.prod((poles - shifts) / (poles + shifts), axis=1) ** 2)

    bound = 4 * np.exp(-(np.pi**2) * 20 / np.log(4 * spread))
    assert damping(wachspress_shifts(1, spread, 20)) <= 1.01 * bound
    shifts, repeats = interval_plan(1, spread, 1e-12, 5)
    assert damping(shifts) ** repeats <= 1.01e-12


@pytest.mark.slow
def test_the_rail_values_have_six_digits(data):
    G = lmimor.load(data / "oberwolfach/rail_1357.mat")
    rates, modes = la.eigh(-dense(G.A), dense(G.E))
    P, Q = (X @ X.T / np.add.outer(rates, rates) for X in (modes.T @ G.B, modes.T @ G.C.T))
    sizes, directions = la.eigh(P)
    L = directions[:, -300:] * np.sqrt(sizes[-300:].clip(0))
    assert values(G)[:20] == pytest.approx(np.sqrt(la.eigvalsh(L.T @ Q @ L)[:-21:-1]), rel=1e-7)
