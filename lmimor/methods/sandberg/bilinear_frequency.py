"""The choice of g, the frequency of the bilinear map of a continuous model."""

from collections.abc import Callable

import numpy as np

from lmimor.errors import InputError
from lmimor.methods.sandberg.sketch import factorize
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.models.partition import Partitioned
from lmimor.reduction.orders import Orders
from lmimor.validation import positive_number

# Above this order, a determinant comes from sparse factors.
_DENSE_ORDER = 500
# The search strides by this factor, and stops once bounds differ by less than this share.
_STRIDE, _WORTHWHILE = 3.0, 0.005


def checked_frequency(model: Partitioned, frequency: float | None) -> float | None:
    if frequency is not None and model.model.is_discrete:
        raise InputError(
            f"frequency is {frequency!r}, but a discrete model needs none. Leave it out."
        )
    return None if frequency is None else positive_number("frequency", frequency)


def typical_frequency(model: Partitioned) -> float | None:
    """The geometric mean of the moduli of a continuous model's poles; None in discrete time."""
    if model.model.is_discrete:
        return None
    if model.order == 0:
        return 1.0
    if model.order <= _DENSE_ORDER:
        return float(np.exp(np.linalg.slogdet(model.matrices(sparse=False)[0])[1] / model.order))
    pivots = factorize(model.matrices(sparse=True)[0]).U.diagonal()
    return float(np.exp(np.log(np.abs(pivots)).mean()))


def best_frequency(
    bound_at: Callable[[float], float], space: Workspace, orders: Orders, budget: int
) -> float:
    """The g with the least bound among at most `budget` trials."""
    start = _discarded_log_frequency(space, orders)
    return float(np.exp(_line_search(lambda x: bound_at(float(np.exp(x))), start, budget)))


def _discarded_log_frequency(space: Workspace, orders: Orders) -> float:
    """The mean log frequency of the discarded states, weighted by their values."""
    model = space.statement.model
    A, discarded = model.matrices(sparse=space.statement.sparse)[0], ~model.kept(orders)
    squares = np.asarray(abs(A * A.T).sum(axis=1))[discarded]
    weights = space.values[discarded] * (squares > 0)
    if not weights.any():
        return float(np.log(space.statement.frequency or 1.0))
    return float(np.average(np.log(np.where(squares > 0, squares, 1)) / 2, weights=weights))


def _line_search(cost: Callable[[float], float], start: float, budget: int) -> float:
    """Stride downhill until the least cost has two neighbours, then refine by parabolas."""
    known = {start: cost(start)}
    while len(known) < budget:
        points = sorted(known)
        best = min(range(len(points)), key=lambda index: known[points[index]])
        if len(known) > 2 and not max(known.values()) > known[points[best]] * (1 + _WORTHWHILE):
            break
        if best == len(points) - 1:
            trial = points[-1] + np.log(_STRIDE)
        elif best == 0:
            trial = points[0] - np.log(_STRIDE)
        else:
            x = np.array(points[best - 1 : best + 2]) - points[best]
            y = np.array([known[point] for point in points[best - 1 : best + 2]])
            if y.max() < y[1] * (1 + 2 * _WORTHWHILE):
                break
            # Two strides are equally wide, and rounding must not choose between them.
            wider = x[2] if x[2] > -0.999 * x[0] else x[0]
            curve = np.polyfit(x, np.minimum(y, 2 * y[1]), 2)
            offset = -curve[1] / (2 * curve[0])
            # A step too near the best point would learn nothing, so the wider side is split.
            trial = points[best] + (offset if abs(offset) > 0.15 * abs(wider) else 0.35 * wider)
        known[trial] = cost(trial)
    return min(known, key=known.__getitem__)
