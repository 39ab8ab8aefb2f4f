"""A model in ball arithmetic under a chain of state transformations, and its midpoint in floats.

Nothing here has to be accurate, since the balls enclose the result of any transformation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry, scaled
from lmimor.equations.precision.balls import equilibrating_exponents
from lmimor.equations.scaling import state_rates, tested_scales
from lmimor.equations.schur import SchurForm, loops
from lmimor.models.ball_system import BallSystem
from lmimor.systems.realization import rate_matrix, rescale, state_scales
from lmimor.systems.system import System

# A model is stiff if a pole is nearer to the axis than this share of the largest entry of A.
_STIFF = 1e-7
# Up to this order a complex Schur form costs less than converting a real one.
_SMALL = 24


@dataclass(frozen=True)
class Midpoint:
    """The middle of an enclosure in floats, with E = I and in continuous time.

    A discrete model is mapped by z = (1 + s) / (1 - s), which keeps its gains, its Gramians and
    its storage functions.

    Attributes:
        E: What the enclosure's equations were divided by.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array

    @classmethod
    def of(cls, system: BallSystem) -> "Midpoint":
        E, A, B, C, D = (M.high for M in (system.E, system.A, system.B, system.C, system.D))
        mass, n = E, system.order
        if system.discrete:
            mass, A = (system.A + system.E).high, (system.A - system.E).high
        A, B = np.hsplit(np.linalg.solve(mass, np.hstack([A, B])), [n])
        if system.discrete:
            D = D - C @ B
            B, C = np.sqrt(2) * B, np.sqrt(2) * np.linalg.solve(mass.T, C.T).T @ E
        if not all(np.isfinite(M).all() for M in (A, B, C, D)):
            raise np.linalg.LinAlgError("overflow")
        return cls(A, B, C, D, E)

    @cached_property
    def schur(self) -> SchurForm:
        """It errs by EPS times the fastest pole, so a stiff A takes that of (I - A / p)⁻¹."""
        schur, fast = _schur(self.A), largest_entry(self.A)
        if np.abs(schur.eigenvalues.real).min() >= _STIFF * fast:
            return schur
        slow = 1 / largest_entry(np.linalg.inv(self.A))
        p, identity = np.sqrt(0.7 * slow) * np.sqrt(fast), np.eye(len(self.A))
        schur = _schur(np.linalg.inv(identity - self.A / p))
        return SchurForm(p * (identity - la.solve_triangular(schur.T, identity)), schur.Z)

    @cached_property
    def pivot(self) -> float | None:
        """For a stiff model, the rate p at which (I - A / p)⁻¹ best shows each pole's damping."""
        sizes, distances = np.abs(self.poles), np.abs(self.poles.real)
        if distances.min() >= _STIFF * sizes.max():
            return None
        # Rounding moves a pole by about EPS max(p, |pole|² / p).
        return float(np.sqrt(0.7 * distances.min()) * np.sqrt((sizes / distances * sizes).max()))

    @property
    def poles(self) -> Array:
        return self.schur.eigenvalues

    @cached_property
    def damping(self) -> float:
        """The least damping ratio of a pole, stable or not."""
        return float(np.min(np.abs(self.poles.real) / np.abs(self.poles)))

    @cached_property
    def rates(self) -> Array:
        return state_rates(self.A)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The sizes of B and C, with each state in its own time scale."""
        root = np.sqrt(self.rates)
        return largest_entry(self.B / root[:, None]), largest_entry(self.C / root)


@dataclass(frozen=True)
class Coordinates:
    """An enclosure after a chain of transformations (T, V), and its midpoint.

    Attributes:
        base: The enclosure before the last transformation.
    """

    factors: tuple[tuple[Array, Array], ...]
    base: BallSystem
    system: BallSystem
    model: Midpoint

    @classmethod
    def of(cls, system: BallSystem) -> "Coordinates":
        """Scaled by powers of two."""
        rows, columns = equilibrating_exponents(system.E.high)
        even = system.scaled(rows, columns)
        A, B = np.hsplit(
            np.linalg.solve(even.E.high, np.hstack([even.A.high, even.B.high])), [system.order]
        )
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            raise np.linalg.LinAlgError("overflow")
        plain = System(A, B, even.C.high, dt=system.discrete)
        scales = state_scales(plain)
        plain = rescale(plain, scales)
        parts = rate_matrix(plain), plain.B, plain.C
        by_groups = tested_scales(*parts, np.ldexp(1.0, _group_exponents(*parts)), system.discrete)
        columns = columns + np.frexp(scales)[1] + np.frexp(by_groups)[1] - 2
        rows = equilibrating_exponents(np.ldexp(system.E.high, columns))[0]
        even = system.scaled(rows, columns)
        T, V = (np.diag(np.ldexp(1.0, exponents)) for exponents in (rows, columns))
        return cls(((T, V),), system, even, Midpoint.of(even))

    @classmethod
    def as_given(cls, system: BallSystem) -> "Coordinates":
        """In the model's own states, with only its equations scaled."""
        rows = equilibrating_exponents(system.E.high)[0]
        even = system.scaled(rows, np.zeros_like(rows))
        factors = np.diag(np.ldexp(1.0, rows)), np.eye(system.order)
        return cls((factors,), system, even, Midpoint.of(even))

    def rotated(self) -> "Coordinates":
        """In states that have none of the model's structure."""
        Q = np.linalg.qr(np.random.default_rng(0).standard_normal(self.model.A.shape))[0]
        return self.then(Q.T, Q)

    def extended(
        self, left: Array, right: Array, accuracy: float
    ) -> tuple[tuple[tuple[Array, Array], ...], BallSystem]:
        """The chain to the states z = left ξ with ξ = right z, and its `base`.

        The new factor is multiplied into the last one, if rounding their product changes the
        transformed E by less than `accuracy`.
        """
        left, (T, V) = np.linalg.solve(self.model.E.T, left.T).T, self.factors[-1]
        spread = np.abs(V) @ np.abs(right).max(axis=1)
        spread = np.abs(left) @ (np.abs(T) @ (np.abs(self.base.E.high) @ spread))
        if EPS * spread.max() < accuracy or np.count_nonzero(T) == len(T) == np.count_nonzero(V):
            return (*self.factors[:-1], (left @ T, V @ right)), self.base
        return (*self.factors, (left, right)), self.system

    def then(self, left: Array, right: Array) -> "Coordinates":
        factors, base = self.extended(left, right, 1e-6)
        system = base.transformed(*factors[-1])
        return Coordinates(factors, base, system, Midpoint.of(system))

    @property
    def blur(self) -> float:
        """The radii of the enclosure, relative to its midpoint."""
        system, root = self.system, np.sqrt(self.model.rates)
        if system.discrete:
            root = np.minimum(root, 1)
        sizes = [largest_entry(system.E.radius)]
        for ball, rows, columns in (
            (system.A, 1 / root[:, None], 1 / root),
            (system.B, 1 / root[:, None], 1.0),
            (system.C, 1.0, 1 / root),
        ):
            if size := largest_entry(rows * ball.high * columns):
                sizes.append(largest_entry(rows * ball.radius * columns) / size)
        return max(sizes)


