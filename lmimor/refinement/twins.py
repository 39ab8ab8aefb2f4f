"""Identical subsystems, which get one reduced model if their orders are equal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lmimor.measures.network import is_stable_start
from lmimor.models.interconnection import Interconnection, Model
from lmimor.reduction.candidate import Candidate, Measurement
from lmimor.reduction.orders import Orders
from lmimor.systems.system import System, identity_key

Groups = list[list[int]]


def identical(model: Model) -> Groups:
    """The positions of the subsystems that have the same matrices, whatever their names."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for index, part in enumerate(model.subsystems if isinstance(model, Interconnection) else ()):
        groups.setdefault(identity_key(part), []).append(index)
    return [group for group in groups.values() if len(group) > 1]


def of_equal_order(groups: Groups, orders: Orders, blocks: Orders) -> Groups:
    """The twins among them: those that are reduced, and to one order."""
    split = (
        [i for i in group if orders[i] == n < blocks[i]]
        for group in groups
        for n in {orders[i] for i in group}
    )
    return sorted(group for group in split if len(group) > 1)


def as_twins(start: Candidate, twins: Groups, original: Model) -> Iterator[Candidate]:
    """The start with one member's reduced model for each group: a few ways to choose it."""
    loop = start.model
    assert isinstance(loop, Interconnection)
    found = identical(loop)
    if all(any(set(group) <= set(same) for same in found) for group in twins):
        yield start
        return
    weights = [float(np.sum(values)) for values in start.values]
    ranked = [sorted(group, key=lambda index: -weights[index]) for group in twins]
    # The member that matters most to the loop, and a typical one.
    for chosen in dict.fromkeys(
        tuple(group[int(at * len(group))] for group in ranked) for at in (0, 0.5)
    ):
        parts = list(loop.subsystems)
        for group, model in zip(twins, chosen, strict=True):
            for index in group:
                parts[index] = _named_like(parts[index], loop.subsystems[model])
        twinned = loop.replace(subsystems=parts)
        yield replace(
            start,
            model=twinned,
            order=twinned.orders,
            parts=(),
            certificate=None,
            stable=is_stable_start(twinned),
            measurement=Measurement.between(original, twinned, start.norm),
        )


def _named_like(part: System, model: System) -> System:
    return part.replace(A=model.A, B=model.B, C=model.C, D=model.D, E=model.E)
