"""The tight objective: Gramians made for one order, with one value for all discarded states."""

import time
from collections.abc import Sequence
from dataclasses import replace

from lmimor.arrays import Array
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.gramian_check import balance_gramians
from lmimor.errors import InfeasibleError
from lmimor.methods.balancing.balanced import BalancedAnalysis
from lmimor.methods.sandberg.base import LmiAnalysis
from lmimor.methods.sandberg.basis import given_workspace
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.search import Search, Steps
from lmimor.reduction.analysis import BadCutError
from lmimor.reduction.candidate import Candidate, Round
from lmimor.reduction.orders import Orders, Request


class TightAnalysis(LmiAnalysis):
    """Shares the ordinary Gramians among orders; each order then has LMIs of its own."""

    objective = "tight"
    _optimism = 1.25

    def __init__(self, planner: Planner, steps: Steps) -> None:
        super().__init__(planner)
        self._steps = steps

    def _values(self) -> Sequence[Array]:
        return [balancing.values for balancing in self._planner.balancings]

    def _predicted(self, values: Array) -> Array:
        return 2 * values

    def _serve(self, request: Request) -> Candidate:
        if request.orders != self._source.model.blocks:
            self._planner.require_affordable_for(request.orders or request.total or 0)
        self._planner.start_clock()
        return super()._serve(request)

    def _truncate(self, orders: Orders) -> Candidate:
        planner, steps = self._planner, self._steps
        if isinstance(steps.basis, str):
            space = planner.workspace(planner.working_orders(orders))
        else:
            space = given_workspace(planner, steps.basis)
        search = Search(planner, space, tuple(map(min, orders, space.blocks)), steps)
        classical = self._classical(orders) if steps.starts_from("auto") else None
        candidates = []
        if search.orders != space.blocks:
            search.run()
            if search.best is not None:
                candidates.append(self._certify(search.best, orders))
        elif classical is None:  # the pre-reduction has left nothing to discard
            candidates.append(self._certify(space, orders))
        rounds = tuple(search.rounds)
        if classical is not None:
            candidates.append(classical)
            rounds += (Round("ordinary Gramians", classical.bound, None),)
        if not candidates:
            planner.require_stable()
            assert search.failure is not None
            if isinstance(search.failure, InfeasibleError) and search.is_cut_short:
                raise InfeasibleError(f"{search.failure} The time limit left other steps untried.")
            raise search.failure
        winner, notes = min(candidates, key=lambda each: each.bound), search.notes
        bases = self._kept_bases(search.best or space, orders)
        if winner is classical:
            bases = [self._source.hankel.basis(winner.reduced.order)]
            notes = ("The ordinary Gramians gave the best bound, so this is balanced truncation.",)
        was_stopped = any(record.status == "time limit" for record in space.log)
        if was_stopped or (search.rounds and time.monotonic() > space.settings.deadline):
            notes += ("The time limit cut the search short, so a tighter bound may exist.",)
        values = self._source.shown(self._values_of(winner))
        return self._certified(
            winner, notes, values=values, statistics=tuple(space.log), rounds=rounds, bases=bases
        )

    def _values_of(self, certificate: GramianCertificate) -> Sequence[Array]:
        """√λ(RS) of each diagonal block of the Gramians behind the bound."""
        proof = certificate.proof
        if proof is None:
            return self._values()
        balancings = balance_gramians(proof.gramians, proof.statement.model.blocks)
        return [balancing.values for balancing in balancings]

    def _classical(self, orders: Orders) -> GramianCertificate | None:
        """Balanced truncation, whose Gramians solve the inequalities of an unstructured model."""
        original = self._source.model
        if len(original.blocks) > 1:
            return None
        try:
            result = BalancedAnalysis(self._source)._truncate(orders)
        except BadCutError:
            return None
        reduced = replace(original, model=result.model, blocks=(result.model.order,))
        truncation, rounding = (part.value for part in result.parts)
        return GramianCertificate(
            original, reduced, None, reduced.blocks, None, 0, truncation, 0, rounding
        )
