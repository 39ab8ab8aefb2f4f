"""A bound on every member of a family."""

from dataclasses import dataclass

from lmimor.certificates.base import Certificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.verified import Verified, weakest
from lmimor.errors import CertificateError
from lmimor.models.family import about_member
from lmimor.models.interconnection import Model
from lmimor.models.partition import Partitioned


@dataclass(frozen=True, eq=False, repr=False)
class FamilyCertificate(Certificate):
    """A certificate for each member. What is about one pair of models is the worst member's."""

    members: tuple[Certificate, ...]

    kind = "family"

    @property
    def _worst(self) -> Certificate:
        return max(self.members, key=lambda each: each.bound)

    @property
    def bound(self) -> float:
        return self._worst.bound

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

    def require_one_norm(self) -> None:
        if len({each._norm_name for each in self.members}) != 1:
            raise CertificateError("The members' bounds are not all in one norm.")

    def check(self) -> float:
        self.require_one_norm()
        bounds = []
        for index, each in enumerate(self.members):
            with about_member(index):
                bounds.append(each.check())
        return max(bounds)

    def verify(self) -> Verified:
        self.require_one_norm()
        found = []
        for index, each in enumerate(self.members):
            with about_member(index):
                found.append(each.verify())
        return weakest(found)

    def _on_own_models(self, bound: float) -> Verified:
        return self.verify()

    def summary(self, status: str = "claimed") -> list[tuple[str, str]]:
        worst = self.members.index(self._worst)
        members = ("members", f"{len(self.members)}, of which {worst} is the worst")
        return [("certificate", self.kind), members, *self._worst.summary(status)[1:]]
