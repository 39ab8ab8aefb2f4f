"""A range of frequencies to which an error is confined."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lmimor.errors import InputError
from lmimor.measures.norms import band_error
from lmimor.models.interconnection import Model


@dataclass(frozen=True)
class Band:
    """From `low` to `high` in rad/s, or in rad per sample if `dt` is True."""

    low: float
    high: float
    dt: float

    @classmethod
    def of(cls, band: Any, dt: float) -> "Band":
        ends = list(band) if np.iterable(band) and not isinstance(band, str) else []
        numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if not (len(ends) == 2 and numbers and 0 <= ends[0] < ends[1]):
            raise InputError(
                f"band is {band!r}. Give two rising frequencies in rad/s, such as (10, 1e3). The "
                "first may be 0 and the second infinite."
            )
        if dt and ends[0] * dt >= np.pi:
            raise InputError(
                f"band starts at {ends[0]:g} rad/s, which is not below the Nyquist frequency, "
                f"{np.pi / dt:.4g}. Give a lower band."
            )
        return cls(float(ends[0]), float(ends[1]), dt)

    @property
    def ends(self) -> tuple[float, float]:
        """On the frequency scale of both time domains, which z = (1 + s) / (1 - s) gives."""
        if not self.dt:
            return self.low, self.high
        low, high = self.low * self.dt / 2, self.high * self.dt / 2
        return float(np.tan(low)), float(np.tan(high)) if high < np.pi / 2 else np.inf

    def error(self, original: Model, reduced: Model) -> float:
        """The peak gain of G - Gr within the band."""
        return band_error(original, reduced, self.ends)
