"""Sharing a total order among subsystems."""

from collections.abc import Collection, Iterator, Sequence
from itertools import permutations

import numpy as np

from lmimor.arrays import Array
from lmimor.reduction.orders import Orders, StateRanking
from lmimor.refinement.twins import Groups


def first_shares(
    values: Sequence[Array], ranking: StateRanking, groups: Groups, total: int
) -> Orders:
    """The states of the largest values. Twins move together, so the total may fall short."""
    if not groups:
        return ranking.orders(total)
    untouched = ranking.untouched
    free = [[index for index in group if index not in untouched] for group in groups]
    grouped = {index for group in free for index in group}
    free += [[i] for i in range(len(values)) if i not in grouped and i not in untouched]
    steps = [
        (-float(value), place, group)
        for group in filter(None, free)
        for place, value in enumerate(np.mean([values[index] for index in group], axis=0))
    ]
    orders = np.array([len(own) * (index in untouched) for index, own in enumerate(values)])
    for _, place, group in sorted(steps):
        if orders[group[0]] == place and orders.sum() + len(group) <= total:
            orders[group] += 1
    return tuple(orders.tolist())


def moves_between(
    values: Sequence[Array], orders: Orders, fixed: Collection[int]
) -> Iterator[Orders]:
    """One or two states from one block to another, the most promising by the values first."""
    free, moves = [index for index in range(len(orders)) if index not in fixed], []
    for giver, taker in permutations(free, 2):
        for count in (1, 2):
            if count <= orders[giver] and orders[taker] + count <= len(values[taker]):
                gained, lost = (
                    values[taker][orders[taker]],
                    values[giver][orders[giver] - count],
                )
                moves.append((-gained / lost if lost else -np.inf, count, giver, taker))
    for _, count, giver, taker in sorted(moves):
        yield tuple(n + count * ((i == taker) - (i == giver)) for i, n in enumerate(orders))
