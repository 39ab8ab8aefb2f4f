"""The options of refinement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lmimor.errors import InputError
from lmimor.measures.error_norms import Norm
from lmimor.reduction.starts import Starts

# More effort than this changes nothing.
_BOUNDLESS_EFFORT = 1e6


def refines(options: Mapping[str, Any]) -> bool:
    """Whether even a named method is to be refined."""
    asked = options.get("refine")
    return bool(options.get("preserve") if asked is None else asked)


@dataclass(frozen=True)
class Settings:
    """What refinement is to do.

    Attributes:
        refine: False if it only chooses among the starts.
        preserve: What must be kept.
        defaults: What is kept besides, where that is possible.
    """

    norm: Norm
    refine: bool
    preserve: frozenset[str]
    defaults: frozenset[str]
    effort: float
    time_limit: float | None

    @classmethod
    def of(
        cls, options: Mapping[str, Any], treatment: str, norm: Norm, starts: Starts
    ) -> "Settings | None":
        """From checked options, or None if the method's own candidate is the result."""
        preserve, discrete = options.get("preserve"), starts.source.model.model.is_discrete
        if not (starts.is_choice or refines(options)):
            if preserve:
                raise InputError(
                    f"method={starts.method!r} can keep what preserve= names only by refinement. "
                    "Leave out refine=False."
                )
            return None
        possible = {"feedthrough", "dc", "integrators"}
        if treatment not in ("keep", "error"):  # the substitute has other poles and gains
            possible = set() if treatment == "mirror" and discrete else {"feedthrough"}
        for name in sorted((preserve or frozenset()) - possible):
            raise InputError(
                f"unstable={treatment!r} reduces another model, and cannot preserve {name!r}. "
                'Use unstable="keep".'
            )
        defaults = {"integrators", "feedthrough"} if discrete else {"integrators"}
        return cls(
            norm,
            options.get("refine") is not False,
            preserve or frozenset(),
            frozenset(defaults & possible if preserve is None else ()),
            min(options.get("effort", 1.0), _BOUNDLESS_EFFORT),
            options.get("time_limit"),
        )
