"""The LMIs on the corners of a polytope, and what their bound covers."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import lmimor
from experiments.benchmarks import polytope
from experiments.benchmarks.polytope import chain, mixture, sampled_error, worst_between


def corners(k=2.0, dt=0.3):
    return lmimor.Family([chain(1.0, dt=dt), chain(k, dt=dt)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "method", "bound", "error"),
    [
        (1.3, "generalized", 0.199, 0.071),
        (1.3, "extended", 0.138, 0.062),
        (2.0, "generalized", 0.415, 0.104),
        (2.0, "extended", 0.214, 0.074),
        (3.0, "extended", 0.285, 0.089),
    ],
)
def test_the_figures_of_a_plain_cvxpy_program(k, method, bound, error):
    row = polytope.measure(k, method, "trace")
    assert (row["bound"], row["error"]) == pytest.approx((bound, error), rel=0.01)
    assert row["covers"] == ("constant mixtures" if method == "extended" else "varying mixtures")


@pytest.mark.slow
def test_the_experiment(tmp_path):
    polytope.main(["--quick", "--output", str(tmp_path)])
    assert "0.199, 0.071" in next(tmp_path.glob("*.md")).read_text()


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_both_solvers_agree_and_refute(solver):
    options = {"objective": "trace", "solver": solver}
    result = lmimor.reduce(corners(), 4, method="extended", **options)
    assert result.bound == pytest.approx(0.2138, rel=2e-3) and result.covers == "constant mixtures"
    with pytest.raises(lmimor.InfeasibleError, match=r'members share.*method="extended"'):
        lmimor.reduce(corners(3.0), 4, method="generalized", **options)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(["extended", "generalized"]), st.booleans())
def test_the_bound_holds_between_three_corners(seed, method, is_tight):
    rng = np.random.default_rng(seed)
    shapes = (5, 5), (5, 2), (2, 5), (2, 2)
    centre = [rng.standard_normal(shape) for shape in shapes]
    members = [[X + 0.15 * rng.standard_normal(X.shape) for X in centre] for _ in range(3)]
    size = 1.05 * max(np.linalg.norm(A, 2) for A, *_ in members)
    family = lmimor.Family([lmimor.System(A / size, *rest, dt=1) for A, *rest in members])
    result = lmimor.reduce(family, 3, method=method, objective="tight" if is_tight else "trace")
    assert result.evidence == "proof" and result.covers.endswith("mixtures")
    for shares in rng.dirichlet(np.full(3, 0.5), 4):
        G, reduced = mixture(family, shares), mixture(result.model, shares)
        assert sampled_error(G, reduced) <= result.bound
        assert np.abs(np.linalg.eigvals(reduced.A)).max() < 1


def test_the_generalized_bound_holds_while_the_mixture_varies():
    family, steps = corners(), 150
    result = lmimor.reduce(family, 4, method="generalized")

    def operator(members, choices):
        x, rows = np.zeros((members[0].order, steps)), []
        for step, G in enumerate(members[index] for index in choices):
            rows.append(G.C @ x)
            x = G.A @ x + G.B @ np.eye(1, steps, step)
        return np.vstack(rows)

    schedules = [np.arange(steps) // period % 2 for period in (1, 3, 4, 7, 12)]
    gains = [np.linalg.norm(operator(family, s) - operator(result.model, s), 2) for s in schedules]
    assert 0.2 * result.bound < max(gains) <= result.bound


@pytest.mark.slow
def test_continuous_time_and_unlike_masses():
    family = corners(1.5, dt=0)
    generalized, extended = (
        lmimor.reduce(family, 4, method=m) for m in ("generalized", "extended")
    )
    assert (generalized.covers, extended.covers) == ("varying mixtures", "members")
    assert worst_between(family, generalized.model, 5) <= generalized.bound
    assert any("not affine" in note for note in extended.notes) and extended.projection is None
    assert generalized.projection.right.shape == (8, 4)
    for masses, covers in (((2, 2), "varying mixtures"), ((2, 3), "members")):
        pairs = zip(masses, family, strict=True)
        heavy = lmimor.Family([G.replace(A=m * G.A, B=m * G.B, E=m * np.eye(8)) for m, G in pairs])
        assert lmimor.reduce(heavy, 4, method="generalized", objective="trace").covers == covers


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["trace", "tight"])
@pytest.mark.parametrize("orders", [(4, 4), (8, 4), (0, 0)])
def test_blocks(objective, orders):
    second = chain(1.5)
    family = lmimor.Family([lmimor.series(G, second).closed_loop() for G in corners(1.3)])
    options = {"method": "extended", "objective": objective, "rounds": None}
    result = lmimor.reduce(family, orders, blocks=(8, 8), **options)
    assert (result.order, result.covers) == (orders, "constant mixtures")
    assert worst_between(family, result.model, 3) <= result.bound
    assert not result.projection.right[:8, orders[0] :].any()


def test_the_certificate_verifies_from_its_file_and_refuses_what_is_false(tmp_path):
    family = corners()
    result = lmimor.reduce(family, 4, method="extended")
    lmimor.save(tmp_path / "proof.npz", result.certificate)
    loaded = lmimor.load_certificate(tmp_path / "proof.npz")
    assert loaded.covers == "constant mixtures" and "constant mixtures" in repr(loaded)
    assert lmimor.verify(loaded, original=family, reduced=result.model) == result.bound
    script = Path(__file__).parents[3] / "check_certificate.py"
    checked = subprocess.run([sys.executable, script, tmp_path / "proof.npz"], capture_output=True)
    assert b"holds for all 2 members" in checked.stdout
    proof, claims = loaded.polytope, [each.claim for each in loaded.members]
    P, R, Q, S = proof.gramians
    # In other states a reduced member keeps its own error, and spoils every mixture.
    Gr = claims[1].reduced.model
    flipped = replace(claims[1].reduced, model=Gr.replace(B=-Gr.B, C=-Gr.C))
    false = [
        (replace(proof, bound=0.999 * proof.bound), claims),
        (replace(proof, gramians=type(proof.gramians)(*(0.9 * X for X in (P, R, Q, S)))), claims),
        (replace(proof, gramians=type(proof.gramians)(R, R, S, S)), claims),
        (replace(proof, resolvent=tuple(1e-3 * X for X in proof.resolvent)), claims),
        (replace(proof, basis=proof.basis[:, ::-1]), claims),
        (proof, [claims[0], replace(claims[1], reduced=flipped)]),
    ]
    for other, about in false:
        with pytest.raises(lmimor.CertificateError):
            other.check(about)
    with pytest.raises(lmimor.CertificateError, match="polytope"):
        lmimor.verify(replace(loaded, polytope=false[0][0]))


def test_a_tolerance_and_a_single_corner():
    analysis = lmimor.analyze(corners(), method="extended", objective="trace")
    result = analysis.reduce(tol=0.1)
    assert result.bound <= 0.1 < analysis.reduce(result.order - 1).bound
    alone = lmimor.reduce(corners()[:1], 4, method="extended", objective="trace")
    plain = lmimor.reduce(chain(1.0), 4, method="extended", objective="trace")
    assert alone.bound == pytest.approx(plain.bound, rel=1e-3)
