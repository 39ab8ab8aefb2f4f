import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st

import lmimor
from lmimor import System, reduce
from lmimor.preprocessing.unstable import treatment
from tests.preprocessing.unstable.models import (
    both_domains,
    each_method,
    mixed,
    on_boundary,
    sampled_error,
    unstable_system,
)
from tests.slicot_examples import read_example
from tests.support import diagonal, random_system, seeds, slycot_error, transfer


@pytest.mark.parametrize("pole", [0, 1])
def test_balanced_keeps_the_first_pole_and_reduces_the_rest(pole):
    result = reduce(diagonal(pole, -1, -2), 2, method="balanced")
    assert lmimor.poles(result.model) == pytest.approx([-1.3244382792, pole])
    assert result.error() == pytest.approx(0.0379996878)
    assert result.bound == pytest.approx(0.0379996878)
    assert result.values == pytest.approx([np.inf, 0.7310001561, 0.0189998439])


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("pole", [0, 1])
def test_every_method_gives_the_pole_plus_its_own_reduction_of_the_rest(method, pole):
    G = diagonal(pole, -1, -2)
    result, alone = reduce(G, 2, method=method), reduce(diagonal(-1, -2), 1, method=method)
    assert (result.order, result.norm, result.stable) == (2, "linf", False)
    assert lmimor.poles(result.model)[-1] == pole
    assert result.bound == pytest.approx(alone.bound, rel=1e-6)
    error = sampled_error(G, result.model, [1e-4j, *on_boundary(0)])
    assert error == pytest.approx(result.error(), rel=1e-3)
    assert result.error() <= result.bound


@each_method
def test_too_few_states_point_to_alpha(method):
    with pytest.raises(lmimor.UnstableError, match=r'at least 2 .*unstable="alpha"'):
        reduce(diagonal(1, 2, -1), 1, method=method)


@each_method
def test_error_refuses(method):
    with pytest.raises(lmimor.UnstableError):
        reduce(diagonal(1, -2), 2, method=method, unstable="error")


def test_a_stable_model_is_never_split(monkeypatch):
    monkeypatch.delattr(treatment, "split_at_boundary")
    result = reduce(diagonal(-1e-9, -1), 1, method="balanced")
    assert (result.norm, result.stable, result.notes) == ("hinf", True, ())


@pytest.mark.slow
@given(seeds, st.sampled_from([0, 1]), st.integers(2, 4), st.sampled_from([0.0, 1.3]))
def test_a_multiple_boundary_pole_in_dense_states_is_kept_whole(seed, dt, count, frequency):
    pole = np.exp(1j * frequency) if dt else 1j * frequency
    block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    block = block if frequency else block[:1, :1]
    size = count * len(block)
    A = np.kron(np.eye(count), block) + np.eye(size, k=len(block))
    stable = random_system(seed, 4, dt=dt)
    G = mixed(System(A, np.ones(size), np.ones(size), dt=dt) + stable, seed)
    result = reduce(G, size + 2, method="balanced")
    assert np.isinf(result.values).sum() == size
    assert result.bound == pytest.approx(reduce(stable, 2, method="balanced").bound, rel=1e-4)
    assert result.error() <= result.bound
    far = [z for z in on_boundary(dt, 40) if abs(z - pole) > 0.2]
    assert sampled_error(G, result.model, far) <= result.bound


def test_a_slow_stable_pole_beside_an_integrator_is_not_kept():
    values = lmimor.analyze(diagonal(0, -1e-9, -1), method="balanced").values
    assert values[:2] == pytest.approx([np.inf, 5e8])


@given(seeds, st.sampled_from([0, 1]), st.sampled_from([1e-2, 1e-5, 1e-8]))
def test_the_bound_covers_the_rounding_of_the_split(seed, dt, gap):
    """Nothing but a hidden state is removed, so that the whole error is rounding."""
    poles = np.array([1 + gap, 1 - gap, 0.5, 0.2]) - (1 - dt)
    G = mixed(System(np.diag(poles), [1, 1, 1, 0], [1, 1, 1, 0], dt=dt), seed)
    result = reduce(G, 3, method="balanced")

    def gain(model):
        A, B, C = (mpmath.matrix(X.tolist()) for X in (model.A, model.B, model.C))
        return (C * mpmath.lu_solve(dt * mpmath.eye(model.order) - A, B))[0]

    with mpmath.workdps(50):
        assert abs(gain(G) - gain(result.model)) <= result.bound <= 1e-11 / gap**2


