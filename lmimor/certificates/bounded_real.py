"""A bound proved by one bounded-real inequality on the error, whatever made the reduced model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import (
    FACTOR_NORMS,
    error_enclosure,
    require_plain as require_plain,
)
from lmimor.certificates.factors import Factors, checked_error
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.hidden import hidden_caveats
from lmimor.certificates.inequality import Storage, check_gain
from lmimor.certificates.substitutes import BOUNDARY_ONLY
from lmimor.certificates.verified import Verified
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import Model
from lmimor.models.partition import Partitioned


@dataclass(frozen=True, eq=False, repr=False)
class BoundedRealCertificate(Certificate):
    """A storage function which shows that the error's gain is below `bound`.

    The proof is `proved`, `bound`, `storage` and `factors` alone. The rest describes an LMI solve
    that went with the reduction, under the names that a `GramianCertificate` has for it.

    Attributes:
        factors: For a relative or coprime-factor error, the loops that turn it into a gain.
        lmi: The certificate of that solve.
        deferred: That solve, if it was put off. It runs once, when something about it is read.
        substitute, stands_for: If `proved` is about substitutes, their name and the user's claim.
    """

    proved: Claim
    bound: float
    storage: Storage
    lmi: GramianCertificate | None = None
    deferred: Callable[[], GramianCertificate | None] | None = None
    substitute: str | None = None
    stands_for: Claim | None = None
    factors: Factors | None = None

    kind = "bounded-real"
    restoration = rounding = 0.0

    def for_substitute(self, claim: Claim, substitute: str) -> "BoundedRealCertificate":
        """The same proof, on record as being about `substitute` in place of the claim's models."""
        return replace(self, substitute=substitute, stands_for=claim)

    @property
    def claim(self) -> Claim:
        return self.stands_for or self.proved

    def check(self) -> float:
        with as_failed_check():
            if self.proved.norm in FACTOR_NORMS and self.factors is not None:
                require_plain(self.proved)
                error = checked_error(self.proved, self.factors, self.bound)
                check_gain(error, self.storage, self.factors.gain, stable=True)
            else:
                stable = not self._is_on_boundary_only
                check_gain(enclosed(self.proved), self.storage, self.bound, stable=stable)
        return float(self.bound)

    def _on_own_models(self, bound: float) -> Verified:
        return Verified(bound, "proof", self.caveats)

    @property
    def _is_on_boundary_only(self) -> bool:
        """Whether the gain is bounded at each frequency, with no word on where the poles lie."""
        indefinite = bool(np.any(np.asarray(self.storage.signs) < 0))
        return self.proved.norm == "linf" or (self.proved.norm == "weighted" and indefinite)

    @property
    def _norm_name(self) -> str:
        name = self.claim.norm_name
        return name.replace("H∞", "L∞") if self._is_on_boundary_only else name

    @property
    def caveats(self) -> tuple[str, ...]:
        if self.factors and self.factors.reduced and self.factors.reduced.X is None:
            return ("The reduced model's factors are stable, but not claimed to be normalized.",)
        if not self._is_on_boundary_only:
            return super().caveats
        return (*hidden_caveats(self.claim), BOUNDARY_ONLY)

    @property
    def original(self) -> Partitioned:
        return self.proved.original

    @property
    def reduced(self) -> Partitioned:
        return self.proved.reduced

    @property
    def prereduction(self) -> float:
        return 0.0

    @property
    def truncation(self) -> float:
        return self.bound

    @property
    def working(self) -> Model:
        return self.reduced.model if self._lmi is None else self._lmi.working

    @property
    def gramians(self) -> Gramians | None:
        return None if self._lmi is None else self._lmi.gramians

    @property
    def proof(self) -> CheckedGramians | None:
        return None if self._lmi is None else self._lmi.proof

    @property
    def orders(self) -> tuple[int, ...]:
        return self.reduced.blocks if self._lmi is None else self._lmi.orders

    @property
    def bases(self) -> tuple[Array, ...] | None:
        return None if self._lmi is None else self._lmi.bases

    @property
    def solved_lmi(self) -> GramianCertificate | None:
        """The certificate of the LMI solve if that has run. Reading this never runs it."""
        return self._lmi if "_lmi" in vars(self) else self.lmi

    @cached_property
    def _lmi(self) -> GramianCertificate | None:
        return self.deferred() if self.lmi is None and self.deferred is not None else self.lmi


def enclosed(claim: Claim) -> BallSystem:
    """The error system of a claim in a norm that is an ordinary gain."""
    require_plain(claim)
    return error_enclosure(claim)
