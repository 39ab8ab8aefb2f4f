"""Rotating shallow water over an obstacle, on a periodic line, and its tangent linear model.

    Du/Dt + ∂φ/∂x + g ∂H/∂x - f v = 0,   Dv/Dt + f u = 0,   D ln φ/Dt + ∂u/∂x = 0,

with D/Dt = ∂/∂t + (Uc + u) ∂/∂x and φ = g h. The state is (u, v, φ). The grid is staggered: u lies
half a cell to the right of v and φ. A step is semi-Lagrangian, with cubic interpolation at the
departure points, and semi-implicit, with the weight θ on the terms at the arrival points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial import polynomial
from scipy.sparse.linalg import splu

import lmimor
from lmimor.arrays import Array

FIELDS = ("u", "v", "φ")
_STENCIL = np.arange(-1, 3)
# Column j has the coefficients of the cubic that is 1 at node j of the stencil and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_TRAJECTORY_ITERATIONS = 2
_NEWTON_ITERATIONS = 20


@dataclass(frozen=True)
class Flow:
    """The paper gives only the number of points. The other values are this project's, in SI."""

    points: int = 500
    length: float = 5.0
    dt: float = 0.0046
    gravity: float = 10.0
    coriolis: float = 1.0
    mean_flow: float = 0.1
    depth: float = 0.2
    obstacle_height: float = 0.05
    obstacle_half_width: float = 0.4
    theta: float = 0.6

    @property
    def dx(self) -> float:
        return self.length / self.points

    @cached_property
    def orography(self) -> Array:
        """A parabola in the middle of the line."""
        distance = (self.dx * np.arange(self.points) - self.length / 2) / self.obstacle_half_width
        return self.obstacle_height * np.maximum(1 - distance**2, 0.0)

    def state_after(self, steps: int) -> Array:
        """The state `steps` after a start with u = v = 0 and a level surface."""
        state = np.append(np.zeros(2 * self.points), self.gravity * (self.depth - self.orography))
        for _ in range(steps):
            state = self.step(state)
        return state

    def step(self, state: Array) -> Array:
        """The next state of the nonlinear model."""
        departing, _ = self._side(state, self.theta - 1)
        target = self._departure(state)[0] @ departing
        for _ in range(_NEWTON_ITERATIONS):
            arriving, jacobian = self._side(state, self.theta)
            correction = splu(sp.csc_array(jacobian)).solve(target - arriving)
            state = state + correction
            # Convergence is quadratic, so what is left is below rounding.
            if la.norm(correction) <= 1e-9 * la.norm(state):
                return state
        raise lmimor.SolverError(f"A step of dt={self.dt:g} did not converge. Take a shorter one.")

    def tangent(self, state: Array) -> Array:
        """The Jacobian of `step`, with the movement of the departure points."""
        departing, jacobian = self._side(state, self.theta - 1)
        interpolate, slope, movement = self._departure(state)
        explicit = interpolate @ jacobian + sp.diags_array(slope @ departing) @ movement
        _, implicit = self._side(self.step(state), self.theta)
        return splu(sp.csc_array(implicit)).solve(explicit.toarray())

    def tangent_mismatch(self, state: Array, A: Array, size: float) -> float:
        """The relative distance of A d from a central difference of `step`, for a random d."""
        direction = size * np.random.default_rng(0).standard_normal(len(state))
        difference = (self.step(state + direction) - self.step(state - direction)) / 2
        return float(la.norm(difference - A @ direction) / la.norm(difference))

    def system(self, A: Array, correlation_length: float) -> lmimor.System:
        """Every other point is observed, and each field is driven by smooth noise of variance 1.

        BB' has the spectrum (1 + (kL)²)⁻² in the wave number k. With L = 0, B is the identity.
        """
        waves = 2 * np.pi * np.fft.fftfreq(self.points, self.dx)
        column = np.fft.ifft(1 / (1 + (correlation_length * waves) ** 2)).real
        B = np.kron(np.eye(len(FIELDS)), la.circulant(column / la.norm(column)))
        return lmimor.System(A, B, np.eye(len(A))[::2], dt=self.dt)

    @cached_property
    def _right(self) -> sp.csr_array:
        """Takes each point's right neighbour."""
        return sp.eye_array(self.points, format="csr")[np.roll(np.arange(self.points), -1)]

    @cached_property
    def _mean(self) -> sp.csr_array:
        """From the points of v and φ to those of u. Its transpose goes back."""
        return (self._right + sp.eye_array(self.points)) / 2

    @cached_property
    def _forces(self) -> tuple[sp.csr_array, Array]:
        """F and c in D(u, v, ln φ)/Dt + F (u, v, φ) + c = 0."""
        gradient = (self._right - sp.eye_array(self.points)) / self.dx
        turning = self.coriolis * self._mean
        blocks = [[None, -turning, gradient], [turning.T, None, None], [-gradient.T, None, None]]
        constant = np.append(self.gravity * gradient @ self.orography, np.zeros(2 * self.points))
        return sp.block_array(blocks, format="csr"), constant

    def _side(self, state: Array, weight: float) -> tuple[Array, sp.csr_array]:
        """(u, v, ln φ) plus `weight` dt times the forces, and its Jacobian."""
        F, constant = self._forces
        winds, phi = np.split(state, [2 * self.points])
        value = np.append(winds, np.log(phi)) + weight * self.dt * (F @ state + constant)
        return value, sp.diags_array(np.append(np.ones_like(winds), 1 / phi)) + weight * self.dt * F

    def _departure(self, state: Array) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """Matrices for the values and slopes at the departure points, and the points' Jacobian."""
        u = sp.eye_array(self.points, len(state), format="csr")
        staggered, centred = (self._trajectories(wind, state) for wind in (u, self._mean.T @ u))
        values, slopes, movements = zip(staggered, centred, centred, strict=True)
        return sp.block_diag(values), sp.block_diag(slopes), sp.vstack(movements)

    def _trajectories(
        self, wind: sp.csr_array, state: Array
    ) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """As `_departure` for one field, by the midpoint rule in the speed Uc + `wind @ state`."""
        cells = -self.dt / self.dx
        speed = self.mean_flow + wind @ state
        offset, movement = cells * speed, cells * wind
        for _ in range(_TRAJECTORY_ITERATIONS):
            interpolate, slope = _interpolation(offset / 2)
            movement = cells * (interpolate @ wind + sp.diags_array(slope @ speed / 2) @ movement)
            offset = cells * (interpolate @ speed)
        return *_interpolation(offset), movement


def _interpolation(offset: Array) -> tuple[sp.csr_array, sp.csr_array]:
    """Matrices for the value and the slope, `offset` cells from each point of a periodic grid."""
    size, cell = len(offset), np.floor(offset).astype(int)
    rows = np.tile(np.arange(size), len(_STENCIL))
    columns = ((np.arange(size) + cell + _STENCIL[:, None]) % size).ravel()
    value, slope = (
        sp.csr_array((polynomial.polyval(offset - cell, c).ravel(), (rows, columns)), (size, size))
        for c in (_LAGRANGE, polynomial.polyder(_LAGRANGE))
    )
    return value, slope
