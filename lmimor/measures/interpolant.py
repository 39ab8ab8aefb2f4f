"""A stable model of moderate order for a large one, by rational interpolation without Gramians."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.sparse.pencil import SingularPencilError, SparsePencil
from lmimor.errors import InputError, SolverError
from lmimor.measures.peak.level_sets import boundary_points
from lmimor.measures.peak.sampling import frequency_grid, resonances
from lmimor.models.partition import Partitioned
from lmimor.progress import report
from lmimor.resources import blas_threads, require_memory
from lmimor.systems.balancing import GramianFactors
from lmimor.systems.descriptor import proper_form
from lmimor.systems.evaluation import solved_response
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# As shares of the gain: the error that is aimed at, and the one beyond which the model is useless.
_AIM, _USELESS = 1e-5, 0.1
# The bases grow to this many times the order that is wanted, by a few points in each round.
_SURPLUS, _POINTS = 2, 2
# A direction below this share of its block is not new.
_DEPENDENT = 1e-9


def stable_interpolant(system: System, most: int) -> System:
    """A stable model of at most `most` states that has the system's static gain.

    Each round projects on the solves at the frequencies where the last model was furthest off.
    Poles that come out unstable, and the weakest balanced states, leave only their static gain.

    Raises:
        SolverError: if it is not close at the sampled frequencies.
    """
    with blas_threads(), np.errstate(all="ignore"):
        try:
            search = _Search(system, _SURPLUS * most)
            error, best = search.run()
        except SingularPencilError:
            raise SolverError("It has a pole on the stability boundary.") from None
        if best is None or not error <= _USELESS * search.gain:
            raise SolverError(
                f"No stable model of up to {_SURPLUS * most} states came within {_USELESS:.0%} of "
                "it, so it is unstable on its own or has too many resonances."
            )
        return _residualized(best, max(error, _AIM * search.gain), most)


class _Search:
    """The two bases, and the true response at all frequencies that were looked at."""

    def __init__(self, system: System, columns: int) -> None:
        self._system, self._columns = system, min(columns, system.order)
        self._pencil = SparsePencil(system.A, system.E)
        require_memory(
            32.0 * system.order * (columns + 2 * _POINTS * max(system.D.shape)),
            f"A stand-in for {system.order:,} states",
            "Use a machine with more memory.",
        )
        self._bases = [np.zeros((system.order, 0))] * 2
        self._responses: dict[float, Array] = {}
        self._sample([0.0, *frequency_grid(self._pencil, system)])

    @property
    def gain(self) -> float:
        values = np.array(list(self._responses.values())) - self._system.D
        return float(np.linalg.norm(values, 2, axis=(1, 2)).max())

    def run(self) -> tuple[float, System | None]:
        """The best model of any round, after its largest sampled error."""
        models: list[System] = []
        used: list[float] = []
        worst = [0.0]
        while worst and self._bases[0].shape[1] < self._columns:
            for omega in worst:
                self._extend(omega)
            used += worst
            try:
                models.append(self._model())
                self._sample(resonances(models[-1]))
            except (InputError, np.linalg.LinAlgError):  # a breakdown, which more points may mend
                worst = [omega for omega in self._responses if omega not in used][:1]
                continue
            errors = self._errors(models[-1])
            report(f"{models[-1].order} states, error {max(errors.values()):.3g}")
            if max(errors.values()) <= _AIM * self.gain:
                break
            worst = _apart([omega for omega in errors if omega not in used], errors)
        scored = [(max(self._errors(model).values()), model) for model in models]
        return min(scored, key=lambda pair: pair[0], default=(np.inf, None))

    def _point(self, omega: float) -> complex:
        return complex(boundary_points(np.array([omega]), self._system.is_discrete)[0])

    def _sample(self, frequencies: Iterable[float]) -> None:
        G = self._system
        for omega in map(float, frequencies):
            if not np.isclose(list(self._responses), omega, rtol=1e-3, atol=0).any():
                solve = self._pencil.factor(-1, self._point(omega))
                self._responses[omega] = solved_response(solve, G.B, G.C) + G.D

    def _errors(self, model: System) -> dict[float, float]:
        points = boundary_points(np.array(list(self._responses)), model.is_discrete)
        gaps = np.array(list(self._responses.values())) - TriangularModel(model).transfer(points)
        return dict(zip(self._responses, np.linalg.norm(gaps, 2, axis=(1, 2)), strict=True))

    def _extend(self, omega: float) -> None:
        """Both bases grow alike: with unequal numbers of signals, in the strongest directions."""
        G, solve = self._system, self._pencil.factor(-1, self._point(omega))
        U, _, Vh = la.svd(self._responses[omega] - G.D, full_matrices=False)
        blocks = solve(G.B @ Vh.conj().T, False), solve(G.C.T @ U.conj(), True)
        new = [_beyond(old, X) for old, X in zip(self._bases, blocks, strict=True)]
        count = min(X.shape[1] for X in new)
        self._bases = [
            np.hstack([old, X[:, :count]]) for old, X in zip(self._bases, new, strict=True)
        ]

    def _model(self) -> System:
        """The stable part of the projection, with the true static gain."""
        G, (V, W) = self._system, self._bases
        A, E = (W.T @ self._pencil.apply(a, 1 - a, V) for a in (1, 0))
        small = split_at_boundary(proper_form(G.replace(A=A, B=W.T @ G.B, C=G.C @ V, E=E))).inner
        static = TriangularModel(small).transfer(np.array([self._point(0.0)]))[0]
        return small.replace(D=small.D + (self._responses[0.0] - static).real)


def _apart(frequencies: list[float], errors: dict[float, float]) -> list[float]:
    """Those with the largest errors, but no two beside the same resonance."""
    chosen: list[float] = []
    for omega in sorted(frequencies, key=lambda omega: -errors[omega]):
        if len(chosen) < _POINTS and not np.isclose(chosen, omega, rtol=0.2, atol=0).any():
            chosen.append(omega)
    return chosen


def _beyond(basis: Array, block: Array) -> Array:
    """Real orthonormal columns for what the block adds to the basis, the strongest first."""
    block = block / np.maximum(la.norm(block, axis=0), np.finfo(float).tiny)
    new = np.hstack([block.real, block.imag])
    U, values, _ = la.svd(new - basis @ (basis.T @ new), full_matrices=False)
    new = U[:, values > _DEPENDENT]
    return np.asarray(np.linalg.qr(new - basis @ (basis.T @ new))[0])


def _residualized(model: System, error: float, most: int) -> System:
    """Without the balanced states whose values are well below `error`."""
    if not model.order:
        return model
    (hankel,) = GramianFactors.of(TriangularModel(model)).balance([model.order], 0.0)
    balanced = Partitioned.of(model).project([hankel.basis(hankel.count_above())])
    order = min(hankel.count_above(error / 2), most)
    return balanced.truncate([order], float(model.is_discrete)).closed_loop()
