"""Any method on a large sparse model, through a small dense substitute from low-rank factors."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import InputError, UnstableError
from lmimor.measures.error_norms import HINF, Band, Norm
from lmimor.measures.low_rank import LowRankModel, dense_is_affordable
from lmimor.measures.peak.sampling import resonances, sampled_peak
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.base import FewerStates
from lmimor.progress import stage
from lmimor.reduction.candidate import SAMPLING_NOTE, BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.systems.realization import Basis

# The name, among the parts of a bound, of the distance between a model and its projection.
PROJECTION_PART = "low-rank projection"


class LowRankSubstitute(FewerStates):
    """A dense projection of a large sparse model, whose `distance` from it is an estimate."""

    name = "the projected model"
    obstacle = "The distance of the model from its projection is not proven."
    # What the projection comes from, such as "Gramians".
    _factors: str

    def __init__(self, given: FactoredModel, projected: Partitioned, origin: str) -> None:
        super().__init__(given, FactoredModel(projected, "dense", given.if_unstable))
        self._origin = origin
        self._why_fewer = f"the other states are too weak to show in the low-rank {self._factors}"

    @abstractmethod
    def _measure(self, result: Candidate, inner: Candidate) -> Callable[[], float]:
        """The call that samples the error of `result`."""

    def too_fine(self, tol: float) -> str:
        return (
            f"tol={tol:g} is below the accuracy of the low-rank {self._factors}, "
            f"{self.distance:.2g}."
        )

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        note = (
            f"Projected onto {self.substitute.model.order} states with low-rank {self._factors} "
            f"({self._origin}). {SAMPLING_NOTE}"
        )
        return replace(
            result.widened(BoundPart(PROJECTION_PART, self.distance)),
            sampled=True,
            lower_bound=self._lower_bound(result.model.order),
            notes=(note, *result.notes),
        ).measured_by(self._measure(result, inner))

    def _lower_bound(self, order: int) -> float | None:
        return None


class GramianProjection(LowRankSubstitute):
    """The method reduces Gs, the model on its significant balanced states, block by block.

    Assumes: a stable model. Modes that the inputs and outputs hardly reach are not examined.
    Bound: an estimate. To the method's bound on Gs - Gr it adds, for G - Gs, twice the amounts by
    which the Hankel singular values of the factors and of Gs differ, and a term for the residuals.
    """

    _factors = "Gramians"
    _basis: Basis | None = None

    def __init__(self, given: FactoredModel, norm: Norm) -> None:
        self._weights, self._is_plain = norm.weights, norm == HINF
        self._route = "adi" if given.gramians == "auto" else given.gramians
        low_rank = LowRankModel(given.model, self._route)
        with stage("projecting onto the states that matter"):
            projected = low_rank.substitute
        super().__init__(
            given, projected, f"{self._route}, residual {low_rank.factors.residual:.0e}"
        )
        # The factors themselves are let go, since they may take gigabytes.
        self._hankel, self._block_values = low_rank.values, low_rank.block_values
        self._inexactness, self._basis = low_rank.inexactness, low_rank.basis
        del low_rank
        distance = values_apart(self.substitute.hankel.values, self._hankel) + self._inexactness
        self.distance = distance * norm.gain

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        ordinary = [balancing.values for balancing in self.substitute.balancings]
        if not all(map(np.array_equal, values, ordinary)):
            return values
        pairs = zip(self._block_values, self.given.model.blocks, strict=True)
        return [part[:size] for part, size in pairs]

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        if self._basis is not None and inner.bases and inner.bases[0] is not None:
            result = replace(result, bases=[self._basis.then(inner.bases[0])])
        return super()._amend(result, inner)

    def _lower_bound(self, order: int) -> float | None:
        """ADI approaches the Gramians from below, and so their values. Projections need not."""
        if self._route != "adi" or not self._is_plain:
            return None
        return max(0.0, float(self._hankel[order:].max(initial=0.0)) - self._inexactness)

    def _measure(self, result: Candidate, inner: Candidate) -> Callable[[], float]:
        if isinstance(result.norm, Band):
            return inner.measurement.error  # against the projection
        small = result.norm.baseline(self.substitute.model.model), inner.model
        given = result.norm.baseline(self.given.model.model)
        return partial(sampled_beside, given, result.model, small, self._weights, inner.stable)


def values_apart(first: Array, second: Array) -> float:
    """Twice the sum of the differences of two models' Hankel singular values."""
    size = max(len(first), len(second))
    first, second = (np.pad(values, (0, size - len(values))) for values in (first, second))
    return float(2 * np.abs(first - second).sum())


def sampled_beside(
    original: Model,
    reduced: Model,
    small: tuple[Model, Model],
    weights: Weights | None,
    stable: bool,
) -> float:
    """The sampled error, which also looks where that of the `small` substitutes resonates."""
    if not stable:
        return np.inf
    errors = [as_system(G) - as_system(Gr) for G, Gr in ((original, reduced), small)]
    if weights is not None:
        errors = [weights.around(error).closed_loop() for error in errors]
    return sampled_peak(errors[0], resonances(errors[1]))


_measured = sampled_beside  # the name that pickles of earlier versions hold


def note_for_dense_route(
    source: FactoredModel, reason: InputError | StalledError, treatment: str
) -> str:
    """Why the dense route stands in for the low-rank one, or an error if it cannot."""
    order = source.model.order
    unstable = isinstance(reason, UnstableError)
    if unstable and treatment == "alpha":
        raise UnstableError(
            f"α does not lie beyond all poles. After the shift: {reason} Give a larger alpha."
        ) from None
    if unstable and treatment == "error":
        raise reason from None
    may_fall_back = source.gramians == "auto" and dense_is_affordable(order)
    if isinstance(reason, InputError) and not unstable:
        if not may_fall_back:
            raise reason from None
        return "Used dense Gramians, since only they can split off this model's algebraic part."
    what = "found the model unstable" if unstable else "did not converge"
    if may_fall_back:
        return f"Used dense Gramians, since the low-rank iteration {what}. {reason}"
    why = (
        f"With {order:,} states, the dense route is not tried unasked."
        if source.gramians == "auto"
        else f"gramians={source.gramians!r} rules out the dense route."
    )
    alone = "reduce each large subsystem alone by" if source.model.structured else "use"
    raise type(reason)(
        f"The low-rank iteration {what}. {reason} {why} Pass alpha= a number beyond all poles, to "
        f'reduce the shifted model; or {alone} method="krylov", "irka" or "modal", which need no '
        'Gramians; or insist on gramians="dense".'
    ) from None
