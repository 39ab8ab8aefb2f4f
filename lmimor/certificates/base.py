"""What every kind of certificate has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from lmimor.certificates.claim import Claim
from lmimor.certificates.floor import FloorProof
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.hidden import hidden_caveats
from lmimor.certificates.substitutes import linked
from lmimor.certificates.verified import Verified
from lmimor.errors import CertificateError, InputError, SolverError
from lmimor.formatting import html_table, rounded_down, rounded_up
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.resources import blas_threads
from lmimor.spelling import printable


class Certificate(ABC):
    """A bound on the error of a reduced model, with all that is needed to recheck it.

    Attributes:
        original, reduced: The two models that the proof is about. Each has its `System` or
            `Interconnection` as `model`, and the sizes of its blocks of states as `blocks`.
        bound: The bound on their distance. It is only a claim until `verify` has returned it.
        substitute: None if those are the user's model and the delivered one. Otherwise what
            stood in for the user's model, such as "the stable part".
        claim: The user's model and the delivered one, with the norm and any weights.
        kind: "gramian", "bounded-real", for a large sparse model "residual", and for a loop with
            large subsystems "small-gain". One of the kind "family" has one of those in `members`
            for each member.
    """

    kind: ClassVar[str]
    _floor: FloorProof | None = None

    if TYPE_CHECKING:  # Each kind holds some of these as fields, and derives the others.

        @property
        def original(self) -> Partitioned: ...
        @property
        def reduced(self) -> Partitioned: ...
        @property
        def bound(self) -> float: ...
        @property
        def substitute(self) -> str | None: ...
        @property
        def claim(self) -> Claim: ...
        @property
        def proof(self) -> CheckedGramians | None: ...

    @property
    def norm(self) -> str:
        """What the bound measures, as in `Reduction.norm`."""
        return self.claim.norm

    @property
    def alpha(self) -> float | None:
        """The α of the norm "hinf-alpha"; otherwise None."""
        return self.claim.alpha

    @property
    def _norm_name(self) -> str:
        return self.claim.norm_name

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the proof leaves open about the claim, as sentences."""
        if self.substitute is None:
            return hidden_caveats(self.claim)
        return (
            *hidden_caveats(self.claim),
            f"The proof is about a substitute, {self.substitute}. Whether its bound is true of "
            "the original and the reduced model is open until it is verified.",
        )

    @property
    @abstractmethod
    def working(self) -> Model:
        """The model that the Gramians belong to."""

    @property
    @abstractmethod
    def gramians(self) -> Gramians | None:
        """P, R, Q and S of the LMI solve, if there was one."""

    def verify(self) -> Verified:
        """Recheck the proof from the matrices alone, and return a bound on the claim's error.

        Gramians and substitutes are tested here by measuring the error of the claim's own models.
        `lmimor.verify` proves it where it can, and warns of what the number leaves open.

        Raises:
            CertificateError: with the step that fails.
        """
        bound = self.check()
        if self.substitute is not None:
            return self._floored(self._beyond_substitute(bound))
        with as_failed_check():
            return self._floored(self._on_own_models(bound))

    @property
    def floor(self) -> float | None:
        """Any claimed lower bound for all models that replace the same subsystems at this order."""
        return None if self._floor is None else self._floor.level

    def _with_floor(self, proof: FloorProof | None) -> Self:
        other = copy(self)
        vars(other)["_floor"] = proof
        return other

    def _floored(self, bound: Verified) -> Verified:
        """With any floor, rechecked."""
        if self._floor is not None and bound.floor is None:
            with as_failed_check():
                bound.floor = self._floor.check_claim(self.claim)
        return bound

    @abstractmethod
    def check(self) -> float:
        """The first step of `verify`: test the stored proof alone, and return its `bound`.

        Gramians are tested in floating point, and a substitute is taken on trust.
        """

    @abstractmethod
    def _on_own_models(self, bound: float) -> Verified:
        """What a checked proof shows, if there is no substitute."""

    def _beyond_substitute(self, bound: float) -> Verified:
        """What a checked proof about a substitute shows of the claim."""
        assert self.substitute is not None
        proved = Claim(self.original, self.reduced)
        with blas_threads(), as_failed_check():
            return linked(self.claim, proved, self.substitute, bound, self._covers)

    def _covers(self, other: Claim) -> bool:
        """Whether the stored proof is seen, cheaply, to hold for another pair of models."""
        return False

    def summary(self, status: str = "claimed") -> list[tuple[str, str]]:
        """The labelled lines of the printed summary, with `status` after the bound."""
        claim, norm = self.claim, self._norm_name
        lines = [("certificate", self.kind)]
        lines += [("original", repr(claim.original.model)), ("reduced", repr(claim.reduced.model))]
        if claim.weights is not None:
            lines += [("weights", f"{claim.weights.input!r}, {claim.weights.output!r}")]
        if self.substitute is None:
            lines.append(("bound", f"{rounded_up(self.bound)} ({norm}, {status})"))
        else:
            lines += [
                ("norm", norm),
                ("substitute", f"{self.substitute}, {self.original.model!r}"),
                ("bound", f"{rounded_up(self.bound)} (H∞, {status} for the substitute)"),
            ]
        if self.floor is not None:
            meaning = "no model of this order has a smaller error"
            if isinstance(claim.original.model, Interconnection):
                meaning += ", if the wiring and the untouched subsystems stay"
            lines.append(("floor", f"{rounded_down(self.floor)} ({status}; {meaning})"))
        return lines + [("note", caveat) for caveat in self.caveats]

    def __repr__(self) -> str:
        return printable("\n".join(f"{label:<13}{text}" for label, text in self.summary()))

    def _repr_html_(self) -> str:
        return html_table(self.summary())


@contextmanager
def as_failed_check() -> Iterator[None]:
    """Report matrices on which a step cannot even be computed as a certificate that fails."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CertificateError:
        raise
    except (InputError, SolverError, ValueError) as error:  # LinAlgError is a ValueError.
        raise CertificateError(
            f"The certificate holds something unusable, so it proves nothing. {error}"
        ) from error
