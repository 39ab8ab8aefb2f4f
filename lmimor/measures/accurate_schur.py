"""An accurate Schur form, for models that double precision cannot evaluate as they are stored.

The model is balanced with products of twice the precision, then made triangular with its fast
states first, and only then rounded. Each pole is then a loop of its own, right to its own size.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.precision.balls import Ball
from lmimor.equations.schur import loop_sizes, loops, nearest_points
from lmimor.errors import CertificateError
from lmimor.measures.coordinates import Coordinates, Midpoint
from lmimor.measures.error_balancing import BREAKDOWNS, balanced_states
from lmimor.measures.peak.level_sets import quick_peak
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import Model, as_system
from lmimor.progress import stage
from lmimor.resources import blas_threads, fits_in_memory
from lmimor.systems.descriptor import proper_form
from lmimor.systems.system import System
from lmimor.systems.triangular import ACCIDENT, TriangularModel

# The route takes about twenty times as long as a Schur form: here, half a minute.
MOST_STATES = 1000
_BYTES_PER_ENTRY = 1200.0
# Above this condition number, rounding in a Schur form may decide whether a model is stable.
DOUBTFUL = 1e12
# A model is given better states if its `Sensitivity` exceeds either of these.
_CONDITION, _SKEW = 1e8, 1e3
# A small model gets them too if the rounding in its Schur form may exceed this share of its gain.
_NOISY = 1e-6
# Above this order the change takes longer than a method, so the limits are this much higher.
_SMALL_ORDER, _PATIENCE = 100, 100
# What is dropped below the diagonal may be this large, with each state in its own time scale.
_NEGLIGIBLE = 1e-11
_MOST_PASSES, _MOST_CORRECTIONS, _LARGEST_STEP = 3, 3, 1e-3


def is_affordable(model: Model) -> bool:
    size = model.order + model.n_inputs + model.n_outputs
    return 0 < model.order <= MOST_STATES and fits_in_memory(_BYTES_PER_ENTRY * size**2)


def enclose(model: Model, discrete: bool | None = None) -> BallSystem:
    """The model exactly as it is stored, or else its proper form."""
    try:
        return BallSystem.of(model, discrete)
    except CertificateError:
        return BallSystem.of(proper_form(as_system(model)), discrete)


@dataclass(frozen=True)
class CarefulForm:
    """A model in well-conditioned states, in which A is triangular apart from conjugate pairs.

    Attributes:
        image: That model; a discrete one is mapped by z = (1 + s) / (1 - s), which keeps its gains.
        inaccuracy: The error in the entries, with each state in its own time scale.
        resolution: The gain below which rounding in `image` may decide.
        fragile: Whether a pole is so near the boundary that rounding the entries of the stored
            model, each relative to its own size, can put it there.
        marginal: Whether such a pole is also near enough to have left the boundary by accident.
            The poles of a narrow filter in companion form are fragile, but not marginal.
    """

    image: System
    inaccuracy: float
    resolution: float
    fragile: bool
    marginal: bool
    _system: BallSystem

    @classmethod
    def of(cls, system: BallSystem) -> "CarefulForm | None":
        """None if no such states are found, as when a pole lies on the stability boundary."""
        with blas_threads(system.order), np.errstate(all="ignore"):
            for stable in (True, False):
                try:
                    found = balanced_states(Coordinates.of(system), stable, 0.0)[-1]
                    dropped, coordinates, kept = _triangular(found.coordinates)
                    model = coordinates.model
                    image = System(model.A * kept, model.B, model.C, model.D)
                    inaccuracy = max(EPS, dropped, coordinates.blur)
                    resolution = max(found.least, found.peak) * inaccuracy
                    fragile, marginal = _near_boundary(system, coordinates, image.A)
                    return cls(image, inaccuracy, resolution, fragile, marginal, coordinates.system)
                except BREAKDOWNS:
                    continue
        return None

    @property
    def is_stable(self) -> bool:
        # The two diagonal entries of a conjugate pair are equal, to rounding.
        return not self.marginal and bool(np.all(_real_parts(self.image.A) < 0))

    def like(self, original: System) -> System:
        """The form in the time domain of `original`, with its D and its names."""
        system = self._system
        AB = system.E.solve(Ball.block([[system.A, system.B]]))
        assert AB is not None  # E is the identity, nearly
        A, B = np.hsplit(AB.high, [system.order])
        return original.replace(A=A * _pattern(self.image.A), B=B, C=system.C.high, E=None)


def better_form(
    model: Model, plain: TriangularModel, alpha: float | None = None
) -> CarefulForm | None:
    """The careful form, if the `plain` one is too sensitive to rounding and this one is not."""
    if plain.system.order < 2 or not is_affordable(plain.system):
        return None
    condition, skew, _ = plain.sensitivity
    limit = 1 if plain.system.order <= _SMALL_ORDER else _PATIENCE
    is_sensitive = max(condition / _CONDITION, skew / _SKEW) > limit
    if plain.is_marginal or not (is_sensitive or (limit == 1 and _is_noisy(plain))):
        return None
    with stage("changing coordinates"):
        system = enclose(model)
        form = CarefulForm.of(system if alpha is None else system.shifted(alpha))
    if form is None or form.inaccuracy > EPS * condition:
        return None
    # Rounding scatters a multiple pole on the boundary to both sides. It must be kept as a whole.
    return form if form.is_stable or not form.fragile else None


def _is_noisy(plain: TriangularModel) -> bool:
    """Whether rounding may reach the gain's leading digits, as beside one very fast pole."""
    points = nearest_points(plain.poles, plain.system.is_discrete).astype(complex)
    level = plain.sensitivity.noise / _NOISY
    return level > largest_entry(plain.transfer(points, False)) and level > quick_peak(plain)