@both_domains
def test_boundary_keeps_slow_stable_poles(dt):
    poles = np.array([-0.1, -1, -2, -3])
    G = diagonal(*(np.exp(poles) if dt else poles), dt=dt)
    result = reduce(G, 2, method="balanced", boundary=np.exp(-0.1) if dt else -0.1)
    assert lmimor.poles(result.model)[-1] == G.A[0, 0]
    assert (result.norm, result.stable) == ("hinf", True)
    assert result.lower_bound <= slycot_error(G, result.model) <= result.bound


@pytest.mark.parametrize(
    ("routine", "method"),
    [("AB09MD", "balanced"), ("AB09ND", "singular-perturbation"), ("AB09ED", "hankel")],
)
def test_slicot_examples(data, routine, method):
    example = read_example(data, routine)
    G, boundary = example.original, example.parameters["alpha"]
    result = reduce(G, example.reduced.order, method=method, boundary=boundary)
    assert result.values[2:] == pytest.approx(example.values, abs=5e-5)
    assert slycot_error(G, result.model) <= result.bound
    # The constant term of a Hankel-norm approximation is free.
    ours = result.model.replace(D=example.reduced.D) if method == "hankel" else result.model
    printed = example.reduced
    for z in on_boundary(0):
        # The most that half a unit in the fourth decimal of every entry can change.
        resolvent = np.linalg.inv(z * np.eye(printed.order) - printed.A)
        seen, driven = abs(printed.C @ resolvent).sum(1), abs(resolvent @ printed.B).sum(0)
        allowed = 5e-5 * np.outer(1 + seen, 1 + driven)
        assert np.all(abs(transfer(ours, z) - transfer(printed, z)) <= allowed)


@pytest.mark.parametrize("method", ["auto", "balanced", "hankel"])
def test_compleib_cable_mass_model(data, method):
    G = lmimor.load(data / "formats" / "cm1_is.mat")
    unstable = [pole for pole in lmimor.poles(G) if pole.real > 0]
    result = reduce(G, len(unstable) + 2, method=method)
    assert unstable
    assert abs(lmimor.poles(result.model)[2:, None] - unstable).min(axis=0).max() < 1e-10
    assert slycot_error(G, result.model) <= result.bound


def test_a_discrete_file_read_as_continuous_suggests_dt(data):
    G = lmimor.load(data / "slicot" / "heat-disc.mat")
    assert "give dt" in reduce(G, 10, method="balanced").notes[0]
    with pytest.raises(lmimor.UnstableError, match="give dt"):
        reduce(G, 2, method="balanced")


@pytest.mark.parametrize("model", [diagonal(0.5, -2), diagonal(0, -0.5), diagonal(2, 0.5, dt=1)])
def test_no_dt_is_suggested_where_it_would_not_help(model):
    assert "dt" not in reduce(model, 1, method="balanced").notes[0]


@pytest.mark.parametrize("method", ["balanced", "extended"])
def test_weights_apply_to_the_stable_part(method):
    weights = {"input_weight": diagonal(-1), "output_weight": 1e6}
    result = reduce(
        diagonal(1, -1, -2), 2, method=method, certify=method == "balanced" or None, **weights
    )
    alone = reduce(diagonal(-1, -2), 1, method=method, **weights)
    assert (result.norm, result.stable) == ("weighted", False)
    assert result.error() == pytest.approx(alone.error(), rel=1e-4)
    assert result.certified and result.error() <= result.bound
    with pytest.raises(lmimor.UnstableError, match="input_weight"):
        reduce(diagonal(-1, -2), 1, method=method, input_weight=diagonal(1))


def test_an_unstable_loop_points_to_alpha():
    with pytest.raises(lmimor.UnstableError, match=r'closed loop.*unstable="alpha"'):
        reduce(unstable_system(0), (2, 2), blocks=(3, 3))
