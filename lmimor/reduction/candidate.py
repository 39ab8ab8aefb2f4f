"""A reduced model on its way from a method to the user, before anything has been proven."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from lmimor.arrays import Array
from lmimor.certificates.gramian import GramianCertificate
from lmimor.errors import LmimorError
from lmimor.lmi.program import SolverStatistics
from lmimor.measures.error_norms import HINF, Norm
from lmimor.measures.norms import hinf_norm
from lmimor.models.interconnection import Model, as_system
from lmimor.systems.realization import Basis
from lmimor.systems.system import System

SAMPLING_NOTE = "The error is measured by sampling, which gives a lower estimate."


class Caution(str):
    """A note that is also issued as an `LmimorWarning`."""


class Unchanged(str):
    """A note that says why the result is the model itself."""


class BoundPart(NamedTuple):
    """One summand of a bound."""

    name: str
    value: float


# A theorem knows no rounding. This part grows if the check of its bound asks for more.
NO_ROUNDING = BoundPart("rounding", 0.0)


class Round(NamedTuple):
    """A step of the search for a tight bound, with its truncation bound, or None if it failed."""

    step: str
    bound: float | None
    frequency: float | None


class Measurement(NamedTuple):
    """The calls that give a model's error, and a model whose H∞ norm that is. By default, 0."""

    error: Callable[[], float] = float
    system: Callable[[], System] | None = None
    # Whether `system` is the user's own error, and small enough to examine, though `error` samples.
    is_affordable: bool = False

    @classmethod
    def between(cls, original: Model, reduced: Model, norm: Norm) -> "Measurement":
        system = partial(norm.error_system, original, reduced)
        return cls(partial(norm.error, original, reduced), system)

    @classmethod
    def of(cls, error: System) -> "Measurement":
        return cls(partial(hinf_norm, error), partial(as_system, error))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Candidate:
    """A reduced model, the bound that its method expects, and its origin.

    The fields that `Reduction` has too mean the same.

    Attributes:
        parts: The summands of the bound. There are none if the method has no bound.
        is_measured: Whether the bound is a measurement that awaits its proof, and no theorem's.
        gap: If accurate Gramians are all that the bound rests on: that of their values at the cut.
        lmi: The LMI solve that went with it, whether or not that gave the model.
        bases: Each block's, if a projection made the model or its start. None keeps all states.
        start, start_error: What refinement began with, and its error if the model has changed.
    """

    model: Model
    order: int | tuple[int, ...]
    original_order: int | tuple[int, ...]
    method: str
    values: Array | tuple[Array, ...]
    parts: tuple[BoundPart, ...]
    lower_bound: float | None
    measurement: Measurement
    norm: Norm = HINF
    stable: bool = True
    sampled: bool = False
    notes: tuple[str, ...] = ()
    is_measured: bool = False
    gap: float = 0.0
    certificate: GramianCertificate | None = None
    objective: str | None = None
    frequency: float | None = None
    statistics: tuple[SolverStatistics, ...] = ()
    rounds: tuple[Round, ...] = ()
    lmi: "LmiSolve | None" = None
    start: "Candidate | None" = None
    start_error: float | None = None
    bases: Sequence[Basis | None] = ()

    @property
    def bound(self) -> float | None:
        return float(sum(part.value for part in self.parts)) if self.parts else None

    def error(self) -> float:
        """The measured error. It is computed once."""
        if "_error" not in vars(self):
            vars(self)["_error"] = self.measurement.error()
        return float(vars(self)["_error"])

    def noting(self, *notes: str) -> "Candidate":
        return replace(self, notes=(*self.notes, *notes))

    def widened(self, part: BoundPart) -> "Candidate":
        """The candidate for a model that lies at most this far from the one that was reduced."""
        lower = None if self.lower_bound is None else max(0.0, self.lower_bound - part.value)
        return replace(self, lower_bound=lower, parts=self.parts and (*self.parts, part))

    def measured_by(self, error: Callable[[], float]) -> "Candidate":
        return replace(self, measurement=self.measurement._replace(error=error))

    def measured_against(self, original: Model) -> "Candidate":
        return self.measured_by(partial(self.norm.error, original, self.model))

    def in_norm(self, norm: Norm, original: Model, lower_bound: float | None = None) -> "Candidate":
        """The same model of a stable `original`, with its error measured in another norm."""
        measurement = Measurement.between(original, self.model, norm)
        if not self.stable:
            measurement = measurement._replace(error=partial(float, "inf"))
        return replace(self, norm=norm, lower_bound=lower_bound, measurement=measurement)


class LmiSolve:
    """The candidate of an LMI method, or a call that gives it and runs only when asked for."""

    def __init__(self, solve: Candidate | Callable[[], Candidate]) -> None:
        self._solve: Candidate | Callable[[], Candidate] | None = solve

    @property
    def result(self) -> Candidate | None:
        """The candidate if it is there, without running the solve."""
        return None if callable(self._solve) else self._solve

    def __call__(self) -> GramianCertificate | None:
        """The certificate of the solve, or None if that fails."""
        if callable(self._solve):
            try:
                self._solve = self._solve()
            except LmimorError:
                self._solve = None
        return None if self.result is None else self.result.certificate

    def record(self) -> dict[str, Any]:
        """The fields of a result that describe the solve, if it has run."""
        names = ("objective", "frequency", "statistics", "rounds") if self.result else ()
        return {name: getattr(self.result, name) for name in names}
