"""Pictures of a reduction. Each returns the axes or the figure that it has drawn on."""

from lmimor.plotting.bode_grid import bode
from lmimor.plotting.choices import comparison
from lmimor.plotting.dynamics import frequency_response, poles, step_response
from lmimor.plotting.orders import bounds, members, values
from lmimor.plotting.panels import overview
from lmimor.plotting.parts import sign_off

__all__ = [
    "bode",
    "bounds",
    "comparison",
    "frequency_response",
    "members",
    "overview",
    "poles",
    "sign_off",
    "step_response",
    "values",
]
