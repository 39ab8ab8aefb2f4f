"""Any method on a loop without low-rank Gramians, through a stand-in for each large subsystem."""

from dataclasses import replace
from functools import partial

from lmimor import limits
from lmimor.certificates.matching import differences
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import SolverError
from lmimor.measures.error_norms import Band, Norm
from lmimor.measures.interpolant import stable_interpolant
from lmimor.measures.low_rank import dense_is_affordable
from lmimor.measures.peak.sampling import sampled_error
from lmimor.models.interconnection import Interconnection, Model, with_parts
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.base import FewerStates
from lmimor.preprocessing.low_rank import sampled_beside
from lmimor.progress import stage
from lmimor.reduction.candidate import SAMPLING_NOTE, BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.system import System, label
from lmimor.systems.triangular import TriangularModel

# Samples can miss a peak, and the stand-ins' effects are measured one at a time.
_CAUTION = 1.5
# Beyond this many stand-ins, each gets fewer states, down to that fraction of the usual number.
_FULL_SIZE = 3
# How the name of a stand-in's share among the parts of a bound begins.
STAND_IN_PART = "stand-in for"


def large_members(model: Model) -> list[int]:
    """The subsystems that get a stand-in."""
    orders = model.orders if isinstance(model, Interconnection) else ()
    return [index for index, order in enumerate(orders) if order > limits.STAND_IN_ORDER]


def part_name(loop: Model, index: int) -> str:
    assert isinstance(loop, Interconnection)
    return f"{STAND_IN_PART} {label(loop.subsystems, index)}"


class StandIns(FewerStates):
    """The method reduces the loop with an interpolant in place of each large subsystem.

    Assumes: large subsystems that are stable on their own.
    Bound: an estimate. To the method's bound it adds each stand-in's sampled effect on the loop,
    and that twice where the subsystem itself returns to the reduced loop.
    """

    name = "the loop of stand-ins"
    obstacle = "The stand-ins' errors are sampled, and not proven."
    _why_fewer = "the stand-ins have no more states"

    def __init__(self, given: FactoredModel, norm: Norm) -> None:
        loop = given.model.model
        assert isinstance(loop, Interconnection)
        small = with_parts(loop, _interpolants(loop))
        if not TriangularModel(small.closed_loop()).is_stable:
            raise StalledError("With stand-ins for its large subsystems, the loop is unstable.")
        super().__init__(given, FactoredModel(Partitioned.of(small), "dense", given.if_unstable))
        self._weights, self._shares = norm.weights, {}
        for index in large_members(loop):
            with stage(f"sampling the {part_name(loop, index)}"):
                restored = with_parts(small, {index: loop.subsystems[index]})
                self._shares[index] = _CAUTION * norm.gain * sampled_error(restored, small)
        self.distance = sum(self._shares.values())

    @classmethod
    def after(cls, failure: Exception, source: FactoredModel, norm: Norm) -> "StandIns | None":
        """The step for a loop on which the low-rank iteration failed, if no other route is left."""
        has_dense_route = source.gramians == "auto" and dense_is_affordable(source.model.order)
        loop = source.model.model
        if has_dense_route or not isinstance(failure, StalledError):
            return None
        if not isinstance(loop, Interconnection) or not (members := large_members(loop)):
            return None
        rest = loop.order - sum(loop.orders[index] for index in members)
        if not dense_is_affordable(rest + len(members) * _most_states(loop)):
            return None
        try:
            return cls(source, norm)
        except SolverError as second:
            failure.args = (f"{failure} {second}",)
            return None

    def too_fine(self, tol: float) -> str:
        return f"tol={tol:g} is below the accuracy of the stand-ins, {self.distance:.2g}."

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        loop, small, reduced = self.given.model.model, self.substitute.model, result.model
        assert isinstance(loop, Interconnection) and isinstance(reduced, Interconnection)
        for index, share in self._shares.items():
            times = 1 + (reduced.subsystems[index] is loop.subsystems[index])
            result = result.widened(BoundPart(part_name(loop, index), times * share))
        orders = ", ".join(str(small.blocks[index]) for index in self._shares)
        note = (
            "The low-rank iteration stalled, so each large subsystem got a stand-in by "
            f"interpolation ({orders} states). {SAMPLING_NOTE}"
        )
        # The stand-ins are too coarse for a certificate about them to say much of the loop.
        result = replace(result, certificate=None, lower_bound=None)
        result = replace(result, sampled=True, notes=(note, *result.notes))
        if isinstance(result.norm, Band):
            return result.measured_by(inner.measurement.error)  # against the stand-ins
        pair, given = (result.norm.baseline(small.model), inner.model), result.norm.baseline(loop)
        return result.measured_by(
            partial(sampled_beside, given, reduced, pair, self._weights, inner.stable)
        )


def _most_states(loop: Interconnection) -> int:
    share = _FULL_SIZE / len(large_members(loop))
    return int(limits.STAND_IN_STATES * min(1.0, max(share, 1 / _FULL_SIZE)))


def _interpolants(loop: Interconnection) -> dict[int, System]:
    """Identical subsystems get the same one, and so stay identical."""
    found: dict[int, System] = {}
    for index in large_members(loop):
        part = loop.subsystems[index]
        twins = (found[i] for i in found if not any(differences(part, loop.subsystems[i])))
        with stage(f"finding a {part_name(loop, index)}"):
            try:
                twin = next(twins, None)
                small = stable_interpolant(part, _most_states(loop)) if twin is None else twin
            except SolverError as failure:
                raise StalledError(f"There is no {part_name(loop, index)}. {failure}") from None
        found[index] = part.replace(A=small.A, B=small.B, C=small.C, D=small.D, E=None)
    return found