def _schur(A: Array) -> SchurForm:
    if len(A) > _SMALL:
        return SchurForm.of(A)
    return SchurForm(*la.schur(A, output="complex"))


@np.errstate(divide="ignore")
def _group_exponents(A: Array, B: Array, C: Array) -> Array:
    """Powers of two that make each group of coupled states as easy to reach as to observe.

    The two models of an error system may split their gain between B and C in different ways.
    """
    groups = loops(A)
    order, count = np.argsort(groups, kind="stable"), groups.max() + 1
    starts = np.searchsorted(groups[order], np.arange(count))

    def largest(matrix: Array) -> Array:
        return np.maximum.reduceat(np.abs(matrix)[order], starts)

    links = np.log2(largest(largest(A).T).T)
    root = np.where(np.isfinite(np.diagonal(links)), np.diagonal(links), 0.0) / 2
    links = np.where(np.tri(count, k=-1), links - root[:, None] - root, -np.inf)
    reached, seen = (np.log2(largest(M).max(axis=1, initial=0.0)) - root for M in (B, C.T))

    def follow_links() -> None:
        for group in range(1, count):  # each comes after the groups that drive it
            reached[group] = max(reached[group], (links[group] + reached).max())
            seen[-1 - group] = max(seen[-1 - group], (links[:, -1 - group] + seen).max())

    follow_links()
    # A group that is hardly reached or hardly seen is treated as if it passed on a small gain.
    least = max((reached + seen).max() - 20, -800)
    for own, other in ((reached, seen), (seen, reached)):
        floor = np.where(np.isfinite(other), least - other, least / 2)
        own[:] = np.where(np.isfinite(other) | ~np.isfinite(own), np.maximum(own, floor), own)
        follow_links()
    return np.asarray(np.rint((reached - seen) / 2).astype(int)[groups])


def straightening(model: Midpoint) -> tuple[Array, Array]:
    """Bases in which the poles are less sensitive to rounding: scaled Schur vectors."""
    T, Z = la.schur(model.A)
    # What lies below the diagonal in exact arithmetic is about this large.
    T = np.abs(T) + EPS * largest_entry(T)
    scales = la.lapack.dgebal(T, scale=1, permute=0)[3]
    return scaled(1 / scales, Z.T, np.ones(len(T))), Z * scales
