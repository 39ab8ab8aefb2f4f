"""Checking a theorem's bound on a large model cheaply, where double precision plainly suffices.

This is an error analysis to first order with a wide margin, not a proof in ball arithmetic. Each
step is taken as a small change of A: closing the loop, removing E, solving for the Gramians and
projecting. The check passes only where all of that is far too small to matter.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, Matrix, scaled
from lmimor.certificates.gramian import GramianCertificate
from lmimor.equations.schur import boundary_distance, nearest_points
from lmimor.measures.norms import poles
from lmimor.measures.peak.distance import ENTRY_ROUNDING, distance_bound, rounding_allowance
from lmimor.models.interconnection import Model, as_system, closed_loop_matrices, closing_terms
from lmimor.progress import stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.realization import ELIMINATION_GROWTH, standard_form, state_scales
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# Rounding may reach these shares of the bound, and of the gap between the values at the cut.
_HARMLESS, _CLEAR = 1e-3, 0.1
_PROBES = 3
# The growth in closing its two loops that the allowance of a network's certificate covers.
_NETWORK_GROWTH = 128


def dense_excess(source: FactoredModel, candidate: Candidate) -> float | None:
    """What must be added to the H∞ bound of a stable model's candidate, or None if that is unsure.

    Accurate Gramians settle a truncation between clearly distinct values. Any other result is
    tested by a level set of its error.
    """
    bound, reduced = candidate.bound or 0.0, as_system(candidate.model)
    forming = _forming(source.model.model, source.scaled.scales)
    growth, offset = _forming(candidate.model, state_scales(standard_form(reduced)))
    doubt = _gramian_doubt(source, poles(reduced), forming.growth) + forming.offset + offset
    doubt += rounding_allowance(reduced) * max(1.0, growth * EPS / ENTRY_ROUNDING)
    if np.isfinite(candidate.gap) and candidate.gap:
        doubt += _skewness(source, reduced)
    if not doubt <= _HARMLESS * bound:
        return None
    if doubt <= _CLEAR * candidate.gap:
        return doubt
    with stage("checking the bound"):
        level = distance_bound(source.scaled.system, reduced, bound, decisive=True)
    return level - bound + doubt if np.isfinite(level) else None


def network_excess(certificate: GramianCertificate) -> float | None:
    """The same for a network's sparse Gramians, whose own allowance serves a loop that closes well.

    That allowance is for a relative change of the bilinear image, which stiffness magnifies.
    """
    proof = certificate.proof
    if proof is None or not proof.statement.sparse:
        return None
    statement = proof.statement
    loops = statement.model.model, proof.truncated(certificate.orders).model
    growths, offsets = zip(*(_forming(loop, np.ones(loop.order)) for loop in loops), strict=True)
    A = statement.model.matrices(sparse=True)[0]
    stiffness = 1 + _size(A) / (statement.frequency or np.inf)
    times = sum(growths) * stiffness / _NETWORK_GROWTH
    excess = certificate.rounding * max(0.0, times - 1) + sum(offsets)
    return excess if excess <= 10 * _HARMLESS * certificate.bound else None


class Forming(NamedTuple):
    """The rounding in forming a model's closed loop without E.

    Attributes:
        growth: That of A, B and C, in units of eps times their size.
        offset: That of D.
    """

    growth: float
    offset: float


def _forming(model: Model, scales: Array) -> Forming:
    """In the states x / scales."""
    if isinstance(model, System):
        return Forming(0.0 if model.E is None else ELIMINATION_GROWTH * _spread(model), 0.0)
    if any(part.E is not None for part in model.subsystems):
        return Forming(np.inf, 0.0)  # E⁻¹ may magnify what cancels in closing the loop
    *terms, feedthrough = closing_terms(model)
    ins, outs = np.ones(model.n_inputs), np.ones(model.n_outputs)
    units = (1 / scales, scales), (1 / scales, ins), (outs, scales)
    ratios = [
        _size(scaled(left, term, right)) / (_size(scaled(left, X, right)) or np.finfo(float).tiny)
        for term, X, (left, right) in zip(
            terms, closed_loop_matrices(model, sparse=True), units, strict=False
        )
    ]
    return Forming(2 * max(ratios), 4 * EPS * _size(feedthrough))


def _spread(system: System) -> float:
    """The share of a factorization's rounding errors that meets any one direction.

    They point in no special one, so that is 1/n, and the square root leaves a margin. In discrete
    time they may all lie along I.
    """
    return 1.0 if system.is_discrete else float(max(system.order, 1) ** -0.5)


def _size(X: Matrix) -> float:
    """At least the spectral norm."""
    sums = (np.asarray(abs(X).sum(axis=axis)).max(initial=0.0) for axis in (0, 1))
    return float(np.prod(np.sqrt(list(sums))))


def _gramian_doubt(source: FactoredModel, dominant: Array, growth: float) -> float:
    """How far forming the model, the errors in its Gramians and projecting can move the gain.

    They amount to a change in A. Its effect on G is at most its size times
    ‖C (sI - A)⁻¹‖ ‖(sI - A)⁻¹ B‖, which peaks beside the `dominant` or least stable poles. A fast
    sampling rate raises that product, since A is then near I.
    """
    G, factors = source.scaled.system, source.factors
    size = float(np.abs(G.A).sum(axis=0).max(initial=0.0)) + G.is_discrete
    sides = ((G.A, G.B, factors.Lp), (G.A.T, G.C.T, factors.Lq))
    change = max(_residual(*side, G) for side in sides) / size + 4 * EPS
    if source.iterated is None:
        change *= _spread(G)
        effect, condition = size * _sensitivity(source.form, dominant), source.form.sensitivity[0]
    else:  # there is no Schur form, and this is the most that a normal A allows
        condition = 1 / source.iterated.margin
        effect = 2 * float(la.norm(factors.Lp) * la.norm(factors.Lq)) * condition
    change += growth * EPS
    if not change * condition <= _HARMLESS:  # even a hidden pole must stay stable
        return np.inf
    return float(change * effect + 2 * source.hankel.noise)


def _skewness(source: FactoredModel, reduced: System) -> float:
    """The effect of W'V ≠ I in a balanced truncation, which delivers W'AV as if that were I.

    In discrete time it is a change of A - I, so it grows with the sampling rate.
    """
    left, right = source.hankel.basis(reduced.order)
    defect, form = np.abs(left.T @ right - np.eye(reduced.order)), TriangularModel(reduced)
    effects = [0.0]
    for point in nearest_points(form.poles, reduced.is_discrete):
        resolvent = np.linalg.inv(point * np.eye(reduced.order) - reduced.A)
        seen, driven = np.abs(reduced.C @ resolvent), np.abs(resolvent @ reduced.B)
        effects.append(abs(point) * float(la.norm(seen @ defect @ driven)))
    return 2 * max(effects)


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
