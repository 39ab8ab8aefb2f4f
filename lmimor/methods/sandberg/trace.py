"""Gramians that serve every order: those of least trace, or those that a user supplies."""

from collections.abc import Sequence

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InfeasibleError
from lmimor.lmi.structure import MANY_BLOCKS
from lmimor.methods.sandberg.base import LmiAnalysis
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.workspace import Workspace, skew_states
from lmimor.progress import stage
from lmimor.reduction.analysis import BadCutError
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.orders import Orders

# The trace cannot resolve values this far below the largest, so they share one scale.
SCALE_FLOOR = 1e-6
# States whose units differ by more than this would make the trace ignore some of them.
_WIDEST_UNITS = 1e4


class GramianAnalysis(LmiAnalysis):
    """Balanced generalized or extended Gramians, checked once for all orders."""

    def __init__(
        self, planner: Planner, space: Workspace, objective: str, notes: tuple[str, ...] = ()
    ) -> None:
        super().__init__(planner)
        self.objective = objective
        self._space, self._notes = space, notes

    def _values(self) -> Sequence[Array]:
        return self._space.statement.model.split(self._space.values)

    def _truncate(self, orders: Orders) -> Candidate:
        proof, blocks = self._space.proof, self._space.blocks
        if proof is not None and self.objective == "custom":
            skew = self._space.statement.model.split(skew_states(proof.gramians, proof.values))
            least = tuple(int(part.sum()) for part in skew)
            if np.less(orders, least).any():
                raise BadCutError(
                    "R or S is not symmetric on a state that would be discarded. Keep at least "
                    f"{least if len(blocks) > 1 else least[0]} states, or make them symmetric."
                )
        certificate = self._certify(self._space, orders)
        bases, log = self._kept_bases(self._space, orders), tuple(self._space.log)
        return self._certified(certificate, self._notes, statistics=log, bases=bases)


def analyze_by_trace(planner: Planner) -> GramianAnalysis:
    if planner.options.prereduce is None:
        planner.require_affordable(planner.source.model.blocks)
    space, notes = least_trace(planner, planner.workspace(planner.working_orders(None)))
    return GramianAnalysis(planner, space, "trace", notes)


def least_trace(
    planner: Planner, space: Workspace, *, is_feasible: bool = False
) -> tuple[Workspace, tuple[str, ...]]:
    """Minimize trace R and trace S as measured in the user's states, unless their units forbid."""
    if space.statement.model.order == 0:
        return space, ()
    model = planner.source.model
    p, q = _gramian_diagonals(space)
    products = np.sqrt(p) * np.sqrt(q)
    relevant = products > 1e-8 * products.max()
    units = np.sqrt(np.sqrt(p[relevant]) / np.sqrt(q[relevant]))
    scales, notes = np.ones(model.order), []
    if units.max() > _WIDEST_UNITS * units.min():
        # Each state gets equal diagonal Gramian entries; one that hardly matters gets no weight.
        scales = np.full(model.order, np.nan)
        scales[relevant] = units
        notes.append("The states' units differ widely, so the trace is taken after scaling them.")
    weights = space.trace_weights(model.split(scales))
    is_many = len(space.blocks) >= MANY_BLOCKS
    try:
        if is_many and not is_feasible:
            space.require_feasible()
        with stage("seeking a first bound"):
            return space.minimize(weights, SCALE_FLOOR * space.values.max()), tuple(notes)
    except InfeasibleError as error:
        planner.require_stable()
        if is_many or space.links is not None:
            raise
        advice = 'The tight objective from basis="subsystem" needs no such blocks either.'
        raise InfeasibleError(f"{error} {advice}") from None


def _gramian_diagonals(space: Workspace) -> tuple[Array, Array]:
    """The diagonals of the working model's ordinary Gramians, in the original states."""
    parts = space.statement.model.split(space.values)
    pairs = list(zip(space.bases, parts, strict=True))
    return (
        np.concatenate([basis.right**2 @ values for basis, values in pairs]),
        np.concatenate([basis.left**2 @ values for basis, values in pairs]),
    )
