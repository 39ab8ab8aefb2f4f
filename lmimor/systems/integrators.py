"""A model's poles at s = 0, or z = 1, as a part in parallel with the rest."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.schur import poles_by_blocks
from lmimor.errors import SolverError
from lmimor.systems.probes import Probes, response, rounding_effect
from lmimor.systems.realization import rate_matrix, well_scaled
from lmimor.systems.splitting import split_poles
from lmimor.systems.system import System

# A change of A by this share of its norm is rounding, as a conversion leaves it.
_ROUNDING = 64 * EPS
_MOST_INTEGRATORS = 32
# Poles that crowd near an integrator, as fast sampling makes them, magnify its error so much.
_CROWDED = 1e3
# Points on a circle a quarter of the way to the next pole give its Laurent series to rounding.
_SERIES_POINTS = 32


def without_residue(system: System) -> System:
    """A standard-form model, with zeros where a conversion has left rounding errors in A.

    It is changed only if it has integrators, which such entries move off s = 0 or z = 1, and only
    if its response at the frequencies of its other poles stays as it is. So the small entries of
    a stiff model stay.
    """
    residue = _residue(system)
    if not residue.any():
        return system
    offsets, count, size = _slowest_first(well_scaled(system))
    if not count:
        return system
    cleaned, others = system.replace(A=system.A - residue), offsets[count:]
    if not len(others):
        others = np.array([-min(size, 0.5) if system.is_discrete else -size])
    probes = Probes.around(others + system.is_discrete, system.is_discrete)
    before, after = (response(G, probes.points) for G in (system, cleaned))
    near = np.abs(before - after) <= 1e-8 * np.abs(before) + 1e-10 * probes.peaks(before)
    # Far below those poles the integrators decide, and are meant to change.
    low = np.abs(probes.points - system.is_discrete) < np.abs(others[0]) / 10
    return cleaned if near[~low].all() else system


def has_rounded_integrator(system: System) -> bool:
    """Whether a standard-form model has a pole at s = 0 or z = 1, to within its entries' errors."""
    try:
        inverse = np.abs(np.linalg.inv(rate_matrix(system)).T)
    except np.linalg.LinAlgError:
        return True
    # Each sum is the share by which the errors can change the determinant, to first order.
    if np.sum(inverse * np.abs(system.A)) * _ROUNDING >= 1:
        return _slowest_first(well_scaled(system))[1] > 0
    moved = np.sum(inverse * np.abs(_residue(system)))
    return bool(moved >= 0.5) and without_residue(system) is not system


def settled_poles(system: System) -> Array:
    """The poles of a well-scaled model, with those of rounded integrators put back."""
    if not has_rounded_integrator(system):
        return poles_by_blocks(system.A)
    offsets, count, _ = _slowest_first(system)
    offsets[:count] = 0
    return np.asarray(offsets + system.is_discrete)


def cancelled_gain(system: System) -> Array | None:
    """The limit of G at s = 0 or z = 1, if rounding has parted an integrator there from its zero.

    The stored model's own value is then the ratio of two rounding errors. Otherwise None.
    """
    if np.sum(np.abs(np.linalg.inv(rate_matrix(system)).T * system.A)) * _ROUNDING < 1:
        return None
    offsets, count, _ = _slowest_first(well_scaled(system), _CROWDED)
    if not 0 < count < system.order or abs(offsets[count]) < 16 * abs(offsets[count - 1]):
        return None
    gain = integrating_gain(system, _CROWDED)
    return gain if np.isfinite(gain).all() else None


def integrating_gain(system: System, slack: float = 1.0) -> Array:
    """The limit of G at s = 0 or z = 1, for a standard-form model that has poles there.

    In each entry the highest power of 1/s decides, of those that rounding the model cannot explain.
    """
    system = well_scaled(without_residue(system))
    offsets, count, size = _slowest_first(system, slack)
    if not count:
        return system._at(float(system.is_discrete))
    radius = (np.abs(offsets[count]) if count < system.order else size) / 4
    half = _SERIES_POINTS // 2 + count
    turns = np.exp(1j * np.pi * (np.arange(half) + 0.5) / half)  # the others are their conjugates
    values = response(system.replace(A=rate_matrix(system), dt=0), radius * turns)
    sizes = np.outer(np.linalg.norm(system.C, axis=1), np.linalg.norm(system.B, axis=0))
    noise = rounding_effect(system, radius * turns + system.is_discrete)[1].max(axis=0)
    noise = 16 * noise + 64 * system.order * EPS * sizes / radius
    gain = values.real.mean(axis=0)
    for power in range(1, count + 1):
        term = np.tensordot(turns**power, values, 1).real / half
        gain = np.where(np.abs(term) > noise, np.copysign(np.inf, term), gain)
    return np.asarray(gain)


