"""Truncation by the dominant invariant subspace of the cross-Gramian."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.linear import solve_sylvester
from lmimor.equations.spectral import split_spectrum
from lmimor.errors import InputError, SolverError
from lmimor.measures.norms import is_stable
from lmimor.methods.method import Method
from lmimor.methods.truncation import EQUAL
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis, BadCutError
from lmimor.reduction.candidate import NO_ROUNDING, BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Orders, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.systems.balancing import balance_blocks, merge_close, twice_the_tail
from lmimor.systems.realization import Basis, project
from lmimor.systems.triangular import TriangularModel

# G is symmetric if the Hankel norm of G - G' is below this share of its own.
_SYMMETRY = 1e-10
# Eigenvalues below this share of the cross-Gramian's norm may be mostly rounding error.
_DOUBTFUL = float(np.sqrt(EPS))


def cross_gramian(
    model: Any, order: Order = None, *, tol: Tolerance = None, **common: Unpack[CommonOptions]
) -> Reduction:
    """Projection on the dominant invariant subspace of the cross-Gramian X.

    X solves AX + XA + BC = 0, or AXA - X + BC = 0 in discrete time, and `values` are the moduli of
    its eigenvalues. If G - D is symmetric, as it is with one input and one output, then X² = PQ
    and the result is that of balanced truncation.

    Assumes: a stable model with as many inputs as outputs.
    Bound: for a symmetric model, ‖G - Gr‖∞ ≤ 2 Σ σ over the distinct discarded Hankel singular
    values, and Gr is stable. The computed Gr is checked against that level, and any excess is
    added as rounding. Otherwise none, and `stable` says whether Gr is stable.
    Reference: Fernando and Nicholson (1984), as cited in Benner and Quintana-Ortí, "Model
    reduction based on spectral projection methods", section 4.3.2.
    """
    return CROSS_GRAMIAN.reduce(model, order, tol, common)


class CrossGramianAnalysis(Analysis):
    method = "cross-gramian"

    def __init__(self, source: FactoredModel) -> None:
        super().__init__(source)
        outputs, inputs = source.model.closed_loop().D.shape
        if inputs != outputs:
            raise InputError(
                f"method='cross-gramian' needs as many inputs as outputs, and the model has "
                f'{inputs} and {outputs}. Use method="balanced", which takes any shape.'
            )
        self._system = G = source.form.system
        self._last_bases: list[Basis] = []
        with stage("computing the cross-Gramian"), blas_threads(source.model.order):
            X = solve_sylvester(G.A, G.A, G.B @ G.C, discrete=G.is_discrete)
            size = largest_entry(X) or 1.0
            self._X = X / size
            moduli = np.sort(np.abs(la.eigvals(self._X)))[::-1]
        self._moduli = size * moduli
        self._resolved = int(np.count_nonzero(moduli > 4 * EPS * la.norm(self._X)))
        self._trusted = int(np.count_nonzero(moduli > _DOUBTFUL * la.norm(self._X)))

    @cached_property
    def _is_symmetric(self) -> bool:
        G = self._system
        if G.n_inputs <= 1 or G.order == 0:
            return True
        skew = TriangularModel(G - G.replace(A=G.A.T, B=G.C.T, C=G.B.T))
        (balancing,) = balance_blocks(skew, [2 * G.order])
        return bool(balancing.values[0] <= _SYMMETRY * self._source.hankel.values[0])

    def _values(self) -> list[Array]:
        return [self._moduli]

    def _predicted(self, values: Array) -> Array:
        return super()._predicted(values) if self._is_symmetric else values

    def _at(self, orders: Orders) -> Candidate:
        if orders == self._source.model.blocks:
            return super()._at(orders)
        (order,) = orders
        reduced = self._at_most(order, least=0)
        result = self._conclude(reduced)
        if reduced.order == order:
            return result
        why = "that would part eigenvalues of the cross-Gramian whose moduli are equal or nearly so"
        if reduced.order >= self._trusted:
            why = "the cross-Gramian's other eigenvalues are zero, to rounding"
        note = f"The order is {reduced.order}, not {order}: {why}."
        return replace(result, notes=(*result.notes, note))

    def _truncate(self, orders: Orders) -> Candidate:
        return self._conclude(self._at_most(orders[0], least=min(orders[0], self._trusted)))

    def _at_most(self, order: int, least: int) -> Partitioned:
        """The model of the highest order from `least` to `order` that gives one."""
        for count in range(min(order, self._resolved), least - 1, -1):
            if (reduced := self._project(count)) is not None:
                return reduced
        raise BadCutError(f"Order {order} parts equal eigenvalues of the cross-Gramian.")

    def _project(self, order: int) -> Partitioned | None:
        def largest(eigenvalues: Array) -> Array:
            return np.argsort(np.argsort(-np.abs(eigenvalues))) < order

        try:
            dominant, _ = split_spectrum(self._X, largest)
        except SolverError:
            return None
        reduced = project(self._system, dominant.left, dominant.right)
        if reduced.order != order or (self._is_symmetric and not is_stable(reduced)):
            return None
        scales = self._source.form.scales[:, None]
        self._last_bases = [Basis(dominant.left / scales, dominant.right * scales)]
        return Partitioned.of(reduced)

    def _conclude(self, reduced: Partitioned) -> Candidate:
        system, bases = reduced.closed_loop(), self._last_bases
        if not self._is_symmetric:
            stable = is_stable(system)
            notes = ["The model is not symmetric, so the cross-Gramian gives no bound."]
            notes += [] if stable else ['The reduced model is unstable. Try method="balanced".']
            return self._result(reduced, None, stable=stable, notes=tuple(notes), bases=bases)
        # Gramian factors give small values more accurately than X does.
        tail = twice_the_tail(merge_close(self._source.hankel.values[reduced.order :], EQUAL))
        return self._result(reduced, [BoundPart("truncation", tail), NO_ROUNDING], bases=bases)


CROSS_GRAMIAN = Method("cross-gramian", CrossGramianAnalysis)
