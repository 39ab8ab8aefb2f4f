"""The substitutions that lead from a user's model to one that a method can take."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

from lmimor.arrays import Array
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import InputError, LmimorError
from lmimor.measures.error_norms import Norm
from lmimor.preprocessing.coordinates import BetterStates
from lmimor.preprocessing.low_rank import GramianProjection, note_for_dense_route
from lmimor.preprocessing.proper import proper_steps
from lmimor.preprocessing.stand_ins import StandIns
from lmimor.preprocessing.substitution import Substitution
from lmimor.preprocessing.unstable.hidden import HiddenModes
from lmimor.preprocessing.unstable.treatment import Treatment
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.systems.operators import is_mostly_algebraic


class Route(NamedTuple):
    """A model, the steps away from it, and notes on why they were chosen."""

    start: FactoredModel
    steps: Sequence[Substitution]
    notes: tuple[str, ...] = ()

    @property
    def end(self) -> FactoredModel:
        """What the method is given."""
        return self.steps[-1].substitute if self.steps else self.start

    def then(self, step: Substitution | None) -> "Route":
        return self if step is None else self._replace(steps=[*self.steps, step])

    def in_better_states(self) -> "Route":
        return self.then(BetterStates.if_needed(self.end))

    def there(self, request: Request) -> Request:
        """What to ask of the last substitute."""
        return reduce(lambda asked, step: step.there(asked), self.steps, request)

    def back(self, candidate: Candidate, request: Request) -> Candidate:
        """The last substitute's candidate as the answer to a request about the user's model."""
        requests = accumulate(self.steps, lambda asked, step: step.there(asked), initial=request)
        for step, asked in reversed(list(zip(self.steps, requests, strict=False))):
            candidate = step.back(candidate, asked)
        return candidate

    @contextmanager
    def in_users_orders(self) -> Iterator[None]:
        """Reword a complaint about the last substitute, which the user has not seen."""
        try:
            yield
        except LmimorError as error:
            for step in reversed(self.steps):
                error.args = (step.worded(str(error)),)
            raise

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        """The last substitute's singular values as those of the user's model."""
        for step in reversed(self.steps):
            values = step.values(step.substitute.padded(values))
        return values

    def too_fine(self, tol: float) -> str:
        """The note on a `tol` that rounding alone would exceed."""
        if self.steps:
            return max(self.steps, key=lambda step: step.distance).too_fine(tol)
        return f"tol={tol:g} is below what rounding lets a proof show."

    def norm(self, inner: Norm) -> Norm:
        """The norm in which the last substitute's error in `inner` is that of the user's model."""
        return reduce(lambda norm, step: step.norm(norm), reversed(self.steps), inner)


def stable_route(
    source: FactoredModel,
    treatment: Treatment,
    norm: Norm,
    dense_option: str | None = None,
    own_states: bool = False,
) -> Route:
    """The way to a stable, dense model with an invertible E.

    `dense_option` names an option of the method that rules out a projection. With `own_states`,
    an option refers to the states as given, which rules out better ones.
    """
    notes: tuple[str, ...] = ()
    # With few states left after elimination, the dense route is quick and keeps unstable poles.
    eliminates = source.gramians == "auto" and len(source.model.blocks) == 1
    if source.is_low_rank and not (eliminates and is_mostly_algebraic(source.model.model)):
        option = treatment.dense_option or dense_option
        if option is not None:
            source.require_dense(option, "Leave it out, use alpha= for an unstable model")
            notes = (f"Used dense Gramians, which {option} needs.",)
        else:
            route = Route(source, []).then(treatment.substitution(source))
            try:
                return route.then(GramianProjection(route.end, norm))
            except (InputError, StalledError) as failure:
                if (stand_ins := StandIns.after(failure, route.end, norm)) is not None:
                    return route.then(stand_ins)
                notes = (note_for_dense_route(source, failure, treatment.name),)
        source = FactoredModel(source.model, "dense", source.if_unstable)
    route = Route(source, proper_steps(source), notes)
    if not own_states:
        route = route.in_better_states()
    if treatment.name == "keep":
        route = reduce(Route.then, HiddenModes.steps(route.end), route)
    return route.then(treatment.substitution(route.end))


def depends_on_states(options: Mapping[str, Any]) -> bool:
    """Whether the result is meant to depend on the coordinates that the model is given in."""
    variant = options.get("variant", "square-root")
    return options.get("objective") == "trace" or variant != "square-root"


def option_on_states(options: Mapping[str, Any]) -> str | None:
    """An option that is about the model's own states, which a projection would lose."""
    basis = options.get("basis", "auto")
    if not isinstance(basis, str) or basis == "model":
        return "basis= in the model's own states"
    return "prereduce=False" if options.get("prereduce") is False else None
