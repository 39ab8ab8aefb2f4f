"""Confirming a theorem's bound on a large model cheaply, where double precision plainly suffices.

This is an error analysis to first order with a wide margin, not a proof in ball arithmetic. So it
vouches only where rounding is far too small to matter, and leaves all else to the proof.
"""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.schur import boundary_distance
from lmimor.measures.norms import poles
from lmimor.measures.peak.distance import distance_bound, rounding_allowance
from lmimor.models.interconnection import as_system
from lmimor.progress import stage
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.result import Reduction
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# Rounding may reach these shares of the bound, and of the gap between the values at the cut.
_HARMLESS, _CLEAR = 1e-3, 0.1
_PROBES = 3


def vouched_excess(source: FactoredModel, result: Reduction) -> float | None:
    """What must be added to the H∞ bound of a stable model's `result`, or None if that is unsure.

    Accurate Gramians settle a truncation between clearly distinct values. Any other result is
    tested by a level set of its error.
    """
    assert result.bound is not None
    reduced = as_system(result.model)
    doubt = gramian_doubt(source, poles(reduced)) + rounding_allowance(reduced)
    if not doubt <= _HARMLESS * result.bound:
        return None
    if doubt <= _CLEAR * result._gap:
        return doubt
    with stage("checking the bound"):
        level = distance_bound(source.scaled.system, reduced, result.bound, decisive=True)
    return level - result.bound + doubt if np.isfinite(level) else None


def gramian_doubt(source: FactoredModel, dominant: Array) -> float:
    """How far the errors in the Gramians, and in projecting with them, can move the gain.

    They amount to a change in A of the size of the residuals. Its effect on G is at most that size
    times ‖C (sI - A)⁻¹‖ ‖(sI - A)⁻¹ B‖, which peaks beside the `dominant` or least stable poles.
    """
    G, factors = source.scaled.system, source.factors
    size = float(np.abs(G.A).sum(axis=0).max(initial=0.0)) + G.is_discrete
    sides = ((G.A, G.B, factors.Lp), (G.A.T, G.C.T, factors.Lq))
    residual = max(_residual(*side, G) for side in sides) / size
    if source.iterated is None:
        # Rounding errors point in no special direction, and meet any one with 1/n of their size.
        # The square root leaves a margin.
        effect = size * _sensitivity(source.form, dominant) / np.sqrt(G.order)
    else:  # there is no Schur form, and this is the most that a normal A allows
        effect = 2 * float(la.norm(factors.Lp) * la.norm(factors.Lq)) / source.iterated.margin
    return float((residual + 4 * EPS) * effect + 2 * source.hankel.noise)


def _residual(A: Array, B: Array, L: Array, G: System) -> float:
    """The Frobenius norm of the Lyapunov residual of LL', over ‖L‖², from random probes."""
    scale = la.norm(L) or 1.0
    L, B = L / scale, B / scale
    W = np.random.default_rng(0).standard_normal((len(A), _PROBES))
    plain, moved = L @ (L.T @ W), L @ (L.T @ (A.T @ W))
    change = A @ moved - plain if G.is_discrete else A @ plain + moved
    return float(la.norm(change + B @ (B.T @ W)) / np.sqrt(_PROBES))


def _sensitivity(form: TriangularModel, dominant: Array) -> float:
    G, Z = form.system, form.schur.Z
    own = form.poles[form.poles.imag >= 0]
    nearest = own[np.argsort(boundary_distance(own, G.is_discrete))[:_PROBES]]
    chosen = np.concatenate([nearest, dominant[dominant.imag > 0][-_PROBES:], [1.0]])
    points = np.unique(np.exp(1j * np.angle(chosen)) if G.is_discrete else 1j * chosen.imag)
    B, C = Z.conj().T @ G.B, (G.C @ Z).T
    shifted, products = np.asfortranarray(-form.schur.T, complex), []
    for point in points:
        np.fill_diagonal(shifted, point - form.poles)
        driven, seen = la.blas.ztrsm(1, shifted, B), la.blas.ztrsm(1, shifted, C, trans_a=1)
        products.append(la.norm(driven) * la.norm(seen))
    return float(max(products))
