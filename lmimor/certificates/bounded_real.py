"""A bound proved by one bounded-real inequality on the error, whatever made the reduced model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.claim import Claim
from lmimor.certificates.enclosure import error_enclosure
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.inequality import Storage, check_gain
from lmimor.certificates.proof import Gramians, Proof
from lmimor.errors import CertificateError
from lmimor.models.enclosure import Enclosure
from lmimor.models.interconnection import Model
from lmimor.models.partition import Partitioned


@dataclass(frozen=True, eq=False, repr=False)
class BoundedRealCertificate(Certificate):
    """A storage function which shows that the error's gain is below `bound`.

    The proof is `proved`, `bound` and `storage` alone. The rest describes an LMI solve that went
    with the reduction, under the names that a `GramianCertificate` has for it.

    Attributes:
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

    kind = "bounded-real"
    prereduction = restoration = rounding = 0.0

    def for_substitute(self, claim: Claim, substitute: str) -> "BoundedRealCertificate":
        """The same proof, on record as being about `substitute` in place of the claim's models."""
        return replace(self, substitute=substitute, stands_for=claim)

    @property
    def claim(self) -> Claim:
        return self.stands_for or self.proved

    def verify(self) -> float:
        with as_failed_check():
            stable = not self._is_on_boundary_only
            check_gain(enclosed(self.proved), self.storage, self.bound, stable=stable)
        return float(self.bound)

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
        if not self._is_on_boundary_only:
            return super().caveats
        return ("The bound is on the peak gain over frequency. Stability is not proven.",)

    @property
    def original(self) -> Partitioned:
        return self.proved.original

    @property
    def reduced(self) -> Partitioned:
        return self.proved.reduced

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
    def proof(self) -> Proof | None:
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


def enclosed(claim: Claim) -> Enclosure:
    """The claim's error system, unless the claim names something that its norm would ignore."""
    for what, value, norm in (
        ("α", claim.alpha, "hinf-alpha"),
        ("weights", claim.weights, "weighted"),
    ):
        if value is not None and claim.norm != norm:
            raise CertificateError(
                f"The claim has {what}, but its norm is {claim.norm!r}. The bounded-real "
                f"inequality takes {what} only in the norm {norm!r}."
            )
    return error_enclosure(claim)
