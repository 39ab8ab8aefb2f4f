"""LQG balanced truncation of a large sparse model, from low-rank Riccati solutions."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, largest_gains
from lmimor.equations.sparse.factors import LowRankFactors, StalledError
from lmimor.equations.sparse.feedback import TransposedPencil
from lmimor.equations.sparse.newton import UnstableStartError, newton_adi
from lmimor.errors import InputError, UnstableError
from lmimor.measures.low_rank import LowRankModel, dense_is_affordable
from lmimor.measures.norms import hankel_singular_values
from lmimor.measures.peak.level_sets import boundary_points
from lmimor.measures.peak.zoom import distinct, grid_maxima, zoom
from lmimor.methods.riccati.base import coprime_difference
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.low_rank import LowRankSubstitute, values_apart
from lmimor.preprocessing.proper import proper_steps
from lmimor.preprocessing.route import Route
from lmimor.progress import report, stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.resources import blas_threads
from lmimor.systems.bilinear import continuous_image
from lmimor.systems.coprime import right_coprime_factors
from lmimor.systems.operators import operator_model
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# The large model is sampled on a coarse grid, and at this many peaks of the projected one's error.
_GRID, _PEAKS = 10, 3


def large_lqg_route(source: FactoredModel) -> Route:
    """The projection of a large sparse model, or the dense route if that fails and can fit."""
    if source.gramians not in ("auto", "adi"):
        raise InputError(
            f"gramians={source.gramians!r} solves Lyapunov equations only. For method='lqg' pass "
            "gramians='adi', which is the Newton-ADI iteration, or leave it out."
        )
    try:
        return Route(source, [RiccatiProjection(source)])
    except UnstableStartError as error:
        failure: Exception = UnstableError(
            f"Newton-ADI needs a stabilizing start, and has none for this model. {error.cause}"
        )
    except StalledError as error:
        failure = StalledError(f"Newton-ADI did not converge. {error}")
    if source.gramians != "auto" or not dense_is_affordable(source.model.order):
        raise type(failure)(
            f'{failure} Insist on gramians="dense" if {source.model.order:,} states fit, or use '
            'method="krylov", "irka" or "modal".'
        )
    dense = FactoredModel(source.model, "dense")
    return Route(dense, proper_steps(dense), (f"Used the dense Riccati solver. {failure}",))


class _RiccatiModel(LowRankModel):
    """A stable sparse model with the factors of its two Riccati solutions in place of Gramians."""

    def __init__(self, model: Partitioned) -> None:
        self._model, self.operators = model, operator_model(model.closed_loop())
        pencil, B, C, D, dt = self.operators
        self._sizes = (pencil.order,)
        with stage("solving for the regulator"):
            X = newton_adi(pencil, B, C, D, discrete=bool(dt))
        with stage("solving for the filter"):
            Y = newton_adi(TransposedPencil(pencil), C.T, B.T, D.T, discrete=bool(dt))
        self.gain = X.gain
        self.factors = LowRankFactors(Y.L, X.L, max(X.residual, Y.residual), X.steps + Y.steps)


class RiccatiProjection(LowRankSubstitute):
    """The dense method reduces Gs, the model on its significant LQG-balanced states.

    Assumes: a stable model. Modes that the inputs and outputs hardly reach are not examined.
    Bound: an estimate. To the bound for Gs it adds twice the amounts by which the Hankel singular
    values of the coprime factors of G and of Gs differ, and a term for the residuals.
    """

    _factors = "Riccati solutions"

    def __init__(self, given: FactoredModel) -> None:
        large = _RiccatiModel(given.model)
        super().__init__(
            given, large.substitute, f"Newton-ADI, residual {large.factors.residual:.0e}"
        )
        self._gain = large.gain
        own = hankel_singular_values(right_coprime_factors(large.substitute.closed_loop()))
        self.distance = (
            values_apart(large.values / np.hypot(1, large.values), own) + large.inexactness
        )

    def _measure(self, result: Candidate, inner: Candidate) -> Callable[[], float]:
        models = self.given.model.closed_loop(), self.substitute.model.closed_loop()
        return partial(_sampled_error, *models, as_system(result.model), self._gain)


def _sampled_error(original: System, projected: System, reduced: System, K: Array) -> float:
    """The largest distance found between the coprime factors of `original` and `reduced`."""
    with blas_threads():
        small = right_coprime_factors(reduced)
        frequencies = _frequencies(coprime_difference(right_coprime_factors(projected), small))
        image = continuous_image(small)
        factors = _large_factors(original, K, image.D)
        peak, form = float(la.norm(factors(np.inf) - image.D, 2)), TriangularModel(image)
        for omega, value in zip(frequencies, form.transfer(1j * frequencies), strict=True):
            peak = max(peak, float(la.norm(factors(omega) - value, 2)))
            report(f"frequency {omega:.3g}, peak {peak:.4g}")
    return peak


def _large_factors(system: System, K: Array, target: Array) -> Callable[[float], Array]:
    """[N; M] of the continuous image at iω, turned to come nearest to `target` at ω = ∞."""
    pencil, B, C, D, dt = operator_model(system)
    identity = np.eye(len(K))

    def unscaled(omega: float) -> Array:
        if np.isinf(omega) and not dt:
            return np.vstack([D, identity])
        point = -1 if np.isinf(omega) else complex(boundary_points(np.array(omega), bool(dt)))
        X = pencil.factor(-1, point)(B, False)
        return np.asarray(np.vstack([C @ X + D, identity]) @ np.linalg.inv(identity + K @ X))

    Q, R = np.linalg.qr(unscaled(np.inf))
    U, _, Vt = np.linalg.svd(Q.T @ target)
    scaling = np.linalg.solve(R, U @ Vt)
    return lambda omega: unscaled(omega) @ scaling


def _frequencies(error: System) -> Array:
    """Zero, a grid across the poles of a small continuous model, and its highest peaks."""
    if not error.order or not error.D.size:
        return np.zeros(1)
    form = TriangularModel(error)
    low, high = np.abs(form.poles).min() / 10, np.abs(form.poles).max() * 10
    grid = distinct(np.append(np.geomspace(low, high, 400), form.poles.imag[form.poles.imag > low]))

    def gains(omega: Array) -> Array:
        return largest_gains(form.transfer(1j * omega))

    values = gains(grid)
    tops = grid_maxima(values, _PEAKS + 2)
    tops = tops[(tops > 0) & (tops < len(grid) - 1)][:_PEAKS]  # the ends are sampled anyway
    refined = zoom(gains, grid, values, tops, 1e-9, every=True)[0]
    return np.concatenate([[0.0], np.geomspace(low, high, _GRID), grid[tops], refined])
