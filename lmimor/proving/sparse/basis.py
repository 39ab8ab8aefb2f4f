"""A basis on which a dissipative model leaves small residuals. No proof rests on how it is found.

Each step solves at the frequency, and in the directions, where a residual is largest. Residuals are
measured through a few random vectors Θ with covariance S⁻¹, so that |Θ'r| is about ‖S^-½ r‖.
Reference: Smetana, Zahm and Patera, "Randomized residual-based error estimators" (2019).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, symmetric_part
from lmimor.certificates.dissipation import NOT_DISSIPATIVE, Dissipative, require_room
from lmimor.equations.precision.sparse import symmetric_factors
from lmimor.equations.sparse.pencil import Solve, SparsePencil
from lmimor.errors import CertificateError
from lmimor.progress import report

# The product of the residuals is brought down to this share of the reduced model's error.
SHARE = 0.01
# Below this share of its size without any basis, a residual no longer limits the bound.
_LEAST_RESIDUAL = 1e-7
# Beyond this many vectors, the proofs about the projected model take minutes.
_MOST_COLUMNS = 500
_PROBES, _PER_DECADE, _INVERSE_STEPS = 24, 5, 4
# A factorization costs many solves, so each one is used this often.
_USES = 2
# The proven least eigenvalue of S, as a share of the estimated one.
_SHIFT = 1 / 16


class Found(NamedTuple):
    """V with V'SV = I, a shift below λmin(S), and about the peak of each residual."""

    basis: Array
    shift: float
    peaks: list[float]


class _Sample(NamedTuple):
    """One side's states x and sketched residuals at each frequency, and the largest of those."""

    states: Array
    residuals: Array
    peak: float
    worst: int


def find_basis(model: Dissipative, reduced: Callable[[Array], Array]) -> Found:
    """`reduced` gives the reduced model's response at points s or z, one matrix after another."""
    space = _Space(model)
    pencil = SparsePencil(model.A, model.E)
    while True:
        points = space.points()
        samples = space.sample(points)
        places, states = points, samples[0].states
        if model.is_image:
            places = np.exp(1j * np.minimum(points.imag, np.pi))
            states = space.sample(1 - 1 / places)[0].states / places[:, None, None]
        responses = space.ports[1].T @ states + model.D
        error = np.linalg.norm(responses - reduced(places), 2, axis=(1, 2)).max()
        shares = [each.peak / size for each, size in zip(samples, space.sizes, strict=True)]
        wanted = max(np.sqrt(SHARE * error / space.sizes[0] / space.sizes[1]), _LEAST_RESIDUAL)
        before = space.size
        report(f"{before} vectors, residual {max(shares):.1e}")
        if shares[0] * shares[1] <= wanted**2 or before >= _MOST_COLUMNS:
            break
        point = points[samples[int(np.argmax(shares))].worst]
        # Real poles are served as well by a real shift, at a quarter of the cost.
        solve = pencil.factor(-1, abs(point) if pencil.is_symmetric else point)
        for _ in range(_USES):
            space.improve(point, solve, wanted, real=pencil.is_symmetric)
        del solve
        if space.size == before:
            break
    return Found(space.modal_basis(), space.shift, [each.peak for each in samples])


