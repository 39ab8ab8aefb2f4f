"""Low-rank Gramian factors, as every large-scale solver returns them."""

from dataclasses import dataclass

from lmimor.arrays import Array
from lmimor.errors import SolverError


class StalledError(SolverError):
    """A low-rank iteration converges too slowly, as it does on lightly damped models."""


@dataclass(frozen=True)
class LowRankFactors:
    """Thin real factors with P ≈ Lp Lp' and Q ≈ Lq Lq'.

    In continuous time A P E' + E P A' + BB' = 0 and A'Q E + E'Q A + C'C = 0, and in discrete time
    A P A' - E P E' + BB' = 0 and its dual. The Hankel singular values are those of Lq' E Lp.

    Attributes:
        residual: The larger of the two residual norms, each relative to that of BB' or C'C.
        steps: The number of iterations.
    """

    Lp: Array
    Lq: Array
    residual: float
    steps: int