def _residue(system: System) -> Array:
    """The entries of A, or of A - I, that are within rounding of zero beside their neighbours."""
    rates = rate_matrix(system)
    sizes = np.abs(rates)
    beside = np.maximum(sizes.max(axis=0, initial=0), sizes.max(axis=1, initial=0)[:, None])
    is_tiny = sizes <= np.minimum(4 * _ROUNDING * largest_entry(system.A), 1e-8 * beside)
    return np.where(is_tiny, rates, 0.0)


def _slowest_first(system: System, slack: float = 1.0) -> tuple[Array, int, float]:
    """The poles' offsets from s = 0 or z = 1, how many are rounding, and the size of A."""
    size = (float(la.norm(system.A, 1)) if system.order else 0.0) or 1.0
    offsets = poles_by_blocks(rate_matrix(system))
    offsets = offsets[np.argsort(np.abs(offsets))]
    return offsets, _multiplicity(offsets / size, slack * _ROUNDING), size


def split_integrators(system: System) -> tuple[System, System]:
    """G = Gi + rest. The A of Gi is exactly triangular, with all its poles at s = 0 or z = 1."""
    system = well_scaled(system)
    offsets, count, size = _slowest_first(system)
    is_too_many = count < system.order and abs(offsets[count]) <= _ROUNDING * size
    split = None if is_too_many else with_slowest_apart(system, count)
    if split is None:
        return system.replace(A=[], B=[], C=[], D=0 * system.D), system
    rate = float(np.abs(offsets[count])) if count < system.order else size
    return _exactly(split[0], size, rate), split[1]


def with_slowest_apart(system: System, count: int) -> tuple[System, System] | None:
    """The `count` poles nearest s = 0 or z = 1, and the rest with D. None if that parts a pair."""

    def slowest(poles: Array) -> Array:
        return np.argsort(np.argsort(np.abs(poles - system.is_discrete))) < count

    if not 0 < count <= system.order:
        return None
    try:
        slow, rest = split_poles(system, slowest)
    except SolverError:
        return None
    return (slow, rest) if slow.order == count else None


def _multiplicity(poles: Array, rounding: float) -> int:
    """Rounding scatters a k-fold zero by its k-th root, but hardly changes its polynomial."""
    counts = range(min(len(poles), _MOST_INTEGRATORS), 0, -1)
    sums = ((count, np.abs(np.poly(poles[:count])[1:])) for count in counts)
    # Above a few poles the high coefficients are tiny anyway, so the poles themselves must be too.
    return next((k for k, c in sums if c.max() <= rounding and abs(poles[k - 1]) < 1e-4), 0)


def _exactly(slow: System, size: float, rate: float) -> System:
    """Σ Mⱼ / sʲ⁺¹ with the Markov parameters of `slow`, by Ho and Kalman's realization.

    `rate` is a frequency at which the terms are of like size.
    """
    count, point = slow.order, np.eye(slow.order) * slow.is_discrete
    A, terms, moved = slow.A - point, [slow.C @ slow.B], slow.B
    while len(terms) < count:
        moved = A @ moved / rate
        if largest_entry(slow.C @ moved) <= 1e3 * _ROUNDING * size / rate * largest_entry(
            terms[-1]
        ):
            break
        terms.append(slow.C @ moved)
    if len(terms) == 1:
        return slow.replace(A=point)
    (p, m), depth = slow.D.shape, len(terms)
    padded = [*terms, *[np.zeros((p, m))] * depth]
    hankel, shifted = (
        np.block([[padded[i + j + k] for j in range(depth)] for i in range(depth)]) for k in (0, 1)
    )
    U, values, Vt = la.svd(hankel)
    if len(values) < count or not values[count - 1] > 0:
        return slow.replace(A=np.triu(la.schur(A)[0], 1) + point)  # it is not minimal
    left, right = U[:, :count] / np.sqrt(values[:count]), Vt[:count].T / np.sqrt(values[:count])
    A, B, C = left.T @ shifted @ right, left.T @ hankel[:, :m], hankel[:p] @ right
    # Each state in turn is one that drives no later state. What else is left in A is rounding.
    V = np.eye(count)
    for done in range(count - 1):
        tail = V[:, done:]
        V[:, done:] = tail @ la.svd(tail.T @ A @ tail)[2][::-1].T
    return slow.replace(A=rate * np.triu(V.T @ A @ V, 1) + point, B=V.T @ B, C=C @ V)
