"""The options `refine`, `preserve`, `effort` and `time_limit`."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from lmimor.errors import InputError
from lmimor.reduction.analysis import Analysis
from lmimor.refinement.orders import Settings
from lmimor.refinement.preserve import checked_properties
from lmimor.validation import positive_number, truth_value, unless_none

OPTIONS = ("refine", "preserve", "effort", "time_limit")
# More effort than this changes nothing.
_BOUNDLESS_EFFORT = 1e6


@dataclass(frozen=True)
class Wishes:
    """What the user has said about refinement. None leaves it to the method."""

    refine: bool | None
    preserve: frozenset[str] | None
    effort: float
    time_limit: float | None

    @classmethod
    def taken_from(cls, options: dict[str, Any], own: Collection[str]) -> "Wishes":
        """Remove these from `options`, except those that are the method's `own` too."""
        refine = unless_none(truth_value)("refine", options.pop("refine", None))
        preserve = unless_none(checked_properties)("preserve", options.pop("preserve", None))
        effort = min(positive_number("effort", options.get("effort", 1.0)), _BOUNDLESS_EFFORT)
        time_limit = unless_none(positive_number)("time_limit", options.get("time_limit"))
        wishes = cls(refine, preserve, effort, time_limit)
        for name in OPTIONS if wishes.refines else ():
            if name not in own:
                options.pop(name, None)
        return wishes

    @property
    def refines(self) -> bool:
        """Whether even a named method is to be refined."""
        return bool(self.preserve) if self.refine is None else self.refine

    def settings(self, starts: Analysis, treatment: str, discrete: bool) -> Settings | None:
        """Those for refining these starts, or None if they are the result as they are."""
        if not (starts._only_starts or self.refines):
            if self.preserve:
                raise InputError(
                    f"method={starts.method!r} can keep what preserve= names only by refinement. "
                    "Leave out refine=False."
                )
            return None
        possible = {"feedthrough", "dc", "integrators"}
        if treatment not in ("keep", "error"):  # the substitute has other poles and gains
            possible = set() if treatment == "mirror" and discrete else {"feedthrough"}
        for name in sorted((self.preserve or frozenset()) - possible):
            raise InputError(
                f"unstable={treatment!r} reduces another model, and cannot preserve {name!r}. "
                'Use unstable="keep".'
            )
        defaults = {"integrators", "feedthrough"} if discrete else {"integrators"}
        return Settings(
            self.refine is not False,
            self.preserve or frozenset(),
            frozenset(defaults & possible if self.preserve is None else ()),
            self.effort,
            self.time_limit,
        )
