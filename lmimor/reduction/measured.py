"""Choosing among reduced models, and among orders, by the errors that they really have."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.schur import boundary_distance
from lmimor.measures.norms import difference, poles
from lmimor.measures.peak import local_peak
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Orders
from lmimor.reduction.result import BoundPart, Reduction
from lmimor.systems.triangular import TriangularModel

# What the bounded-real proof usually adds to the error, with a little to spare.
PROOF_SLACK = 1.1e-3
# The keys that `parts` has for the LMI methods, and so for the default.
_PARTS = ("pre-reduction", "truncation", "restoration", "rounding")


class MeasuredAnalysis(Analysis):
    """Each result's bound is the one that a proof is expected to give, and awaits that proof."""

    _optimism = 1.5

    @abstractmethod
    def _starts(self, orders: Orders) -> list[Reduction]:
        """Results of `_ranked`, the best first."""

    def _predicted(self, values: Array) -> Array:
        return values

    def _truncate(self, orders: Orders) -> Reduction:
        return self._awaiting_proof(self._starts(orders)[0])

    def _ranked(self, results: Iterable[Reduction]) -> list[Reduction]:
        """The stable results by rising error, and then the others, the least unstable first.

        Their `error()` comes from a local search, which is quick and rarely misses a peak.
        """

        def rank(result: Reduction) -> tuple[float, float]:
            if result.stable:
                return result.error(), 0.0
            return np.inf, -boundary_distance(poles(result.model), result.model.is_discrete).min()

        with stage("comparing"):
            quick = (replace(each, _measure=partial(float, self._error(each))) for each in results)
            return sorted(quick, key=rank)

    def _error(self, result: Reduction) -> float:
        if not result.stable:
            return np.inf
        stand_in = self._source.significant(result.model.order)
        return local_peak(TriangularModel(difference(stand_in, result.model)))

    def _awaiting_proof(self, best: Reduction) -> Reduction:
        parts = dict.fromkeys(_PARTS, 0.0) | {"truncation": best.error() * (1 + PROOF_SLACK)}
        kept = ("method", "values", "stable", "notes", "objective", "frequency", "statistics")
        fields = {name: getattr(best, name) for name in (*kept, "rounds", "_lmi")}
        return self._result(
            self._source.model.like(best.model, best.order),
            list(map(BoundPart, parts, parts.values())) if best.stable else None,
            certified=False,
            _unproven=best.stable,
            **fields,
        )
