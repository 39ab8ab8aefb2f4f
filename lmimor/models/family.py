"""Several models of one kind, such as a loop at each point of its envelope."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, overload

from lmimor.errors import InputError, LmimorError
from lmimor.models.control_loops import as_interconnection, is_control_loop
from lmimor.models.interconnection import Interconnection, Model, as_model, parts_of
from lmimor.systems.system import identity_key, time_domain
from lmimor.validation import counted


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Family(Sequence[Model]):
    """Models that are reduced together, and judged by the worst of them.

    Loops share one reduced model of each subsystem that is the same in all, so that one controller
    serves every plant. Plain models with the same states share one projection. It is indexed from
    0, sliced and iterated as a tuple is.

    Args:
        members: Loops whose subsystems have the same numbers of inputs and outputs, or plain
            models that have. All have one sample time. A loop of `control.interconnect` keeps its
            subsystems.
    """

    members: tuple[Model, ...]

    def __init__(self, members: Iterable[Any]) -> None:
        is_one = hasattr(members, "dt") and not isinstance(members, Family)
        given = list(members) if isinstance(members, Iterable) and not is_one else []
        if not given:
            raise InputError(f"members is {members!r}. Pass a list of one or more models.")
        models = []
        for index, each in enumerate(given):
            with about_member(index):
                models.append(as_interconnection(each) if is_control_loop(each) else as_model(each))
                _require_alike(models[-1], models[0])
        vars(self).update(members=tuple(models))

    @overload
    def __getitem__(self, index: int) -> Model: ...
    @overload
    def __getitem__(self, index: slice) -> "Family": ...
    def __getitem__(self, index: int | slice) -> "Model | Family":
        return Family(self.members[index]) if isinstance(index, slice) else self.members[index]

    def __len__(self) -> int:
        return len(self.members)

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self.members,)

    @property
    def dt(self) -> float:
        return self.members[0].dt

    @property
    def shared(self) -> tuple[int, ...]:
        """The positions of the subsystems that have the same matrices in every member."""
        if not isinstance(self.members[0], Interconnection):
            return ()
        places = enumerate(zip(*map(parts_of, self.members), strict=True))
        return tuple(i for i, parts in places if len(set(map(identity_key, parts))) == 1)

    def __repr__(self) -> str:
        return f"Family({counted(len(self), 'member')}, the first {self.members[0]!r})"


@contextmanager
def about_member(index: int) -> Iterator[None]:
    """Name the member in an error."""
    try:
        yield
    except LmimorError as error:
        error.args = (f"Member {index} of the family: {error}",)
        raise


def _require_alike(model: Model, first: Model) -> None:
    def shapes(each: Model) -> list[tuple[int, ...]]:
        return [(each.n_outputs, each.n_inputs), *(part.D.shape for part in parts_of(each))]

    if type(model) is not type(first) or shapes(model) != shapes(first):
        raise InputError(
            f"It is {model!r}, and member 0 is {first!r}. Give models with the same subsystems, "
            "inputs and outputs, in the same order."
        )
    if model.dt != first.dt:
        raise InputError(
            f"It is in {time_domain(model.dt)}, and member 0 in {time_domain(first.dt)}. Convert "
            "them to one sample time."
        )
