"""Reduced models that cost little more than the Gramians, for the default to choose from."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from lmimor.arrays import dense
from lmimor.deadline import has_time_for, seconds_left
from lmimor.errors import InputError, SolverError
from lmimor.measures.network import is_large_network
from lmimor.methods.balancing.balanced import BALANCED, SINGULAR_PERTURBATION
from lmimor.methods.balancing.blockwise import SubsystemStarts
from lmimor.methods.balancing.hankel import HANKEL
from lmimor.methods.method import Method
from lmimor.methods.sandberg.bilinear_frequency import typical_frequency
from lmimor.models.interconnection import Interconnection, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.starts import Starts
from lmimor.systems.integrators import split_integrators
from lmimor.systems.system import System

_UNSUITABLE = (InputError, SolverError, np.linalg.LinAlgError)
# Between residualization at s = 0 and truncation, as multiples of a typical pole's modulus.
_FREQUENCIES = np.array([0.1, 0.35, 1.0, 4.0])
# Times the cube of the states that matter, what making and measuring one start may take.
_START_SECONDS = 1e-8
# Only a start of so few seconds may end late: a search makes one for each order.
_CHEAP = 0.05


class ClassicalStarts:
    """Truncation and residualization, and for a plain model Hankel-norm approximation too.

    A structured model is cut in two bases. That of the closed loop's Gramians knows which states
    matter to the loop. Each subsystem's own keeps its unstable poles, and a stable one stable.
    """

    def __init__(self, source: FactoredModel) -> None:
        self._source = source
        self._analyses: dict[tuple[str, int], Analysis] = {}
        # What each kind of start took when it was last made.
        self._seconds: dict[str, float] = {}

    def at(self, orders: Orders) -> list[Candidate]:
        """The results of those that can give these orders. Some may be unstable."""
        starts: list[Candidate] = []
        failure = None
        for name, make in self._makers(orders):
            if any(start.stable for start in starts) and not self._has_time(name, orders):
                continue
            began = time.monotonic()
            try:
                with stage(f"finding a start ({name})"):
                    starts.append(make())
            except _UNSUITABLE as error:
                failure = failure or error
            self._seconds[name] = time.monotonic() - began
        if not starts:
            assert failure is not None
            raise failure
        return starts

    def _has_time(self, name: str, orders: Orders) -> bool:
        """Whether one more start can be made and measured within any time limit."""
        if seconds_left() == np.inf:
            return True
        if not has_time_for():
            return False
        is_sparse = is_large_network(self._source.model.model)
        states = sum(orders) // 2 if is_sparse else self._source.significant(sum(orders)).order
        seconds = max(_START_SECONDS * states**3, self._seconds.get(name, 0.0))
        return has_time_for(seconds) if seconds <= _CHEAP else seconds <= seconds_left()

    def _makers(self, orders: Orders) -> Iterator[tuple[str, Callable[[], Candidate]]]:
        if len(orders) == 1 and not self._source.model.structured:
            for method in (BALANCED, HANKEL, SINGULAR_PERTURBATION):
                yield method.name, partial(self._whole, method, orders)
            return
        loop, typical = self._source.model.model, typical_frequency(self._source.model)
        between = [] if typical is None else (typical * _FREQUENCIES).tolist()
        has_integrators = isinstance(loop, Interconnection) and any(
            part.order and n < size
            for part, n, size in zip(self._integrators, orders, loop.orders, strict=True)
        )
        # Each start of a large network is costly, and only those that keep its integrators last.
        is_large = is_large_network(loop)
        yield "subsystem", partial(self._in_loop._truncate, orders)
        usual = between[3:] if has_integrators else [0.0, *between[1::2]]
        for frequency in usual if is_large else [0.0, *between]:
            yield "residualization", partial(self._in_loop.residualized, orders, frequency)
        if isinstance(loop, Interconnection):
            for method in (BALANCED, SINGULAR_PERTURBATION):
                yield method.name, partial(self._each_alone, method, orders)
        for place in [None, 0.0, *between[2:] * is_large] if has_integrators else ():
            yield "integrators apart", partial(self._beside_integrators, orders, place)

    @cached_property
    def _integrators(self) -> list[System]:
        return [split_integrators(part)[0] for part in self._loop.subsystems]

    @property
    def _loop(self) -> Interconnection:
        assert isinstance(self._source.model.model, Interconnection)
        return self._source.model.model

    @cached_property
    def _apart(self) -> SubsystemStarts:
        """The loop with each subsystem's integrators as one more subsystem, in parallel."""
        loop = self._loop
        parts = [split_integrators(part)[1] for part in loop.subsystems]
        K, H, F = map(dense, (loop.coupling, loop.inputs, loop.outputs))
        wiring = np.tile(K, (2, 2)), np.tile(H, (2, 1)), np.tile(F, 2), loop.direct
        doubled = Interconnection([*parts, *self._integrators], *wiring)
        return SubsystemStarts(self._source.derived(Partitioned.of(doubled)))

    def _beside_integrators(self, orders: Orders, frequency: float | None) -> Candidate:
        counts = tuple(part.order for part in self._integrators)
        rest = tuple(n - count for n, count in zip(orders, counts, strict=True))
        if min(rest) < 0:
            raise InputError("The order leaves no room for the integrators.")
        shares = (*rest, *counts)
        found = (
            self._apart._truncate(shares)
            if frequency is None
            else self._apart.residualized(shares, frequency)
        )
        assert isinstance(found.model, Interconnection)
        sums = zip(
            self._loop.subsystems, orders, self._integrators, found.model.subsystems, strict=False
        )
        parts = [
            own if n == own.order else (slow + new).replace(name=own.name)
            for own, n, slow, new in sums
        ]
        return self._in_loop.unbounded(self._source.model.with_subsystems(parts), notes=found.notes)

    @cached_property
    def _in_loop(self) -> SubsystemStarts:
        return SubsystemStarts(self._source)

    def _whole(self, method: Method, orders: Orders) -> Candidate:
        if (method.name, -1) not in self._analyses:
            self._analyses[method.name, -1] = Starts.of(method.build(self._source)).analysis
        return self._analyses[method.name, -1]._truncate(orders)

    def _each_alone(self, method: Method, orders: Orders) -> Candidate:
        loop = self._source.model
        assert isinstance(loop.model, Interconnection)
        parts = list(loop.model.subsystems)
        for index, (part, order) in enumerate(zip(parts, orders, strict=True)):
            if order == part.order:
                continue
            if (method.name, index) not in self._analyses:
                own = method.pipeline(Partitioned.of(part), {"gramians": "dense"})
                self._analyses[method.name, index] = own
            parts[index] = as_system(self._analyses[method.name, index]._truncate((order,)).model)
        note = "Each subsystem was balanced on its own, without regard to the loop."
        return self._in_loop.unbounded(
            loop.with_subsystems(parts), method=method.name, notes=(note,)
        )
