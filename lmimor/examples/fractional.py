"""A dense, non-local model of any size, given by its entries."""

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.models.implicit import ImplicitModel
from lmimor.resources import require_memory
from lmimor.validation import positive_number, whole_number


def fractional_diffusion(order: int = 512, exponent: float = 1.5) -> ImplicitModel:
    """Anomalous diffusion on [0, 1], held at 0 outside, in shifted Grünwald differences.

    T' = (1 + x) (0.7 D₊ + 0.3 D₋) T, where D₊ and D₋ are the left and right derivatives of
    fractional order `exponent`, between 1 and 2. Every state drives every other, so A is dense. It
    is not symmetric, and is stable because its diagonal dominates. The input heats [0.1, 0.4] with
    unit total power, and the output is the mean temperature of [0.5, 0.9].
    """
    order = whole_number("order", order, least=1)
    if not 1 < positive_number("exponent", exponent) < 2:
        raise InputError(f"exponent is {exponent!r}. Give a number between 1 and 2, such as 1.5.")
    require_memory(200.0 * order, f"An example of {order:,} states", "Make it smaller.")
    h = 1 / (order + 1)
    x = h * np.arange(1, order + 1)
    weights = np.cumprod(np.r_[1, 1 - (exponent + 1) / np.arange(1, order + 1)])
    left = np.r_[np.zeros(order - 1), weights, 0.0]  # by row - column, from -order to order
    diagonals = (0.7 * left + 0.3 * left[::-1]) / h**exponent

    def entries(rows: Array, columns: Array) -> Array:
        return np.asarray((1 + x[rows, None]) * diagonals[rows[:, None] - columns + order])

    def mean(start: float, stop: float) -> Array:
        overlap = np.minimum(x + h / 2, stop) - np.maximum(x - h / 2, start)
        return np.asarray(overlap.clip(0) / (stop - start))

    return ImplicitModel(entries, mean(0.1, 0.4)[:, None] / h, mean(0.5, 0.9)[None])
