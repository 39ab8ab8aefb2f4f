"""Enns's frequency-weighted balancing."""

from collections.abc import Sequence
from functools import cached_property

from lmimor.arrays import Array
from lmimor.measures.error_norms import Weighted
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.methods.truncation import TruncationAnalysis
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.starts import Builder
from lmimor.systems.balancing import Balancing


class EnnsAnalysis(Analysis):
    """A balancing method run with Enns's Gramians: the model's blocks of those of Wo G Wi.

    Assumes: a stable model and stable weights.
    Bound: none, and with weights on both sides Gr can be unstable.
    Reference: Enns (1984).
    """

    _optimism = 1.5
    _unseen = "unobservable through the weights"

    def __init__(self, source: FactoredModel, weights: Weights, build: Builder) -> None:
        super().__init__(source)
        _ = source.form  # so that an unstable model is refused as itself, and not as a cascade
        self._weights, self._norm = weights, Weighted(weights)
        self._cascade = source.derived(Partitioned.of(weights.around(source.model.model)))
        projector = build(_WeightedSource(source, self._cascade))
        assert isinstance(projector, TruncationAnalysis)
        self._projector, self.method = projector, projector.method

    def _values(self) -> Sequence[Array]:
        return self._projector._values()

    def _predicted(self, values: Array) -> Array:
        return values

    def _lower_bound(self, order: int) -> float | None:
        """Wo Gr Wi has the weights' states besides those of Gr."""
        return self._cascade.lower_bound(order + sum(self._weights.orders))

    def _truncate(self, orders: Orders) -> Candidate:
        order = min(orders[0], self._projector._balancing.count_above())
        reduced, bases = self._projector._project(order), [self._projector._kept_basis(order)]
        stable = is_stable(reduced.model)
        note = 'The reduced model is unstable. method="extended" gives a stable one, with a bound.'
        return self._result(reduced, None, stable=stable, notes=(note,) * (not stable), bases=bases)


class _WeightedSource(FactoredModel):
    """A model whose balancing is that of its own block in a cascade."""

    def __init__(self, source: FactoredModel, cascade: FactoredModel) -> None:
        super().__init__(source.model, source.gramians)
        self._cascade = cascade

    @cached_property
    def hankel(self) -> Balancing:
        return self._cascade.balancings[0]
