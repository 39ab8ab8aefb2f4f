"""What a bound rests on."""

from dataclasses import dataclass, replace
from typing import Literal

from lmimor.certificates.base import Certificate
from lmimor.reduction.candidate import BoundPart, Candidate

Level = Literal["proof", "checked", "estimate"]


@dataclass(frozen=True)
class Evidence:
    """A bound on the error of the delivered model, and how far it can be trusted.

    Attributes:
        level: "proof" if every rounding error is bounded, "checked" if a test in floating point
            vouches for every step, "estimate" otherwise, and None if there is no bound.
    """

    level: Level | None
    bound: float | None
    parts: tuple[BoundPart, ...]
    certificate: Certificate | None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, candidate: Candidate, level: Level = "estimate") -> "Evidence":
        """The candidate's own bound and certificate."""
        bound = candidate.bound
        return cls(None if bound is None else level, bound, candidate.parts, candidate.certificate)

    def noting(self, *notes: str) -> "Evidence":
        return replace(self, notes=(*self.notes, *notes))

    def raised(self, excess: float, at_least: float = 0.0) -> "Evidence":
        """With more allowed for rounding."""
        parts = dict(self.parts)
        parts["rounding"] = parts.get("rounding", 0.0) + excess
        bound = max(at_least, (self.bound or 0.0) + excess)
        return replace(self, bound=bound, parts=tuple(map(BoundPart, parts, parts.values())))
