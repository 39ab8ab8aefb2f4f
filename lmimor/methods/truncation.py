"""Balance two Gramians and truncate: what the classical methods have in common."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from lmimor.arrays import EPS, Array
from lmimor.measures.norms import is_stable
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis, BadCutError
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.systems.balancing import Balancing, merge_close
from lmimor.systems.realization import Basis, state_scales

# Singular values this close, relatively, are one repeated value.
EQUAL = 1e-12
# Between values this close, rounding decides which states a cut keeps.
CLUSTER = 1e-6


class TruncationAnalysis(Analysis):
    """A method is a `Balancing` of its two Gramians, and a conclusion about the error."""

    def __init__(
        self, source: FactoredModel, method: str, balancing: Balancing, variant: str = "square-root"
    ) -> None:
        super().__init__(source)
        self.method = method
        self._balancing = balancing
        self._variant = variant
        self._original = source.standard

    @abstractmethod
    def _conclude(self, reduced: Partitioned) -> Candidate:
        """The result for an acceptable reduced model, with the method's bound and norm."""

    def _project(self, order: int) -> Partitioned:
        return self._original.project([self._kept_basis(order)])

    def _kept_basis(self, order: int) -> Basis:
        """The first `order` balanced states, in the coordinates that the variant gives them."""
        basis = self._balancing.basis(order)
        if self._variant == "square-root" or order == 0:
            return basis
        # Orthogonality means nothing between states in unlike units.
        scales = state_scales(self._original.closed_loop())[:, None]
        Y, X = np.linalg.qr(basis.left * scales)[0], np.linalg.qr(basis.right / scales)[0]
        if self._variant == "balancing-free":
            return Basis(np.linalg.solve(Y.T @ X, Y.T).T / scales, X * scales)
        U, cosines, Vt = np.linalg.svd(Y.T @ X)
        return Basis(Y @ U / np.sqrt(cosines) / scales, X @ Vt.T / np.sqrt(cosines) * scales)

    def _is_acceptable(self, reduced: Partitioned) -> bool:
        """Whether the model has what the theory promises for a cut between distinct values."""
        return is_stable(reduced.model)

    def _discarded(self, order: int) -> Array:
        """The distinct values after the first `order`."""
        return np.unique(merge_close(self._balancing.values[order:], EQUAL))

    def _values(self) -> list[Array]:
        return [self._balancing.values]

    def _truncate(self, orders: Orders) -> Candidate:
        values = self._balancing.values
        order = min(orders[0], self._balancing.count_above())
        while not self._is_acceptable(reduced := self._project(order)):
            if order == 0 or values[order - 1] > np.sqrt(EPS) * values[0]:
                raise BadCutError(self._bad_cut(order))
            order -= 1  # the last state is rounding noise
        return replace(self._conclude(reduced), bases=[self._kept_basis(order)])

    def _bad_cut(self, order: int, effect: str = "leaves a pole on the stability boundary") -> str:
        values = self._balancing.values
        gaps = np.flatnonzero(values[1:] < values[:-1] * (1 - CLUSTER)) + 1
        below = gaps[gaps < order].max(initial=0)
        above = gaps[gaps > order].min(initial=len(values))
        return (
            f"Order {order} cuts between singular values that are equal or nearly so "
            f"({values[order - 1]:.6g}), and {effect}. "
            f"The nearest good orders are {below} and {above}."
        )
