"""One reduced controller for several plants."""

import pickle

import numpy as np
import pytest

import lmimor
from experiments.benchmarks.design_goal import slycot_norm
from lmimor.measures.error_norms import HINF
from lmimor.models.partition import Partitioned
from lmimor.reduction.factorizations import FactoredModel
from lmimor.refinement.family import FamilyRefiner
from lmimor.refinement.objective import Objective, Penalty
from tests.support import slycot_error

K = lmimor.System(np.diag([-0.5, -3.0, -9.0]), [1, 1, 1], [0.6, -1.5, 5], name="K")
QUICK = {"effort": 0.02}


def plant(stiffness, lags=0):
    G = lmimor.System([[0, 1], [-stiffness, -0.8]], [0, 1], [1, 0], name="plant")
    return G * lmimor.System(-20.0, 20.0, 1.0) if lags else G


FAMILY = lmimor.Family(lmimor.feedback(plant(k, k == 2), K) for k in (1, 2, 0.5, 4, 6))


def controllers(result):
    return {member.subsystems[1].A.tobytes() for member in result.model}


@pytest.fixture(scope="module")
def result():
    return pickle.loads(pickle.dumps(lmimor.reduce(FAMILY, {"K": 1}, **QUICK)))


def test_one_controller_is_proven_on_every_member(result):
    errors = [slycot_error(*pair) for pair in zip(FAMILY, result.model, strict=True)]
    assert len(controllers(result)) == 1 and result.evidence == "proof"
    for member, error in zip(result.members, errors, strict=True):
        assert error <= member.bound <= 1.003 * error
    assert result.error() == pytest.approx(max(errors), rel=1e-5)
    assert result.certificate.verify() == result.bound == max(m.bound for m in result.members)
    assert len(result.to_dict()["members"]) == 5 and "is the worst" in repr(result)


def test_every_member_keeps_its_guards(result):
    for member in result.members:
        effect = member.side_effects["K"]
        assert effect.after.disk >= effect.before.disk / 1.25
        assert effect.after.noise_gain <= 2 * effect.before.noise_gain


@pytest.mark.slow
def test_it_beats_the_controller_of_any_one_member():
    def worst(controller):
        pairs = ((G, G.replace(subsystems=[G.subsystems[0], controller])) for G in FAMILY)
        return max(slycot_error(*pair) for pair in pairs)

    alone = (lmimor.reduce(G, (None, 1), guard=False).model.subsystems[1] for G in FAMILY)
    assert lmimor.reduce(FAMILY, (None, 1), guard=False).error() <= 1.005 * min(map(worst, alone))


def test_the_gradient_over_several_loops_is_the_difference_quotient():
    sources = [FactoredModel(Partitioned.of(member)) for member in FAMILY[:3]]
    refiner = FamilyRefiner(sources, HINF, lmimor.Guard(), [])
    start = lmimor.analyze(FAMILY[0], method="subsystem")._starts.analysis.residualized((2, 2))
    (entrant,) = refiner._entrants([(start, start.model)], (2, 2), frozenset(), [])
    run = refiner._guarded(entrant, (2, 2)).run
    aims = 0.3 * np.array([each.limit for each in run.problem.guards])
    objective = Objective(
        run.problem, run.problem.samples(run._grid()), run.best, 8, Penalty(1, aims)
    )
    step = 1e-6 * np.ones(objective.basis.shape[1])
    quotient = (objective(step)[0] - objective(-step)[0]) / 2
    assert objective(0 * step)[1] @ step == pytest.approx(quotient, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The loop's norm fell")
def test_the_goal_tolerances_and_dc():
    best = lmimor.reduce(FAMILY, (None, 1), goal="performance", **QUICK)
    assert best.error() == pytest.approx(max(map(slycot_norm, best.model)), rel=1e-5)
    assert best.original_norm == pytest.approx(max(map(slycot_norm, FAMILY)), rel=1e-5)
    within = lmimor.reduce(FAMILY, tol="5%", **QUICK)
    assert within.bound <= 0.05 * best.original_norm and within.order[0] == 2
    assert lmimor.reduce(FAMILY, tol=1e-9, **QUICK).model[1] is FAMILY[1]
    kept = lmimor.reduce(FAMILY, (None, 2), preserve="dc", **QUICK)
    assert [G.dc_gain() for G in kept.model] == pytest.approx([G.dc_gain() for G in FAMILY])


def test_subsystems_that_differ_get_their_own_models():
    scheduled = lmimor.Family(lmimor.feedback(plant(k), K * (1 / k)) for k in (1, 2))
    found = lmimor.reduce(scheduled, (None, 2), refine=False)
    assert "each member has its own" in found.notes[-1] and not found.model.shared
    with pytest.raises(lmimor.InputError, match="differ in subsystem 0"):
        lmimor.reduce(FAMILY, (1, 1))


def test_an_unstable_member_is_refused_by_its_index():
    with pytest.raises(lmimor.UnstableError, match="Member 1 of the family"):
        lmimor.reduce(lmimor.Family([FAMILY[0], lmimor.feedback(plant(-9), K)]), (None, 1))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ([], "one or more"),
        (K, "one or more"),
        ([FAMILY[0], K], "Member 1.*same subsystems"),
        ([K, K.replace(dt=0.1)], "Member 1.*sample time"),
        ([K, "K"], "Member 1"),
    ],
)
def test_members_must_be_alike(members, words):
    with pytest.raises(lmimor.InputError, match=words):
        lmimor.Family(members)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*geri_")
def test_the_flutter_controller_serves_every_airspeed(data):
    controller = lmimor.load(data / "families/geri_controller.mat")

    def loop(speed):
        P = lmimor.load(
            data / "families/geri_plants.mat", names={"A": f"GeriFDsysPID2_IO({speed})"}
        )
        sensors = [P.output_names.index(name) for name in controller.input_names]
        return lmimor.feedback(P[sensors, :], controller)

    family = lmimor.Family(map(loop, range(1, 34)))
    found = lmimor.reduce(family, (None, 4), guard=False)
    worst = max(slycot_error(*pair) for pair in zip(family, found.model, strict=True))
    assert found.evidence == "proof" and worst <= found.bound <= 1.1 * 431
