"""A bound on every member of a family."""

from collections.abc import Callable
from dataclasses import dataclass

from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.claim import Claim
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.polytope import MEMBERS, PolytopeProof
from lmimor.certificates.verified import Verified, weakest
from lmimor.errors import CertificateError
from lmimor.formatting import rounded_up
from lmimor.models.family import about_member
from lmimor.models.interconnection import Model
from lmimor.models.partition import Partitioned


@dataclass(frozen=True, eq=False, repr=False)
class FamilyCertificate(Certificate):
    """A certificate for each member. What is about one pair of models is the worst member's.

    With a `polytope`, the bound also holds for the mixtures of the members that `covers` names.
    """

    members: tuple[Certificate, ...]
    polytope: PolytopeProof | None = None

    kind = "family"

    @property
    def _worst(self) -> Certificate:
        return max(self.members, key=lambda each: each.bound)

    @property
    def bound(self) -> float:
        return max(self._worst.bound, self.polytope.bound if self.polytope else 0.0)

    @property
    def covers(self) -> str:
        return MEMBERS if self.polytope is None else self.polytope.covers

    @property
    def claim(self) -> Claim:
        return self._worst.claim

    @property
    def original(self) -> Partitioned:
        return self._worst.original

    @property
    def reduced(self) -> Partitioned:
        return self._worst.reduced

    @property
    def substitute(self) -> str | None:
        return next((each.substitute for each in self.members if each.substitute), None)

    @property
    def floor(self) -> float | None:
        return max((each.floor for each in self.members if each.floor is not None), default=None)

    @property
    def proof(self) -> CheckedGramians | None:
        return None

    @property
    def working(self) -> Model:
        return self._worst.reduced.model

    @property
    def gramians(self) -> Gramians | None:
        return None

    @property
    def caveats(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for each in self.members for note in each.caveats))

    def check(self) -> float:
        return float(self.by_members(lambda each: Verified(each.check())))

    def verify(self) -> Verified:
        return self.by_members(lambda each: each.verify())

    def by_members(self, recheck: Callable[[Certificate], Verified]) -> Verified:
        """The weakest of what `recheck` shows of each member, and of the polytope's proof."""
        if len({each._norm_name for each in self.members}) != 1:
            raise CertificateError("The members' bounds are not all in one norm.")
        found = []
        for index, each in enumerate(self.members):
            with about_member(index):
                found.append(recheck(each))
        if self.polytope is not None:
            with as_failed_check():
                bound = self.polytope.check([each.claim for each in self.members])
            found.append(Verified(bound, "proof"))
        return weakest(found)

    def _on_own_models(self, bound: float) -> Verified:
        return self.verify()

    def summary(self, status: str = "claimed") -> list[tuple[str, str]]:
        worst = self.members.index(self._worst)
        members = ("members", f"{len(self.members)}, of which {worst} is the worst")
        lines = [("certificate", self.kind), members, *self._worst.summary(status)[1:]]
        if self.polytope is None:
            return lines
        return [*lines, ("polytope", f"{rounded_up(self.bound)} ({status} for {self.covers})")]
