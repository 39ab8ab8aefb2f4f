"""What the provers are given."""

from dataclasses import dataclass, replace

from lmimor.certificates.claim import Claim
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.route import Route
from lmimor.proving.coprime import measured_anew
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.orders import Request


@dataclass(frozen=True)
class Case:
    """A candidate for the user's model, with the `claim` that is to be proven of it.

    It holds no factorization, so a result can keep one for later at little cost.

    Attributes:
        inner, substitute: The candidate before it was carried back, and the model that it is for.
        way: The names of the substitutions between the two, or "" if there are none.
        obstacle, is_exact, is_benign, hides_model: Those of all substitutions together.
        certify: The option of that name.
        is_tuned: Whether the method's bounds come from measuring and proving.
    """

    candidate: Candidate
    claim: Claim
    inner: Candidate
    substitute: Partitioned
    way: str
    obstacle: str
    is_exact: bool
    is_benign: bool
    hides_model: bool
    certify: bool | None
    is_tuned: bool

    @classmethod
    def of(
        cls,
        route: Route,
        inner: Candidate,
        request: Request,
        certify: bool | None,
        is_tuned: bool = False,
    ) -> "Case":
        candidate, steps, original = route.back(inner, request), route.steps, route.start.model
        claim = Claim.of(original, original.like(candidate.model, candidate.order), candidate.norm)
        for step in steps:
            claim = step.about(claim)
        way = ", ".join(dict.fromkeys(step.name for step in steps))
        if steps and candidate.certificate is not None:
            about = candidate.certificate.for_substitute(claim, way)
            if not any(step.obstacle for step in steps):  # it then covers the way back too
                added = max(0.0, (candidate.bound or 0.0) - (inner.bound or 0.0))
                about = replace(about, rounding=about.rounding + added)
            candidate = replace(candidate, certificate=about)
        return cls(
            measured_anew(candidate, claim),
            claim,
            inner,
            route.end.model,
            way,
            " ".join(step.obstacle for step in steps if step.obstacle),
            all(step.is_exact for step in steps),
            all(step.is_benign for step in steps),
            any(step.hides_model for step in steps),
            certify,
            is_tuned,
        )

    @property
    def users_claim(self) -> Claim | None:
        return None if self.hides_model else self.claim

    @property
    def order(self) -> int:
        return self.claim.original.order

    @property
    def is_whole_substitute(self) -> bool:
        """Whether the order is so high that the substitute was not reduced any further."""
        return self.inner.model is self.substitute.model

    @property
    def wants_tight_bound(self) -> bool:
        """Whether the bound is to be the proof's own, near the error, and not a theorem's."""
        if self.certify is not None:
            return self.certify
        is_projection = self.candidate.sampled and self.is_whole_substitute
        return self.inner.is_measured or (self.is_tuned and is_projection)
