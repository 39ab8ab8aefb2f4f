"""The options of refinement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lmimor.errors import InputError
from lmimor.guard import Guard
from lmimor.measures.error_norms import PERFORMANCE, Norm
from lmimor.reduction.starts import Starts

# More effort than this changes nothing.
_BOUNDLESS_EFFORT = 1e6


def refines(options: Mapping[str, Any]) -> bool:
    """Whether even a named method is to be refined."""
    asked = options.get("refine")
    wishes = [options.get(name) for name in ("preserve", "guard", "twins")]
    wishes.append(options.get("goal") == "performance")
    return any(wishes) if asked is None else bool(asked)


@dataclass(frozen=True)
class Settings:
    """What refinement is to do.

    Attributes:
        refine: False if it only chooses among the starts.
        preserve: What must be kept.
        defaults: What is kept besides, where that is possible.
        guard, twins: The guards, and whether identical subsystems get one model.
    """

    norm: Norm
    refine: bool
    preserve: frozenset[str]
    defaults: frozenset[str]
    effort: float
    time_limit: float | None
    guard: Guard | None = None
    twins: bool = False

    @classmethod
    def of(
        cls, options: Mapping[str, Any], treatment: str, norm: Norm, starts: Starts
    ) -> "Settings | None":
        """From checked options, or None if the method's own candidate is the result."""
        preserve, discrete = options.get("preserve"), starts.source.model.model.is_discrete
        guard, tunes = options.get("guard", Guard()) or None, options.get("refine") is not False
        for name in ("guard", "twins"):
            if options.get(name) and not tunes:
                raise InputError(f"{name}= belongs to refinement. Leave out refine=False.")
        if not (starts.is_choice or refines(options) or norm == PERFORMANCE):
            if preserve:
                raise InputError(
                    f"method={starts.method!r} can keep what preserve= names only by refinement. "
                    "Leave out refine=False."
                )
            return None
        possible = {"feedthrough", "dc", "integrators"}
        if treatment not in ("keep", "error"):  # the substitute has other poles and gains
            possible = set() if treatment == "mirror" and discrete else {"feedthrough"}
            if options.get("guard"):
                raise InputError(
                    f"unstable={treatment!r} reduces another model, whose margins are not the "
                    "user's. Leave out guard=."
                )
            guard = None
        for name in sorted((preserve or frozenset()) - possible):
            raise InputError(
                f"unstable={treatment!r} reduces another model, and cannot preserve {name!r}. "
                'Use unstable="keep".'
            )
        defaults = {"integrators", "feedthrough"} if discrete else {"integrators"}
        return cls(
            norm,
            tunes,
            preserve or frozenset(),
            frozenset(defaults & possible if preserve is None else ()),
            min(options.get("effort", 1.0), _BOUNDLESS_EFFORT),
            options.get("time_limit"),
            guard if tunes else None,
            tunes and options.get("twins") is not False,
        )
