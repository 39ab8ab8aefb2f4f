"""Repeated balancing with accurate products, for error systems and ill-conditioned models.

As stored, an error system's output is a small difference of large terms and many of its states
hardly matter, so neither its peak nor a Riccati solution can be computed. Balancing removes the
cancellation.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, scaled, symmetric_part
from lmimor.equations.hammarling import hammarling_factor
from lmimor.equations.schur import SchurForm
from lmimor.errors import CertificateError
from lmimor.measures.coordinates import Coordinates, Midpoint, straightening
from lmimor.measures.peak.search import rough_peak, searched_peak
from lmimor.progress import report
from lmimor.systems.balancing import Balancing

_MOST_BALANCINGS = 8
_MOST_STRAIGHTENINGS = 3
# From this order the floors are higher, so that one balancing more often suffices.
_COSTLY_ORDER = 700
# What NumPy and SciPy raise when a step breaks down.
BREAKDOWNS = (np.linalg.LinAlgError, ValueError, ZeroDivisionError, OverflowError)


@dataclass
class Balanced:
    """Well-conditioned states, and what is known of the gain in them.

    Attributes:
        dissipation: How fast the states lose energy, as a positive definite matrix.
        signs: -1 for the states of unstable poles, and 1 for the others.
        peak: The largest gain met so far.
        least: The least gain that these states resolve; 0 if they resolve the peak.
    """

    coordinates: Coordinates
    dissipation: Array
    signs: Array
    peak: float
    least: float


def balanced_states(start: Coordinates, stable: bool, wanted: float) -> list[Balanced]:
    """Balance again and again, until no Hankel singular value is far above the peak or `wanted`.

    Returns the last one or two sets of states, the best last.
    """
    found: list[Balanced] = []
    coordinates = _with_clear_poles(start, stable)
    peak = rough_peak(coordinates.model)
    negligible = max(1e-40 * math.prod(coordinates.model.reach), 1e-240)
    for _ in range(_MOST_BALANCINGS):
        report("balancing")
        model, level = coordinates.model, max(peak, wanted)
        b, c = model.reach
        if not (b and c):  # the states do not matter, so they get what room the level leaves
            level = max(level, 1e-100 * max(b, c) ** 2) or 1e-200
            b, c = b or level / (c or np.sqrt(level)), c or level / (b or np.sqrt(level))
        # The floors should add little to the gain. But the transformation's condition number is
        # about 1 / share, and it magnifies the radii.
        least = max(1e-9, 1e8 * coordinates.blur)
        added = 0.01 if len(model.A) < _COSTLY_ORDER else 0.05
        share = min(max(added * model.damping * (level / b / c), least), 1e-2)
        left, right, signs, top = _balancing(model, (share * b, share * c))
        coordinates = _with_clear_poles(balanced := coordinates.then(left, right), stable)
        model = coordinates.model
        peak = searched_peak(model)
        dissipation, lowest = _dissipation(model, signs)
        settled = coordinates is balanced and lowest > -max(0.01 * model.damping, 1e-5)
        if settled and top <= 10 * max(peak, wanted):
            return [*found, Balanced(coordinates, dissipation, signs, peak, 0.0)]
        found = [*found[-1:], Balanced(coordinates, dissipation, signs, peak, top)]
        if settled and (least >= 1e-2 or top < negligible or not all(model.reach)):
            break
    return found


def _balancing(model: Midpoint, floors: tuple[float, float]) -> tuple[Array, Array, Array, float]:
    """Left and right bases, the signs of the new states, and the largest Hankel singular value.

    Every state gets an input and an output of its own, of the sizes `floors`, so that all have a
    place in the basis. Unstable poles are split off and balanced in reversed time, with sign -1.
    """
    root = np.diag(np.sqrt(model.rates))
    B, C = np.hstack([model.B, floors[0] * root]), np.vstack([model.C, floors[1] * root])
    if np.all(model.poles.real < 0):
        left, right, top = _balanced(model, B, C)
        return left, right, np.ones(len(left)), top
    T, Z, count = la.schur(model.A, sort="lhp")
    first, last = slice(None, count), slice(count, None)
    X = la.solve_sylvester(T[first, first], -T[last, last], -T[first, last])
    halves = (
        (T[first, first], Z.T[first] - X @ Z.T[last], Z[:, first]),
        (-T[last, last], Z.T[last], Z[:, last] + Z[:, first] @ X),
    )
    lefts, rights, tops = [], [], []
    for A, rows, columns in halves:
        if len(A):
            left, right, top = _balanced(replace(model, A=A), rows @ B, C @ columns)
            lefts.append(left @ rows)
            rights.append(columns @ right)
            tops.append(top)
    signs = np.repeat([1.0, -1.0], [count, len(T) - count])
    return np.vstack(lefts), np.hstack(rights), signs, max(tops)


def _balanced(model: Midpoint, B: Array, C: Array) -> tuple[Array, Array, float]:
    if not np.all(model.poles.real < 0):
        raise np.linalg.LinAlgError("a pole lies on the stability boundary")
    Lp = _gramian_factor(model.schur, B, model.pivot)
    Lq = _gramian_factor(model.schur.transposed(), C.T, model.pivot)
    found = Balancing.of(Lp, Lq, complete=True)
    rows, right = found.basis()
    left = rows.T
    if model.pivot is not None:
        # States with like values come out mixed. A rotation parts the fast from the slow again.
        rotation = la.svd(left @ model.A @ right)[2]
        left, right = rotation @ left, right @ rotation.T
    return left, right, float(found.values[0])


def _gramian_factor(schur: SchurForm, B: Array, pivot: float | None) -> Array:
    if pivot is not None:
        # LAPACK takes a pole below EPS times the fastest for zero. One step of the sign iteration
        # keeps the Gramian, and halves the decades between them.
        sizes = np.abs(schur.eigenvalues)
        middle = np.sqrt(sizes.min()) * np.sqrt(sizes.max())
        T, Z, B = schur.T / middle, schur.Z, B / np.sqrt(middle)
        inverse = la.solve_triangular(T, np.eye(len(T)))
        B = np.hstack([B, (Z @ (inverse @ (Z.conj().T @ B))).real])
        schur = SchurForm(T + inverse, Z)
    return hammarling_factor(schur, B, False)


def _dissipation(model: Midpoint, signs: Array) -> tuple[Array, float]:
    """-(SA + A'S) / 2 made positive definite, and its least eigenvalue at unit rates before that.

    In balanced states it is positive semidefinite, and a multiple of it adds little to the gain
    however stiff or lightly damped the model is.
    """
    root = np.sqrt(model.rates)
    values, vectors = np.linalg.eigh(-symmetric_part(scaled(signs / root, model.A, 1 / root)))
    factor = scaled(root, vectors, np.sqrt(np.abs(values) + 0.1 * model.damping))
    return factor @ factor.T, float(values[0])


def _with_clear_poles(coordinates: Coordinates, stable: bool) -> Coordinates:
    """States in which the poles are seen to be stable, if they must be."""
    for attempt in range(_MOST_STRAIGHTENINGS + 1):
        with suppress(np.linalg.LinAlgError):
            if not stable or np.all(coordinates.model.poles.real < 0):
                return coordinates
        if attempt < _MOST_STRAIGHTENINGS:
            coordinates = coordinates.then(*straightening(coordinates.model))
    poles = la.eigvals(coordinates.model.A)
    worst = complex(poles[np.argmax(poles.real)])
    if coordinates.system.discrete:
        worst = complex(np.divide(1 + worst, 1 - worst))
    shown = f"{worst.real:.6g}" if abs(worst.imag) <= EPS * abs(worst) else f"{worst:.6g}"
    raise CertificateError(
        f"The error system is not stable, or too nearly unstable to prove it: it has a pole at "
        f"{shown}. Both the original and the reduced model must be stable. If the reduced one is "
        "not, raise its order or choose another method."
    )
