import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import lmimor
from lmimor import System
from lmimor.errors import InputError, SolverError, UnstableError
from lmimor.examples import convection_diffusion, heat_2d, rlc_ladder
from lmimor.examples.fractional import fractional_diffusion
from lmimor.measures.norms import hinf_error
from lmimor.models.implicit import ImplicitModel

slow = pytest.mark.slow


def reduced(model, order=4, method="balanced", **options):
    return lmimor.reduce(model, order, method=method, engine="hierarchical", **options)


def stored(model):
    """The same model with a dense A, and no E."""
    states = np.arange(model.order)
    A, E = (
        X(states, states) if callable(X) else X.toarray() if sp.issparse(X) else X
        for X in (model.A, np.eye(model.order) if model.E is None else model.E)
    )
    return System(la.solve(E, A), la.solve(E, model.B), model.C, model.D, dt=model.dt)


def line(order, below, middle, above):
    return sp.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(order, order)).tocsr()


def with_ports(A, **more):
    rng, order = np.random.default_rng(0), A.shape[0]
    return System(A, rng.standard_normal((order, 2)), rng.standard_normal((3, order)), **more)


def implicit_euler():
    G = fractional_diffusion(150)

    def E(rows, columns):
        return (rows[:, None] == columns) - 0.01 * G.A(rows, columns)

    return ImplicitModel(sp.eye_array(150), 0.01 * G.B, G.C, E=E, dt=0.01)


def damped_chain():
    K, unit = line(131, -1.0, 2.5, -1.0), sp.eye_array(131)
    return with_ports(sp.block_array([[None, unit], [-K, -K]], format="csr"))


MODELS = [
    pytest.param(lambda: fractional_diffusion(150), id="callback"),
    pytest.param(lambda: heat_2d(12), id="sparse with E"),
    pytest.param(implicit_euler, id="discrete callback for E"),
    pytest.param(lambda: with_ports(line(261, 0.2, 0.1, 0.4), dt=1), id="discrete", marks=slow),
    pytest.param(lambda: convection_diffusion(17), id="not symmetric", marks=slow),
    pytest.param(lambda: rlc_ladder(135), id="ladder", marks=slow),
    pytest.param(damped_chain, id="zeros on the diagonal", marks=slow),
    pytest.param(lambda: stored(damped_chain()), id="array with a zero block", marks=slow),
    pytest.param(lambda: with_ports(-np.eye(1)), id="one state"),
]


@pytest.mark.slow
@pytest.mark.parametrize("build", MODELS)
def test_agrees_with_the_dense_route(build):
    model = build()
    dense, order = stored(model), min(4, model.order)
    result = reduced(model, order)
    expected = lmimor.hankel_singular_values(dense)[:5]
    assert np.allclose(result.values[:5], expected, rtol=1e-6, atol=0)
    assert hinf_error(dense, result.model) <= result.bound
    assert result.stable
    assert not result.certified
    assert result.model.dt == model.dt


@slow
@pytest.mark.parametrize("tolerance", [1e-5, 1e-10])
@pytest.mark.parametrize("build", MODELS[:5])
def test_the_estimate_covers_the_rank_tolerance(build, tolerance):
    model = build()
    result = reduced(model, model.order, rank_tolerance=tolerance)  # no other error is left
    error = hinf_error(stored(model), result.model)
    assert error <= result.bound <= 1e5 * tolerance * result.values[0]


@slow
def test_a_sparse_model_may_have_any_units_and_numbering():
    G, rng = heat_2d(17), np.random.default_rng(0)
    left, right = (
        sp.diags_array(10 ** rng.uniform(-6, 6, G.order), format="csr")[shuffle]
        for shuffle in 2 * [rng.permutation(G.order)]
    )
    scaled = System(left @ G.A @ right.T, left @ G.B, G.C @ right.T, E=left @ G.E @ right.T)
    expected = lmimor.hankel_singular_values(G)[:5]
    assert np.allclose(reduced(scaled).values[:5], expected, rtol=1e-6, atol=0)


@slow
def test_convection_is_not_mistaken_for_bad_units():
    ends = np.eye(150)[[0, -1]]
    result = reduced(System(line(150, 1.0, -1.01, 1e-3), ends[0], ends[1]))
    assert dict(result.parts)["projection"] < 1e-5 * result.values[0]


def test_names_tol_other_methods_and_pickling():
    G = heat_2d(4).replace(input_names=["heat"], output_names=["mean"])
    result = pickle.loads(pickle.dumps(reduced(G, None, "hankel", tol=1e-5)))
    assert hinf_error(G, result.model) <= result.bound <= 1e-5
    assert (result.model.input_names, result.model.output_names) == (("heat",), ("mean",))


def insulated_rod():
    A = line(140, 1.0, -2.0, 1.0).tolil()
    A[0, 0] = A[-1, -1] = -1
    return A.tocsr()


@pytest.mark.parametrize(
    ("A", "dt"),
    [
        (line(140, 1.0, -1.99, 1.0), 0),
        (insulated_rod(), 0),
        (insulated_rod() / 3, 0),
        pytest.param(line(140, 1.0, 0.0, -1.0), 0, marks=slow),
        (line(140, 0.51, 0.0, 0.51), 1),
        (sp.eye_array(140, format="csr"), 1),
        (sp.eye_array(140, format="csr") + insulated_rod() / 3, 1),
    ],
)
def test_an_unstable_model_is_refused(A, dt):
    with pytest.raises(UnstableError, match="needs a stable model"):
        reduced(with_ports(A, dt=dt))


@slow
def test_a_tolerance_too_loose_for_the_model_is_refused():
    with pytest.raises(SolverError, match="Lower the tolerance"):
        reduced(fractional_diffusion(600, 1.9), rank_tolerance=1e-4)


def test_a_singular_E_is_refused():
    with pytest.raises(InputError, match="E is singular"):
        reduced(with_ports(line(140, 1.0, -2.0, 1.0), E=insulated_rod() / 3))


@pytest.mark.parametrize(
    "option",
    [{"rank_tolerance": x} for x in (0, 0.1, 1e-20, "fine")]
    + [{"check_every_entry": "yes"}, {"rank_tol": 1e-6}],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        reduced(heat_2d(3), **option)


@slow
def test_no_dense_matrix_is_formed():
    model = fractional_diffusion(4096)
    tracemalloc.start()
    try:
        reduced(model, rank_tolerance=1e-8)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * 8 * model.order**2


def test_the_example_tends_to_ordinary_diffusion():
    A = stored(fractional_diffusion(9, 2 - 1e-12)).A
    expected = (1 + np.arange(1, 10) / 10)[:, None] * line(9, 100.0, -200.0, 100.0).toarray()
    assert np.allclose(A, expected)
    with pytest.raises(InputError, match="exponent"):
        fractional_diffusion(9, 2)
