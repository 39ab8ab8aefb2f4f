"""Reduced models that cost little more than the Gramians, for the default to choose from."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from lmimor.errors import InputError, SolverError
from lmimor.methods.balancing.balanced import BALANCED, SINGULAR_PERTURBATION
from lmimor.methods.balancing.hankel import HANKEL
from lmimor.methods.balancing.subsystem import SubsystemAnalysis
from lmimor.methods.lmi.bilinear_frequency import typical_frequency
from lmimor.methods.method import Method
from lmimor.models.interconnection import Interconnection, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Orders
from lmimor.reduction.result import Reduction
from lmimor.reduction.source import Source

_UNSUITABLE = (InputError, SolverError, np.linalg.LinAlgError)
# Between residualization at s = 0 and truncation, as multiples of a typical pole's modulus.
_FREQUENCIES = np.array([0.1, 0.35, 1.0, 4.0])


class ClassicalStarts:
    """Truncation and residualization, and for a plain model Hankel-norm approximation too.

    A structured model is cut in two bases. That of the closed loop's Gramians knows which states
    matter to the loop. Each subsystem's own keeps its unstable poles, and a stable one stable.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._analyses: dict[tuple[str, int], Analysis] = {}

    def at(self, orders: Orders) -> list[Reduction]:
        """The results of those that can give these orders. Some may be unstable."""
        starts, failure = [], None
        for name, make in self._makers(orders):
            try:
                with stage(name):
                    starts.append(make())
            except _UNSUITABLE as error:
                failure = failure or error
        if not starts:
            assert failure is not None
            raise failure
        return starts

    def _makers(self, orders: Orders) -> Iterator[tuple[str, Callable[[], Reduction]]]:
        if len(orders) == 1 and not self._source.model.structured:
            for method in (BALANCED, HANKEL, SINGULAR_PERTURBATION):
                yield method.name, partial(self._whole, method, orders)
            return
        yield "subsystem", partial(self._in_loop._truncate, orders)
        typical = typical_frequency(self._source.model)
        for frequency in [0.0, *([] if typical is None else typical * _FREQUENCIES)]:
            yield "residualization", partial(self._in_loop.residualized, orders, float(frequency))
        if isinstance(self._source.model.model, Interconnection):
            for method in (BALANCED, SINGULAR_PERTURBATION):
                yield method.name, partial(self._each_alone, method, orders)

    @cached_property
    def _in_loop(self) -> SubsystemAnalysis:
        return SubsystemAnalysis(self._source)

    def _whole(self, method: Method, orders: Orders) -> Reduction:
        if (method.name, -1) not in self._analyses:
            self._analyses[method.name, -1] = method.build(self._source)
        return self._analyses[method.name, -1]._truncate(orders)

    def _each_alone(self, method: Method, orders: Orders) -> Reduction:
        loop = self._source.model
        assert isinstance(loop.model, Interconnection)
        parts = list(loop.model.subsystems)
        for index, (part, order) in enumerate(zip(parts, orders, strict=True)):
            if order == part.order:
                continue
            if (method.name, index) not in self._analyses:
                own = method.pipeline(Partitioned.of(part), {"gramians": "dense"}, concluded=False)
                self._analyses[method.name, index] = own
            parts[index] = as_system(self._analyses[method.name, index].reduce(order).model)
        note = "Each subsystem was balanced on its own, without regard to the loop."
        return self._in_loop.unbounded(
            loop.with_subsystems(parts), method=method.name, notes=(note,)
        )
