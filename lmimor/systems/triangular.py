"""A model in Schur coordinates, from which poles, Gramians and responses all follow cheaply."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, Matrix
from lmimor.equations.hammarling import hammarling_factor
from lmimor.equations.schur import ROUNDINGS, SchurForm, boundary_distance, nearest_points
from lmimor.resources import blas_threads
from lmimor.systems.evaluation import back_substitute, outputs_at, triangular_states
from lmimor.systems.hidden import hidden_poles_hint
from lmimor.systems.realization import factor_regular, rescale, standard_form, state_scales
from lmimor.systems.system import System

_SPARSE_ORDER, _MOSTLY_ZERO = 100, 0.02
# Rounding is taken to move a pole off the boundary by at most this many roundings of the norm of A.
ACCIDENT = 1e4


class Sensitivity(NamedTuple):
    """Estimates of what rounding does on the stability boundary. Infinite if a pole lies there.

    Attributes:
        condition: The condition number of sI - A, with each loop of A in its own time scale.
            Stiffness, light damping and skewed coordinates all raise it.
        skew: The factor in `condition` that the poles' distances do not explain.
        noise: How far the errors of the Schur form may move G.
    """

    condition: float
    skew: float
    noise: float


class TriangularModel:
    """One Schur factorization of a model, after scaling its states. It is computed when first used.

    Attributes:
        system: The dense standard-form model in the states x / scales. Gramian factors refer to it.
    """

    def __init__(self, system: System) -> None:
        system = standard_form(system)
        self.scales = state_scales(system)
        self.system = rescale(system, self.scales)

    @cached_property
    def schur(self) -> SchurForm:
        with blas_threads(self.system.order):
            return SchurForm.of(self.system.A)

    def between(self, left: Array, right: Array, offset: Array | float = 0.0) -> "TriangularModel":
        """left · G · right + offset, which shares this factorization."""
        G, other = self.system, object.__new__(TriangularModel)
        D = left @ G.D @ right + offset
        other.system = System(G.A, G.B @ right, left @ G.C, D, dt=G.dt)
        vars(other).update(scales=self.scales, schur=self.schur, _operators=self._operators)
        return other

    @cached_property
    def _B(self) -> Array:
        return np.asarray(self.schur.Z.conj().T @ self.system.B)

    @cached_property
    def _operators(self) -> tuple[Matrix, Matrix]:
        """A and Z, as sparse matrices if they are large and mostly zero, as in modal form."""
        A, Z = (
            sp.csr_array(M)
            if len(M) >= _SPARSE_ORDER and np.count_nonzero(M) < _MOSTLY_ZERO * M.size
            else M
            for M in (self.system.A, self.schur.Z)
        )
        return A, Z

    @property
    def poles(self) -> Array:
        return self.schur.eigenvalues

    @property
    def is_stable(self) -> bool:
        unstable = self.schur.unstable_eigenvalues(self.system.is_discrete)
        return not (len(unstable) or self.is_marginal)

    @cached_property
    def is_marginal(self) -> bool:
        """Whether a pole is on the boundary to rounding in any units, as an integrator's is."""
        A, discrete = self.system.A, self.system.is_discrete
        near = np.abs(boundary_distance(self.poles, discrete)) <= ACCIDENT * EPS * self.schur.sizes
        for point in nearest_points(self.poles[near], discrete)[:3] if near.any() else ():
            M = point * np.eye(len(A)) - A
            real = np.block([[M.real, -M.imag], [M.imag, M.real]]) if point.imag else M.real
            if factor_regular(real) is None:
                return True
        return False

    def require_stable(self, what: str = "The model", remedy: str = "") -> None:
        if not self.is_stable:
            remedy = (remedy + hidden_poles_hint(self.system)).strip()
            roundings = ACCIDENT if self.is_marginal else ROUNDINGS
            self.schur.require_stable(self.system.is_discrete, what, remedy, roundings)

    @cached_property
    @np.errstate(all="ignore")
    def sensitivity(self) -> Sensitivity:
        """From the responses to fixed random vectors, at the points nearest to the poles."""
        system, schur = self.system, self.schur
        if not system.order:
            return Sensitivity(1.0, 1.0, 0.0)
        points = nearest_points(self.poles, system.is_discrete).astype(complex)
        sizes = np.maximum(schur.sizes, float(system.is_discrete))[:, None]
        root, count = np.sqrt(sizes), len(points)
        # Phases that are unrelated to any structure of the model.
        phases = np.exp(1j * np.arange(1, max(system.order, *system.D.shape) + 1) ** 2)[:, None]
        drive, view = (
            np.repeat(M @ phases[: M.shape[1]], count, axis=1)
            for M in (self._B, (system.C @ schur.Z).T[::-1])
        )
        X = np.hstack([np.repeat(root * phases[: len(root)], count, axis=1), drive])
        if np.isin(points, self.poles).any():
            return Sensitivity(np.inf, 1.0, np.inf)
        back_substitute(schur.T, np.tile(points, 2), X)
        back_substitute(schur.T.T[::-1, ::-1].copy(), points, view)
        probed, driven, seen = (
            np.hypot.reduce(np.abs(root * M), axis=0)
            for M in (X[:, :count], X[:, count:], view[::-1])
        )
        normal = np.hypot.reduce(sizes / np.abs(points - self.poles[:, None]), axis=0)
        # Rounding errors point in no special direction, so they meet these two with a part of
        # their size only.
        noise = EPS * (seen * driven).max() / np.sqrt(system.order)
        figures = probed.max(), (probed / normal).max(), noise
        return Sensitivity(*(np.inf if np.isnan(each) else float(each) for each in figures))

    @cached_property
    def controllability_factor(self) -> Array:
        """L with P = L L', for a stable model."""
        return hammarling_factor(self.schur, self.system.B, self.system.is_discrete)

    @cached_property
    def observability_factor(self) -> Array:
        """L with Q = L L', for a stable model."""
        return hammarling_factor(self.schur.transposed(), self.system.C.T, self.system.is_discrete)

    def transfer(self, points: Array, refined: bool = True) -> Array:
        """G at complex points, with shape (points, outputs, inputs)."""
        if refined:
            return outputs_at(self._refined_states, self.system.C, self.system.D, points)
        return outputs_at(self.states, self.system.C @ self.schur.Z, self.system.D, points)

    def states(self, points: Array) -> Array:
        """(sI - T)⁻¹ Z* B at each point s, with shape (states, points, inputs)."""
        return triangular_states(self.schur.T, self._B, points)

    def _refined_states(self, points: Array) -> Array:
        """(sI - A)⁻¹ B, laid out as in `states`, with one step of iterative refinement.

        The Schur form is accurate only relative to the largest entry of A, which is not enough
        for the slow dynamics of a stiff model. The residual is taken with A itself.
        """
        states, (A, Z) = self.states(points), self._operators
        if not states.size:
            return states
        shifts = np.repeat(points, states.shape[2])
        X = _times(Z, states.reshape(len(states), -1))
        residual = np.tile(self.system.B, len(points)) + _times(A, X) - X * shifts
        correction = _times(Z.T, residual.conj()).conj()
        back_substitute(self.schur.T, shifts, correction)
        return np.asarray(X + _times(Z, correction)).reshape(states.shape)


def _times(matrix: Matrix, X: Array) -> Array:
    """matrix @ X for a complex X, without a complex copy of a real matrix."""
    if np.iscomplexobj(matrix):
        return np.asarray(matrix @ X)
    return np.asarray(matrix @ np.ascontiguousarray(X).view(float)).view(complex)
