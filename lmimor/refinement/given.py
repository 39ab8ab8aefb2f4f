"""A finished reduced model as the start of a refinement."""

from collections.abc import Sequence

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.measures.band import Band
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis, Builder
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.result import Reduction
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import standard_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System


class GivenAnalysis(Analysis):
    """The user's reduced model, as a result for `source`, which may be a substitute of `full`."""

    def __init__(
        self,
        start: Partitioned,
        method: str,
        full: Model,
        others: Builder | None,
        source: FactoredModel,
    ) -> None:
        super().__init__(source)
        self.method, self._given, self._full = method, start, full
        self._others = others
        self._weights: Weights | None = None
        self._band: Band | None = None

    def _values(self) -> Sequence[Array]:
        return [balancing.values for balancing in self._source.balancings]

    def _starts(self, orders: Orders, thorough: bool = True) -> list[Reduction]:
        """Other orders than the model's own are asked for only to name some that work."""
        if thorough:
            return [self._truncate(orders)]
        return [] if self._others is None else self._others(self._source)._starts(orders, False)

    def _truncate(self, orders: Orders) -> Reduction:
        given, substitute = self._given, self._source.model
        if isinstance(given.model, Interconnection) and isinstance(
            substitute.model, Interconnection
        ):
            triples = zip(given.model.subsystems, substitute.model.subsystems, orders, strict=True)
            parts = [own if n == own.order else proper_form(part) for part, own, n in triples]
            start = substitute.with_subsystems(parts)
        elif given.structured:
            start = given
        else:
            start = Partitioned.of(self._named(self._plain(as_system(given.model), orders[0])))
        result = self._result(start, None, stable=is_stable(start.model))
        if self._band is not None:
            return self._in_band(result, self._band)
        return result if self._weights is None else self._weighted(result, self._weights, None)

    def _plain(self, system: System, order: int) -> System:
        """The model, or its stable part if the original's unstable poles were split off."""
        system = proper_form(system)
        if system.order > order and not is_stable(system):
            system = split_at_boundary(system).inner
        if system.order > order:
            raise InputError(
                f"The reduced model has {system.order} stable states, and there is room for "
                f"{order} beside the original's unstable poles. Give one that keeps those poles."
            )
        return standard_form(system) if system.E is not None else system

    def _named(self, system: System) -> System:
        """Signals without names take the original's."""
        names = {side: getattr(self._full, side) for side in ("input_names", "output_names")}
        missing = {
            side: own for side, own in names.items() if own and getattr(system, side) is None
        }
        return system.replace(**missing) if missing else system


def with_weights(source: FactoredModel, weights: Weights, build: Builder) -> Analysis:
    analysis = build(source)
    assert isinstance(analysis, GivenAnalysis)
    analysis._weights = weights
    return analysis


def within_band(source: FactoredModel, band: Band, build: Builder) -> Analysis:
    analysis = build(source)
    assert isinstance(analysis, GivenAnalysis)
    analysis._band = band
    return analysis
