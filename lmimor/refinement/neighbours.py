"""The tuned model of one order as a start for another."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lmimor.arrays import Array, block_diagonal
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, Model, parts_of
from lmimor.models.partition import Partitioned
from lmimor.reduction.orders import Orders
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System

# Where new poles go, as quantiles of the moduli of the original's.
_PLACES = (0.3, 0.8)


def padded(model: Model, original: Model, orders: Orders, rates: Array) -> Iterator[Model]:
    """The same transfer function with more states, which the outputs do not yet show.

    `rates` are the moduli of the original's poles, on the frequency scale of both time domains.
    """
    for rate in np.exp(np.quantile(np.log(rates), _PLACES)):
        triples = zip(parts_of(model), parts_of(original), orders, strict=True)
        parts = [_padded(part, own, order - part.order, rate) for part, own, order in triples]
        yield model.replace(subsystems=parts) if isinstance(model, Interconnection) else parts[0]


def cut(model: Model, orders: Orders) -> Iterator[Model]:
    """Without its last states. Tuning leaves them balanced in the loop, the weakest last."""
    for point in (None, float(model.is_discrete)):
        with suppress(np.linalg.LinAlgError, InputError):
            yield Partitioned.of(model).truncate(orders, point).model


def _padded(part: System, original: System, count: int, rate: float) -> System:
    if not count:
        return part
    G, rates = standard_form(part), rate / 1.5 ** np.arange(count)
    poles = (1 - rates) / (1 + rates) if original.is_discrete else -rates
    # Each input drives them in its own units.
    sizes = np.abs(G.B if G.order else original.B).max(axis=0)
    B = sizes * np.cos(np.arange(count * len(sizes)) ** 2).reshape(count, -1)
    A, C = block_diagonal([G.A, np.diag(poles)]), np.pad(G.C, ((0, 0), (0, count)))
    return G.replace(A=A, B=np.vstack([G.B, B]), C=C, dt=original.dt)
