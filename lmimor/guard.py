"""The option `guard`: what tuning may not make worse."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

from lmimor.errors import InputError
from lmimor.hints import meant


@dataclass(frozen=True, kw_only=True)
class Guard:
    """Limits that tuning keeps while it lowers the error. None lifts a limit.

    Each number is a factor of at least 1. All but the last hold for each reduced subsystem of an
    `Interconnection`, at its own inputs and outputs, inside the loop.

    Attributes:
        margin: On the peak of S - I/2, over the original's. So the disk margin on either side
            falls by no more than this factor.
        noise_gain: On the peak of the subsystem's response, over the original's: a controller's KS.
        port_error: On the error of that response, with each port scaled to a peak of 1, over that
            of the best stable start. It covers ports that nothing is wired to.
        steady_state: On S at zero frequency, over the original's, where that is below 5%.
        stable: Whether a stable subsystem stays stable.
        outside_band: With a `band`, on the reduced model's peak gain, over the model's.
    """

    margin: float | None = 1.25
    noise_gain: float | None = 2.0
    port_error: float | None = 2.0
    steady_state: float | None = 2.0
    stable: bool = True
    outside_band: float | None = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "stable":
                if value not in (True, False, None):
                    raise InputError(f"The guard stable is {value!r}. Give True or False.")
            elif value is not None and (
                isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 1)
            ):
                raise InputError(
                    f"The guard {name} is {value!r}. Give a factor of at least 1, by which that "
                    "figure may grow, or None to lift it."
                )

    @classmethod
    def _of(cls, given: Any) -> "Guard | Literal[False]":
        """From the option's value, which may also be a mapping of the fields, True or False."""
        if isinstance(given, Guard):
            return given
        if type(given).__name__ == "bool":  # NumPy's too
            return cls() if given else False
        if not isinstance(given, Mapping):
            raise InputError(f"guard is {given!r}. Give True, False or a lmimor.Guard.")
        known = [each.name for each in fields(cls)]
        for name in sorted(map(str, given.keys() - known)):
            raise InputError(
                f"There is no guard {name!r}.{meant(name, known)} They are: {', '.join(known)}."
            )
        return cls(**given)


LIFTED = Guard(
    margin=None,
    noise_gain=None,
    port_error=None,
    steady_state=None,
    stable=False,
    outside_band=None,
)
