"""The floor, against closed forms, exhaustive search and models that are known to exist."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize

import lmimor
from experiments.benchmarks import floors
from lmimor.errors import CertificateError
from lmimor.measures.floor_search import orthonormal_basis
from lmimor.reduction.floor import FloorProblem
from tests.support import random_system, seeds, slycot_error, transfer, transformed

UNTUNED = {"refine": False}


def loop_of(seed, dt=0, ports=1, order=3):
    P = random_system(seed, 3, ports, ports, dt, True)
    K = random_system(seed + 1, order, ports, ports, dt, True).replace(name="K")
    return lmimor.feedback(P, K * (0.8 / lmimor.hinf_norm(P) / lmimor.hinf_norm(K)))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_lag_at_order_0_has_the_radius_of_its_nyquist_circle(dt):
    G = lmimor.System(0.5, 1.0, 1.0, dt=dt) if dt else lmimor.System(-2.0, 1.0, 3.0)
    radius = (2 + 2 / 3) / 2 if dt else 0.75
    floor = lmimor.reduce(G, 0, method="balanced").floor()
    assert 0.999 * radius <= floor._proof.level <= radius


@settings(max_examples=4)
@given(seeds, st.sampled_from([0, 0.1]), st.integers(1, 2), st.integers(0, 2))
def test_no_tuned_controller_is_below_the_floor(seed, dt, ports, order):
    loop = loop_of(seed, dt, ports)
    result = lmimor.reduce(loop, (None, order), guard=False, preserve=(), effort=0.02)
    floor, error = result.floor(), slycot_error(loop, result.model)
    assert result.lower_bound <= floor <= error and floor.evidence == "proof"
    # Its own evidence must fail just above an error that a model attains.
    with pytest.raises(CertificateError, match="inequality of the floor"):
        floor._proof._replace(level=1.0001 * error).check(loop)


def exhaustive(loop, order):
    """The least error of d + c / (s + a) on a grid of all three, polished, stable or not."""
    w = np.geomspace(1e-3, 1e3, 240)
    P, K = (np.array([transfer(G, 1j * x) for x in w]).ravel() for G in loop.subsystems)
    size = np.abs(K).max()

    def error(x):
        Kr = size * (x[0] + order * x[1] * abs(x[2]) / (1j * w + x[2]))
        return np.abs(P / (1 + P * K) - P / (1 + P * Kr)).max(axis=-1)

    gains, rates = (
        np.linspace(-2, 2, 21),
        np.append(*[s * np.geomspace(0.02, 50, 14) for s in (1, -1)]),
    )
    points = np.array(np.meshgrid(gains, gains, rates)).reshape(3, -1)
    best = points[:, np.argsort(error(points[:, :, None]))[:6]]
    options = {"xatol": 1e-7, "fatol": 1e-9 * np.abs(P).max()}
    return min(minimize(error, x, method="Nelder-Mead", options=options).fun for x in best.T)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 1])
def test_it_is_near_the_optimum_of_an_exhaustive_search(order):
    ratios = []
    for seed in range(4):
        loop = loop_of(seed)
        ratios.append(
            lmimor.reduce(loop, (None, order), **UNTUNED).floor() / exhaustive(loop, order)
        )
    # The search's own grid may miss the peak by a little.
    assert max(ratios) <= 1.002 and np.median(ratios) > 0.98


def test_it_is_free_of_coordinates_and_units():
    loop, T = loop_of(3), np.diag([1e4, 1, 1e-3]) @ np.triu(np.ones((3, 3)))
    P, K = loop.subsystems
    other = lmimor.feedback(transformed(P, T) * 1e6, transformed(K, T.T) * 1e-6)
    first, second = (lmimor.reduce(G, (None, 1), **UNTUNED).floor() for G in (loop, other))
    assert second == pytest.approx(1e6 * first, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"band": (2, 5)}, {"input_weight": lmimor.System(-1, 1, 9.0)}])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_weights_and_bands(options, dt):
    if dt and "input_weight" in options:
        options = {"output_weight": lmimor.System(0.8, 1, 9.0, dt=dt)}
    result = lmimor.reduce(
        random_system(2, 5, dt=dt), 1, guard=False, preserve=(), effort=0.1, **options
    )
    assert 0.7 * result.error() <= result.floor() <= result.error()
    if "band" in options:
        proof, model = result.floor()._proof, result._claim.original.model
        with pytest.raises(CertificateError, match="outside the band"):
            proof.check(model, (1e-3, proof.frequencies.max() / 2))


def test_it_is_saved_and_verified_with_the_certificate(tmp_path):
    result = lmimor.reduce(loop_of(1), {"K": 1}, **UNTUNED)
    assert lmimor.verify(result).floor is None and result.to_dict()["floor"] is None
    floor = result.floor()
    assert "no K of order 1 has an error below" in repr(pickle.loads(pickle.dumps(result)))
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    assert lmimor.verify(tmp_path / "proof.npz").floor == floor == result.to_dict()["floor"]
    proof = floor._proof
    for forged in (
        proof._replace(level=1.01 * result.bound),
        proof._replace(order=0),
        proof._replace(members=(0,)),
        proof._replace(space=proof.space[:, 1:]),
        proof._replace(weights=proof.weights[1:]),
        proof._replace(level=np.nan),
    ):
        lmimor.save(tmp_path / "forged.npz", result.certificate._with_floor(forged))
        with pytest.raises(CertificateError, match="floor"):
            lmimor.verify(tmp_path / "forged.npz")


def test_the_space_must_be_large_enough_for_the_order():
    result = lmimor.reduce(loop_of(1), (None, 1), **UNTUNED)
    with pytest.raises(CertificateError, match="too small to rule out 2 states"):
        result.floor()._proof._replace(order=2).check(loop_of(1))


@pytest.mark.slow
def test_one_side_of_full_rank_is_enough_and_unwired_ports_do_not_count():
    loop = loop_of(1, ports=2)
    one_input = lmimor.reduce(loop[:, 0], (None, 1), **UNTUNED)
    assert one_input.floor()._proof.is_transposed and one_input.floor() <= one_input.error()
    G, K = loop_of(1).subsystems
    wider = lmimor.System(K.A, K.B, np.vstack([K.C, [1, 2, 3]]), np.vstack([K.D, 0]))
    spare = lmimor.Interconnection([G, wider], [[0, -1, 0], [1, 0, 0]], [1, 0], [1, 0, 0])
    found = (lmimor.reduce(each, (None, 1), **UNTUNED).floor() for each in (spare, loop_of(1)))
    assert next(found) == pytest.approx(next(found), rel=5e-3)


@pytest.mark.filterwarnings("ignore:The loop's norm fell")
@pytest.mark.parametrize(
    ("loop", "order", "options", "words"),
    [
        (loop_of(1, ports=2)[0, 0], (None, 1), {}, "Name more signals"),
        (loop_of(1), (2, 1), {}, "Several subsystems"),
        (loop_of(1), (None, 1), {"goal": "performance"}, "about the peak of an error"),
    ],
)
def test_where_it_does_not_apply_it_says_why(loop, order, options, words):
    result = lmimor.reduce(loop, order, **UNTUNED, **options)
    assert result.floor() == (result.lower_bound or 0) and words in repr(result)


def test_a_family_has_the_largest_of_its_members():
    P, K = loop_of(1).subsystems
    family = lmimor.Family(lmimor.feedback(P * gain, K) for gain in (0.5, 1))
    result = lmimor.reduce(family, (None, 1), **UNTUNED)
    assert result.floor() == result.members[1].floor() > result.members[0].floor()
    assert lmimor.verify(result).floor == result.floor() <= result.bound


@pytest.mark.slow
def test_a_search_skips_what_the_floor_rules_out_and_proves_the_least_order(monkeypatch):
    loop = loop_of(1)
    tol = 0.9 * lmimor.reduce(loop, (None, 1), **UNTUNED).floor()
    verdicts, rules_out = [], FloorProblem.rules_out

    def recorded(self, reduced, level):
        verdicts.append((reduced.orders[1], rules_out(self, reduced, level)))
        return verdicts[-1][1]

    monkeypatch.setattr(FloorProblem, "rules_out", recorded)
    result = lmimor.reduce(loop, tol=tol, untouched=[0], effort=0.02)
    assert result.order == (3, 2) and verdicts[-2:] == [(1, True), (2, False)]
    assert "proven to be the least: no K of order 1" in result.notes[-1]


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_polynomials_of_a_tight_floor_are_the_best_model(dt):
    G = lmimor.System(
        np.diag([0.1, 0.5, 0.9] if dt else [-1, -5, -20]), [1, 1, 1], [1, 2, 3], dt=dt
    )
    problem = FloorProblem(G, [0], (0, np.inf))
    search = problem.search(lmimor.reduce(G, 1, method="balanced").model)
    assert slycot_error(G, problem.replacement(search)) == pytest.approx(search.level, rel=0.01)


def test_the_basis_is_orthonormal():
    basis = orthonormal_basis(np.array([-0.1 + 3j, -0.1 - 3j, 2.0, 0]), 5)
    G = lmimor.System(basis[:, :-1], basis[:, -1], np.ones(5))
    assert lmimor.gramians(G)[0] == pytest.approx(np.eye(5), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "reached"),
    [
        ("fourdisk_lqg_q0.01", (None, 2), 0.006553),
        ("build_lqg", (None, 8), 0.01198),
        ("engine_mixsyn", (None, 8), 0.03586),
        ("helicopter_hinf", (None, 12), 0.07212),
        ("b767_lqg", (None, 6), 0.001248),
        ("cdplayer_plant", (6, None), 0.03971),
    ],
)
def test_realistic_loops(data, name, order, reached):
    result = lmimor.reduce(lmimor.load(data / "loops" / f"{name}.npz"), order, effort=0.3)
    assert 0.95 * reached <= result.floor() <= result.error()


@pytest.mark.slow
def test_the_experiment(tmp_path, capsys):
    floors.main(["--quick", "--output", str(tmp_path)])
    assert "| 1 four-disk controllers | 1." in capsys.readouterr().out


def test_a_floor_is_only_for_loops_whose_other_subsystems_stay():
    first = lmimor.System(np.diag([-1.0, -10]), [1, 1], [1, -10])
    second = lmimor.System(np.diag([-3.0, -5]), [1, 1], [1, 0.01])
    loop = lmimor.parallel(first, second)
    result = lmimor.reduce(loop, (1, None), refine=False)
    assert result.floor() > 0.1 and "untouched subsystems stay" in repr(result.certificate)
    traded = [lmimor.System(-1.0, 1, 1), lmimor.System(np.diag([-3.0, -10]), [1, 1], [1, -10])]
    better = lmimor.certify(loop, loop.replace(subsystems=traded))
    assert better.bound < 0.01
    with pytest.raises(lmimor.CertificateError, match="untouched has changed"):
        lmimor.verify(better._with_floor(result.certificate._floor))


def test_a_model_without_error_has_the_floor_zero():
    G = lmimor.System(np.diag([-1.0, -2.0]), [1, 0], [1, 1])
    assert lmimor.reduce(G, 1).floor() == 0
