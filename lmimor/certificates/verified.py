"""A bound that has been rechecked, with what the recheck rests on."""

from collections.abc import Sequence
from typing import Literal, Self, get_args

Evidence = Literal["proof", "checked", "estimate"]


class Verified(float):
    """The bound that `verify` returns: a float with attributes.

    Attributes:
        evidence: "proof" if every rounding error was bounded, and "checked" if a step ran in
            floating point. "estimate" if the bound holds for a substitute, and could not be
            confirmed on the models themselves.
        notes: What the number leaves open, as sentences.
        floor: If the certificate holds one, the proven lower bound on the error of any model of
            this order, with the same wiring and untouched subsystems. Otherwise None.
    """

    evidence: Evidence
    notes: tuple[str, ...]
    floor: float | None = None

    def __new__(
        cls, bound: float, evidence: Evidence = "checked", notes: Sequence[str] = ()
    ) -> Self:
        verified = super().__new__(cls, bound)
        verified.evidence, verified.notes = evidence, tuple(notes)
        return verified


def weakest(bounds: Sequence[Verified]) -> Verified:
    """The largest, with the weakest evidence and the notes of all."""
    evidence = max((each.evidence for each in bounds), key=get_args(Evidence).index)
    notes = dict.fromkeys(note for each in bounds for note in each.notes)
    found = Verified(max(bounds), evidence, list(notes))
    found.floor = max((each.floor for each in bounds if each.floor is not None), default=None)
    return found
