"""A network that is too large for dense Gramians, as the default's starts see it."""

from functools import cached_property

from lmimor import limits
from lmimor.errors import UnstableError
from lmimor.measures.network import has_stable_poles, is_large_network
from lmimor.methods.sandberg.bilinear_frequency import typical_frequency
from lmimor.methods.sandberg.sketch import sketched_balancings
from lmimor.models.interconnection import Interconnection
from lmimor.models.partition import Partitioned
from lmimor.progress import expect, stage
from lmimor.reduction.factorizations import DENSE_SECONDS, FactoredModel
from lmimor.systems.balancing import Balancing


class SketchedNetwork(FactoredModel):
    """Its Gramians come from a sweep of sparse solves. Only its poles take dense work."""

    is_sketched = True

    @classmethod
    def suits(cls, model: Partitioned) -> bool:
        return is_large_network(model.model) and model.order <= limits.AFFORDABLE_ORDER

    @classmethod
    def of(cls, source: FactoredModel) -> "SketchedNetwork":
        loop = source.model.model
        assert isinstance(loop, Interconnection)
        work = f"Finding the poles of {loop.order:,} states"
        expect(DENSE_SECONDS * loop.order**3, work, "Reducing each subsystem alone needs none.")
        with stage("finding the poles"):
            if not has_stable_poles(loop):
                finding = "The closed loop is unstable. Its subsystems may be, but it may not."
                raise UnstableError(source.if_unstable(finding))
        return cls(source.model, source.gramians, source.if_unstable)

    def derived(self, model: Partitioned) -> FactoredModel:
        return SketchedNetwork(model, self.gramians, self.if_unstable)

    @cached_property
    def balancings(self) -> list[Balancing]:
        return sketched_balancings(self.model, typical_frequency(self.model), 0.0)

    def lower_bound(self, order: int) -> None:
        return None