def accurate_form(
    model: Model, plain: TriangularModel, alpha: float | None = None
) -> TriangularModel:
    """`plain`, or its transfer function in better states if it needs them."""
    form = better_form(model, plain, alpha)
    return plain if form is None else TriangularModel(form.like(plain.system))


def accurate_poles(plain: TriangularModel) -> Array:
    """Each loop of A gets better states alone, so that a cascade keeps its multiple poles."""
    if plain.sensitivity.skew <= _SKEW and plain.sensitivity.condition <= _CONDITION:
        return plain.poles
    G, labels = plain.system, loops(plain.system.A)
    if not labels.any():
        return accurate_form(G, plain).poles
    parts = (
        System(G.A[np.ix_(own, own)], np.ones(own.sum()), np.ones(own.sum()), dt=G.dt)
        for own in labels == np.unique(labels)[:, None]
    )
    return np.concatenate(
        [
            accurate_form(part, TriangularModel(part)).poles
            if part.order > 2
            else np.linalg.eigvals(part.A)
            for part in parts
        ]
    )


def _pattern(T: Array) -> Array:
    """The entries that a real Schur form like T may have."""
    return np.asarray(np.triu(np.ones(T.shape, bool)) | np.diag(np.diagonal(T, -1) != 0, -1))


def _real_parts(T: Array) -> Array:
    labels = loops(T)
    return np.asarray((np.bincount(labels, np.diagonal(T)) / np.bincount(labels))[labels])


def _triangular(coordinates: Coordinates) -> tuple[float, Coordinates, Array]:
    """The largest entry left below the diagonal, the Schur states, and the pattern of their A.

    The QR algorithm keeps the slow poles accurate if the fast states come first.
    """
    # Between nearly equal slow poles only another pass helps, once the fast ones are apart.
    for _ in range(_MOST_PASSES):
        dropped, coordinates, kept = _schur_pass(coordinates)
        if dropped <= _NEGLIGIBLE:
            return dropped, coordinates, kept
    raise np.linalg.LinAlgError("no accurate Schur form")


def _schur_pass(coordinates: Coordinates) -> tuple[float, Coordinates, Array]:
    order = np.argsort(-coordinates.model.rates, kind="stable")
    T, Z = la.schur(coordinates.model.A[np.ix_(order, order)])
    Z, kept = Z[np.argsort(order)], _pattern(T)
    coordinates = _moved(coordinates, Z.T, Z)
    dropped = _dropped(coordinates.model.A, kept)
    for _ in range(_MOST_CORRECTIONS):
        if dropped <= 32 * EPS:
            break
        V = _correction(coordinates.model.A, kept)
        better = _moved(coordinates, la.solve_triangular(V, np.eye(len(V)), lower=True), V)
        if not (less := _dropped(better.model.A, kept)) < dropped:
            break
        coordinates, dropped = better, less
    return dropped, coordinates, kept


def _moved(coordinates: Coordinates, left: Array, right: Array) -> Coordinates:
    """Unlike `Coordinates.then`, it never rounds a product with the transformation before."""
    left = np.linalg.solve(coordinates.model.E.T, left.T).T
    system = coordinates.system.transformed(left, right)
    factors = (*coordinates.factors, (left, right))
    return Coordinates(factors, coordinates.system, system, Midpoint.of(system))


def _dropped(A: Array, kept: Array) -> float:
    root = np.sqrt(loop_sizes(A, loops(A * kept)))
    return largest_entry(A * ~kept / root / root[:, None])


def _correction(A: Array, kept: Array) -> Array:
    """A Newton step: I + L, with L below the diagonal blocks, that removes A's entries there."""
    T, L = A * kept, np.zeros(A.shape)
    ends = np.flatnonzero(~np.diagonal(kept, -1)) + 1
    for start, end in pairwise([0, *ends]):
        own, rest = slice(start, end), slice(end, None)
        right = L[rest, :start] @ T[:start, own] - A[rest, own]
        X, scale, _ = la.lapack.dtrsyl(T[rest, rest], T[own, own], right, isgn=-1)
        # Between nearly equal poles the step would be large, and is left out.
        L[rest, own] = np.where(np.abs(X) < _LARGEST_STEP * scale, X, 0.0)
    return np.asarray(np.eye(len(A)) + L)


def _near_boundary(stored: BallSystem, coordinates: Coordinates, T: Array) -> tuple[bool, bool]:
    """`fragile` and `marginal`. T is the triangular A of the continuous image."""
    labels, distances = loops(T), np.abs(_real_parts(T))
    sizes = loop_sizes(T, labels)
    left, right = coordinates.factors[0]
    size = la.norm(Coordinates.of(stored).system.A.high, 1)
    for rows, columns in coordinates.factors[1:]:
        left, right = rows @ left, right @ columns
    moves = ((np.abs(left) @ np.abs(stored.A.high)) * np.abs(right.T)).sum(axis=1)
    moves = np.bincount(labels, moves)[labels]
    stretch = (1 + sizes**2) / 2 if stored.discrete else 1.0
    fragile, marginal = (
        bool(np.any(distances <= 8 * EPS * np.maximum(stretch * each, sizes)))
        for each in (moves, np.minimum(moves, ACCIDENT * size))
    )
    return fragile, marginal
