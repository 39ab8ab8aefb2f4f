"""What the methods that balance Riccati solutions have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.riccati import solve_riccati
from lmimor.measures.error_norms import HINF
from lmimor.measures.norms import is_stable
from lmimor.methods.truncation import TruncationAnalysis
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.candidate import NO_ROUNDING, BoundPart, Candidate, Measurement
from lmimor.systems.bilinear import continuous_image
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

BILINEAR_NOTE = "In discrete time this method keeps the gain at z = -1, so D changes."


class RiccatiAnalysis(TruncationAnalysis):
    """A truncation with its theorem's bound, which a prover has yet to confirm."""

    _notes: tuple[str, ...] = ()

    @abstractmethod
    def _theorem(self, reduced: System) -> list[BoundPart]:
        """The summands of the bound in exact arithmetic."""

    def _error_model(self, reduced: System) -> System | None:
        """A stable model whose H∞ norm is the error, unless that is G - Gr."""
        return None

    def _remarks(self, reduced: System) -> tuple[str, ...]:
        return self._notes

    def _conclude(self, reduced: Partitioned) -> Candidate:
        model = reduced.closed_loop()
        parts, fields = self._theorem(model), dict[str, Any](notes=self._remarks(model))
        if (error := self._error_model(model)) is not None:
            fields["measurement"] = Measurement.of(error)
        finite = np.isfinite(sum(part.value for part in parts))
        return self._result(reduced, [*parts, NO_ROUNDING] if finite else None, **fields)

    def _result(
        self, reduced: Partitioned, parts: Sequence[BoundPart] | None, **fields: Any
    ) -> Candidate:
        return super()._result(reduced, parts, stable=is_stable(reduced.model), **fields)

    def _lower_bound(self, order: int) -> float | None:
        return self._source.lower_bound(order) if self._norm == HINF else None


def transposed(system: System) -> System:
    """The dual of a standard-form model."""
    return System(system.A.T, system.C.T, system.B.T, system.D.T, dt=system.dt)


def coprime_difference(first: System, second: System) -> System:
    """The difference of the continuous images of two pairs of normalized coprime factors.

    Factors are unique up to an orthogonal matrix, which is chosen to match at s = ∞.
    """
    whole, small = continuous_image(first), continuous_image(second)
    U, _, Vt = np.linalg.svd(small.D.T @ whole.D)
    return whole - small.replace(B=small.B @ U @ Vt, D=small.D @ U @ Vt)


def observability_factor(A: Array, C: Array, dt: float) -> Array:
    """L with A'LL' + LL'A + C'C = 0, or its discrete form, for a stable A."""
    form = TriangularModel(System(A, np.zeros((len(A), 1)), C, dt=dt))
    return np.asarray(form.observability_factor / form.scales[:, None])


def storage_factor(A: Array, B: Array, C: Array, R: Array, S: Array, dt: float) -> Array:
    """A factor of the stabilizing Riccati solution X for a stable A, Q = C'C and R < 0.

    With its gain K, X is the observability Gramian of the outputs C and (-R)^½ K. Factoring that
    Lyapunov equation keeps the small eigenvalues, half of whose digits X itself has lost.
    """
    with stage("solving a Riccati equation"):
        X, K, *_ = solve_riccati(A, B, C.T @ C, R, S, discrete=bool(dt))
        root = la.cholesky(-(R + B.T @ X @ B) if dt else -R)
        return observability_factor(A, np.vstack([C, root @ K]), dt)


def tails(terms: Array) -> Array:
    """The sum of the terms from each position on."""
    return np.asarray(np.cumsum(terms[::-1])[::-1])
