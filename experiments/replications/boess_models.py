"""The two small models of Boess, Nichols and Bunse-Gerstner, and the methods they compare."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
from matplotlib.figure import Figure

import lmimor
from lmimor.arrays import Array
from lmimor.io.atomic import atomic_write
from lmimor.systems.splitting import split_poles

WINDOW = 5
LONG_WINDOW = 20
STYLES: dict[str, dict[str, Any]] = {
    "standard": {"color": "#d55e00", "linestyle": "--"},
    "α-bounded": {"color": "#0072b2", "linestyle": "-"},
}

# fmt: off
FIRST_POLES = (
    0.79503394, 0.87585565, 2.48969761, 2.40903449, 2.41719241, 1.67149713, -0.20748692,
    1.71723865, 2.63023529, 1.48889377, 2.03469301, 1.72688513, 0.69655908, 1.29387147, 0.21271720,
    1.88839563, -0.14707011, -0.06887046, 0.19050131, -1.94428416, 2.43838029, 1.32519054,
    0.24507168, 2.37029854, -0.71151642, 0.89775755, 0.75855296, 1.31920674, 1.31285860,
    0.13512008,
)
# One of each conjugate pair.
SECOND_POLES = (
    -1.60831292204084 + 0.487572318049913j, 1.43492888457886 + 0.408037639927528j,
    1.07250573368774 + 0.938788623072736j, 0.553666930493128 + 1.28161880222829j,
    1.31663596919285, 0.00907874879630455 + 1.24764567318242j,
    -0.680989374647882 + 1.09716264135389j, 1.06395319427490,
    -0.621006290445976 + 0.808270698064141j, -1.15944187673225,
    -0.976123239524686, 0.390824808288419 + 0.746041169810419j,
    0.102412738805032 + 0.772584295090426j, -0.575973176493380,
    -0.463599216930749 + 0.332204742012911j, 0.223072126844484 + 0.525128182130016j,
    0.506111954360960, 0.0510992784147967 + 0.203544927135694j,
)
# The paper's Tables 1 and 2, by order: the α-bounded errors for inputs 1 to 30, and the inputs for
# which the standard method's error is 0. For all others it is 1.
PAPER_ERRORS = {
    10: (
        1.2426e-13, 5.0860e-13, 2.5934e-14, 3.1362e-14, 2.6209e-14, 1.4785e-14, 1.6157e-12,
        1.1791e-14, 2.9874e-14, 1.2244e-13, 1.5842e-14, 1.5496e-14, 6.5983e-13, 3.5923e-14,
        5.0539e-13, 4.2042e-14, 5.6336e-13, 2.0513e-12, 1.5261e-13, 1.6185e-14, 1.1253e-14,
        7.8109e-14, 1.0147e-12, 5.6350e-14, 1.2073e-13, 5.5176e-13, 1.3319e-13, 6.4813e-14,
        5.4033e-14, 7.7044e-13,
    ),
    5: (
        7.7524e-3, 1.0094e-2, 6.6808e-5, 5.9113e-4, 5.2918e-4, 7.1272e-5, 1.3513e-2, 5.5941e-4,
        1.4342e-3, 2.6083e-3, 2.0784e-3, 6.5304e-4, 3.0403e-3, 6.5319e-3, 2.8598e-2, 1.7599e-3,
        1.9727e-2, 2.5733e-2, 2.9324e-2, 6.1228e-4, 3.6335e-4, 5.8604e-3, 2.7304e-2, 8.7045e-4,
        6.3947e-2, 1.0489e-2, 6.2358e-3, 5.9883e-3, 6.1243e-3, 3.0505e-2,
    ),
}
PAPER_EXACT_INPUTS = {10: (6, 8, 10, 12, 14, 16, 20, 22, 28, 29), 5: (14, 20, 22, 28, 29)}
# fmt: on


def first_model() -> lmimor.System:
    """Diagonal, with an input for each state and their sum as the output."""
    order = len(FIRST_POLES)
    return lmimor.System(np.diag(FIRST_POLES), np.eye(order), np.ones((1, order)), dt=1)


def second_model(seed: int = 0) -> lmimor.System:
    """Dense, with the first state as the input and the sum of all as the output.

    The paper lists only the eigenvalues. The real modal form is turned by a random rotation here.
    """
    modal = la.block_diag(
        *([[p.real, p.imag], [-p.imag, p.real]] if p.imag else p.real for p in SECOND_POLES)
    )
    order = len(modal)
    Q, R = np.linalg.qr(np.random.default_rng(seed).standard_normal((order, order)))
    Q = Q * np.sign(np.diag(R))  # the same on every LAPACK
    return lmimor.System(Q @ modal @ Q.T, np.eye(order, 1), np.ones((1, order)), dt=1)


def standard_method(model: lmimor.System, order: int) -> lmimor.System:
    """Keep the unstable part and balance the rest; if there is no room for that, cut into it.

    The cut keeps the leftmost unstable poles, which are those that the paper's tables show.
    """
    poles = lmimor.poles(model)
    unstable = poles[np.abs(poles) >= 1]
    if order >= len(unstable):
        return lmimor.reduce(model, order, method="balanced", unstable="keep").model
    kept: list[complex] = []
    for pole in np.sort_complex(unstable[unstable.imag >= 0]):
        group = {pole, pole.conjugate()}
        if len(kept) + len(group) <= order:  # a pair is never parted
            kept += group

    def is_kept(found: Array) -> Array:
        return np.isin(poles[np.abs(found[:, None] - poles).argmin(axis=1)], kept)

    return split_poles(model, is_kept)[0].replace(D=model.D)


def alpha_bounded(model: lmimor.System, order: int, alpha: float) -> lmimor.Reduction:
    return lmimor.reduce(model, order, method="balanced", alpha=alpha)


def responses(model: lmimor.System, steps: int) -> Array:
    """The impulse responses y0 to y`steps`, with shape (times, outputs, inputs)."""
    return lmimor.impulse_response(model, model.dt * np.arange(steps + 1))


def relative_errors(model: lmimor.System, reduced: lmimor.System, steps: int = WINDOW) -> Array:
    """‖y - ŷ‖₂ / ‖y‖₂ over the window, for the impulse on each input."""
    exact = responses(model, steps)
    return la.norm(exact - responses(reduced, steps), axis=(0, 1)) / la.norm(exact, axis=(0, 1))


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)