class _Space:
    """The basis V, and the small products with it that the search needs."""

    def __init__(self, model: Dissipative) -> None:
        order, self._model = len(model.B), model
        lu = symmetric_factors(model.S)
        if lu is None or not np.all((pivots := lu.U.diagonal()) > 0):
            raise CertificateError(NOT_DISSIPATIVE)
        noise = np.random.default_rng(0).standard_normal((order, _PROBES)) / np.sqrt(_PROBES)
        probes = lu.solve((lu.L @ (np.sqrt(pivots)[:, None] * noise))[lu.perm_r])
        slow = probes[:, :2]
        for _ in range(_INVERSE_STEPS):
            slow = lu.solve(slow / la.norm(slow))
        self.shift = _SHIFT / float(la.norm(slow))
        self._sides = model, model.transposed()
        self._probes = probes
        self._seen = [probes.T @ side.B for side in self._sides]
        self.sizes = [float(la.norm(each, 2)) or 1.0 for each in self._seen]
        self._buffer, self.size = np.empty((order, 0), order="F"), 0
        self._E = self._A = np.zeros((0, 0))
        self._sketches = np.zeros((2, 2, _PROBES, 0))
        self.ports = [np.zeros((0, side.B.shape[1])) for side in self._sides]
        for side in self._sides:
            self._extend(lu.solve(side.B))
        if not self.size:
            self._extend(slow)

    @property
    def _V(self) -> Array:
        return self._buffer[:, : self.size]

    def points(self) -> Array:
        """Points iω over the range of the projected poles, and at their resonances."""
        if self._model.is_symmetric:
            times: Array = la.eigvalsh(symmetric_part(self._E))
        else:
            times = la.eigvals(la.solve(self._A, self._E))
        poles = 1 / times[np.abs(times) > 1e-15 * np.abs(times).max()]
        low, high = np.abs(poles).min() / 10, np.abs(poles).max() * 10
        grid = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
        return np.asarray(1j * np.append(grid, poles.imag[poles.imag > np.abs(poles.real)]))

    def sample(self, points: Array) -> list[_Sample]:
        """Both sides, from one Schur form of Â⁻¹Ê, which resolves the slow poles best."""
        inverse = np.linalg.inv(self._A)
        T, U = la.rsf2csf(*la.schur(inverse @ self._E))
        left, identity, samples = U.conj().T @ inverse, np.eye(self.size), []
        for dual, (into, out) in enumerate([(left, U), (U.T, left.T)]):
            B = into @ self.ports[dual]
            solved = [la.blas.ztrsm(1, s * T - identity, B, trans_a=dual) for s in points]
            states = out @ np.array(solved)
            E, A = self._sketches[dual]
            residuals = self._seen[dual] - points[:, None, None] * (E @ states) + A @ states
            gains = np.linalg.norm(residuals, 2, axis=(1, 2))
            samples.append(_Sample(states, residuals, float(gains.max()), int(gains.argmax())))
        return samples

    def improve(self, point: complex, solve: Solve, wanted: float, real: bool) -> None:
        """Add the solutions for those directions of each residual that exceed the wanted share."""
        for dual, side in enumerate(self._sides):
            pencil = point * self._E - self._A
            x = np.linalg.solve(pencil.T if dual else pencil, self.ports[dual])
            E, A = self._sketches[dual]
            sketch = self._seen[dual] - point * (E @ x) + A @ x
            inputs = np.eye(x.shape[1])
            if real:
                inputs = np.hstack([inputs, -1j * inputs])
                sketch = (sketch @ inputs).real
            _, values, rows = la.svd(sketch, full_matrices=False)
            level = max(wanted * self.sizes[dual] / 2, values[0] / 30)
            u = inputs @ rows[values > level][: x.shape[1]].conj().T
            if not u.size:
                continue
            parts = []
            for part in (np.real,) if real else (np.real, np.imag):
                moved, state = np.hsplit(self._V @ part(np.hstack([point * x @ u, x @ u])), 2)
                parts.append(side.B @ part(u) - side.E @ moved + side.A @ state)
            block = solve(parts[0] if real else parts[0] + 1j * parts[1], bool(dual))
            self._extend(block if real else np.hstack([block.real, block.imag]))

    def modal_basis(self) -> Array:
        """With V'EV diagonal too, fast and slow states do not share their rounding errors."""
        return np.asarray(self._V @ la.eigh(symmetric_part(self._E))[1])

    def _extend(self, block: Array) -> None:
        S, old = self._model.S, self._V
        largest = np.abs(block).max(axis=0)
        new = block[:, largest > 0] / largest[largest > 0]
        new /= np.sqrt(np.einsum("ij,ij->j", new, S @ new))
        # The second pass restores the orthogonality that cancellation cost the first.
        for least in (1e-14, 0.25):
            if new.size:
                new = new - old @ (old.T @ (S @ new))
                values, vectors = la.eigh(symmetric_part(new.T @ (S @ new)))
                new = new @ (vectors[:, values > least] / np.sqrt(values[values > least]))
        if not new.size:
            return
        start, self.size = self.size, self.size + new.shape[1]
        require_room(len(new), self.size)
        if self.size > self._buffer.shape[1]:
            self._buffer = np.empty((len(new), 3 * self.size // 2), order="F")
            self._buffer[:, :start] = old
        self._buffer[:, start : self.size] = new
        sides = self._sides[: 1 if self._model.is_symmetric else 2]
        images = [[M @ new for M in (side.E, side.A)] for side in sides]
        products = [[self._V.T @ image for image in pair] for pair in images]
        self._E, self._A = (
            np.hstack([np.vstack([M, rows[:start].T]), columns])
            for M, columns, rows in zip((self._E, self._A), products[0], products[-1], strict=True)
        )
        sketches = [[self._probes.T @ image for image in pair] for pair in images]
        self._sketches = np.concatenate([self._sketches, [sketches[0], sketches[-1]]], axis=3)
        pairs = zip(self.ports, self._sides, strict=True)
        self.ports = [np.vstack([known, new.T @ side.B]) for known, side in pairs]
