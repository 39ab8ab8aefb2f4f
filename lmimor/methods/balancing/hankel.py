"""Glover's optimal approximation in the Hankel norm."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.errors import SolverError
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.level_sets import local_peak
from lmimor.methods.balancing.balanced import BalancedAnalysis
from lmimor.methods.method import Method
from lmimor.methods.truncation import CLUSTER
from lmimor.options import CommonOptions
from lmimor.reduction.analysis import BadCutError
from lmimor.reduction.candidate import NO_ROUNDING, BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.balancing import balance_blocks, merge_close
from lmimor.systems.bilinear import continuous_image, from_continuous_image
from lmimor.systems.minimal import resolved_order
from lmimor.systems.realization import project
from lmimor.systems.splitting import split_poles
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# The formulas divide by the gap between two values, and taking them for equal errs by that gap.
# These relative gaps are tried in turn as the dividing line; the first balances the two errors.
_GAPS = (1e-8, 1e-12, 1e-5)
# States whose values are this share of the error, or this multiple of the noise, are cut first.
_NEGLIGIBLE = 1e-10
_NOISE_MULTIPLES = (1.0, 1e2, 1e4)
# No other attempt is made once the error exceeds the bound by less than this share.
_ACCURATE = 2e-4


def hankel(
    model: Any, order: Order = None, *, tol: Tolerance = None, **common: Unpack[CommonOptions]
) -> Reduction:
    """Glover's optimal Hankel-norm approximation, with his constant term. It changes D.

    With σ the first discarded Hankel singular value, an anti-stable F and a stable Gr of the order
    asked for give ‖G - Gr - F‖∞ ≤ σ. So the Hankel norm of G - Gr is σ, the least possible. F is
    then replaced by a constant within Σ μ of it, where μ are the Hankel singular values of F(-s).
    A discrete model is mapped to continuous time and back, which keeps all these norms.

    Assumes: a stable model, which need not be minimal or square, and a cut between distinct values.
    Bound: ‖G - Gr‖∞ ≤ σ + Σ μ over the distinct μ, at most half the bound of `balanced`. The
    formulas magnify rounding, so the bound is tested on the computed model and raised if need be.
    Reference: Glover (1984).
    """
    return HANKEL.reduce(model, order, tol, common)


class HankelAnalysis(BalancedAnalysis):
    _optimism = 2.0

    def __init__(self, source: FactoredModel) -> None:
        super().__init__(source)
        self.method = "hankel"

    def _predicted(self, values: Array) -> Array:
        return super()._predicted(values) / 2

    def _truncate(self, orders: Orders) -> Candidate:
        (order,), values = orders, self._balancing.values
        if order >= self._balancing.count_above():
            return super()._truncate(orders)
        results = []
        for reduced, parts in self._attempts(order):
            model = replace(self._original, model=reduced, blocks=(order,))
            error = local_peak(TriangularModel(self._source.significant(order) - reduced))
            excess = error - sum(part.value for part in parts)
            if excess <= _ACCURATE * values[order] + 8 * self._balancing.noise:
                return self._result(model, [*parts, NO_ROUNDING])
            note = "Rounding has made this model less than optimal. The bound allows for that."
            results.append(
                self._result(model, [*parts, BoundPart("rounding", excess)], notes=(note,))
            )
        if results:
            return min(results, key=lambda result: result.bound or 0.0)
        if values[order] <= _NOISE_MULTIPLES[-1] * self._balancing.noise:
            result = super()._truncate(orders)
            note = "The discarded values are close to rounding noise, so they were truncated."
            return replace(result, notes=(*result.notes, note))
        if order and values[order] >= values[order - 1] * (1 - CLUSTER):
            raise BadCutError(self._bad_cut(order, "has no better Hankel error than a lower one"))
        raise BadCutError(
            f"At order {order}, rounding mixes the stable and the anti-stable poles of Glover's "
            "approximation. Try another order, or method='balanced'."
        )

    def _attempts(self, order: int) -> Iterator[tuple[System, list[BoundPart]]]:
        """Stable models of this order with their bounds in exact arithmetic, likeliest first."""
        balancing, original = self._balancing, self._original.closed_loop()
        sigma, tried = float(balancing.values[order]), set()
        for multiple in _NOISE_MULTIPLES:
            threshold = max(multiple * balancing.noise, _NEGLIGIBLE * sigma)
            count = resolved_order(original, balancing, threshold)
            values = balancing.values[:count]
            for gap in _GAPS:
                equal = np.abs(values - sigma) <= gap * sigma
                if count <= order or equal[:order].any() or (count, gap) in tried:
                    continue
                tried.add((count, gap))
                minimal = project(original, *balancing.basis(count))
                found = _approximation(minimal, values, equal, order, gap)
                if found is not None:
                    parts = [BoundPart("Hankel error", sigma), BoundPart("anti-stable", found[1])]
                    yield found[0], [*parts, self._tail(count)]


def _approximation(
    balanced: System, values: Array, equal: Array, order: int, gap: float
) -> tuple[System, float] | None:
    """Gr and Σ μ, or None if rounding has put a pole on the wrong side."""
    image = continuous_image(balanced)
    try:
        stable, rest = split_poles(_dilation(image, values, equal), lambda poles: poles.real < 0)
    except SolverError:
        return None
    mirrored = TriangularModel(rest.replace(A=-rest.A, C=-rest.C))
    if stable.order != order or not mirrored.is_stable:
        return None
    constant, distance = _nearby_constant(mirrored, gap)
    reduced = from_continuous_image(stable.replace(D=constant), balanced.dt)
    return (reduced, distance) if is_stable(reduced) else None


def _dilation(balanced: System, values: Array, equal: Array) -> System:
    """Gr + F, which is within σ of the balanced continuous model whose `equal` values are σ."""
    sigma, others = values[equal][0], values[~equal] / values[equal][0]
    A, B, C = balanced.A[np.ix_(~equal, ~equal)], balanced.B[~equal], balanced.C[:, ~equal]
    images, directions = _isometry(balanced.B[equal], balanced.C[:, equal])
    U = images @ directions.T
    left, right = _scalings(others)
    A = A.T + others[:, None] * A * others - (C.T / sigma) @ U @ B.T
    B, C = _dilated_ports(B, C, others, U)
    return balanced.replace(A=left[:, None] * A * right, B=B, C=C, D=balanced.D - sigma * U)


def _scalings(ratios: Array) -> tuple[Array, Array]:
    """Γ⁻¹ = (Σ²/σ² - I)⁻¹ as two factors, shared so that the dilation is balanced again."""
    gamma = (ratios - 1) * (ratios + 1)
    root = 1 / np.sqrt(np.abs(gamma))
    return np.sign(gamma) * root, root


def _dilated_ports(B: Array, C: Array, ratios: Array, U: Array) -> tuple[Array, Array]:
    left, right = _scalings(ratios)
    return left[:, None] * (ratios[:, None] * B + C.T @ U), (C * ratios + U @ B.T) * right


def _isometry(B: Array, C: Array) -> tuple[Array, Array]:
    """Orthonormal W and V such that U = WV' solves B = -C'U, given that BB' = C'C."""
    X, sizes, Vt = la.svd(B, full_matrices=False)
    rank = int(np.count_nonzero(sizes > np.sqrt(EPS) * sizes[0]))
    Y, _, Zt = la.svd(-C @ X[:, : min(rank, len(C))], full_matrices=False)
    return Y @ Zt, Vt[: len(Zt)].T


def _nearby_constant(form: TriangularModel, gap: float) -> tuple[Array, float]:
    """A constant within Σ μ of a stable continuous model with Hankel singular values μ, and Σ μ.

    Dilating at the smallest value costs that value, and leaves a balanced model with the others
    if U is orthogonal. Zero inputs and outputs make room for such a U. A is never needed.
    """
    system = form.system
    if system.order == 0:
        return system.D, 0.0
    (balancing,) = balance_blocks(form, [system.order])
    count, (outputs, inputs) = balancing.count_above(), system.D.shape
    left, right = balancing.basis(count)
    B = np.pad(left.T @ (system.B * form.scales[:, None]), ((0, 0), (0, outputs)))
    C = np.pad((system.C / form.scales) @ right, ((0, inputs), (0, 0)))
    values, constant = merge_close(balancing.values[:count], gap), system.D
    for mu in np.unique(values):
        kept = int(np.count_nonzero(values > mu))
        # Start from the U that sends all signals to the padding, and reflect it into a solution.
        U = np.roll(np.eye(inputs + outputs), outputs, axis=0)
        images, directions = _isometry(B[kept:], C[:, kept:])
        for image, direction in zip(images.T, directions.T, strict=True):
            normal = U @ direction - image
            if normal @ normal > EPS:
                U -= np.outer(normal, normal @ U) * (2 / (normal @ normal))
        B, C = _dilated_ports(B[:kept], C[:, :kept], values[:kept] / mu, U)
        constant = constant - mu * U[:outputs, :inputs]
    return constant, float(np.unique(values).sum() + 2 * balancing.values[count:].sum())


HANKEL = Method("hankel", HankelAnalysis)
