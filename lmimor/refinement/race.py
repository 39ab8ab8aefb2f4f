"""Several descents side by side, of which the weaker drop out."""

from collections.abc import Sequence

from lmimor.refinement.tuning import FEW, POWERS, Budget, Run

MOST_RUNS = 5
# One run is enough within this factor of the lower bound.
_NEARLY_BEST = 1.3
# A network with more unknowns goes on gaining for three times as many stages.
_MANY = 150
_MOST_CYCLES = 5


def race(runs: Sequence[Run], budget: Budget, powers: Sequence[float]) -> Run:
    """The best of these stable runs. The weaker ones drop out as the power rises."""
    everyone = runs = sorted(runs, key=lambda run: run.promise)
    # Several starts only if the best could still go all the way.
    needed = len(powers) * (3 if runs[0].best.count > _MANY and len(runs[0].best.parts) > 2 else 1)
    affordable = int((runs[0].stages(budget) - needed) / 1.5)
    runs = runs[: max(1, min(affordable, MOST_RUNS if powers is POWERS else 2))]
    with budget.share(0.85 if runs[0].problem.guards else 1.0):
        for index, power in enumerate(powers):
            # At first a stage that gains much is repeated, and at last one that gains anything.
            worthwhile = 0.9 if index < 2 else 0.97 if power < POWERS[-1] else 0.998
            for run in runs:
                # Later stages and other runs must have their turn.
                with budget.share((1 if power == powers[-1] else 0.45) / len(runs)):
                    repeats = 3 if len(runs) > 1 and not index else 6
                    run.repeat(power, budget, repeats, worthwhile)
            runs = _survivors(runs, budget, index, len(powers))
            if index and runs[0].promise > 1.5 * budget.goal > 0:  # higher powers gain less
                break
        if runs[0].is_patient and powers is POWERS and not budget.goal:
            _again(runs[0], budget)
    for run in sorted(everyone, key=lambda run: run.promise) if powers is POWERS else ():
        run.restore(powers[-1], budget)
        if not run.score.miss or run.promise > 1.5 * budget.goal > 0:
            break
    return min(everyone, key=lambda run: run.score.rank)


def _again(run: Run, budget: Budget) -> None:
    """Rise through the powers anew while that gains, since a low one widens a narrow valley."""
    for _ in range(_MOST_CYCLES):
        before = run.promise
        for power in POWERS:
            run.repeat(power, budget, 6, 0.998)
        if run.promise > 0.998 * before:
            return


def _survivors(runs: Sequence[Run], budget: Budget, index: int, stages: int) -> list[Run]:
    leader, *others = sorted(runs, key=lambda run: run.promise)
    least = leader.promise
    rivals = [
        run for run in others[: max(0, 1 - index)] if 1.01 * least < run.promise < 1.5 * least
    ]
    # With many unknowns, runs that look alike for long can still end in different valleys.
    promising = least > _NEARLY_BEST * budget.enough and (
        leader.best.count > FEW or leader.is_patient
    )
    if promising and leader.stages(budget) > 6 * stages and not budget.goal:
        rivals = [run for run in others[:3] if run.promise < 1.15 * least] or rivals
    return [leader, *rivals]
