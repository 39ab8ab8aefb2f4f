"""From the user's model to a workspace: small, balanced, and structured so as to be solvable."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmimor import limits
from lmimor.arrays import Array
from lmimor.certificates.gramian_check import Statement
from lmimor.deadline import deadline
from lmimor.errors import InputError, ProblemTooLargeError
from lmimor.lmi.gramian import USE_DEFAULT
from lmimor.lmi.program import SolverSettings
from lmimor.lmi.solvers import OWN_NAMES, WORK_PER_SECOND
from lmimor.lmi.structure import MANY_BLOCKS, Links, Structure
from lmimor.measures.norms import is_stable
from lmimor.methods.sandberg.bilinear_frequency import typical_frequency
from lmimor.methods.sandberg.sketch import sketched_balancings
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.models.interconnection import Interconnection
from lmimor.models.partition import Partitioned
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, StateRanking
from lmimor.systems.balancing import Balancing
from lmimor.systems.realization import Basis

# States whose values lie this far below the largest are too near rounding to enter an LMI.
_NEGLIGIBLE = 1e-12
# At effort 1, states beyond the order stay while their values exceed this share of the first
# discarded one. Their number lies within these limits, and the total stays near the last figure.
_SHARE, _FEWEST_EXTRA, _MOST_EXTRA, _USUAL_TOTAL = 0.003, 10, 32, 56
# Up to this many states a full P is affordable.
_FULL_P_ORDER = 64
# Subsystems of a network are pre-reduced only if one has more states than this.
_SMALL_SUBSYSTEM = 16
_PADDING = 1e-5
# Up to this order, a sketched network whose LMIs fail is checked for instability.
_DIAGNOSED_ORDER = 3000
# Operations per iteration that a network's LMIs may take unasked, and the iterations of one bound.
_NETWORK_WORK, _BOUND_ITERATIONS = 1e11, 40

_TOO_LARGE = (
    "Let fewer states enter the LMIs, by a lower order or prereduce, which the tight objective "
    'chooses by itself; or use method="balanced" or "subsystem".'
)
_TOO_SLOW = 'Pass method="extended" to solve it all the same.'
_TOO_SLOW_NETWORK = (
    "Only a call that names the method, with a time_limit that long, attempts it. "
    f"Use {USE_DEFAULT}."
)


@dataclass(frozen=True)
class LmiOptions:
    """The checked options that shape the LMIs. `most_work` limits the operations per iteration."""

    kind: str
    settings: SolverSettings
    frequency: float | None = None
    pattern: str = "auto"
    prereduce: Orders | int | None = None
    effort: float = 1.0
    most_work: float = np.inf
    time_limit: float | None = None


class Planner:
    """Decides which states of one model enter the LMIs, and how P is structured."""

    def __init__(self, source: FactoredModel, options: LmiOptions) -> None:
        self.source, self.options = source, options
        self._settings = options.settings

    def start_clock(self) -> None:
        """Give the workspaces made from now on the whole time limit."""
        seconds = self.options.time_limit or np.inf
        ends = time.monotonic() + seconds
        if self._settings.is_patient:
            ends = min(ends, deadline())
        self._settings = replace(self._settings, deadline=ends)

    def restarted(self, space: Workspace) -> Workspace:
        """The workspace for a further search, with the clock and a record of its own."""
        self.start_clock()
        return replace(space, settings=self._settings, log=list(space.log))

    def be_patient(self) -> None:
        """Share the whole call's time limit, but never end without a solution because of it."""
        self._settings = replace(self._settings, is_patient=True)

    def limit_network_work(self) -> None:
        """Refuse a network's slow LMIs from now on, unless a time limit says the user will wait."""
        options = self.options
        is_many = len(self.source.model.blocks) >= MANY_BLOCKS
        if is_many and options.most_work == np.inf and options.settings.name in OWN_NAMES:
            allowed = (options.time_limit or 0) * WORK_PER_SECOND / _BOUND_ITERATIONS
            self.options = replace(options, most_work=max(_NETWORK_WORK, allowed))

    @cached_property
    def is_network(self) -> bool:
        """Whether the model is many small subsystems, which stay sparse and are not pre-reduced."""
        model = self.source.model
        return (
            isinstance(model.model, Interconnection)
            and self.options.prereduce in (None, model.blocks)
            and max(model.blocks) <= _SMALL_SUBSYSTEM
            and self.links(model.blocks) is not None
        )

    @property
    def is_sketched(self) -> bool:
        return self.source.model.order > limits.EXACT_GRAMIANS and self.is_network

    @cached_property
    def balancings(self) -> list[Balancing]:
        model = self.source.model
        if not self.is_network:
            return self.source.balancings
        if not self.is_sketched:
            return self.source.balance(model.blocks, _PADDING)
        return sketched_balancings(model, typical_frequency(model), _PADDING)

    def links(self, blocks: Orders) -> Links | None:
        """The graph that P follows for working blocks of these sizes, or None for a full P."""
        pattern, kind = self.options.pattern, self.options.kind
        if pattern == "graph" and len(blocks) > 1:
            return self._graph
        if pattern != "auto" or len(blocks) < 3 or sum(blocks) <= _FULL_P_ORDER:
            return None
        sparse, full = Structure(kind, blocks, self._graph).size(), Structure(kind, blocks).size()
        return self._graph if sparse.work("auto") < full.work("auto") else None

    def require_affordable(self, blocks: Orders) -> None:
        """Refuse LMIs on blocks of these sizes if they cannot fit, before anything is allocated."""
        corners = len(self.source.corners) or 1
        size = Structure(self.options.kind, blocks, self.links(blocks), corners=corners).size()
        name, is_many = self.options.settings.name, len(blocks) >= MANY_BLOCKS
        size.require_memory(name, f"Use {USE_DEFAULT}." if is_many or corners > 1 else _TOO_LARGE)
        if size.work(name) <= self.options.most_work:
            return
        remedy = _TOO_SLOW_NETWORK if is_many else _TOO_SLOW
        raise ProblemTooLargeError(
            f"The LMI on {size.order:,} states, with {size.unknowns:,} unknowns, would take "
            f"many minutes. {remedy}"
        )

    def require_affordable_for(self, order: Orders | int) -> None:
        """Refuse at once if even the smallest LMIs that could give `order` cannot fit."""
        blocks, wanted = self.source.model.blocks, self.options.prereduce
        if self.is_network:
            self.require_affordable(blocks)
            return
        self.require_affordable(self._spread(wanted or 0))
        self.require_affordable(self._reduced_only(self._spread(order)))

    def require_room_for(self, orders: Orders) -> None:
        """Refuse a pre-reduction that would leave fewer states than the result is to have."""
        wanted, needed = self.options.prereduce, self._reduced_only(orders)
        if wanted is None:
            return
        if np.any(np.less(wanted, sum(needed) if isinstance(wanted, int) else needed)):
            raise InputError(
                f"prereduce is {wanted}, too few states for the order "
                f"{orders if len(orders) > 1 else orders[0]}. Raise it, or lower the order."
            )

    def require_stable(self) -> None:
        """After a failure, name the simpler cause if it is one. A sketch does not find it."""
        if self.source.model.order <= _DIAGNOSED_ORDER:
            _ = self.source.form

    def working_orders(self, orders: Orders | None) -> Orders:
        """How many states of each block enter the LMIs for a result of `orders`, or of any."""
        blocks, wanted = self.source.model.blocks, self.options.prereduce
        if self.is_network or wanted == blocks:
            return blocks
        values = self._significant_values()
        if isinstance(wanted, tuple):
            return tuple(min(count, len(part)) for count, part in zip(wanted, values, strict=True))
        pairs = zip(self._reduced_only(orders or blocks), values, strict=True)
        needed = [min(order, len(part)) for order, part in pairs]
        rest = [part[count:] for part, count in zip(values, needed, strict=True)]
        ranking = StateRanking(rest, frozenset())
        if wanted is not None:
            extra = max(0, wanted - sum(needed))
        elif orders is None:
            extra = len(ranking.values)
        else:
            discarded = [part[order:] for part, order in zip(values, orders, strict=True)]
            extra = self._extra(
                ranking.values, np.concatenate(discarded).max(initial=0), sum(needed)
            )
        return tuple(map(sum, zip(needed, ranking.orders(extra), strict=True)))

    def workspace(self, sizes: Orders) -> Workspace:
        """The stable model of about `sizes` states in each block, balanced block by block."""
        model, balancings = self.source.model, self.balancings
        if self.is_network or self.options.prereduce == model.blocks:
            return self.whole_workspace()
        for counts in self._nearby(sizes):
            bases = [each.basis(count) for each, count in zip(balancings, counts, strict=True)]
            if is_stable(model.project(bases).model):
                values = [each.values[:n] for each, n in zip(balancings, counts, strict=True)]
                return self.workspace_in(bases, np.concatenate(values))
        return self.whole_workspace()

    def whole_workspace(self) -> Workspace:
        """All states of the model, those that are not controllable or observable included."""
        blocks = self.source.model.blocks
        self.require_affordable(blocks)
        balancings = self.balancings if self.is_network else self.source.balance(blocks, _PADDING)
        values = np.concatenate([balancing.values for balancing in balancings])
        return self.workspace_in([balancing.basis() for balancing in balancings], values)

    def workspace_in(self, bases: Sequence[Basis], values: Array) -> Workspace:
        options, working = self.options, self.source.model.project(bases)
        self.require_affordable(working.blocks)
        links = self.links(working.blocks)
        frequency = options.frequency or typical_frequency(working)
        corners = tuple(each.project(bases) for each in self.source.corners)
        statement = Statement(working, options.kind, frequency, links is not None, corners)
        return Workspace(statement, values, bases, links, self._settings, [])

    @cached_property
    def _graph(self) -> Links:
        return coupling_graph(self.source.model, self.options.kind)

    def _spread(self, order: Orders | int) -> Orders:
        """A total shared evenly among the blocks, which is the cheapest way."""
        if isinstance(order, tuple):
            return order
        ranks = [-np.arange(size) for size in self.source.model.blocks]
        return StateRanking(ranks, frozenset()).orders(order)

    def _reduced_only(self, orders: Orders) -> Orders:
        """The orders, with 0 for an untouched block: only its states that matter enter an LMI."""
        pairs = zip(orders, self.source.model.blocks, strict=True)
        return tuple(0 if order == size else order for order, size in pairs)

    def _significant_values(self) -> list[Array]:
        largest = max(each.values.max(initial=0.0) for each in self.balancings)
        return [each.values[: each.count_above(_NEGLIGIBLE * largest)] for each in self.balancings]

    def _extra(self, values: Array, level: float, needed: int) -> int:
        """How many of the falling `values` to keep, when the first discarded one is `level`."""
        if level == 0:
            return len(values)
        effort, blocks = self.options.effort, len(self.source.model.blocks)
        fewest = max(_FEWEST_EXTRA * min(effort, 1.0), 2 * blocks)
        most = max(fewest, min(_MOST_EXTRA * effort, _USUAL_TOTAL * effort - needed), 4 * blocks)
        count = int(np.clip(np.count_nonzero(values > _SHARE / effort * level), fewest, most))
        # Untouched blocks may hold many states above the level, which must not crowd out the rest.
        count = max(count, int(np.count_nonzero(values >= level) + fewest // 2))
        if count >= len(values):
            return len(values)
        # The two states of a lightly damped mode have nearly equal values, and go together.
        return count + int(values[count] > 0.9 * values[count - 1])

    def _nearby(self, sizes: Orders) -> list[Orders]:
        """These sizes, then larger ones, then ones without the states nearest to rounding."""
        values = self._significant_values()
        largest = max(part.max(initial=0.0) for part in values)
        available = np.array([len(part) for part in values])
        options = [np.minimum(np.array(sizes) + more, available) for more in (0, 1, 2, 4, 8)]
        for threshold in (1e-10, 1e-8):
            counts = [np.count_nonzero(part > threshold * largest) for part in values]
            options.append(np.minimum(sizes, counts))
        return list(dict.fromkeys(tuple(option.tolist()) for option in options))


def coupling_graph(model: Partitioned, kind: str) -> Links:
    """The pairs of blocks that the inequalities couple: through A, or a shared input or output.

    The products of A with itself reach the neighbours' neighbours, except in the extended
    inequality in discrete time, which has none.
    """
    A, B, C = (sp.csr_array(matrix != 0).astype(float) for matrix in model.matrices(sparse=True))
    count = len(model.blocks)
    owners = np.repeat(np.arange(count), model.blocks)
    member = sp.csr_array(
        (np.ones(model.order), (owners, np.arange(model.order))), (count, model.order)
    )
    A, B, C = member @ A @ member.T, member @ B, C @ member.T
    graph = A + A.T + B @ B.T + C.T @ C
    if kind == "generalized" or not model.model.is_discrete:
        graph = graph + A @ A.T + A.T @ A
    pairs = sp.coo_array(sp.triu(graph, 1))
    return tuple(zip(pairs.row.tolist(), pairs.col.tolist(), strict=True))
